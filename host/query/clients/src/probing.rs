//! Whom the sites may probe, and when. Anyone can send a query with a forged source, so without
//! these rules anyone could aim all our sites at a victim.

use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use windrose_model::{Network, ProbeMode};

use crate::latencies::{ASKED, PROOF, figure};
use crate::table::{Row, join, split};
use crate::{
    Client, Figure, Latencies, Origin, Reach, World, group_network, latency_group, scramble,
};

/// How long an address stays proved. Addresses change hands, but seldom within a week.
const PROOF_SECONDS: u32 = 7 * 86_400;
/// A proof is written again when it is this old.
const PROOF_RENEWAL_SECONDS: u32 = 3600;
/// The sites are asked about a group at most this often, or every `refresh` if that is shorter.
const ASKING_GAP_SECONDS: u32 = 60;

/// What a core tells the control plane.
pub(crate) enum Note {
    /// A query has come over TCP, so the address is the sender's own.
    Proved(IpAddr),
    /// A policy has found a figure missing or stale.
    Wanted { address: IpAddr, has_failure: bool },
}

/// A resolver to probe.
#[derive(Debug, PartialEq)]
pub struct Request {
    pub address: IpAddr,
    /// Whether a `[[client]]` rule allows it, so that it may be in a private range.
    pub is_listed: bool,
    /// Whether other addresses of its group are under other rules.
    pub is_alone: bool,
    pub sites: Vec<String>,
}

impl World {
    /// Says that `address` has shown that it is the sender's own.
    pub fn note_proof(&self, address: IpAddr, now_ms: u64) {
        let (address, now) = (address.to_canonical(), self.seconds(now_ms));
        let Some(latencies) = self.latencies.as_ref().filter(|_| self.latency.active) else {
            return;
        };
        let is_known = || {
            proof_age(latencies.table.find(latency_group(address)), address, now)
                < PROOF_RENEWAL_SECONDS
        };
        if self.needs_proof(address, false) == Some(true) && !is_known() {
            drop(self.notes.push(Note::Proved(address)));
        }
    }

    /// Takes the figure of a finished reflection, which also proves the address. Only the thread that
    /// takes requests may call this. One that is not firm cannot raise a full figure.
    pub fn record_reflection(
        &self,
        address: IpAddr,
        site: &str,
        microseconds: u32,
        is_firm: bool,
        now_ms: u64,
    ) -> bool {
        let (now, Some(latencies)) = (self.seconds(now_ms), &self.latencies) else { return false };
        self.claim(latencies, address, now).is_some_and(|row| {
            if proof_age(Some(row), address, now) >= PROOF_RENEWAL_SECONDS {
                row[PROOF].store(join(address_hash(address), now), Relaxed);
            }
            let old = latencies
                .sites()
                .iter()
                .position(|it| it == site)
                .and_then(|column| figure(row, column));
            let is_usable = |it: &Figure| {
                it.is_full() && u64::from(it.age(now)) <= self.latency.max_age.as_secs()
            };
            let stands =
                old.filter(is_usable).is_some_and(|it| !is_firm && it.microseconds < microseconds);
            !stands
                && latencies.write(
                    row,
                    site,
                    Figure { microseconds, reach: Reach::Reflected, measured: now },
                )
        })
    }

    /// Takes a figure that another node has come by, unless there is a later one. Only the thread that
    /// takes requests may call this.
    pub fn adopt_figure(&self, group: u64, site: &str, theirs: Figure, now: u32) {
        let Some(latencies) = self.latencies.as_ref().filter(|_| matches!(group as u8, 24 | 48))
        else {
            return;
        };
        let Some(column) = latencies.sites().iter().position(|it| it == site) else { return };
        if let Some(row) = self.claim(latencies, group_network(group).address(), now)
            && figure(row, column).is_none_or(|ours| ours.age(now) >= theirs.age(now))
        {
            latencies.write(row, site, theirs);
        }
    }

    /// Returns what says, given a site's id, whether a resolver's group lacks a fresh and full figure.
    pub fn gaps(&self, address: IpAddr, now_ms: u64) -> impl Fn(u32) -> bool {
        let (row, now) = (
            self.latencies.as_ref().and_then(|it| it.table.find(latency_group(address))),
            self.seconds(now_ms),
        );
        move |site| {
            let found = row
                .zip(self.columns.get(site as usize).copied().flatten())
                .and_then(|(row, column)| figure(row, column));
            !found.is_some_and(|it| it.is_full() && it.age(now) < self.refresh())
        }
    }

    /// Whether a rule bars all measuring of an address.
    pub fn is_off_limits(&self, address: IpAddr) -> bool {
        self.rules.probe.get(address).0 == Some(ProbeMode::Never)
    }

    /// Says that a policy wants a better figure than `row` has.
    pub(crate) fn note_want(&self, client: Client, row: Option<&Row>, has_failure: bool, now: u32) {
        let address = client.address;
        // A connection's proof is ahead of this note in the queue.
        let is_allowed = || match client.origin {
            Origin::Subnet => false,
            Origin::Datagram => self.may_probe(address, row, has_failure, now),
            Origin::Connection => self.needs_proof(address, has_failure).is_some(),
        };
        if self.is_due(row, now) && is_allowed() {
            drop(self.notes.push(Note::Wanted { address, has_failure }));
        }
    }

    /// Works through the cores' notes. `can_probe` says whether a site has someone there now, and
    /// no more than `budget` requests are made. Only one thread may call this.
    pub fn take_requests(
        &self,
        now_ms: u64,
        budget: usize,
        can_probe: impl Fn(&str) -> bool,
    ) -> Vec<Request> {
        let (mut requests, now) = (Vec::new(), self.seconds(now_ms));
        let Some(latencies) = &self.latencies else { return requests };
        for note in std::iter::from_fn(|| self.notes.pop()).take(self.notes.capacity()) {
            match note {
                Note::Proved(address) => {
                    if let Some(row) = self.claim(latencies, address, now) {
                        row[PROOF].store(join(address_hash(address), now), Relaxed);
                    }
                }
                Note::Wanted { address, has_failure } if requests.len() < budget => {
                    requests.extend(self.request(latencies, address, has_failure, now, &can_probe));
                }
                Note::Wanted { .. } => {}
            }
        }
        requests
    }

    fn request(
        &self,
        latencies: &Latencies,
        address: IpAddr,
        has_failure: bool,
        now: u32,
        can_probe: impl Fn(&str) -> bool,
    ) -> Option<Request> {
        let row = latencies.table.find(latency_group(address));
        if !self.is_due(row, now) || !self.may_probe(address, row, has_failure, now) {
            return None;
        }
        let sites = latencies.sites().iter().enumerate();
        let sites = sites.filter(|&(column, site)| self.lacks(row, column, now) && can_probe(site));
        let sites: Vec<_> = sites.map(|(_, site)| site.clone()).collect();
        let row = (!sites.is_empty()).then(|| self.claim(latencies, address, now))??;
        row[ASKED].store(now.into(), Relaxed);
        let (rule, prefix) = self.rules.probe.get(address);
        Some(Request {
            address,
            is_listed: rule.is_some(),
            is_alone: prefix > latency_group(address) as u8,
            sites,
        })
    }

    /// Whether a site should try: it has no fresh figure, or no full one and the group has since
    /// proved another address.
    pub(crate) fn lacks(&self, row: Option<&Row>, column: usize, now: u32) -> bool {
        let Some((row, figure)) = row.and_then(|row| Some((row, figure(row, column)?))) else {
            return true;
        };
        let is_proved_since =
            || u64::from(split(row[PROOF].load(Relaxed)).1) > row[ASKED].load(Relaxed);
        figure.age(now) >= self.refresh() || !figure.is_full() && is_proved_since()
    }

    fn is_due(&self, row: Option<&Row>, now: u32) -> bool {
        let asked = row.map_or(0, |row| row[ASKED].load(Relaxed) as u32);
        now.abs_diff(asked) >= self.refresh().min(ASKING_GAP_SECONDS)
    }

    fn may_probe(&self, address: IpAddr, row: Option<&Row>, has_failure: bool, now: u32) -> bool {
        let needs_proof = self.needs_proof(address, has_failure);
        needs_proof.is_some_and(|needs| !needs || proof_age(row, address, now) < PROOF_SECONDS)
    }

    /// None if the address may not be probed at all.
    fn needs_proof(&self, address: IpAddr, has_failure: bool) -> Option<bool> {
        let is_one_host = !address.is_multicast()
            && !address.is_unspecified()
            && address != IpAddr::from([255; 4]);
        match self.rules.probe.get(address).0 {
            _ if !is_one_host => None,
            None => is_public(address).then_some(true),
            Some(ProbeMode::Proved) => Some(true),
            Some(ProbeMode::Always) => Some(false),
            Some(ProbeMode::OnFailure) => has_failure.then_some(false),
            Some(ProbeMode::Never) => None,
        }
    }

    /// A group that is in use is measured every `refresh`. Such a one is never given up; of the
    /// others, those without a figure go first.
    fn claim<'a>(&self, latencies: &'a Latencies, address: IpAddr, now: u32) -> Option<&'a Row> {
        latencies.table.claim(latency_group(address), |row| {
            let figures = (0..latencies.sites().len()).filter_map(|column| figure(row, column));
            let measured = figures.map(|it| it.measured).max().unwrap_or(0);
            let proved = split(row[PROOF].load(Relaxed)).1;
            (now.abs_diff(measured) > 2 * self.refresh()).then_some(join(measured, proved))
        })
    }

    fn refresh(&self) -> u32 {
        self.latency.refresh.as_secs() as u32
    }
}

fn proof_age(row: Option<&Row>, address: IpAddr, now: u32) -> u32 {
    let proof = row.map(|row| split(row[PROOF].load(Relaxed)));
    proof
        .filter(|&(hash, _)| hash == address_hash(address))
        .map_or(u32::MAX, |(_, at)| now.abs_diff(at))
}

/// Exact for IPv4. A forged IPv6 source that matches is still in the group that gave the proof.
fn address_hash(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => {
            let bits = address.to_bits();
            scramble(scramble((bits >> 64) as u64) ^ bits as u64) as u32
        }
    }
}

/// Whether an address is an ordinary one on the internet, by IANA's special-purpose registries.
pub fn is_public(address: IpAddr) -> bool {
    static SPECIAL: LazyLock<Vec<Network>> = LazyLock::new(|| {
        let list = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
                    192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 \
                    198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
                    ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 3fff::/20";
        list.split(' ').flat_map(str::parse).collect()
    });
    !SPECIAL.iter().any(|network| network.contains(address))
}
