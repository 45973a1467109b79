//! The tables in the form in which they outlive a restart.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use windrose_dns::{Name, RecordType, name};

use super::Foresight;
use super::subjects::{Follower, Subject};
use crate::{Key, Variant};

/// One question. Fields go by position, so a new one needs a new version of the file.
#[derive(Serialize, Deserialize)]
pub struct Lesson {
    name: String,
    record_type: u16,
    dnssec_ok: bool,
    checking_disabled: bool,
    server: Option<IpAddr>,
    life: u32,
    sightings: f32,
    spacing: Option<f32>,
    /// Each follower's place in the list of lessons, its counts and its delay.
    followers: Vec<(u32, [f32; 3], f32)>,
}

impl Foresight {
    /// Reverse names are left out, since they spell addresses that may be clients'.
    pub fn lessons(&self) -> Vec<Lesson> {
        let reverse = [&b"\x07in-addr\x04arpa\0"[..], b"\x03ip6\x04arpa\0"];
        let is_kept = |it: &Subject| {
            it.is_known() && !reverse.iter().any(|zone| name::is_within(&it.key.name, zone))
        };
        let kept: Vec<_> = self.subjects.all.iter().filter(|it| is_kept(it.1)).collect();
        let places: HashMap<_, _> = kept.iter().map(|it| *it.0).zip(0..).collect();
        let lesson = |Subject { key, life, sightings, spacing, followers, .. }: &Subject| Lesson {
            name: key.name.to_string(),
            record_type: key.variant.record_type.0,
            dnssec_ok: key.variant.dnssec_ok,
            checking_disabled: key.variant.checking_disabled,
            server: key.variant.server,
            life: *life,
            sightings: *sightings,
            spacing: *spacing,
            followers: followers
                .iter()
                .filter_map(|it| Some((*places.get(&it.id)?, it.counts, it.lag)))
                .collect(),
        };
        kept.into_iter().map(|it| lesson(it.1)).collect()
    }

    pub fn recall(&mut self, lessons: Vec<Lesson>, now: u64) {
        let key = |it: &Lesson| {
            let Lesson { dnssec_ok, checking_disabled, server, .. } = *it;
            let variant = Variant {
                dnssec_ok,
                checking_disabled,
                server,
                ..Variant::plain(RecordType(it.record_type))
            };
            Some(Key { name: Name::parse(&it.name).ok()?, variant })
        };
        let keys: Vec<_> = lessons.iter().map(key).collect();
        for (lesson, key) in
            lessons.into_iter().zip(&keys).filter_map(|(it, key)| Some((it, key.clone()?)))
        {
            let follower = |&(place, counts, lag): &(u32, _, _)| {
                Some(Follower {
                    id: self.subjects.id(keys.get(place as usize)?.as_ref()?),
                    counts,
                    lag,
                })
            };
            let mut subject = Subject::new(key, now);
            (subject.life, subject.sightings, subject.spacing) =
                (lesson.life, lesson.sightings, lesson.spacing);
            subject.followers = lesson.followers.iter().filter_map(follower).collect();
            self.subjects.insert(subject);
        }
    }
}
