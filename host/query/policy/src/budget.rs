//! Limits how much of a worker's time policies take, one by one and together.
//!
//! Fuel bounds the instructions of a call, but not how long they take or how often they run. So a
//! call also has an allowance of CPU time. What it takes beyond that is added to its policy's debt,
//! and what it leaves unused is subtracted. The debt is a leaky bucket, and a policy whose bucket
//! overflows has faulted.
//!
//! Reading a thread's CPU time is a system call. A policy that has no debt and uses little fuel is
//! therefore only sampled. A sample can put it in debt, but cannot make it fault.

use std::time::Duration;

use crate::limits::{
    BURST_NS, HEAVY_FUEL, POLICY_SHARE_NS_PER_MS, WORKER_BURST_NS, WORKER_SHARE_NS_PER_MS,
};

/// Returns the CPU time that the calling thread has used.
pub type CpuClock = fn() -> Duration;

/// On average, one in this many cheap calls is measured.
const SAMPLE_INTERVAL: u32 = 64;
/// Every call of a policy is measured while it has more debt than this.
const MEASURED_DEBT_NS: u32 = 1_000_000;
/// Every call of a policy is measured for this long after one that used much fuel.
const MEASURED_MS: u16 = 10_000;
/// Charges double each time that the worker's debt grows by this much past its burst.
const DOUBLING_NS: u64 = 25_000_000;
const MAX_DOUBLINGS: u64 = 7;
/// Doubling raises the charge for one call to this at most, so that no single slow call of a modest
/// policy is a fault.
const MAX_RAISED_CHARGE_NS: i64 = BURST_NS as i64 / 4;
/// Bounds how long charges stay raised after the cause has gone.
const MAX_WORKER_DEBT_NS: u64 = 500_000_000;

/// The account of one service's policy on one worker.
#[derive(Clone, Copy, Default)]
pub(crate) struct PolicyAccount {
    debt_ns: u32,
    /// The low bits of the time of the last charge, in milliseconds.
    charged_at: u32,
    /// For how many more milliseconds every call is measured.
    measured_ms: u16,
}

/// One measured call.
#[derive(Clone, Copy)]
pub(crate) struct Charge {
    pub(crate) used: Duration,
    pub(crate) allowance: Duration,
    pub(crate) measurement: Measurement,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measurement {
    /// The call stands for itself.
    Exact,
    /// The call also stands for those that were not measured.
    Sample,
}

/// The account of all policies on one worker.
pub(crate) struct WorkerAccount {
    debt_ns: u64,
    charged_at: u64,
    calls_until_sample: u32,
    /// Spaces the samples, so that a policy cannot tell which call is next.
    rng: fastrand::Rng,
}

impl PolicyAccount {
    /// Records the fuel of a decision, whether it was measured or not.
    #[inline]
    pub(crate) fn record_fuel(&mut self, fuel: u64, now: u64) {
        if fuel > HEAVY_FUEL {
            self.advance(now);
            self.measured_ms = MEASURED_MS;
        }
    }

    fn advance(&mut self, now: u64) {
        let elapsed_ms = (now as u32).wrapping_sub(self.charged_at);
        self.charged_at = now as u32;
        self.debt_ns =
            self.debt_ns.saturating_sub(elapsed_ms.saturating_mul(POLICY_SHARE_NS_PER_MS));
        self.measured_ms = u32::from(self.measured_ms).saturating_sub(elapsed_ms) as u16;
    }
}

impl WorkerAccount {
    pub(crate) fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { debt_ns: 0, charged_at: 0, calls_until_sample: SAMPLE_INTERVAL, rng }
    }

    /// Returns how the next decision of a policy is to be measured, if at all.
    #[inline]
    pub(crate) fn next_measurement(&mut self, policy: &PolicyAccount) -> Option<Measurement> {
        if policy.debt_ns > MEASURED_DEBT_NS || policy.measured_ms > 0 {
            return Some(Measurement::Exact);
        }

        self.calls_until_sample -= 1;
        if self.calls_until_sample > 0 {
            return None;
        }
        self.calls_until_sample = self.rng.u32(1..2 * SAMPLE_INTERVAL);
        Some(Measurement::Sample)
    }

    /// Charges a call to its policy, and returns whether the policy is still within its budget.
    ///
    /// While all policies together are over the worker's share, charges are multiplied. That shrinks
    /// each policy's share until they fit, and costs nothing to those that keep to their allowance.
    /// Thousands of small shares may still not fit, so beyond the last doubling a call that takes
    /// twice its allowance gets no share.
    pub(crate) fn charge(&mut self, policy: &mut PolicyAccount, charge: Charge, now: u64) -> bool {
        let (weight, ceiling_ns) = match charge.measurement {
            Measurement::Exact => (1, BURST_NS + 1),
            Measurement::Sample => (SAMPLE_INTERVAL, BURST_NS / 2),
        };
        let excess_ns =
            (nanoseconds(charge.used) - nanoseconds(charge.allowance)) * i64::from(weight);

        let repaid_ns = now.saturating_sub(self.charged_at).saturating_mul(WORKER_SHARE_NS_PER_MS);
        self.charged_at = now;
        self.debt_ns = self.debt_ns.saturating_sub(repaid_ns);
        let doublings = self.debt_ns.saturating_sub(WORKER_BURST_NS).div_ceil(DOUBLING_NS);
        // Unused allowances do not count here, or cheap policies would pay for expensive ones.
        self.debt_ns = (self.debt_ns + excess_ns.max(0) as u64).min(MAX_WORKER_DEBT_NS);

        let debt_before_ns = policy.debt_ns;
        policy.advance(now);
        if doublings > MAX_DOUBLINGS && charge.used > 2 * charge.allowance {
            policy.debt_ns = debt_before_ns;
        }

        let raised_ns = excess_ns << doublings.min(MAX_DOUBLINGS);
        let debt_ns =
            i64::from(policy.debt_ns) + raised_ns.min(excess_ns.max(MAX_RAISED_CHARGE_NS));
        policy.debt_ns = debt_ns.clamp(0, ceiling_ns.into()) as u32;
        policy.debt_ns <= BURST_NS
    }
}

fn nanoseconds(duration: Duration) -> i64 {
    duration.as_nanos().min(u32::MAX.into()) as i64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::INITIAL_BACKOFF_MS;

    const ALLOWANCE: Duration = Duration::from_micros(10);

    #[derive(Clone, Default)]
    struct Policy {
        account: PolicyAccount,
        backoff_until: u64,
        faults: u32,
        used: Duration,
    }

    /// Calls `count` policies in turn for 20 s, `rate` times a millisecond in all. `cost` gives a
    /// call's time in microseconds, from the number of the policy and of the call.
    fn simulate(count: usize, rate: u64, cost: impl Fn(usize, u64) -> u64) -> Vec<Policy> {
        simulate_from(vec![Policy::default(); count], rate, cost)
    }

    fn simulate_from(
        mut policies: Vec<Policy>,
        rate: u64,
        cost: impl Fn(usize, u64) -> u64,
    ) -> Vec<Policy> {
        let mut worker = WorkerAccount::new(1);
        let count = policies.len();
        for call in 0..20_000 * rate {
            let now = call / rate;
            let number = call as usize % count;
            let policy = &mut policies[number];
            if now < policy.backoff_until {
                continue;
            }

            let used = Duration::from_micros(cost(number, call));
            policy.used += used;
            let Some(measurement) = worker.next_measurement(&policy.account) else { continue };
            let charge = Charge { used, allowance: ALLOWANCE, measurement };
            if !worker.charge(&mut policy.account, charge, now) {
                policy.faults += 1;
                policy.backoff_until = now + (INITIAL_BACKOFF_MS << (policy.faults - 1).min(5));
            }
        }
        policies
    }

    fn share(policies: &[Policy]) -> f64 {
        policies.iter().map(|policy| policy.used.as_secs_f64()).sum::<f64>() / 20.0
    }

    #[test]
    fn a_policy_within_its_allowance_never_faults_even_when_it_is_interrupted() {
        let cost = |_, call| if call % 5_000 == 0 { 2_000 } else { 8 };
        assert_eq!(simulate(1, 100, cost)[0].faults, 0);
    }

    #[test]
    fn an_expensive_policy_may_run_as_often_as_its_share_allows() {
        assert_eq!(simulate(1, 1, |_, _| 55)[0].faults, 0);
        assert_ne!(simulate(1, 1, |_, _| 70)[0].faults, 0);
    }

    #[test]
    fn a_greedy_policy_gets_no_more_than_its_share() {
        let steady = simulate(1, 5, |_, _| 150);
        let in_bursts = simulate(1, 5, |_, call| if call % 4 == 0 { 700 } else { 0 });
        for policies in [steady, in_bursts] {
            assert!(policies[0].faults > 0 && share(&policies) < 0.11, "{}", share(&policies));
        }
    }

    #[test]
    fn many_greedy_policies_are_bounded_together_and_a_modest_one_goes_on() {
        // Each would take 1% of the worker, which is well within its own share.
        let policies = simulate(100, 5, |number, _| if number == 0 { 12 } else { 200 });
        assert!(share(&policies) < 0.2, "{}", share(&policies));
        assert_eq!(policies[0].faults, 0);
    }

    #[test]
    fn thousands_of_greedy_policies_fault_and_one_slow_call_beside_them_does_not() {
        let slow_call = 50_000;
        let cost = |number, call| match (number, call) {
            (0, _) if call == slow_call => 900,
            (0, _) => 8,
            _ => 200,
        };
        let mut policies = vec![Policy::default(); 2_500];
        // They use much fuel, so each of their calls is measured.
        policies.iter_mut().for_each(|policy| policy.account.measured_ms = u16::MAX);

        let policies = simulate_from(policies, 5, cost);
        assert!(policies[1..].iter().all(|policy| policy.faults > 0));
        assert!(share(&policies) < 0.35, "{}", share(&policies));
        assert_eq!(policies[0].faults, 0);
    }

    #[test]
    fn every_call_is_measured_for_a_while_after_one_that_used_much_fuel() {
        let mut worker = WorkerAccount::new(1);
        let mut policy = PolicyAccount::default();
        policy.record_fuel(HEAVY_FUEL, 5);
        assert_eq!(worker.next_measurement(&policy), None);

        policy.record_fuel(HEAVY_FUEL + 1, 5);
        assert_eq!(worker.next_measurement(&policy), Some(Measurement::Exact));

        let measurement = Measurement::Exact;
        let charge = Charge { used: Duration::ZERO, allowance: ALLOWANCE, measurement };
        worker.charge(&mut policy, charge, 5 + u64::from(MEASURED_MS));
        assert_eq!(worker.next_measurement(&policy), None);
    }
}
