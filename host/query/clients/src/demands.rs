//! Where the cores and the keeper of the demand accounts meet. Cores hand in their answers, and read
//! the estimates.

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;

use crate::scramble;
use crate::table::{Table, join, split};

/// Enough for a twentieth of a second at full speed on several cores. Further ones are dropped.
const ANSWERS: usize = 32_768;

/// One address of a reply.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// The service's salt.
    pub service: u64,
    /// As from [`crate::Client::group`].
    pub group: u64,
    pub endpoint: u16,
    pub is_ipv6: bool,
    /// Its place among the reply's addresses, and how many those are.
    pub place: (u8, u8),
    /// Whether the group is a client subnet, and not a resolver's.
    pub is_subnet: bool,
    /// Whether a spare address has stood in for the endpoint's own.
    pub is_coloured: bool,
    pub ttl: u32,
    pub now_ms: u64,
}

/// As `group-demand` in the policy interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub rate: f64,
    pub peak: f64,
    pub total: f64,
    pub groups: u32,
    pub rank: f64,
}

/// Only one thread may write the estimates.
pub struct Demands {
    /// A group's row has its rate and rank. A service's own has its number of groups, and then the
    /// peak and the total.
    table: Table,
    pub answers: ArrayQueue<Answer>,
}

fn pack(high: f64, low: f64) -> u64 {
    join((high as f32).to_bits(), (low as f32).to_bits())
}

fn unpack(word: u64) -> [f64; 2] {
    <[u32; 2]>::from(split(word)).map(|bits| f32::from_bits(bits).into())
}

fn key(service: u64, group: u64) -> u64 {
    scramble(scramble(group) ^ service)
}

impl Demands {
    pub fn new(groups: usize, secret: u64) -> Self {
        // The room to spare is for the services' own rows, and so that no group is turned away.
        Self { table: Table::new(2 * groups, 2, secret), answers: ArrayQueue::new(ANSWERS) }
    }

    pub fn get(&self, service: u64, group: u64) -> Option<Demand> {
        let [rate, rank] = unpack(self.table.find(key(service, group))?[0].load(Relaxed));
        let whole = self.table.find(key(service, 0))?;
        let ([peak, total], groups) =
            (unpack(whole[1].load(Relaxed)), whole[0].load(Relaxed) as u32);
        // The rows are written one by one.
        (rate > 0.0 && groups > 0).then(|| Demand {
            rate,
            peak: peak.max(rate),
            total: total.max(rate),
            groups,
            rank,
        })
    }

    pub fn set_group(&self, service: u64, group: u64, rate: f64, rank: f64) {
        if let Some(row) = self.table.claim(key(service, group), |_| None) {
            row[0].store(pack(rate, rank), Relaxed);
        }
    }

    pub fn set_service(&self, service: u64, peak: f64, total: f64, groups: usize) {
        if let Some(row) = self.table.claim(key(service, 0), |_| None) {
            row[0].store(groups as u64, Relaxed);
            row[1].store(pack(peak, total), Relaxed);
        }
    }

    /// Group 0 stands for the service's own row.
    pub fn forget(&self, service: u64, group: u64) {
        self.table.remove(key(service, group));
    }
}
