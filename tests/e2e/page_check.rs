//! The command `windrose page-check`.

use serde_json::{Value, json};
use windrose_harness::{TestDir, free_port};

use crate::assert_contains;
use crate::rig::{
    Agent, Backend, Fleet, Nginx, TestServer, WWW, make_certificate, named_service, service,
    web_check,
};

/// Returns the URL and the status of each fetch in a visit.
fn fetched(visit: &Value) -> Value {
    visit["fetches"]
        .as_array()
        .unwrap()
        .iter()
        .map(|fetch| json!([fetch["url"], fetch["status"]]))
        .collect()
}

#[test]
fn a_page_and_its_resources_are_timed_and_only_services_are_contacted() {
    let [http_port, https_port, other_port] = [(); 3].map(|()| free_port());
    let outsiders =
        [Backend::start("127.0.0.3", http_port), Backend::start("127.0.0.2", other_port)];

    let dir = TestDir::default();
    let (certificate, authority) = make_certificate(WWW);
    dir.write("site.pem", certificate);
    dir.write("big.js", vec![b' '; 300_000]);
    let outside_urls = [
        format!("http://127.0.0.3:{http_port}/"),
        format!("http://{WWW}:{other_port}/"),
        format!("http://localhost:{http_port}/"),
    ];
    let images = String::from_iter(outside_urls.iter().map(|url| format!("<img src={url}>")));
    let html = format!(
        "<script src=big.js></script><img src=/away>\
         <img src=//img.example.com:{https_port}/x><a href=not>{images}"
    );
    dir.write("index.html", html);

    let servers = format!(
        "server {{ listen 127.0.0.2:{http_port}; return 302 https://{WWW}:{https_port}/; location = /loop {{ }} }}\n\
         server {{ listen 127.0.0.2:{https_port} ssl; ssl_certificate site.pem; ssl_certificate_key site.pem; root .;\n\
         location = /away {{ return 302 {}; }} location = /loop {{ return 302 /loop; }} }}",
        outside_urls[0]
    );
    let _nginx = Nginx::start(dir, "127.0.0.2", http_port, &servers);

    let check = web_check(https_port, &format!("host = \"{WWW}\"\nca_file = \"ca.pem\""))
        .replace("\"http\"", "\"https\"");
    let services =
        [WWW, "*.example.com"].map(|name| named_service(name, "check = \"web\"", &["127.0.0.2"]));
    let mut server = TestServer::new("static A 127.0.0.3", &(check + &services.concat()));
    server.dir.write("ca.pem", authority);
    server.start();

    let start = format!("http://{WWW}:{http_port}/");
    let page = format!("https://{WWW}:{https_port}/");
    let visit = server.json(&format!("page-check {start}"))["visits"][0].take();
    let image = format!("https://img.example.com:{https_port}/x");
    assert_eq!(
        fetched(&visit),
        json!([
            [start, 302],
            [page, 200],
            [format!("{page}big.js"), 200],
            [format!("{page}away"), 302],
            [image, null]
        ])
    );

    let script = &visit["fetches"][2];
    let timings = script["timings"].as_object().unwrap();
    assert_eq!(script["bytes"], 300_000, "{script}");
    assert_eq!(timings.len(), 6, "{script}");
    assert!(timings.values().all(|time| time.as_f64() > Some(0.0)), "{script}");

    let skipped =
        visit["skipped"].as_array().unwrap().iter().map(|entry| entry[0].as_str().unwrap());
    assert_eq!(
        Vec::from_iter(skipped),
        [&outside_urls[0], &outside_urls[1], &outside_urls[2], &outside_urls[0]]
    );

    assert_contains!(
        server.run_failing(&format!("page-check {start}")),
        "FIRST BYTE",
        "FAILED: TLS: the certificate is for www.example.com, not for img.example.com"
    );

    assert_contains!(server.run(&format!("page-check {page}loop")), "too many redirects");

    for url in [
        &outside_urls[0],
        &outside_urls[2],
        &format!("static.example.com:{http_port}"),
        &format!("http://{WWW}@127.0.0.3:{http_port}"),
        "file:///etc/passwd",
    ] {
        assert_contains!(server.run_failing(&format!("page-check {url}")), "cannot be checked");
    }
    assert_eq!(outsiders.map(|backend| backend.requests("/")), [0, 0]);
}

#[test]
fn other_nodes_and_their_agents_fetch_for_their_sites() {
    let port = free_port();
    let mut agent = Agent::new();
    let agent_listener = ([127, 0, 0, 1], free_port()).into();
    let backend = Backend::start("127.0.0.2", port);
    let sites =
        format!("site = \"NODE\"\n[site.a]\n[site.b]\n[site.empty]\n{}", agent.site("far", ""));
    let mut fleet = Fleet::<2>::new(&(sites + &service("", &["127.0.0.2"])));
    fleet.nodes[1].edit("threads = 2", &format!("agents = \"{agent_listener}\""));
    fleet.start();
    agent.start(&fleet.nodes[1], agent_listener);
    fleet.nodes[1].wait_for_log("an agent has connected");

    let url = format!("http://{WWW}:{port}/");
    let report = fleet.nodes[0].json(&format!("page-check {url}"));
    let visits = report["visits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|visit| json!([visit["site"], fetched(visit)]));
    assert_eq!(Vec::from_iter(visits), ["a", "b", "far"].map(|site| json!([site, [[url, 200]]])));
    assert_eq!(backend.requests("/"), 3);
    assert_contains!(
        fleet.nodes[0].run_failing(&format!("page-check {url} --site empty")),
        "no agent or name server at this site"
    );
    assert_contains!(
        fleet.nodes[0].run_failing(&format!("page-check {url} --site fra")),
        "there is no site"
    );
}
