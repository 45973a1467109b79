//! Agents, and their connections to the server.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use nix::sys::signal::Signal;
use windrose_harness::{TestDir, free_port, wait_until};
use windrose_link::{AgentCommand, AgentReport, CheckReport, Connector, Identity, exchange_hello};
use windrose_probe::Health;

use crate::assert_contains;
use crate::rig::{Agent, Backend, TestServer, service, web_check};

const ENDPOINTS: [&str; 2] = ["127.0.0.2", "127.0.0.3"];

/// Two sites, each with an agent and a web server. The name server and the agents start separately.
struct Sites {
    server: TestServer,
    agent_listener: SocketAddr,
    agents: [Agent; 2],
    backends: [Backend; 2],
}

impl Sites {
    fn new(check_keys: &str) -> Self {
        let agent_listener = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let port = free_port();
        let agents = [Agent::new(), Agent::new()];
        let config = [
            format!("agents = \"{agent_listener}\"\n"),
            agents[0].site("fra", "machine = \"127.0.0.2\""),
            agents[1].site("iad", "machine = \"127.0.0.3\""),
            web_check(port, check_keys).replace("10s", "1s"),
            service(
                "check = \"web\"\nall_down = \"servfail\"",
                &["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"iad\""],
            ),
        ];

        Self {
            server: TestServer::new("", &config.concat()),
            agent_listener,
            agents,
            backends: ENDPOINTS.map(|ip| Backend::start(ip, port)),
        }
    }

    fn started(check_keys: &str) -> Self {
        let mut sites = Self::new(check_keys);
        for agent in &mut sites.agents {
            agent.start(&sites.server, sites.agent_listener);
        }
        sites.server.start();
        sites
    }

    /// Connects with an agent's key, and reports this state for every probe that the server may
    /// have.
    fn report(&self, agent: usize, up: bool) -> std::io::Result<()> {
        let identity = |dir: &TestDir| Identity::open(&dir.path().join("state")).unwrap();
        let agent_identity = identity(&self.agents[agent].dir);
        let server_identity = identity(&self.server.dir);

        let health = Health { up, streak: 0, value: Some(777.0), error: None };
        let observations =
            (0..20).map(|id| CheckReport { id, health: health.clone(), age_ms: 0 }).collect();

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let connector = Connector::new(&agent_identity, server_identity.public)?;
            let stream = tokio::net::TcpStream::connect(self.agent_listener).await.unwrap();
            let link = connector.connect(Box::new(stream)).await?;
            let (mut sender, mut receiver) = exchange_hello(link).await?;

            sender.send(&AgentReport { observations, ..AgentReport::default() }).await?;
            while receiver.next().await? != Ok(AgentCommand::Heartbeat) {}
            Ok(())
        })
    }
}

#[test]
fn each_site_is_checked_by_its_agent_and_is_down_when_the_agent_is_silent() {
    let Sites { mut server, agent_listener, mut agents, backends } = Sites::started("");
    server.wait_for_answers(&ENDPOINTS);
    assert_eq!(server.endpoint_status()["checks"][0]["from"], "fra");
    assert_contains!(
        server.run("status"),
        &format!("site fra: agent {} linked from 127.0.0.1", &agents[0].key[..8])
    );

    backends[0].set(|behaviour| behaviour.status = 500);
    server.wait_for_check_error("from fra: the status is 500");
    server.wait_for_answers(&["127.0.0.3"]);

    // The agents reconnect by themselves.
    server.restart();
    server.wait_for_check_error("from fra: the status is 500");
    backends[0].set(|behaviour| behaviour.status = 200);
    server.wait_for_answers(&ENDPOINTS);

    agents[0].signal(Signal::SIGSTOP);
    server.wait_for_check_error("no agent has reported for three intervals");
    server.wait_for_answers(&["127.0.0.3"]);

    agents[0].signal(Signal::SIGKILL);
    agents[1].signal(Signal::SIGKILL);
    // When every agent is lost, even `servfail` does not stop the answers.
    server.wait_for_answers(&ENDPOINTS);
    assert_eq!(
        server.metric(&format!("windrose_agent_up{{site=\"iad\",key=\"{}\"}}", agents[1].key)),
        0.0
    );

    // The last known health stands until the agents' time to connect has passed.
    server.restart();
    server.wait_for_answers(&ENDPOINTS);

    agents[1].start(&server, agent_listener);
    server.wait_for_answers(&["127.0.0.3"]);

    // A site that went silent earlier does not return when the others go silent too.
    agents[1].signal(Signal::SIGKILL);
    wait_until("iad is silent", || server.service_status()["endpoints"][1]["up"] == false);
    assert_eq!(server.answered_addresses(), ["127.0.0.3"]);
}

#[test]
fn an_agent_reports_its_machines_load() {
    let Sites { server, .. } =
        &Sites::started("[check.machine]\ntype = \"agent\"\ninterval = \"200ms\"");
    server.edit_and_reload("check = \"web\"", "check = [\"web\", \"machine\"]");

    let sum_column = |file, column| {
        let text = std::fs::read_to_string(file).unwrap();
        let values = text
            .lines()
            .filter_map(|line| line.split_whitespace().nth(column)?.parse::<f64>().ok());
        values.sum::<f64>()
    };
    wait_until("the load is ten times the load average, plus swap", || {
        let expected =
            10.0 * sum_column("/proc/loadavg", 0) + sum_column("/proc/swaps", 3) / 1024.0;
        (server.endpoint_status()["load"].as_f64().unwrap() - expected).abs() < 0.01
    });

    server.edit("machine = \"127.0.0.3\"", "");
    assert_contains!(server.run_failing("reload"), "needs an agent on 127.0.0.3");
}

#[test]
fn a_quorum_of_observers_decides_health() {
    let mut sites = Sites::new("from = \"all\"");
    sites.agents[0].start(&sites.server, sites.agent_listener);
    sites.server.start();

    // A report counts for only three intervals, which a busy machine may outlast.
    wait_until("one observer finds it down, and is outvoted", || {
        sites.report(1, false).unwrap();
        let endpoint = sites.server.endpoint_status();
        let checks = endpoint["checks"].as_array().unwrap();
        checks.iter().filter(|check| check["up"] == false).count() == 1 && endpoint["up"] == true
    });

    sites.server.edit_and_reload("from = \"all\"", "from = \"all\"\nquorum = 1");
    wait_until("one observer is enough", || {
        sites.report(1, false).unwrap();
        sites.server.endpoint_status()["up"] == false
    });

    // An observer that has gone silent has no vote.
    sites.server.wait_until_up();
}

#[test]
fn an_agent_reports_only_for_its_own_site_and_only_while_its_key_is_listed() {
    let mut sites = Sites::new("");
    sites.server.start();
    wait_until("the report counts for the agent's own site", || {
        sites.report(1, true).unwrap();
        let endpoints = &sites.server.service_status()["endpoints"];
        assert_eq!(endpoints[0]["checks"], serde_json::json!([]));
        endpoints[1]["checks"][0]["figure"] == 777.0
    });

    let Sites { server, agent_listener, agents: [agent, _], .. } = &mut sites;
    agent.start_with_key(&Agent::new().key, *agent_listener);
    agent.wait_for_log("the peer's key is not the one in this configuration");

    agent.start(server, *agent_listener);
    server.wait_until_up();

    server.edit_and_reload(&agent.key, &Agent::new().key);
    server.wait_for_log("its key is no longer listed for the site");
    agent.wait_for_log("the peer's configuration does not have our key");
    assert!(sites.report(0, true).is_err());
    assert_eq!(sites.server.endpoint_status()["up"], false);
}

#[test]
fn recorded_agent_traffic_is_encrypted_and_a_replay_changes_nothing() {
    let Sites { mut server, agent_listener, agents: [mut agent, _], backends: _backends } =
        Sites::new("");
    server.start();
    let proxy = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    agent.start(&server, proxy.local_addr().unwrap());

    let recording = thread::spawn(move || {
        let mut from_agent = proxy.accept().unwrap().0;
        let mut to_server = TcpStream::connect(agent_listener).unwrap();
        let mut from_server = to_server.try_clone().unwrap();
        let mut to_agent = from_agent.try_clone().unwrap();
        thread::spawn(move || std::io::copy(&mut from_server, &mut to_agent));

        let mut recorded = Vec::new();
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = from_agent.read(&mut buffer) {
            to_server.write_all(&buffer[..length]).unwrap();
            recorded.extend(&buffer[..length]);
        }
        to_server.shutdown(std::net::Shutdown::Both).unwrap();
        recorded
    });

    server.wait_until_up();
    agent.signal(Signal::SIGKILL);
    let recorded: Vec<u8> = recording.join().unwrap();
    assert!(!String::from_utf8_lossy(&recorded).contains("observations"));
    server.wait_for_check_error("no agent has reported for three intervals");

    let successes = server.metric("windrose_checks_total{result=\"success\"}");
    for bytes in [recorded, vec![0xff; 1000]] {
        let mut stream = TcpStream::connect(agent_listener).unwrap();
        stream.write_all(&bytes).unwrap();
        drop(stream.read_to_end(&mut Vec::new()));
    }
    server.wait_for_log("an agent cannot connect");
    assert_eq!(server.metric("windrose_checks_total{result=\"success\"}"), successes);
    assert_eq!(server.endpoint_status()["up"], false);

    // Idle unauthenticated connections do not keep an agent out.
    let _idle: Vec<_> = (0..200).map(|_| TcpStream::connect(agent_listener).unwrap()).collect();
    agent.start(&server, agent_listener);
    server.wait_until_up();
}
