//! Serves ACME DNS-01 challenges until their time is up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use windrose_answer::{CHALLENGE_LABEL, ChallengeRecords};
use windrose_api::{ChallengeOrder, ChallengeStatus, ControlError, Done, Identity};
use windrose_dns::name::{self, MAX_NAME};
use windrose_dns::{Name, RecordType};
use windrose_model::parse_name;
use windrose_publisher::Publisher;
use windrose_replication::Replication;
use windrose_state::clock::{steady_seconds, unix_ms};
use windrose_state::{StateDir, Stored};
use windrose_supervisor::{Heartbeat, blocking};
use windrose_zone::{Catalog, LookupResult};

const DEFAULT_SECONDS: u32 = 600;
const MAX_SECONDS: u32 = 86_400;
const MAX_NAMES: usize = 10_000;
const MAX_VALUES_PER_NAME: usize = 16;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// When each challenge expires, in seconds since 1970, by name and value. In memory that is by
/// the steady clock, and on disk by the wall clock.
#[derive(Clone, Default, Serialize, Deserialize)]
struct StoredChallenges(BTreeMap<String, BTreeMap<String, u64>>);

impl Stored for StoredChallenges {
    const FILE: &str = "challenges.msgpack";
    const CONTENTS: &str = "ACME challenges";
    const VERSION: u32 = 1;
}

impl StoredChallenges {
    /// Removes the challenges that have expired, and returns whether there were any.
    fn remove_expired(&mut self) -> bool {
        let now = steady_seconds();
        let mut has_expired = false;
        self.0.retain(|_, values| {
            has_expired |= values.extract_if(.., |_, &mut expires| expires <= now).count() > 0;
            !values.is_empty()
        });
        has_expired
    }

    /// Converts the times from a clock that reads `from` now to one that reads `to`.
    fn on_other_clock(mut self, from: u64, to: u64) -> Self {
        for expires in self.0.values_mut().flat_map(BTreeMap::values_mut) {
            *expires = expires.saturating_sub(from).saturating_add(to);
        }
        self
    }

    fn to_records(&self) -> Arc<ChallengeRecords> {
        let mut records = ChallengeRecords::default();
        for (name, values) in &self.0 {
            let Ok(name) = Name::parse(name) else { continue };
            values.keys().for_each(|value| records.add(&name, value));
        }
        Arc::new(records)
    }
}

/// Owns the ACME challenges, on disk and in the answers.
pub struct AcmeChallenges {
    state_dir: Arc<StateDir>,
    publisher: Arc<Publisher>,
    replication: Arc<dyn Replication>,
    stored: Mutex<StoredChallenges>,
    records: Arc<ArcSwap<ChallengeRecords>>,
}

impl AcmeChallenges {
    pub fn open(
        state_dir: &Arc<StateDir>,
        publisher: &Arc<Publisher>,
        replication: &Arc<dyn Replication>,
    ) -> Result<Arc<Self>> {
        let stored: StoredChallenges = state_dir.read()?;
        let mut stored = stored.on_other_clock(unix_ms() / 1000, steady_seconds());
        stored.remove_expired();
        Ok(Arc::new(Self {
            state_dir: Arc::clone(state_dir),
            publisher: Arc::clone(publisher),
            replication: Arc::clone(replication),
            records: Arc::new(ArcSwap::new(stored.to_records())),
            stored: Mutex::new(stored),
        }))
    }

    /// Returns the TXT records that the workers answer with.
    pub fn records(&self) -> &Arc<ArcSwap<ChallengeRecords>> {
        &self.records
    }

    pub async fn list(&self) -> Vec<ChallengeStatus> {
        let now = steady_seconds();
        let mut list = Vec::new();
        for (name, values) in &self.stored.lock().await.0 {
            list.extend(values.iter().map(|(value, expires)| ChallengeStatus {
                name: name.clone(),
                value: value.clone(),
                seconds_left: expires.saturating_sub(now + 1),
            }));
        }
        list
    }

    /// Adds or removes a challenge for an operator. It returns once every live node has done so.
    pub async fn set(
        &self,
        who: &Identity,
        order: ChallengeOrder,
        is_served: bool,
    ) -> Result<Done, ControlError> {
        // A token for some services may get certificates for those.
        let record = record_name(&order.name)?;
        who.require_service(&name::to_text(&record[CHALLENGE_LABEL.len()..]))?;

        let message = self.set_locally(&order, is_served).await?;
        Ok(Done::with_warnings(message, self.replication.share_challenge(order, is_served).await))
    }

    /// Adds or removes a challenge on this server alone, and says what it has done.
    pub async fn set_locally(
        &self,
        order: &ChallengeOrder,
        is_served: bool,
    ) -> Result<String, ControlError> {
        let name = record_name(&order.name)?;
        let deployment = self.publisher.deployment()?;
        let mut stored = self.stored.lock().await;
        let mut next = stored.clone();
        let values = next.0.entry(name.to_string()).or_default();

        let message = if is_served {
            check_servable(&name, &deployment.snapshot.catalog)?;
            let (value, seconds) = parse_challenge(order)?;
            values.insert(value.into(), steady_seconds() + u64::from(seconds) + 1);
            if values.len() > MAX_VALUES_PER_NAME || next.0.len() > MAX_NAMES {
                return Err(ControlError::Invalid(format!(
                    "there may be {MAX_VALUES_PER_NAME} challenges for a name, and {MAX_NAMES} \
                     names; clean some up"
                )));
            }
            format!("{name} has the challenge for {seconds} s")
        } else {
            let removed = order.value.as_deref().map(str::trim);
            values.retain(|value, _| removed.is_some_and(|removed| removed != value));
            format!("{name} has {} challenges left", values.len())
        };
        next.remove_expired();

        let state_dir = Arc::clone(&self.state_dir);
        let on_disk = next.clone().on_other_clock(steady_seconds(), unix_ms() / 1000);
        blocking(move || state_dir.write(&on_disk)).await?;
        *stored = next;
        self.publish(&stored);
        Ok(message)
    }

    /// Takes challenges out of the answers when they expire.
    pub async fn run(self: Arc<Self>, heartbeat: Heartbeat) {
        loop {
            heartbeat.sleep(POLL_INTERVAL).await;
            let mut stored = self.stored.lock().await;
            if stored.remove_expired() {
                self.publish(&stored);
            }
        }
    }

    fn publish(&self, stored: &StoredChallenges) {
        self.publisher.retire(self.records.swap(stored.to_records()));
    }
}

/// Returns the owner name of a challenge's TXT record. A wildcard's challenge is at the name above
/// it (RFC 8555 §7.1.3).
fn record_name(text: &str) -> Result<Name, ControlError> {
    let invalid = |cause: &str| {
        ControlError::Invalid(format!("{text:?} is no name for a challenge: {cause}"))
    };
    let name = parse_name(text.trim().trim_start_matches("*."))
        .map_err(|cause| invalid(&cause.to_string()))?;

    let record = [CHALLENGE_LABEL, name.strip_prefix(CHALLENGE_LABEL).unwrap_or(&name)].concat();
    if record.len() > MAX_NAME {
        return Err(invalid("it is too long"));
    }
    Ok(Name::from_wire(&record))
}

/// Refuses a name at which a resolver would not find the challenge.
fn check_servable(name: &Name, catalog: &Catalog) -> Result<(), ControlError> {
    let obstacle = match catalog.find_zone(name) {
        None => "is in no zone of this server",
        Some(zone) if zone.is_unavailable() => "is in a zone that has no valid copy",
        Some(zone) => match zone.find(name) {
            LookupResult::Delegation(_) | LookupResult::Dname(_) => {
                "is delegated, or under a DNAME"
            }
            LookupResult::Node(node)
                if node.name() == &**name && node.rrset(RecordType::CNAME).is_some() =>
            {
                "is a CNAME; present the challenge where that leads"
            }
            _ => return Ok(()),
        },
    };
    Err(ControlError::Invalid(format!("{name} {obstacle}")))
}

/// Returns a challenge's value, and the seconds for which it lasts.
fn parse_challenge(order: &ChallengeOrder) -> Result<(&str, u32), ControlError> {
    let value = order.value.as_deref().unwrap_or_default().trim();
    if !(1..=255).contains(&value.len()) || !value.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(ControlError::invalid(
            "a challenge's value is 1 to 255 visible ASCII characters",
        ));
    }

    let seconds = order.lasts_seconds.unwrap_or(DEFAULT_SECONDS);
    if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(ControlError::invalid("a challenge lasts from 1 s to 1 day"));
    }
    Ok((value, seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificates_name_a_wildcard_and_the_records_name_lead_to_one_record() {
        for text in ["example.com", "*.Example.com", "_acme-challenge.example.com."] {
            assert_eq!(record_name(text).unwrap().to_string(), "_acme-challenge.example.com");
        }
    }
}
