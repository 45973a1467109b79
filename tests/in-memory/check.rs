//! What `windrose check` finds after parsing, in the zone files and policies that a configuration
//! names. The parser's own tests are in the config crate.

use windrose_harness::{TestDir, ZONE_HEAD};

const HEAD: &str = "[server]\nlisten = \"127.0.0.1\"\n[[zone]]\nname = \"example.com\"\nfile = \"example.com.zone\"\n";

/// Checks a configuration, and returns its problems as they are printed.
fn check(text: &str) -> String {
    let dir = TestDir::default();
    dir.write("example.com.zone", ZONE_HEAD);

    let (summary, problems) = windrose_changes::check(&dir.write("windrose.toml", text)).unwrap();
    assert_eq!(summary.is_some(), problems.errors == 0);
    problems.to_string().replace(&format!("{}/", dir.path().display()), "")
}

/// Each case is some lines of TOML, and then its problems. Those after `=> ` come from the parser,
/// and those after `-> ` from the later stages.
#[test]
fn every_stage_reports_its_problems_in_one_run() {
    for case in include_str!("../fixtures/configuration-problems.txt").split("\n\n") {
        let (problems, toml): (Vec<_>, Vec<_>) =
            case.lines().partition(|line| line.starts_with("=> ") || line.starts_with("-> "));
        let mut expected: Vec<_> = problems.iter().map(|line| &line[3..]).collect();
        expected.sort_unstable();

        let output = check(&format!("{HEAD}{}\n", toml.join("\n")));
        let mut found: Vec<_> = output.lines().collect();
        found.sort_unstable();
        assert_eq!(found, expected);
    }
}

#[test]
fn the_largest_service_is_within_the_fuel_of_every_bundled_policy() {
    let service = |keys: String, endpoint: fn(u32) -> String| {
        let endpoints: Vec<_> = (0..1000).map(endpoint).collect();
        let endpoints = endpoints.join(",");
        format!("{HEAD}[[service]]\nname = 'www.example.com'\n{keys}\nendpoints = [{endpoints}]")
    };

    let policies = [
        "hash",
        "weighted",
        "least-load",
        "failover",
        "round-robin",
        "fastest",
        "score",
        "balanced",
        "dal",
        "mrl",
    ];
    for policy in policies {
        let keys = format!("answers = 64\nselect = '{policy}'");
        assert_eq!(check(&service(keys, |number| format!("'2001:db8::{number:x}'"))), "");
    }

    let site = |number| format!("site.s{number}.location = [1, {}]\n", number % 180);
    let sites: String = (0..1000).map(site).collect();
    let at_own_site =
        |number| format!("{{ address = '2001:db8::{number:x}', site = 's{number}' }}");
    for policy in ["'nearest'", "'fastest'", "'score'", "{ policy = 'geo-map', default = 's9' }"] {
        let service = service(format!("select = {policy}"), at_own_site);
        assert_eq!(check(&format!("{sites}{service}")), "");
    }
}

#[test]
fn every_service_gets_the_warning_of_its_policy() {
    let service = |number| {
        format!(
            "[[service]]\nname = 's{number}.example.com'\n\
             select = {{ policy = 'geo-map', default = 'frra' }}\n\
             endpoints = [{{ address = '192.0.2.1', site = 'fra' }}]\n"
        )
    };
    let problems = check(&format!("{HEAD}{}", String::from_iter((0..40).map(service))));
    assert_eq!(problems.matches("the map names \"frra\"").count(), 40, "{problems}");
}
