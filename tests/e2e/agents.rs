//! Agents and their link.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use nix::sys::signal::Signal;
use windrose_harness::{free_port, wait_until};
use windrose_link::{Connector, Identity, Observation, Order, Report, greet};
use windrose_probe::Health;

use crate::assert_holds;
use crate::rig::{Agent, Backend, Lab, service, web_check};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];

/// Two sites, each with an agent and a web server. Nothing of Windrose is started yet.
struct Sites {
    lab: Lab,
    hub: SocketAddr,
    agents: [Agent; 2],
    backends: [Backend; 2],
}

impl Sites {
    fn new(check_keys: &str) -> Self {
        let (hub, port) = (SocketAddr::from(([127, 0, 0, 1], free_port())), free_port());
        let agents = [Agent::new(), Agent::new()];
        let config = [
            format!("agents = \"{hub}\"\n"),
            agents[0].site("fra", "machine = \"127.0.0.2\""),
            agents[1].site("iad", "machine = \"127.0.0.3\""),
            web_check(port, check_keys).replace("10s", "1s"),
            service(
                "check = \"web\"\nall_down = \"servfail\"",
                &["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"iad\""],
            ),
        ];
        Self {
            lab: Lab::new("", &config.concat()),
            hub,
            agents,
            backends: ENDPOINTS.map(|ip| Backend::start(ip, port)),
        }
    }

    fn started(check_keys: &str) -> Self {
        let mut sites = Self::new(check_keys);
        sites.agents.iter_mut().for_each(|agent| agent.start(&sites.lab, sites.hub));
        sites.lab.start();
        sites
    }

    /// Connects with an agent's key, and reports the same on every probe that the server may have.
    fn report(&self, agent: usize, up: bool) -> std::io::Result<()> {
        let [own, server] = [&self.agents[agent].folder, &self.lab.folder]
            .map(|it| Identity::open(&it.path().join("state")).unwrap());
        let health = Health { up, streak: 0, figure: Some(777.0), error: None };
        let observations =
            (0..20).map(|id| Observation { id, health: health.clone(), age_ms: 0 }).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let (mut sender, mut receiver) = greet(
                Connector::new(&own, server.public)?
                    .connect(Box::new(tokio::net::TcpStream::connect(self.hub).await.unwrap()))
                    .await?,
            )
            .await?;
            sender.send(&Report { observations, ..Report::default() }).await?;
            while receiver.next().await? != Ok(Order::Heartbeat) {}
            Ok(())
        })
    }
}

#[test]
fn each_site_is_checked_by_its_agent_and_silence_means_down() {
    let Sites { mut lab, hub, mut agents, backends } = Sites::started("");
    lab.wait_for_answers(&ENDPOINTS);
    assert_eq!(lab.endpoint()["checks"][0]["from"], "fra");
    assert_holds!(
        lab.run("status"),
        &format!("site fra: agent {} linked from 127.0.0.1", &agents[0].key[..8])
    );
    backends[0].set(|it| it.status = 500);
    lab.wait_for_error("from fra: the status is 500");
    lab.wait_for_answers(&["127.0.0.3"]);

    // The agents find a new server by themselves.
    lab.restart();
    lab.wait_for_error("from fra: the status is 500");
    backends[0].set(|it| it.status = 200);
    lab.wait_for_answers(&ENDPOINTS);

    agents[0].signal(Signal::SIGSTOP);
    lab.wait_for_error("no agent has reported for three intervals");
    lab.wait_for_answers(&["127.0.0.3"]);
    agents[0].signal(Signal::SIGKILL);
    agents[1].signal(Signal::SIGKILL);
    // With all of them lost, even `servfail` does not stop the answers.
    lab.wait_for_answers(&ENDPOINTS);
    assert_eq!(
        lab.metric(&format!("windrose_agent_up{{site=\"iad\",key=\"{}\"}}", agents[1].key)),
        0.0
    );
    lab.restart();
    assert_eq!(lab.answered(), ENDPOINTS);
    agents[1].start(&lab, hub);
    lab.wait_for_answers(&["127.0.0.3"]);
    // A site that was gone before the others does not come back by their silence.
    agents[1].signal(Signal::SIGKILL);
    wait_until("iad is silent", || lab.service_status()["endpoints"][1]["up"] == false);
    assert_eq!(lab.answered(), ["127.0.0.3"]);
}

#[test]
fn an_agent_reports_its_machines_load() {
    let Sites { lab, .. } =
        &Sites::started("[check.machine]\ntype = \"agent\"\ninterval = \"200ms\"");
    lab.change("check = \"web\"", "check = [\"web\", \"machine\"]");
    wait_until("the load is ten times the load average, plus swap", || {
        let read = |file, word| {
            std::fs::read_to_string(file)
                .unwrap()
                .lines()
                .filter_map(|it| it.split_whitespace().nth(word)?.parse::<f64>().ok())
                .sum::<f64>()
        };
        let expected = 10.0 * read("/proc/loadavg", 0) + read("/proc/swaps", 3) / 1024.0;
        (lab.endpoint()["load"].as_f64().unwrap() - expected).abs() < 0.01
    });
    lab.edit("machine = \"127.0.0.3\"", "");
    assert_holds!(lab.fail("reload"), "needs an agent on 127.0.0.3");
}

#[test]
fn a_quorum_of_observers_decides() {
    let mut sites = Sites::new("from = \"all\"");
    sites.agents[0].start(&sites.lab, sites.hub);
    sites.lab.start();
    // A report counts for only three intervals, which a busy machine may outlast.
    wait_until("one observer finds it down, and is outvoted", || {
        sites.report(1, false).unwrap();
        let endpoint = sites.lab.endpoint();
        let checks = endpoint["checks"].as_array().unwrap();
        checks.iter().filter(|check| check["up"] == false).count() == 1 && endpoint["up"] == true
    });

    sites.lab.change("from = \"all\"", "from = \"all\"\nquorum = 1");
    wait_until("one observer is enough", || {
        sites.report(1, false).unwrap();
        sites.lab.endpoint()["up"] == false
    });
    // One that has fallen silent has no vote.
    sites.lab.wait_until_up();
}

#[test]
fn an_agent_speaks_for_its_own_site_and_only_while_it_is_listed() {
    let mut sites = Sites::new("");
    sites.lab.start();
    wait_until("the report counts for the agent's own site", || {
        sites.report(1, true).unwrap();
        let endpoints = &sites.lab.service_status()["endpoints"];
        assert_eq!(endpoints[0]["checks"], serde_json::json!([]));
        endpoints[1]["checks"][0]["figure"] == 777.0
    });

    let Sites { lab, hub, agents: [agent, _], .. } = &mut sites;
    agent.start_with_key(&Agent::new().key, *hub);
    agent.wait_for_log("its key is not the one in this configuration");
    agent.start(lab, *hub);
    lab.wait_until_up();
    lab.change(&agent.key, &Agent::new().key);
    lab.wait_for_log("its key is no longer listed for the site");
    agent.wait_for_log("its configuration does not have our key");
    assert!(sites.report(0, true).is_err());
    assert_eq!(sites.lab.endpoint()["up"], false);
}

#[test]
fn a_recorded_link_is_unreadable_and_changes_nothing_when_played_again() {
    let Sites { mut lab, hub, agents: [mut agent, _], backends: _backends } = Sites::new("");
    lab.start();
    let tap = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    agent.start(&lab, tap.local_addr().unwrap());
    let recording = thread::spawn(move || {
        let (mut from_agent, mut to_server) =
            (tap.accept().unwrap().0, TcpStream::connect(hub).unwrap());
        let (mut from_server, mut to_agent) =
            (to_server.try_clone().unwrap(), from_agent.try_clone().unwrap());
        thread::spawn(move || std::io::copy(&mut from_server, &mut to_agent));
        let (mut recorded, mut buffer) = (Vec::new(), [0; 4096]);
        while let Ok(length @ 1..) = from_agent.read(&mut buffer) {
            to_server.write_all(&buffer[..length]).unwrap();
            recorded.extend(&buffer[..length]);
        }
        to_server.shutdown(std::net::Shutdown::Both).unwrap();
        recorded
    });
    lab.wait_until_up();
    agent.signal(Signal::SIGKILL);
    let recorded: Vec<u8> = recording.join().unwrap();
    assert!(!String::from_utf8_lossy(&recorded).contains("observations"));
    lab.wait_for_error("no agent has reported for three intervals");

    let passes = lab.metric("windrose_checks_total{result=\"success\"}");
    for bytes in [recorded, vec![0xff; 1000]] {
        let mut stream = TcpStream::connect(hub).unwrap();
        stream.write_all(&bytes).unwrap();
        drop(stream.read_to_end(&mut Vec::new()));
    }
    lab.wait_for_log("cannot link as an agent");
    assert_eq!(lab.metric("windrose_checks_total{result=\"success\"}"), passes);
    assert_eq!(lab.endpoint()["up"], false);

    // Idle strangers do not keep an agent out.
    let _idle: Vec<_> = (0..200).map(|_| TcpStream::connect(hub).unwrap()).collect();
    agent.start(&lab, hub);
    lab.wait_until_up();
}
