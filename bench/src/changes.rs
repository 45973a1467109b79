//! Measures how long a small change takes in a large configuration.

use std::time::{Duration, Instant};

use windrose_config::Config;
use windrose_control::ControlPlane;
use windrose_harness::{TestDir, ZONE_HEAD};
use windrose_model::{Change, Endpoint, PoolId, parse_name};
use windrose_source::Problems;

use crate::report::{heading, quantile, target};
use crate::workload::service;

const CHANGES: usize = 101;
const RELOADS: usize = 3;
/// Lets the control plane's other tasks catch up, as they would between two requests.
const PAUSE: Duration = Duration::from_millis(100);

/// Times in milliseconds.
struct Times {
    change_sets: Vec<f64>,
    reloads: Vec<f64>,
}

/// Changes one endpoint by a change set, and for comparison by editing the file and reloading.
pub fn one_endpoint() {
    let columns = ["Services", "Change set, median", "Slowest", "Reload", "Change set ÷ reload"];
    heading("Changing one endpoint", &columns);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut slowest = 0.0;
    for services in [1_000, 100_000] {
        let times = runtime.block_on(measure(services));
        let median = quantile(times.change_sets.iter().copied(), 0.5);
        let reload = quantile(times.reloads, 0.5);
        slowest = quantile(times.change_sets, 1.0);
        let ratio = median / reload;
        println!("| {services} | {median:.2} ms | {slowest:.2} ms | {reload:.0} ms | {ratio:.3} |");
    }
    println!();
    target("ms for the slowest change among 100,000 services", slowest, ..50.0);
}

async fn measure(services: usize) -> Times {
    let name = |number: usize| format!("s{number}.example.com");
    let sections: String = (0..services).map(|number| service(&name(number), 2, "")).collect();
    let text = format!(
        "[server]\nlisten = \"127.0.0.1\"\nthreads = 1\n\
         [[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\n{sections}"
    );
    let directory = TestDir::default();
    directory.write("example.com.zone", ZONE_HEAD);
    let path = directory.write("windrose.toml", &text);

    let config = Config::load(&path, &mut Problems::default()).unwrap();
    let mut plane = ControlPlane::open(&path, &config, 16, None).await.unwrap();
    plane.start(config, Problems::default()).await.unwrap();

    let mut reloads = Vec::new();
    for round in 0..RELOADS {
        directory.write(
            "windrose.toml",
            text.replacen("weight = ", &format!("weight = {}", round + 1), 1),
        );
        let started = Instant::now();
        let done = plane.changes().reload(false, "bench").await.unwrap();
        reloads.push(started.elapsed().as_secs_f64() * 1000.0);
        assert_eq!(done.changes.len(), 1);
    }

    let mut change_sets = Vec::new();
    for round in 0..CHANGES {
        tokio::time::sleep(PAUSE).await;
        let position = round * services / CHANGES;
        let pool = PoolId::of_service(&parse_name(&name(position)).unwrap());
        let endpoint = Endpoint::new("203.0.113.1".parse().unwrap());

        let started = Instant::now();
        plane
            .changes()
            .submit(Change::PutEndpoint { pool, endpoint }.into(), "bench")
            .await
            .unwrap();
        change_sets.push(started.elapsed().as_secs_f64() * 1000.0);
        let served = &plane.shared().snapshot.load().services[position];
        assert_eq!(served.config.pool.endpoints.len(), 3);
    }
    Times { change_sets, reloads }
}
