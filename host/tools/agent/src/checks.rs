//! The agent's running checks: one for each target, however many name servers watch it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::broadcast;
use windrose_link::Watch;
use windrose_model::CheckTiming;
use windrose_probe::{Probe, Prober, Target, Trust};

/// A link that falls further behind than this reports everything again.
const NEWS: usize = 8192;

pub(crate) struct Checks {
    prober: Prober,
    running: Mutex<Running>,
    news: broadcast::Sender<News>,
}

#[derive(Default)]
struct Running {
    checks: HashMap<(Target, CheckTiming), Weak<Check>>,
    trust: Trust,
    /// How many there were when those that have ended were last cleared out.
    cleared_at: usize,
}

pub(crate) struct Check {
    pub(crate) number: u64,
    pub(crate) probe: Probe,
}

/// A check has had a result.
#[derive(Clone, Copy)]
pub(crate) struct News {
    pub(crate) number: u64,
    /// Whether it is the first, or has changed the endpoint's state.
    pub(crate) is_urgent: bool,
}

impl Checks {
    pub(crate) fn new(sockets: usize) -> Self {
        Self {
            prober: Prober::new(sockets),
            running: Mutex::default(),
            news: broadcast::Sender::new(NEWS),
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<News> {
        self.news.subscribe()
    }

    /// The check runs for as long as anyone holds the result.
    pub(crate) fn start(
        &self,
        Watch { address, method, timing, .. }: Watch,
    ) -> Result<Arc<Check>, String> {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        if !timing.is_valid(&method) {
            return Err("its timing is out of range".into());
        }
        let key = (Target { address: address.parse()?, method: Arc::new(method) }, timing);
        let running = &mut *self.running.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(check) = running.checks.get(&key).and_then(Weak::upgrade) {
            return Ok(check);
        }
        key.0.method.tls.iter().try_for_each(|tls| running.trust.admit(tls))?;
        let (number, news) = (NEXT_NUMBER.fetch_add(1, Relaxed), self.news.clone());
        let (has_result, was_up) = (AtomicBool::new(false), AtomicBool::new(false));
        let probe = self.prober.start(key.0.clone(), timing, &running.trust, None, move |health| {
            let is_urgent =
                (was_up.swap(health.up, Relaxed) != health.up) | !has_result.swap(true, Relaxed);
            drop(news.send(News { number, is_urgent }));
        });
        let check = Arc::new(Check { number, probe });
        running.checks.insert(key, Arc::downgrade(&check));
        if running.checks.len() > 2 * running.cleared_at {
            running.checks.retain(|_, check| check.strong_count() > 0);
            running.cleared_at = running.checks.len();
        }
        Ok(check)
    }
}
