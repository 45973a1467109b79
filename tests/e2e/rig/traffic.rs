//! Steady queries while something else is done.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;

use super::Lab;

const CLIENTS: usize = 3;
const LONGEST: Duration = Duration::from_secs(300);

/// Has a client at this address fetch so many pages.
pub fn browse(client: &str, server: &str, port: u16, pages: u32) {
    let mut curl = std::process::Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "-m", "60", "--interface", client]);
    super::outputs(curl.arg(format!("http://{server}:{port}/[1-{pages}]")), true);
}

/// Returns every address that www was answered with meanwhile. No query is sent twice, so one
/// that is lost fails the test, and so does an empty answer.
pub fn under_load(lab: &Lab, action: impl FnOnce()) -> Vec<String> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (stopped, started) = (AtomicBool::new(false), Instant::now());
    let client = || {
        let mut seen = BTreeSet::new();
        for group in (0..1 << 16).cycle() {
            let addresses = lab.addresses(RecordType::A, group);
            assert!(!addresses.is_empty(), "an empty answer");
            seen.extend(addresses);
            if stopped.load(Ordering::Relaxed) || started.elapsed() > LONGEST {
                break;
            }
        }
        seen
    };
    std::thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        let stop = Stop(&stopped);
        action();
        drop(stop);
        let seen: BTreeSet<_> = clients.into_iter().flat_map(|it| it.join().unwrap()).collect();
        seen.into_iter().collect()
    })
}
