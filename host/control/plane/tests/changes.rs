//! Changes to a control plane that has no workers.

use std::collections::BTreeMap;
use std::fs;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use strum::VariantArray;
use tempfile::TempDir;
use windrose_answer::Snapshot;
use windrose_api::ControlError;
use windrose_changes::Step;
use windrose_config::Config;
use windrose_control::ControlPlane;
use windrose_dns::Name;
use windrose_model::{Change, ChangeSet, Endpoint, PoolId};
use windrose_source::Problems;

const ZONE: &str = "$TTL 60\n@ SOA ns hostmaster 1 7200 900 1209600 60\n@ NS ns\nns A 192.0.2.1\n";

const FIRST: &str = "
[server]
listen = '127.0.0.1'
threads = 1
[history]
enabled = false
[[zone]]
name = 'example.com'
file = 'example.zone'
[[service]]
name = 'api.example.com'
endpoints = ['192.0.2.9']
[[service]]
name = 'www.example.com'
endpoints = ['192.0.2.10']
";

struct Fixture {
    directory: TempDir,
    plane: ControlPlane,
}

impl Fixture {
    async fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("windrose.toml");
        fs::write(directory.path().join("example.zone"), ZONE).unwrap();
        fs::write(&path, FIRST).unwrap();

        let config = Config::load(&path, &mut Problems::default()).unwrap();
        let mut plane = ControlPlane::open(&path, &config, 16, None).await.unwrap();
        plane.start(config, Problems::default()).await.unwrap();
        Self { directory, plane }
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.directory.path().join(name), text).unwrap();
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.plane.shared().snapshot.load_full()
    }

    /// Returns every file but the audit log and the health, which are written in the background.
    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = read_tree(self.directory.path());
        files.retain(|path, _| !is_audit_log(path) && !path.ends_with("health.msgpack"));
        files
    }

    /// Stops the control plane, and returns the action of each line of its audit log.
    async fn audited_actions(self) -> Vec<String> {
        self.plane.finish().await;
        let files = read_tree(self.directory.path());
        let (_, log) = files.iter().find(|(path, _)| is_audit_log(path)).unwrap();
        let entries = serde_json::Deserializer::from_slice(log).into_iter::<serde_json::Value>();
        entries.map(|entry| entry.unwrap()["action"].as_str().unwrap().to_owned()).collect()
    }
}

fn is_audit_log(path: &Path) -> bool {
    path.file_name().unwrap().to_string_lossy().starts_with("audit")
}

fn read_tree(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(read_tree(&path));
        } else {
            files.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    files
}

fn name(text: &str) -> Name {
    Name::parse(text).unwrap()
}

fn put_endpoint(service: &str, address: &str) -> ChangeSet {
    let endpoint = Endpoint::new(address.parse().unwrap());
    Change::PutEndpoint { pool: PoolId::of_service(&name(service)), endpoint }.into()
}

/// Returns whether a listener goes without connections for a while, within a generous limit.
async fn falls_quiet(listener: &TcpListener) -> bool {
    listener.set_nonblocking(true).unwrap();
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(20) {
        while listener.accept().is_ok() {}
        tokio::time::sleep(Duration::from_millis(200)).await;
        if listener.accept().is_err() {
            return true;
        }
    }
    false
}

#[tokio::test]
async fn a_failure_at_any_step_changes_nothing() {
    let fixture = Fixture::start().await;
    let endpoint = TcpListener::bind("127.0.0.1:0").unwrap();
    let check_port = endpoint.local_addr().unwrap().port();
    let hints = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();

    // It has a part for each subsystem: keys, a rollout, a check, tables, and a forwarder's port.
    let second = FIRST.replace("file = 'example.zone'", "file = 'example.zone'\ndnssec = true")
        + &format!(
            "select = 'failover'
            persist = {{ idle = '1m' }}
            [[service]]
            name = 'new.example.com'
            check = 'port'
            endpoints = [{{ address = '127.0.0.1', spare = ['127.0.0.2'] }}]
            [check.port]
            type = 'tcp'
            port = {check_port}
            interval = '20ms'
            [forward]
            upstreams = ['127.0.0.1:9']
            allow = ['127.0.0.1']
            hints = '{hints}'"
        );
    fixture.write("windrose.toml", &second);
    fixture.write("example.zone", &format!("{ZONE}mail A 192.0.2.2\n"));
    let changes = Arc::clone(fixture.plane.changes());
    let snapshot = fixture.snapshot();
    let files = fixture.files();

    for &step in Step::VARIANTS {
        changes.inject_failure(step);
        let error = changes.reload(false, "test").await.unwrap_err();
        assert_eq!(error.to_string(), format!("a failure was injected at {step:?}"));

        assert!(Arc::ptr_eq(&snapshot, &fixture.snapshot()), "{step:?} changed the snapshot");
        assert!(fixture.files() == files, "{step:?} changed a file");
        assert!(UdpSocket::bind(hints).is_ok(), "{step:?} left a port open");
        assert!(falls_quiet(&endpoint).await, "{step:?} left a check running");
    }

    // The same change does all of that once nothing fails.
    changes.reload(false, "test").await.unwrap();
    let mut new_files = fixture.files();
    new_files.retain(|path, _| !files.contains_key(path));
    for expected in ["keys.msgpack", "policies.msgpack"] {
        assert!(new_files.keys().any(|path| path.ends_with(expected)), "there is no {expected}");
    }
    assert_eq!(fixture.snapshot().services.len(), 3);
    assert!(UdpSocket::bind(hints).is_err());
    assert_eq!(fixture.audited_actions().await, ["start", "policy"]);
}

#[tokio::test]
async fn a_refused_change_set_is_not_audited() {
    let fixture = Fixture::start().await;
    let changes = Arc::clone(fixture.plane.changes());
    let snapshot = fixture.snapshot();

    for &step in Step::VARIANTS {
        changes.inject_failure(step);
        changes.submit(put_endpoint("www.example.com", "192.0.2.11"), "test").await.unwrap_err();
    }
    let error = changes.submit(put_endpoint("none.example.com", "192.0.2.11"), "test").await;
    assert!(matches!(error, Err(ControlError::Invalid(_))), "{error:?}");

    assert!(Arc::ptr_eq(&snapshot, &fixture.snapshot()));
    assert_eq!(fixture.audited_actions().await, ["start"]);
}

#[tokio::test]
async fn a_change_rebuilds_only_what_it_touches() {
    let fixture = Fixture::start().await;
    let before = fixture.snapshot();
    fixture.write("example.zone", "half edited");

    let change = put_endpoint("www.example.com", "192.0.2.11");
    let done = fixture.plane.changes().submit(change, "test").await.unwrap();
    assert_eq!(done.changes, ["set endpoint 192.0.2.11 in www.example.com"]);

    let after = fixture.snapshot();
    let apex = name("example.com");
    assert_eq!(after.services[1].config.pool.endpoints.len(), 2);
    assert!(Arc::ptr_eq(&before.services[0], &after.services[0]));
    assert!(std::ptr::eq(
        before.catalog.find_zone(&apex).unwrap(),
        after.catalog.find_zone(&apex).unwrap()
    ));
    assert_eq!(fixture.audited_actions().await, ["start", "change"]);
}

#[tokio::test]
async fn a_reload_is_the_change_set_between_the_model_and_the_files() {
    let fixture = Fixture::start().await;
    let changes = fixture.plane.changes();
    let before = fixture.snapshot();

    fixture.write("windrose.toml", &FIRST.replace("192.0.2.10", "192.0.2.11"));
    let expected = [
        "remove endpoint 192.0.2.10 from www.example.com",
        "set endpoint 192.0.2.11 in www.example.com",
    ];
    assert_eq!(changes.reload(false, "test").await.unwrap().changes, expected);
    assert!(Arc::ptr_eq(&before.services[0], &fixture.snapshot().services[0]));
    assert!(changes.reload(false, "test").await.unwrap().changes.is_empty());
}

#[tokio::test]
async fn removing_a_service_keeps_each_name_with_its_own_service() {
    let fixture = Fixture::start().await;
    let removal = Change::RemoveService(name("api.example.com")).into();
    fixture.plane.changes().submit(removal, "test").await.unwrap();

    let snapshot = fixture.snapshot();
    let www = name("www.example.com");
    let zone = snapshot.catalog.find_zone(&www).unwrap();
    let index = zone.get(&www).unwrap().service().unwrap();
    assert_eq!(snapshot.services[index as usize].config.name, www);
    assert!(zone.get(&name("api.example.com")).is_none());
}
