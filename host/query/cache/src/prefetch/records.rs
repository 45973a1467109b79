//! The prefetcher's statistics in the form in which they are saved across restarts.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use windrose_dns::{Name, RecordType, name};

use super::Prefetcher;
use super::questions::{Follower, Question};
use crate::{Key, Variant};

const REVERSE_ZONES: [&[u8]; 2] = [b"\x07in-addr\x04arpa\0", b"\x03ip6\x04arpa\0"];

/// The saved statistics of one question.
///
/// Fields are stored by position, so adding one needs a new version of the file.
#[derive(Serialize, Deserialize)]
pub struct PrefetchRecord {
    name: String,
    record_type: u16,
    dnssec_ok: bool,
    checking_disabled: bool,
    server: Option<IpAddr>,
    #[serde(rename = "life")]
    ttl: u32,
    #[serde(rename = "sightings")]
    query_count: f32,
    #[serde(rename = "spacing")]
    burst_interval_ms: Option<f32>,
    /// For each follower, its index in the list of records, its counts and its delay.
    followers: Vec<(u32, [f32; 3], f32)>,
}

impl PrefetchRecord {
    fn key(&self) -> Option<Key> {
        let variant = Variant {
            dnssec_ok: self.dnssec_ok,
            checking_disabled: self.checking_disabled,
            server: self.server,
            ..Variant::plain(RecordType(self.record_type))
        };

        Some(Key { name: Name::parse(&self.name).ok()?, variant })
    }
}

impl Prefetcher {
    /// Returns the statistics to save.
    ///
    /// Reverse names are left out, since they contain addresses that may be clients'.
    pub fn export(&self) -> Vec<PrefetchRecord> {
        let is_reverse = |name: &Name| REVERSE_ZONES.iter().any(|zone| name::is_within(name, zone));
        let saved: Vec<_> = self
            .questions
            .iter()
            .filter(|(_, question)| question.is_repeated() && !is_reverse(&question.key.name))
            .collect();
        let indices: HashMap<_, _> = saved.iter().map(|&(id, _)| id).zip(0..).collect();

        let save_follower = |follower: &Follower| {
            Some((*indices.get(&follower.id)?, follower.counts, follower.delay_ms))
        };
        saved
            .into_iter()
            .map(|(_, question)| {
                let Key { name, variant } = &question.key;
                PrefetchRecord {
                    name: name.to_string(),
                    record_type: variant.record_type.0,
                    dnssec_ok: variant.dnssec_ok,
                    checking_disabled: variant.checking_disabled,
                    server: variant.server,
                    ttl: question.ttl,
                    query_count: question.query_count,
                    burst_interval_ms: question.burst_interval_ms,
                    followers: question.followers.iter().filter_map(save_follower).collect(),
                }
            })
            .collect()
    }

    /// Restores the statistics that [`Self::export`] returned.
    pub fn import(&mut self, records: Vec<PrefetchRecord>, now: u64) {
        let keys: Vec<_> = records.iter().map(PrefetchRecord::key).collect();

        for (record, key) in records.into_iter().zip(&keys) {
            let Some(key) = key else { continue };
            let restore_follower = |(index, counts, delay_ms)| {
                let key = keys.get(index as usize)?.as_ref()?;
                Some(Follower { id: self.questions.id(key), counts, delay_ms })
            };

            let mut question = Question::new(key.clone(), now);
            question.ttl = record.ttl;
            question.query_count = record.query_count;
            question.burst_interval_ms = record.burst_interval_ms;
            question.followers =
                record.followers.iter().copied().filter_map(restore_follower).collect();
            self.questions.insert(question);
        }
    }
}
