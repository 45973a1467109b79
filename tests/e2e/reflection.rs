//! Measuring the RTT of resolvers by reflection: with real resolvers in the network lab, and step
//! by step with dig against a server that is its own site.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use windrose_harness::wait_until;

use crate::assert_contains;
use crate::rig::reflection::{RESOLVERS, ReflectionLab};
use crate::rig::{TestServer, named_service, service, skip};

const SAMPLES: &str = "windrose_latency_samples_total{method=\"reflect\"}";

fn measure_real_resolvers(form: &str, names: usize) {
    let mut testbed = match ReflectionLab::new(form) {
        Ok(testbed) => testbed,
        Err(cause) => return skip("reflection in the network lab", &cause),
    };

    let samples =
        |testbed: &ReflectionLab| testbed.server_host.run(|| testbed.node.metric(SAMPLES));
    for (number, name) in RESOLVERS.into_iter().enumerate() {
        wait_until(&format!("{name} has RTTs, and gets its nearest site"), || {
            testbed.look_up(number, 1) == [number % 3; 2]
                && testbed.measured_rtts(number).iter().all(Option::is_some)
        });

        let before = samples(&testbed);
        let sites = testbed.look_up(number, names);
        // A resolver may follow one alias for both types, and a busy machine may delay a heartbeat.
        wait_until("the names were reflected", || samples(&testbed) >= before + names as f64 / 2.0);
        assert_eq!(sites[names..], vec![number % 3; names], "{name}");
        println!(
            "{name}, by {form}: {} lookups, RTTs {:?}",
            sites.len(),
            testbed.measured_rtts(number)
        );
    }

    testbed.agents[0].signal(Signal::SIGKILL);
    for host in &testbed.resolver_hosts {
        testbed.network.link(host, &testbed.sites[0], |link| link.loss = 1.0);
    }
    testbed.wait_for_sites([false, true, true]);
    testbed.server_host.run(|| testbed.node.run("drain --site iad"));

    for (number, host) in testbed.resolver_hosts.iter().enumerate() {
        let packets = || testbed.network.link(host, &testbed.sites[1], |link| link.packets);
        let sampled = samples(&testbed);
        let sent = packets();
        assert!(!testbed.look_up(number, names).contains(&1));
        wait_until("the site that is left has reflected them", || {
            samples(&testbed) >= sampled + names as f64 / 2.0
        });
        assert!(packets() < sent + 20, "a drained site is reflected to");
    }
}

#[test]
fn network_lab_resolvers_are_measured_by_cname_and_lose_no_answer() {
    measure_real_resolvers("cname", 500);
}

#[test]
fn network_lab_resolvers_are_measured_by_referral_and_lose_no_answer() {
    measure_real_resolvers("referral", 60);
}

/// Starts a server with one worker, which reflects this share of queries at its own site.
fn serve(share: f64) -> TestServer {
    let endpoints = [
        "192.0.2.1 site = \"fra\"",
        "2001:db8::1 site = \"fra\"",
        "192.0.2.2 site = \"fra\", tier = 1",
    ];
    let others = ["mail", "text"].map(|label| {
        named_service(&format!("{label}.example.com"), "select = \"fastest\"", &endpoints)
    });
    let rest = format!(
        "site = \"fra\"\n[site.fra]\nreflector = \"127.0.0.1\"\n\
         [latency]\nreflect = {{ zone = \"probe.example.com\", share = {share} }}\n\
         [[client]]\nnetwork = \"127.9.0.0/16\"\nprobe = \"never\"\n{}{}{}",
        service("select = \"fastest\"", &endpoints),
        others.concat(),
        named_service("plain.example.com", "", &endpoints)
    );

    let mut server = TestServer::new("@ MX 10 mail\ntext TXT x", &rest);
    server.edit("threads = 2", "threads = 1");
    server.start();
    server
}

#[test]
fn a_cname_chain_gives_the_original_pick_and_one_sample_however_it_is_followed() {
    let server = serve(1.0);
    let resolve = |query: &str| server.dig(&format!("+short {query}")).to_lowercase();

    let first = resolve("-b 127.1.0.1 www.example.com");
    assert!(first.ends_with(".fra.probe.example.com.") && first.find('.') == Some(63), "{first}");
    assert_contains!(server.dig("probe.example.com"), "NOERROR", "ANSWER: 0");
    assert_contains!(server.dig("other.fra.probe.example.com"), "NXDOMAIN");
    server.run("drain www.example.com 192.0.2.1");

    // Other machines of a resolver farm follow the chain, in mixed case and over TCP.
    let second = resolve(&format!("-b 127.2.0.1 {} AAAA", first.to_uppercase()));
    thread::sleep(Duration::from_millis(100));
    assert_eq!(resolve(&format!("-b 127.3.0.1 +tcp {second} AAAA")), "2001:db8::1");
    assert_eq!(resolve(&second), "192.0.2.1");
    assert_contains!(server.dig(&format!("{second} HTTPS")), "NOERROR", "ANSWER: 0", "IN SOA");
    wait_until("the sample is counted", || server.metric(SAMPLES) == 1.0);

    let rtt_ms = || {
        let text = server.run("explain www.example.com --resolver 127.1.0.9");
        let (_, rest) = text.split_once("latency to fra: ").unwrap();
        let (milliseconds, _) = rest.split_once(" ms by reflection").unwrap();
        milliseconds.parse::<f64>().unwrap()
    };
    let measured = rtt_ms();
    assert!(measured >= 100.0);

    // The chain is replayed, and then followed with a tampered address in the name.
    assert_eq!(resolve(&resolve(&first)), "192.0.2.1");
    let digit = if &second[36..37] == "0" { "1" } else { "0" };
    let altered = format!("{}{digit}{}", &second[..36], &second[37..]);
    let home = resolve(&altered);
    assert_eq!((&*home, &*resolve(&home)), (&*altered.replace(".fra.", "."), "192.0.2.2"));
    assert_contains!(server.dig(&format!("{}.probe.example.com", "0".repeat(63))), "NXDOMAIN");

    // A slower sample does not raise the RTT.
    let slow = resolve(&resolve("-b 127.1.0.1 www.example.com"));
    thread::sleep(Duration::from_millis(2 * measured as u64));
    resolve(&slow);
    wait_until("the sample is counted", || server.metric(SAMPLES) >= 2.0);
    assert_eq!((server.metric(SAMPLES), rtt_ms()), (2.0, measured));

    // A resolver that abandons a chain is not reflected again, and an expired name resolves to an
    // endpoint that is eligible now.
    assert_ne!(resolve("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    assert_eq!(resolve("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    wait_until("the reflection has timed out", || {
        server.metric("windrose_reflections_unfinished_total") == 1.0
    });
    thread::sleep(Duration::from_secs(2));
    assert_eq!(resolve("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    assert_eq!([&first, &second].map(|name| resolve(&resolve(name))), ["192.0.2.2"; 2]);
}

#[test]
fn only_the_configured_share_of_plain_queries_for_latency_steered_names_is_reflected() {
    let server = serve(1.0);
    let queries =
        ["+recurse www", "+subnet=10.0.0.0/24 www", "-b 127.9.0.1 www", "mail", "text", "plain"];
    assert_eq!(
        queries.map(|query| server.dig(&format!("+short {query}.example.com"))),
        ["192.0.2.1"; 6]
    );
    assert_contains!(server.run("explain www.example.com"), "IN A 192.0.2.1");

    // The first group's RTT becomes reliable, so the budget is saved for other groups. By then it
    // holds one reflection from the queries above, and three from these.
    for count in 1..=3 {
        let mut name = "www.example.com".to_owned();
        for _ in 0..3 {
            name = server.dig(&format!("+short {name}"));
        }
        wait_until("the sample is counted", || server.metric(SAMPLES) == f64::from(count));
    }

    server.edit_and_reload("share = 1", "share = 0.125");
    let reflected = |source: &str, count| {
        server
            .dig(&format!("+short -b {source} {}", "www.example.com ".repeat(count).trim()))
            .matches("probe")
            .count()
    };
    assert_eq!(reflected("127.0.0.1", 24), 0);
    assert_eq!(
        [1, 2, 3, 4, 5].map(|group| reflected(&format!("127.5.{group}.1"), 1)),
        [1, 1, 1, 1, 0]
    );
    assert!((35..=37).contains(&reflected("127.0.0.1", 400)));

    server.dir.edit("example.com.zone", "text TXT", "a.probe TXT");
    assert_contains!(server.run_failing("reload"), "probe.example.com is in use");
}
