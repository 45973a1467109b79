//! The dashboard in Chromium.

use serde_json::json;
use windrose_harness::wasm::{Policy, SECOND};
use windrose_harness::{free_port, wait_until};

use crate::assert_contains;
use crate::rig::{Backend, Browser, Nginx, TestServer, WWW, service, web_check};

/// WebDriver's codes for two keys.
const TAB: char = '\u{e004}';
const ENTER: char = '\u{e007}';
const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

fn sign_in(browser: &Browser, token: &str, name: &str) {
    browser.click(".top .tools button");
    browser.fill("dialog input", &format!("{}{ENTER}", token.trim()));
    browser.wait_for("#who", name);
}

/// Clicks a button, confirms in its dialog, and returns what the dialog then says.
fn confirm(browser: &Browser, button: &str) -> String {
    browser.click(button);
    browser.click("dialog .primary");
    browser.wait_for("dialog .notice", ".");
    let outcome = browser.text("dialog .notice");
    browser.click("dialog button");
    outcome
}

#[test]
fn a_backend_fails_and_an_operator_but_not_a_viewer_drains_it_by_keyboard() {
    let port = free_port();
    let [first, _second] = ["127.0.0.2", "127.0.0.3"].map(|ip| Nginx::http(ip, port));
    let sites = "[site.fra]\nlocation = [50, 8]\n[site.iad]\nlocation = [39, -77]\n";
    let endpoints = ["127.0.0.2 site = \"fra\"", "127.0.0.3 site = \"iad\""];
    let server = TestServer::serve(
        "",
        &(web_check(port, "") + sites + &service("check = \"web\"", &endpoints)),
    );

    let browser = Browser::start();
    browser.show(&server, "");
    browser.wait_for("h1", "All services are healthy");

    drop(first);
    server.wait_for_answers(&["127.0.0.3"]);
    browser.wait_for("h1", "1 service degraded");
    browser.wait_for(".trouble", "127.0.0.3 (iad) 100%");
    assert_contains!(browser.text(".trouble"), "down 127.0.0.2 (fra)", "Connection refused");
    browser.wait_for(".changes li", "down 127.0.0.2 (fra) of www.example.com");

    browser.click(".trouble a");
    browser.wait_for("[aria-label=Endpoints]", "Last error");
    browser.wait_for(".u-legend", "127.0.0.3 (iad)");
    browser.wait_for(".chart + .key", "down");
    assert_eq!(browser.evaluate("document.querySelectorAll('.map circle').length > 0"), true);

    let drain = "button[aria-label='Drain 127.0.0.2']";
    assert_contains!(confirm(&browser, drain), "needs a token");
    sign_in(&browser, &server.create_token("guest"), "guest (viewer)");
    assert_contains!(confirm(&browser, drain), "needs the role operator");
    assert_eq!(server.endpoint_status()["drained"], false);

    browser.click(".top .tools button");
    browser.wait_for("#who", "Read-only");
    sign_in(
        &browser,
        &server.create_token("night-shift --role operator"),
        "night-shift (operator)",
    );
    wait_until("the button has the focus", || {
        browser.press(&[TAB]);
        browser.evaluate("document.activeElement.ariaLabel") == "Drain 127.0.0.2"
    });

    // Cancel has the focus first.
    browser.press(&[ENTER, ENTER]);
    assert_eq!(browser.text("dialog"), "");
    assert_eq!(server.endpoint_status()["drained"], false);

    browser.press(&[ENTER, TAB, ENTER]);
    browser.wait_for("dialog", "127.0.0.2 of www.example.com is drained");
    browser.press(&[ENTER]);
    browser.wait_for(".changes li", "drain 127.0.0.2 of www.example.com by night-shift");

    assert_contains!(confirm(&browser, "button[aria-label='Undrain 127.0.0.2']"), "is undrained");
    assert_eq!(browser.errors(), [] as [serde_json::Value; 0]);
}

#[test]
fn a_policy_is_uploaded_tried_promoted_and_rolled_back() {
    let mut server =
        TestServer::serve("", &service("select = \"failover\"", &["192.0.2.1", "192.0.2.2"]));
    let browser = Browser::start();
    let card = "[aria-label='Selection policy']";
    browser.open(&format!(
        "http://{}/#token={}",
        server.admin,
        server.dir.read("state/admin.token").trim()
    ));
    browser.wait_for("#who", "admin");
    assert_eq!(browser.evaluate("location.hash"), "#/");
    browser.show(&server, &format!("policies?name={WWW}"));

    browser.fill("[name=file]", server.dir.write("junk.wasm", "junk").to_str().unwrap());
    assert_contains!(confirm(&browser, "form .primary"), "junk.wasm");

    browser.fill("[name=file]", server.dir.write("second.wasm", SECOND.build()).to_str().unwrap());

    assert_contains!(confirm(&browser, "form .primary"), "as a shadow");
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);
    browser.wait_for(card, "agrees in 0% of decisions");
    assert_contains!(browser.text(card), "192.0.2.1 100% 0%", "192.0.2.2 0% 100%");

    browser.click("option[value=canary]");
    assert_contains!(confirm(&browser, "form .primary"), "10% canary");
    assert_eq!(server.answered_addresses().len(), 2);
    assert_contains!(
        confirm(&browser, "button[aria-label^='Promote select']"),
        "now has select = second.wasm"
    );
    assert_eq!(server.answered_addresses(), ["192.0.2.2"]);
    assert_contains!(
        confirm(&browser, "button[aria-label^='Roll back select']"),
        "now has select = failover"
    );
    assert_eq!(server.answered_addresses(), ["192.0.2.1"]);

    browser.show(&server, &format!("service?name={WWW}"));
    browser.wait_for(".changes li", "rolled back to select = failover");
    browser.wait_for(".chart + .key", "policy");

    server.kill();
    browser.wait_for("[role=alert]", "The server is not responding. Showing data from");
    assert_eq!(browser.errors(), [] as [serde_json::Value; 0]);
}

#[test]
fn every_page_escapes_markup_and_fits_a_phone_in_both_themes() {
    let port = free_port();
    let backend = Backend::start("127.0.0.2", port);
    backend.set(|behaviour| behaviour.body = "<script src='//elsewhere.example/?<b>'></script>");
    let check = web_check(port, &format!("expect = {MARKUP:?}"));
    let rest = format!(
        "[site.{MARKUP:?}]\nlocation = [1, 2]\n\
         [[client]]\nnetwork = \"10.0.0.0/8\"\nlatency = {{ {MARKUP:?} = \"5ms\" }}\n"
    );
    let www = service("check = \"web\"", &[&format!("127.0.0.2 site = {MARKUP:?}")]);
    let server = TestServer::serve("", &(check + &rest + &www));

    let token = server.dir.read("state/admin.token");
    let ttl_policy = Policy { ttl: "(i32.const 5)", ..SECOND };
    let wasm = data_encoding::BASE64.encode(&ttl_policy.build());
    let request =
        json!({ "service": WWW, "role": "ttl", "policy": MARKUP, "wasm": wasm, "by": MARKUP });
    assert_eq!(server.api_call(&token, "policies", Some(request)).0, 200);
    server.answered_addresses();

    let browser = Browser::start();
    browser.open(&format!("http://{}/#token={}", server.admin, token.trim()));
    browser.devtools(
        "Emulation.setDeviceMetricsOverride",
        json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false }),
    );

    let pages = [
        ("", &*format!("127.0.0.2 ({MARKUP})")),
        ("", &format!("by {MARKUP}")),
        ("service?name=www.example.com", &format!("does not contain {MARKUP:?}")),
        ("service?name=<i>", "no service \"<i>\""),
        ("policies", WWW),
        ("policies?name=www.example.com", MARKUP),
        ("explain?name=www.example.com&client=10.1.2.3", &format!("TTL: {MARKUP} read nothing")),
        ("latency", "10.0.0.0/8"),
        ("clusters", "Colouring is off"),
        ("page-check", "Not fetched: http://elsewhere.example/?%3Cb%3E"),
    ];
    for (page, text) in pages {
        browser.show(&server, page);
        if page == "page-check" {
            browser.fill("[name=url]", &format!("{WWW}:{port}{ENTER}"));
        }
        browser.wait_for("main", text);
        assert_eq!(
            browser.evaluate("document.querySelectorAll('main img, main b, main script').length"),
            0,
            "{page}"
        );
        assert_eq!(
            browser.evaluate("document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{page}"
        );
    }

    let foreign_resources = "performance.getEntriesByType('resource').filter(entry => !entry.name.startsWith(location.origin)).length";
    assert_eq!(browser.evaluate(foreign_resources), 0);

    let background = |scheme: &str| {
        browser.devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    };
    assert_ne!(background("light"), background("dark"));
    assert_eq!(browser.errors(), [] as [serde_json::Value; 0]);

    // With DNS rebinding, another origin gets the page but no data.
    browser.open(&format!("http://rebound.example:{}/", server.admin.port()));
    browser.wait_for("main", "Sign in");
    assert_eq!(browser.evaluate("fetch('/api/v1/status').then(reply => reply.status)"), 401);
}
