//! Has the sites probe the resolvers that policies want RTTs for, and records the results.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use windrose_agents::AgentRegistry;
use windrose_clients::{ProbeTarget, Reach, RttMeasurement};
use windrose_model::{Observers, Settings};
use windrose_probe::{LatencyProbeRequest, LatencyProbeResult, LatencyProber};
use windrose_supervisor::{Heartbeat, reap};

use crate::LatencyMeasurer;

const ROUND_INTERVAL: Duration = Duration::from_millis(50);

/// Returns whether this server, or an agent that is connected to it, probes from a site.
pub fn can_probe_from(settings: &Settings, agents: &AgentRegistry, site: &str) -> bool {
    probes_itself(settings, site) || agents.can_probe_from(site)
}

/// Returns whether this server is at a site, and runs that site's probes for want of an agent.
fn probes_itself(settings: &Settings, site: &str) -> bool {
    let own_site = settings.server.site.as_deref();
    own_site == Some(site)
        && settings.site(site).is_some_and(|site| Observers::of_site(site, own_site).server)
}

/// The probes that this server runs itself.
#[derive(Default)]
struct LocalProbes {
    prober: Arc<LatencyProber>,
    running: JoinSet<(String, Option<LatencyProbeResult>)>,
}

impl LatencyMeasurer {
    /// Sends out the probes that workers have asked for, within the configured rate.
    pub async fn run_probes(self: Arc<Self>, heartbeat: Heartbeat) {
        let mut local = LocalProbes::default();
        let mut tokens = 0.0;
        let mut last_refill = Instant::now();

        loop {
            heartbeat.sleep(ROUND_INTERVAL).await;
            for (site, result) in self.agents.take_probe_results() {
                self.record_probe(&site, result);
            }
            for (site, result) in reap(&mut local.running) {
                result.into_iter().for_each(|result| self.record_probe(&site, result));
            }

            let Ok(deployment) = self.publisher.deployment() else { continue };
            let settings = deployment.settings();
            let latency = &settings.latency;
            if !latency.active {
                continue;
            }
            for (site, probe) in self.replication.take_probe_requests() {
                self.start_probe(settings, site, probe, &mut local);
            }

            // The token bucket holds up to a second's worth.
            let elapsed = std::mem::replace(&mut last_refill, Instant::now()).elapsed();
            tokens = f64::min(tokens + latency.rate * elapsed.as_secs_f64(), latency.rate.max(1.0));

            let is_near = |site: &str| can_probe_from(settings, &self.agents, site);
            let is_reachable = |site: &str| is_near(site) || self.replication.can_probe_from(site);
            let now = self.publisher.shared().now_ms();
            let requests = deployment.snapshot.client_db.take_probe_targets(
                now,
                tokens as usize,
                is_reachable,
            );
            for ProbeTarget { address, is_listed, has_own_rule: is_alone, sites } in requests {
                tokens -= 1.0;
                self.counts.probe_requests.fetch_add(1, Relaxed);
                let methods = latency.methods.clone();
                let probe = LatencyProbeRequest {
                    address,
                    is_allowed: is_listed,
                    is_exclusive: is_alone,
                    methods,
                    refresh: latency.refresh,
                };
                for site in sites {
                    if is_near(&site) {
                        self.start_probe(settings, site, probe.clone(), &mut local);
                    } else {
                        self.replication.request_probe(site, probe.clone());
                    }
                }
            }
        }
    }

    fn start_probe(
        &self,
        settings: &Settings,
        site: String,
        probe: LatencyProbeRequest,
        local: &mut LocalProbes,
    ) {
        if probes_itself(settings, &site) {
            let prober = Arc::clone(&local.prober);
            local.running.spawn(async move { (site, prober.probe(probe).await) });
        } else {
            self.agents.request_probe(&site, probe);
        }
    }

    fn record_probe(&self, site: &str, result: LatencyProbeResult) {
        let LatencyProbeResult { group, reach, rtt_micros: microseconds, method, age_seconds } =
            result;
        let shared = self.publisher.shared();
        let client_db = &shared.snapshot.load().client_db;
        let measured = client_db.unix_seconds(shared.now_ms()).saturating_sub(age_seconds);
        let rtt = RttMeasurement { microseconds, reach, measured_at: measured };

        let was_wanted = client_db.latencies().is_some_and(|table| table.record(group, site, rtt));
        if !was_wanted && !self.replication.was_probe_requested(group) {
            return;
        }
        if let Some(method) = method {
            self.counts.probe_samples[method as usize].fetch_add(1, Relaxed);
        }
        if reach != Reach::Unreachable {
            self.events.record_rtt(site, microseconds);
        }
        self.replication.share_rtt(group, site, rtt);
    }
}
