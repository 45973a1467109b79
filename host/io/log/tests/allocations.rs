//! Tests that a worker can log a query without allocating.

use windrose_config::Config;
use windrose_harness::TestDir;
use windrose_log::{Exchange, Loggers};

#[test]
fn logging_a_query_does_not_allocate_even_when_the_queue_is_full() {
    let dir = TestDir::default();
    let path = dir.write(
        "windrose.toml",
        "[server]\nlisten = \"::1\"\n[log.queries]\nshare = 1\n[log.dnstap]\nfile = \"/dev/null\"",
    );
    let config = Config::load(&path, &mut Default::default()).unwrap();

    let loggers = Loggers::start(1).unwrap();
    loggers.configure(config.model.settings.logs.clone(), "");
    let mut producer = loggers.tap();

    let address = ([127, 0, 0, 1], 53).into();
    let largest_message = vec![0; 65_535];
    let exchange = Exchange {
        client: address,
        server: address,
        is_tcp: true,
        query: &largest_message,
        reply: &largest_message,
        outcome: "static",
        service: &[1; 255],
        reason: "",
        policy: "",
    };

    let has_dropped = || loggers.counters()[0].dropped > 0;
    let log_until_full = || {
        for _ in (0..100_000).take_while(|_| !has_dropped()) {
            assert!(producer.should_sample());
            producer.record(&exchange);
        }
    };
    assert_eq!(allocation_counter::measure(log_until_full).count_total, 0);
    assert!(has_dropped());

    loggers.close();
}
