//! Keeps the ACME challenges that are being served, until their time is up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use windrose_answer::{CHALLENGE_LABEL, Challenges};
use windrose_dns::name::MAX_NAME;
use windrose_dns::{Name, RecordType, unix_time};
use windrose_model::parse_name;
use windrose_zone::Found;

use crate::api::{ChallengeOrder, ChallengeStatus, Done, Identity};
use crate::control::Current;
use crate::state_dir::StateDir;
use crate::stored::Stored;
use crate::{Control, Refusal};

const LASTS: u32 = 600;
const LONGEST: u32 = 86_400;
const NAMES: usize = 10_000;
const VALUES_A_NAME: usize = 16;

/// By name and value: when each ends, in seconds since 1970.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Posted(BTreeMap<String, BTreeMap<String, u64>>);

impl Stored for Posted {
    const FILE: &str = "challenges.msgpack";
    const HOLDS: &str = "ACME challenges";
    const VERSION: u32 = 1;
}

pub(crate) struct Noticeboard {
    posted: Mutex<Posted>,
    pub(crate) served: Arc<ArcSwap<Challenges>>,
}

impl Noticeboard {
    pub(crate) fn open(store: &StateDir) -> Result<Self> {
        let mut posted: Posted = store.read()?;
        Ok(Self { served: Arc::new(ArcSwap::new(posted.records())), posted: Mutex::new(posted) })
    }
}

impl Posted {
    /// It forgets those that have ended.
    fn records(&mut self) -> Arc<Challenges> {
        let (now, mut records) = (unix_time(), Challenges::default());
        self.0.retain(|name, values| {
            values.retain(|_, &mut end| now < end);
            Name::parse(name)
                .iter()
                .for_each(|name| values.keys().for_each(|it| records.add(name, it)));
            !values.is_empty()
        });
        Arc::new(records)
    }
}

impl Control {
    pub(crate) async fn challenges(&self) -> Vec<ChallengeStatus> {
        let (posted, now) = (self.noticeboard.posted.lock().await, unix_time());
        let all =
            posted.0.iter().flat_map(|(name, values)| values.iter().map(move |it| (name, it)));
        all.map(|(name, (value, end))| ChallengeStatus {
            name: name.clone(),
            value: value.clone(),
            seconds_left: end.saturating_sub(now + 1),
        })
        .collect()
    }

    /// In a fleet, it returns once every live node has done the same.
    pub(crate) async fn order_challenge(
        self: &Arc<Self>,
        who: &Identity,
        order: ChallengeOrder,
        is_served: bool,
    ) -> Result<Done, Refusal> {
        // A token for some services may get certificates for those.
        let name = record_name(&order.name)?;
        who.may_reach(Some(&windrose_dns::name::to_text(&name[CHALLENGE_LABEL.len()..])))?;
        let mut done = Done::new(self.set_challenge(&order, is_served).await?);
        if let Some(fleet) = self.fleet.get() {
            done.warnings = fleet.spread_challenge(order, is_served).await;
        }
        Ok(done)
    }

    pub(crate) async fn set_challenge(
        self: &Arc<Self>,
        order: &ChallengeOrder,
        is_served: bool,
    ) -> Result<String, Refusal> {
        let (name, current) = (record_name(&order.name)?, self.current().await?);
        let mut posted = self.noticeboard.posted.lock().await;
        let mut next = posted.clone();
        let values = next.0.entry(name.to_string()).or_default();
        let message = if is_served {
            let (value, lasts) = vet(order, &name, &current).map_err(Refusal::Invalid)?;
            values.insert(value.into(), unix_time() + u64::from(lasts) + 1);
            if values.len() > VALUES_A_NAME || next.0.len() > NAMES {
                let limit = format!("{VALUES_A_NAME} challenges for a name, and {NAMES} names");
                return Err(Refusal::Invalid(format!("there may be {limit}; clean some up")));
            }
            format!("{name} has the challenge for {lasts} s")
        } else {
            values.retain(|it, _| order.value.as_ref().is_some_and(|value| value.trim() != it));
            format!("{name} has {} challenges left", values.len())
        };
        let records = next.records();
        *posted = self.blocking(|control| control.store.write(&next).map(|()| next)).await??;
        self.retire(self.noticeboard.served.swap(records));
        Ok(message)
    }

    pub(crate) async fn end_challenges(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let (mut posted, now) = (self.noticeboard.posted.lock().await, unix_time());
            if posted.0.values().flat_map(BTreeMap::values).any(|&end| end <= now) {
                self.retire(self.noticeboard.served.swap(posted.records()));
            }
        }
    }
}

/// A wildcard's challenge is at the name above it (RFC 8555 §7.1.3).
fn record_name(text: &str) -> Result<Name, Refusal> {
    let unfit = |cause| Refusal::Invalid(format!("{text:?} is no name for a challenge: {cause}"));
    let name =
        parse_name(text.trim().trim_start_matches("*.")).map_err(|it| unfit(it.to_string()))?;
    let whole = [CHALLENGE_LABEL, name.strip_prefix(CHALLENGE_LABEL).unwrap_or(&name)].concat();
    if whole.len() > MAX_NAME {
        Err(unfit("it is too long".into()))
    } else {
        Ok(Name::from_wire(&whole))
    }
}

/// Returns its text, and how long it lasts.
fn vet<'a>(
    order: &'a ChallengeOrder,
    name: &Name,
    current: &Current,
) -> Result<(&'a str, u32), String> {
    let zone = current.deployment.snapshot.catalog.zone_of(name);
    let obstacle = match zone.map(|it| it.find(name)) {
        None => Some("is in no zone of this server"),
        Some(_) if zone.is_some_and(|it| it.is_void()) => {
            Some("is in a zone that has no valid copy")
        }
        Some(Found::Delegation(_) | Found::Dname(_)) => Some("is delegated, or under a DNAME"),
        Some(Found::Node(it)) if it.name() == &**name && it.set(RecordType::CNAME).is_some() => {
            Some("is a CNAME; present the challenge where that leads")
        }
        Some(_) => None,
    };
    obstacle.map_or(Ok(()), |it| Err(format!("{name} {it}")))?;
    let is_fit =
        |it: &&str| (1..=255).contains(&it.len()) && it.bytes().all(|byte| byte.is_ascii_graphic());
    let value = order.value.as_deref().map(str::trim).filter(is_fit);
    let lasts = Some(order.lasts_seconds.unwrap_or(LASTS)).filter(|it| (1..=LONGEST).contains(it));
    Ok((
        value.ok_or("a challenge's value is 1 to 255 visible ASCII characters")?,
        lasts.ok_or("a challenge lasts from 1 s to 1 day")?,
    ))
}
