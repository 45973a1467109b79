//! A fleet in the network lab: three sites, each with a node, a broker and a web server. Faults
//! are injected while Unbound queries the nodes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;
use windrose_harness::wasm::{FIRST, Policy, once_live};

use super::resolver::NO_DISCARD_TIMEOUT;
use super::{
    Host, Nats, Network, Nginx, Resolver, TestServer, WWW, addresses, fleet_is_healthy,
    named_service, nodes_agree, service,
};
use crate::assert_contains;

const ENDPOINTS: [&str; 3] = ["10.1.0.1", "10.1.1.1", "10.1.2.1"];
/// The lookups stop after this long, even if the faults have not ended.
const MAX_LOOKUP_TIME: Duration = Duration::from_secs(600);

/// One host of the network, and the programs that run on it.
pub struct Site {
    pub server: TestServer,
    pub nats: Nats,
    pub web: Option<Nginx>,
    pub host: Host,
}

/// The three sites, and the network between them.
pub struct FleetLab {
    pub sites: [Site; 3],
    network: Network,
    /// The number of endpoints of api.example.com that have been drained, counting from the first.
    drained: usize,
}

impl Site {
    /// Runs `work` in the site's network namespace.
    pub fn run<T: Send>(&mut self, work: impl FnOnce(&mut TestServer, &mut Nats) -> T + Send) -> T {
        self.host.run(|| work(&mut self.server, &mut self.nats))
    }

    pub fn start_web(&mut self) {
        self.web = Some(self.host.run(|| Nginx::http(&self.host.address.to_string(), 80)));
    }
}

impl FleetLab {
    /// Starts everything. `check` holds extra keys for the health check. An error says why this
    /// process may not create a network.
    pub fn new(check: &str) -> Result<Self, String> {
        let network = Network::new();
        let hosts = [
            network.add([10, 1, 0, 1].into())?,
            network.add([10, 1, 1, 1].into())?,
            network.add([10, 1, 2, 1].into())?,
        ];
        for site in 0..3 {
            network.link(&hosts[site], &hosts[(site + 1) % 3], |link| link.rtt_ms = 20);
        }

        let brokers = hosts.each_ref().map(|host| SocketAddr::from((host.address, 4222)));
        let api_endpoints = Vec::from_iter((0..20).map(|number| format!("192.0.2.{number}")));
        let endpoints = [0, 1, 2].map(|site| format!("{} site = \"s{site}\"", ENDPOINTS[site]));
        let shared_config = format!("[check.web]\ntype = \"http\"\n{check}\n")
            + &service("check = \"web\"\nttl = 0", &endpoints.each_ref().map(String::as_str))
            + &named_service(
                "api.example.com",
                "persist = { idle = 600 }",
                &Vec::from_iter(api_endpoints.iter().map(String::as_str)),
            );

        let mut number = 0;
        let sites = hosts.map(|host| {
            let urls = [0, 1, 2].map(|offset| brokers[(number + offset) % 3].to_string());
            let config = format!(
                "site = \"s{number}\"\n{shared_config}[fleet]\nnats = {urls:?}\n\
                 node = \"n{number}\"\n"
            );
            let node = TestServer::new("", &config);
            node.edit("listen = [", &format!("listen = [\"{}:53\", ", host.address));
            let nats = Nats::clustered(&brokers, number);
            number += 1;
            Site { server: node, nats, web: None, host }
        });

        let mut scene = Self { sites, network, drained: 0 };
        scene.sites.iter_mut().for_each(Site::start_web);
        scene.for_each_site(|_, nats| nats.start());
        scene.for_each_site(|server, _| server.start());
        scene.wait_until_recovered();
        Ok(scene)
    }

    /// Runs `work` at each site in turn.
    pub fn for_each_site(&mut self, work: impl Fn(&mut TestServer, &mut Nats) + Sync) {
        self.sites.iter_mut().for_each(|site| site.run(&work));
    }

    /// Drains the next endpoint of api.example.com at a site, and returns the command's output.
    pub fn drain(&mut self, site: usize) -> String {
        let command = format!("drain api.example.com 192.0.2.{}", self.drained);
        self.drained += 1;
        self.sites[site].run(|server, _| server.run(&command))
    }

    /// Waits until the fleet has recovered. Returns the time until all nodes agree, with every
    /// drain applied and all endpoints up, and the time until JetStream also acknowledges messages.
    #[track_caller]
    pub fn wait_until_recovered(&mut self) -> [Duration; 2] {
        let started = Instant::now();
        let drained = self.drained;
        let has_recovered = |server: &mut TestServer, _: &mut Nats| {
            let status = server.json("status");
            let count = |service: usize, key| {
                let endpoints = status["services"][service]["endpoints"].as_array().unwrap();
                endpoints.iter().filter(|endpoint| endpoint[key] == true).count()
            };
            nodes_agree(&status, 3) && count(0, "up") == 3 && count(1, "drained") == drained
        };

        wait_until("all nodes agree", || self.sites.iter_mut().all(|site| site.run(has_recovered)));
        let agreed = started.elapsed();

        wait_until("JetStream works", || {
            self.sites
                .iter_mut()
                .all(|site| site.run(|server, _| fleet_is_healthy(&server.json("status"), 3)))
        });
        [agreed, started.elapsed()]
    }

    /// Injects each fault, and calls `report` with its description and recovery times. Returns the
    /// durations of the lookups made meanwhile, none of which may fail.
    pub fn run_faults(&mut self, report: impl Fn(&str, [Duration; 2])) -> Vec<Duration> {
        let host = self.network.add([10, 2, 0, 1].into()).unwrap();
        let servers = self.sites.each_ref().map(|site| SocketAddr::from((site.host.address, 53)));
        let resolver =
            host.run(|| Resolver::unbound_with_servers(53, &servers, &[NO_DISCARD_TIMEOUT]));
        let is_finished = AtomicBool::new(false);
        let started = Instant::now();

        let look_up = || {
            let sent = Instant::now();
            let reply = resolver.resolve(WWW, RecordType::A);
            let answers = addresses(&reply);
            let is_correct = answers.len() == 1 && ENDPOINTS.contains(&answers[0].as_str());
            assert!(is_correct, "a lookup failed: {reply}");

            let time = sent.elapsed();
            sleep(Duration::from_millis(20));
            (!is_finished.load(Relaxed) && started.elapsed() < MAX_LOOKUP_TIME).then_some(time)
        };

        scope(|scope| {
            let client = scope.spawn(|| host.run(|| std::iter::from_fn(look_up).collect()));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                self.inject_faults(report)
            }));
            is_finished.store(true, Relaxed);
            outcome.unwrap();
            client.join().unwrap()
        })
    }

    fn inject_faults(&mut self, report: impl Fn(&str, [Duration; 2])) {
        self.sites[2].run(|server, _| server.kill());
        self.drain(0);
        self.wait_for_status(0, "UNREACHABLE");
        self.sites[2].run(|server, _| server.start());
        report("a node is killed", self.wait_until_recovered());

        self.sites[0].nats.kill();
        self.drain(0);
        self.wait_until_recovered();
        self.sites[0].run(|_, nats| nats.start());
        report("a broker is killed", self.wait_until_recovered());

        self.for_each_site(|_, nats| nats.kill());
        assert_contains!(self.drain(1), "has not reached the whole fleet");
        assert_contains!(
            self.sites[1].run(|server, _| server.run_failing(&format!("policy load {WWW} hash"))),
            "cannot reach the fleet"
        );
        self.for_each_site(|server, _| assert_eq!(server.answered_addresses(), ENDPOINTS));
        self.for_each_site(|_, nats| nats.start());
        report("all brokers are killed", self.wait_until_recovered());

        self.set_loss(1.0);
        self.wait_for_status(2, "CUT OFF");
        assert_contains!(self.drain(2), "has not reached the whole fleet");
        self.drain(0);
        self.run_with_retries(0, &format!("policy load {WWW} round-robin"));
        self.set_loss(0.0);
        report("the network is split", self.wait_until_recovered());
        assert_eq!(
            self.sites[2].run(|server, _| server.service_status()["select"]["policy"].take()),
            "round-robin"
        );

        self.sites[1].server.edit("ttl = 0", "ttl = 0\nanswer = 1");
        assert_contains!(
            self.sites[1].run(|server, _| server.run_failing("push")),
            "unknown key `answer`"
        );
        self.sites[1].server.edit("answer = 1", "");
        self.run_with_retries(1, "push");

        let trapping = Policy { select: &once_live("(unreachable)"), ..FIRST };
        self.sites[1].server.dir.write("bad.wasm", trapping.build());
        let refusal = self.sites[1].run(|server, _| {
            let mut refusal = String::new();
            super::under_load(server, || {
                refusal = server.run_failing(&format!("policy load {WWW} bad.wasm --rolling"))
            });
            refusal
        });
        assert_contains!(refusal, "stopped at node n1, number 1 of 3");
        report("a bad configuration and a bad module are pushed", self.wait_until_recovered());

        self.for_each_site(|_, nats| nats.kill());
        self.for_each_site(|server, _| server.restart());
        self.for_each_site(|_, nats| nats.start());
        report("everything is restarted", self.wait_until_recovered());
        self.for_each_site(|server, _| {
            assert_contains!(server.run("status"), "round-robin", "on push 1")
        });
    }

    /// Repeats a command for as long as it says that JetStream has no leader.
    fn run_with_retries(&mut self, site: usize, command: &str) {
        wait_until(command, || {
            let result = self.sites[site].run(|server, _| server.json(command));
            let is_transient = |error: &str| {
                ["reach", "no longer heard", "not replied", "meanwhile"]
                    .iter()
                    .any(|phrase| error.contains(phrase))
            };
            assert!(result["error"].as_str().is_none_or(is_transient), "{result}");
            result["error"].is_null()
        });
    }

    fn wait_for_status(&mut self, site: usize, text: &str) {
        wait_until(text, || self.sites[site].run(|server, _| server.run("status").contains(text)));
    }

    /// Sets the packet loss between the last site and the other two.
    fn set_loss(&self, loss: f64) {
        for site in &self.sites[..2] {
            self.network.link(&site.host, &self.sites[2].host, |link| link.loss = loss);
        }
    }
}
