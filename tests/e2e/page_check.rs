//! `windrose page-check`

use serde_json::{Value, json};
use windrose_harness::{TestDir, free_port};

use crate::assert_holds;
use crate::rig::{
    Agent, Backend, Fleet, Lab, Nginx, WWW, certify, named_service, service, web_check,
};

fn fetched(visit: &Value) -> Value {
    visit["fetches"].as_array().unwrap().iter().map(|it| json!([it["url"], it["status"]])).collect()
}

#[test]
fn a_page_and_its_parts_are_timed_and_nothing_outside_the_services_is_reached() {
    let [plain, secure, other] = [(); 3].map(|()| free_port());
    let outsiders = [Backend::start("127.0.0.3", plain), Backend::start("127.0.0.2", other)];
    let (folder, (site, authority)) = (TestDir::default(), certify(WWW));
    folder.write("site.pem", site);
    folder.write("big.js", vec![b' '; 300_000]);
    let away = [
        format!("http://127.0.0.3:{plain}/"),
        format!("http://{WWW}:{other}/"),
        format!("http://localhost:{plain}/"),
    ];
    let parts = String::from_iter(away.iter().map(|it| format!("<img src={it}>")));
    folder.write("index.html", format!("<script src=big.js></script><img src=/away><img src=//img.example.com:{secure}/x><a href=not>{parts}"));
    let servers = format!(
        "server {{ listen 127.0.0.2:{plain}; return 302 https://{WWW}:{secure}/; location = /loop {{ }} }}\n\
         server {{ listen 127.0.0.2:{secure} ssl; ssl_certificate site.pem; ssl_certificate_key site.pem; root .;\n\
         location = /away {{ return 302 {}; }} location = /loop {{ return 302 /loop; }} }}",
        away[0]
    );
    let _nginx = Nginx::start(folder, "127.0.0.2", plain, &servers);
    let check = web_check(secure, &format!("host = \"{WWW}\"\nca_file = \"ca.pem\""))
        .replace("\"http\"", "\"https\"");
    let services =
        [WWW, "*.example.com"].map(|it| named_service(it, "check = \"web\"", &["127.0.0.2"]));
    let mut lab = Lab::new("static A 127.0.0.3", &(check + &services.concat()));
    lab.folder.write("ca.pem", authority);
    lab.start();

    let (start, page) = (format!("http://{WWW}:{plain}/"), format!("https://{WWW}:{secure}/"));
    let visit = lab.json(&format!("page-check {start}"))["visits"][0].take();
    let image = format!("https://img.example.com:{secure}/x");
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
    let (script, timings) =
        (&visit["fetches"][2], visit["fetches"][2]["timings"].as_object().unwrap());
    assert!(
        script["bytes"] == 300_000
            && timings.len() == 6
            && timings.values().all(|it| it.as_f64() > Some(0.0)),
        "{script}"
    );
    let skipped = visit["skipped"].as_array().unwrap().iter().map(|it| it[0].as_str().unwrap());
    assert_eq!(Vec::from_iter(skipped), [&away[0], &away[1], &away[2], &away[0]]);
    assert_holds!(
        lab.fail(&format!("page-check {start}")),
        "FIRST BYTE",
        "FAILED: TLS: invalid peer certificate"
    );
    assert_holds!(lab.run(&format!("page-check {page}loop")), "too many redirects");

    for url in [
        &away[0],
        &away[2],
        &format!("static.example.com:{plain}"),
        &format!("http://{WWW}@127.0.0.3:{plain}"),
        "file:///etc/passwd",
    ] {
        assert_holds!(lab.fail(&format!("page-check {url}")), "cannot be checked");
    }
    assert_eq!(outsiders.map(|it| it.requests("/")), [0, 0]);
}

#[test]
fn other_nodes_and_their_agents_fetch_for_their_sites() {
    let (port, mut agent, hub) = (free_port(), Agent::new(), ([127, 0, 0, 1], free_port()).into());
    let backend = Backend::start("127.0.0.2", port);
    let sites =
        format!("site = \"NODE\"\n[site.a]\n[site.b]\n[site.empty]\n{}", agent.site("far", ""));
    let mut fleet = Fleet::<2>::new(&(sites + &service("", &["127.0.0.2"])));
    fleet.nodes[1].edit("threads = 2", &format!("agents = \"{hub}\""));
    fleet.start();
    agent.start(&fleet.nodes[1], hub);
    fleet.nodes[1].wait_for_log("has linked");

    let url = format!("http://{WWW}:{port}/");
    let report = fleet.nodes[0].json(&format!("page-check {url}"));
    let visits =
        report["visits"].as_array().unwrap().iter().map(|it| json!([it["site"], fetched(it)]));
    assert_eq!(Vec::from_iter(visits), ["a", "b", "far"].map(|it| json!([it, [[url, 200]]])));
    assert_eq!(backend.requests("/"), 3);
    assert_holds!(
        fleet.nodes[0].fail(&format!("page-check {url} --site empty")),
        "no agent or name server at this site"
    );
    assert_holds!(fleet.nodes[0].fail(&format!("page-check {url} --site fra")), "there is no site");
}
