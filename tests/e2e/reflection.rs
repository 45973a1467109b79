//! Measuring resolvers by reflection: behind real resolvers in the network lab, and step by step
//! with dig at a server that is its own site.

use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use windrose_harness::wait_until;

use crate::assert_holds;
use crate::rig::reflection::{RESOLVERS, Scene};
use crate::rig::{Lab, named_service, service, skip};

const SAMPLES: &str = "windrose_latency_samples_total{method=\"reflect\"}";

fn through_real_resolvers(form: &str, names: usize) {
    let mut scene = match Scene::new(form) {
        Ok(scene) => scene,
        Err(cause) => return skip("reflection in the network lab", &cause),
    };
    let samples = |scene: &Scene| scene.server.run(|| scene.lab.metric(SAMPLES));
    for (number, name) in RESOLVERS.into_iter().enumerate() {
        wait_until(&format!("{name} has figures, and gets its nearest site"), || {
            scene.look_up(number, 1) == [number % 3; 2]
                && scene.figures(number).iter().all(Option::is_some)
        });
        let before = samples(&scene);
        let sites = scene.look_up(number, names);
        // A resolver may follow one alias for both types, and a busy machine may hold up a heartbeat.
        wait_until("the names were reflected", || samples(&scene) >= before + names as f64 / 2.0);
        assert_eq!(sites[names..], vec![number % 3; names], "{name}");
        println!(
            "{name}, by {form}: {} look-ups, figures {:?}",
            sites.len(),
            scene.figures(number)
        );
    }

    scene.agents[0].signal(Signal::SIGKILL);
    scene
        .hosts
        .iter()
        .for_each(|host| scene.network.link(host, &scene.sites[0], |link| link.loss = 1.0));
    scene.wait_for_sites([false, true, true]);
    scene.server.run(|| scene.lab.run("drain --site iad"));
    for (number, host) in scene.hosts.iter().enumerate() {
        let packets = || scene.network.link(host, &scene.sites[1], |link| link.packets);
        let (sampled, sent) = (samples(&scene), packets());
        assert!(!scene.look_up(number, names).contains(&1));
        wait_until("the site that is left has reflected them", || {
            samples(&scene) >= sampled + names as f64 / 2.0
        });
        assert!(packets() < sent + 20, "a drained site is reflected to");
    }
}

#[test]
fn network_lab_resolvers_are_measured_by_cname_and_lose_no_answer() {
    through_real_resolvers("cname", 500);
}

#[test]
fn network_lab_resolvers_are_measured_by_referral_and_lose_no_answer() {
    through_real_resolvers("referral", 60);
}

fn serve(share: f64) -> Lab {
    let endpoints = [
        "192.0.2.1 site = \"fra\"",
        "2001:db8::1 site = \"fra\"",
        "192.0.2.2 site = \"fra\", tier = 1",
    ];
    let others = ["mail", "text"]
        .map(|it| named_service(&format!("{it}.example.com"), "select = \"fastest\"", &endpoints));
    let rest = format!(
        "site = \"fra\"\n[site.fra]\nreflector = \"127.0.0.1\"\n[latency]\nreflect = {{ zone = \"probe.example.com\", share = {share} }}\n\
         [[client]]\nnetwork = \"127.9.0.0/16\"\nprobe = \"never\"\n{}{}{}",
        service("select = \"fastest\"", &endpoints),
        others.concat(),
        named_service("plain.example.com", "", &endpoints)
    );
    let mut lab = Lab::new("@ MX 10 mail\ntext TXT x", &rest);
    lab.edit("threads = 2", "threads = 1");
    lab.start();
    lab
}

#[test]
fn a_chain_gives_the_first_choice_and_one_sample_however_it_is_followed() {
    let lab = serve(1.0);
    let ask = |query: &str| lab.dig(&format!("+short {query}")).to_lowercase();
    let first = ask("-b 127.1.0.1 www.example.com");
    assert!(first.ends_with(".fra.probe.example.com.") && first.find('.') == Some(63), "{first}");
    assert_holds!(lab.dig("probe.example.com"), "NOERROR", "ANSWER: 0");
    assert_holds!(lab.dig("other.fra.probe.example.com"), "NXDOMAIN");
    lab.run("drain www.example.com 192.0.2.1");

    // Other machines of a farm go on, in mixed case and over TCP.
    let second = ask(&format!("-b 127.2.0.1 {} AAAA", first.to_uppercase()));
    thread::sleep(Duration::from_millis(100));
    assert_eq!(ask(&format!("-b 127.3.0.1 +tcp {second} AAAA")), "2001:db8::1");
    assert_eq!(ask(&second), "192.0.2.1");
    assert_holds!(lab.dig(&format!("{second} HTTPS")), "NOERROR", "ANSWER: 0", "IN SOA");
    wait_until("it has counted", || lab.metric(SAMPLES) == 1.0);
    let figure = || {
        let text = lab.run("explain www.example.com --resolver 127.1.0.9");
        text.split_once("latency to fra: ")
            .unwrap()
            .1
            .split_once(" ms by reflection")
            .unwrap()
            .0
            .parse::<f64>()
            .unwrap()
    };
    let measured = figure();
    assert!(measured >= 100.0);

    // Played again, and with another address in it.
    assert_eq!(ask(&ask(&first)), "192.0.2.1");
    let altered = format!(
        "{}{}{}",
        &second[..36],
        if &second[36..37] == "0" { "1" } else { "0" },
        &second[37..]
    );
    let home = ask(&altered);
    assert_eq!((&*home, &*ask(&home)), (&*altered.replace(".fra.", "."), "192.0.2.2"));
    assert_holds!(lab.dig(&format!("{}.probe.example.com", "0".repeat(63))), "NXDOMAIN");

    // A slower sample does not raise the figure.
    let slow = ask(&ask("-b 127.1.0.1 www.example.com"));
    thread::sleep(Duration::from_millis(2 * measured as u64));
    ask(&slow);
    wait_until("it has counted", || lab.metric(SAMPLES) >= 2.0);
    assert_eq!((lab.metric(SAMPLES), figure()), (2.0, measured));

    // A resolver that does not finish is left alone, and an expired name leads to what is eligible now.
    assert_ne!(ask("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    assert_eq!(ask("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    wait_until("its time is up", || lab.metric("windrose_reflections_unfinished_total") == 1.0);
    thread::sleep(Duration::from_secs(2));
    assert_eq!(ask("-b 127.4.0.1 www.example.com"), "192.0.2.2");
    assert_eq!([&first, &second].map(|it| ask(&ask(it))), ["192.0.2.2"; 2]);
}

#[test]
fn only_the_share_of_plain_queries_for_latency_steered_names_is_reflected() {
    let lab = serve(1.0);
    let queries =
        ["+recurse www", "+subnet=10.0.0.0/24 www", "-b 127.9.0.1 www", "mail", "text", "plain"];
    assert_eq!(queries.map(|it| lab.dig(&format!("+short {it}.example.com"))), ["192.0.2.1"; 6]);
    assert_holds!(lab.run("explain www.example.com"), "IN A 192.0.2.1");

    // The first group has a firm figure, so what there is to spend is saved for the others. That is one
    // reflection from above, and three from these queries.
    for count in 1..=3 {
        (0..3).fold("www.example.com".into(), |name: String, _| lab.dig(&format!("+short {name}")));
        wait_until("it has counted", || lab.metric(SAMPLES) == f64::from(count));
    }
    lab.change("share = 1", "share = 0.125");
    let reflected = |source: &str, count| {
        lab.dig(&format!("+short -b {source} {}", "www.example.com ".repeat(count).trim()))
            .matches("probe")
            .count()
    };
    assert_eq!(reflected("127.0.0.1", 24), 0);
    assert_eq!([1, 2, 3, 4, 5].map(|it| reflected(&format!("127.5.{it}.1"), 1)), [1, 1, 1, 1, 0]);
    assert!((35..=37).contains(&reflected("127.0.0.1", 400)));

    lab.folder.edit("example.com.zone", "text TXT", "a.probe TXT");
    assert_holds!(lab.fail("reload"), "probe.example.com is in use");
}
