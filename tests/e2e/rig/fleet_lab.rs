//! Three sites in the network lab, each with a node, a broker and a web server, and the faults that they are
//! put through while Unbound asks them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;
use windrose_harness::wasm::{FIRST, Policy, once_live};

use super::resolver::PATIENT;
use super::{
    Host, Lab, Nats, Network, Nginx, Resolver, WWW, addresses, agree, have_one_state,
    named_service, service,
};
use crate::assert_holds;

const ENDPOINTS: [&str; 3] = ["10.1.0.1", "10.1.1.1", "10.1.2.1"];
const LONGEST: Duration = Duration::from_secs(600);

pub struct Site {
    pub lab: Lab,
    pub nats: Nats,
    pub web: Option<Nginx>,
    pub host: Host,
}

pub struct Scene {
    pub sites: [Site; 3],
    network: Network,
    /// Of api's endpoints, those below this one have been drained.
    drained: usize,
}

impl Site {
    pub fn with<T: Send>(&mut self, work: impl FnOnce(&mut Lab, &mut Nats) -> T + Send) -> T {
        self.host.run(|| work(&mut self.lab, &mut self.nats))
    }

    pub fn start_web(&mut self) {
        self.web = Some(self.host.run(|| Nginx::http(&self.host.address.to_string(), 80)));
    }
}

impl Scene {
    /// `check` has further keys of the check. An error says why this process may not make a network.
    pub fn new(check: &str) -> Result<Self, String> {
        let network = Network::new();
        let hosts = [
            network.add([10, 1, 0, 1].into())?,
            network.add([10, 1, 1, 1].into())?,
            network.add([10, 1, 2, 1].into())?,
        ];
        (0..3).for_each(|it| {
            network.link(&hosts[it], &hosts[(it + 1) % 3], |link| link.round_trip_ms = 20)
        });
        let brokers = hosts.each_ref().map(|it| SocketAddr::from((it.address, 4222)));
        let spare = Vec::from_iter((0..20).map(|it| format!("192.0.2.{it}")));
        let endpoints = [0, 1, 2].map(|it| format!("{} site = \"s{it}\"", ENDPOINTS[it]));
        let shared = format!("[check.web]\ntype = \"http\"\n{check}\n")
            + &service("check = \"web\"\nttl = 0", &endpoints.each_ref().map(|it| &**it))
            + &named_service(
                "api.example.com",
                "persist = { idle = 600 }",
                &Vec::from_iter(spare.iter().map(|it| &**it)),
            );
        let mut number = 0;
        let sites = hosts.map(|host| {
            let urls = [0, 1, 2].map(|it| brokers[(number + it) % 3].to_string());
            let lab = Lab::new(
                "",
                &format!(
                    "site = \"s{number}\"\n{shared}[fleet]\nnats = {urls:?}\nnode = \"n{number}\"\n"
                ),
            );
            lab.edit("listen = [", &format!("listen = [\"{}:53\", ", host.address));
            number += 1;
            Site { lab, nats: Nats::clustered(&brokers, number - 1), web: None, host }
        });
        let mut scene = Self { sites, network, drained: 0 };
        scene.sites.iter_mut().for_each(Site::start_web);
        scene.each(|_, nats| nats.start());
        scene.each(|lab, _| lab.start());
        scene.healed();
        Ok(scene)
    }

    pub fn each(&mut self, work: impl Fn(&mut Lab, &mut Nats) + Sync) {
        self.sites.iter_mut().for_each(|site| site.with(&work));
    }

    /// Drains one more of api's endpoints, and returns what the command says.
    pub fn drain(&mut self, site: usize) -> String {
        let command = format!("drain api.example.com 192.0.2.{}", self.drained);
        self.drained += 1;
        self.sites[site].with(|lab, _| lab.run(&command))
    }

    /// Returns how long it takes until all nodes agree, with every drain and all endpoints up; and until
    /// JetStream also confirms their messages.
    #[track_caller]
    pub fn healed(&mut self) -> [Duration; 2] {
        let (started, drained) = (Instant::now(), self.drained);
        let is_whole = |lab: &mut Lab, _: &mut Nats| {
            let status = lab.json("status");
            let count = |service: usize, key| {
                status["services"][service]["endpoints"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .filter(|it| it[key] == true)
                    .count()
            };
            have_one_state(&status, 3) && count(0, "up") == 3 && count(1, "drained") == drained
        };
        wait_until("all nodes agree", || self.sites.iter_mut().all(|it| it.with(is_whole)));
        let agreed = started.elapsed();
        wait_until("JetStream works", || {
            self.sites.iter_mut().all(|it| it.with(|lab, _| agree(&lab.json("status"), 3)))
        });
        [agreed, started.elapsed()]
    }

    /// Calls `report` with each fault and the times that healing takes. Returns the times of the look-ups that
    /// were made meanwhile, none of which may fail.
    pub fn go_through_faults(&mut self, report: impl Fn(&str, [Duration; 2])) -> Vec<Duration> {
        let host = self.network.add([10, 2, 0, 1].into()).unwrap();
        let servers = self.sites.each_ref().map(|it| SocketAddr::from((it.host.address, 53)));
        let (resolver, is_over, started) = (
            host.run(|| Resolver::unbound_among(53, &servers, &[PATIENT])),
            AtomicBool::new(false),
            Instant::now(),
        );
        let look_up = || {
            let asked = Instant::now();
            let reply = resolver.resolve(WWW, RecordType::A);
            assert!(
                matches!(&addresses(&reply)[..], [it] if ENDPOINTS.contains(&&**it)),
                "a look-up has failed: {reply}"
            );
            let time = asked.elapsed();
            sleep(Duration::from_millis(20));
            (!is_over.load(Relaxed) && started.elapsed() < LONGEST).then_some(time)
        };
        scope(|scope| {
            let asker = scope.spawn(|| host.run(|| std::iter::from_fn(look_up).collect()));
            let story =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.faults(report)));
            is_over.store(true, Relaxed);
            story.unwrap();
            asker.join().unwrap()
        })
    }

    fn faults(&mut self, report: impl Fn(&str, [Duration; 2])) {
        self.sites[2].with(|lab, _| lab.kill());
        self.drain(0);
        self.wait_for_status(0, "AWAY");
        self.sites[2].with(|lab, _| lab.start());
        report("a node is killed", self.healed());

        self.sites[0].nats.kill();
        self.drain(0);
        self.healed();
        self.sites[0].with(|_, nats| nats.start());
        report("a broker is killed", self.healed());

        self.each(|_, nats| nats.kill());
        assert_holds!(self.drain(1), "has not reached the whole fleet");
        assert_holds!(
            self.sites[1].with(|lab, _| lab.fail(&format!("policy load {WWW} hash"))),
            "cannot reach the fleet"
        );
        self.each(|lab, _| assert_eq!(lab.answered(), ENDPOINTS));
        self.each(|_, nats| nats.start());
        report("all brokers are killed", self.healed());

        self.split(1.0);
        self.wait_for_status(2, "CUT OFF");
        assert_holds!(self.drain(2), "has not reached the whole fleet");
        self.drain(0);
        self.change(0, &format!("policy load {WWW} round-robin"));
        self.split(0.0);
        report("the network is split", self.healed());
        assert_eq!(
            self.sites[2].with(|lab, _| lab.service_status()["select"]["policy"].take()),
            "round-robin"
        );

        self.sites[1].lab.edit("ttl = 0", "ttl = 0\nanswer = 1");
        assert_holds!(self.sites[1].with(|lab, _| lab.fail("push")), "unknown key `answer`");
        self.sites[1].lab.edit("answer = 1", "");
        self.change(1, "push");
        self.sites[1]
            .lab
            .folder
            .write("bad.wasm", Policy { select: &once_live("(unreachable)"), ..FIRST }.build());
        let refusal = self.sites[1].with(|lab, _| {
            let mut refusal = String::new();
            super::under_load(lab, || {
                refusal = lab.fail(&format!("policy load {WWW} bad.wasm --rolling"))
            });
            refusal
        });
        assert_holds!(refusal, "stopped at node n1, number 1 of 3");
        report("a bad configuration and a bad module are pushed", self.healed());

        self.each(|_, nats| nats.kill());
        self.each(|lab, _| lab.restart());
        self.each(|_, nats| nats.start());
        report("everything is restarted", self.healed());
        self.each(|lab, _| assert_holds!(lab.run("status"), "round-robin", "on push 1"));
    }

    /// Repeats a command for as long as it says that JetStream has no leader.
    fn change(&mut self, site: usize, command: &str) {
        wait_until(command, || {
            let done = self.sites[site].with(|lab, _| lab.json(command));
            let passes = |error: &str| {
                ["reach", "no longer heard", "not replied", "meanwhile"]
                    .iter()
                    .any(|it| error.contains(it))
            };
            assert!(done["error"].as_str().is_none_or(passes), "{done}");
            done["error"].is_null()
        });
    }

    fn wait_for_status(&mut self, site: usize, text: &str) {
        wait_until(text, || self.sites[site].with(|lab, _| lab.run("status").contains(text)));
    }

    /// Between the last site and the others.
    fn split(&self, loss: f64) {
        (0..2).for_each(|it| {
            self.network.link(&self.sites[it].host, &self.sites[2].host, |link| link.loss = loss)
        });
    }
}
