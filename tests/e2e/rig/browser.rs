//! Headless Chromium, through WebDriver. It can reach 127.0.0.1 and nothing else.

use std::process::Command;

use serde_json::{Value, json};
use windrose_harness::{Process, TestDir, free_port, wait_until};

use super::TestServer;

/// A browser session, with the driver that runs it.
pub struct Browser {
    _driver: Process,
    _dir: TestDir,
    /// The URL of the session.
    session: String,
}

/// Sends a WebDriver request, and returns the `value` of the reply.
fn send(method: &str, url: &str, body: &Value) -> Value {
    let mut curl = Command::new("curl");
    curl.args(["-s", "--noproxy", "*", "-m", "120", "-X", method]);
    curl.args(["--data-binary", &body.to_string(), url]);

    let mut reply: Value =
        serde_json::from_slice(&curl.output().unwrap().stdout).unwrap_or_default();
    reply["value"].take()
}

impl Browser {
    pub fn start() -> Self {
        let dir = TestDir::default();
        let port = free_port();
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("HOME", dir.path()).env("TMPDIR", dir.path());
        let driver = Process::spawn(&mut command, &dir.path().join("log"));
        wait_until("the driver listens", || driver.log().contains("started successfully"));

        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--window-size=1280,900",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP rebound.example 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let capabilities = json!({
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });

        let url = format!("http://127.0.0.1:{port}/session");
        let reply = send("POST", &url, &json!({ "capabilities": { "alwaysMatch": capabilities } }));
        let id = reply["sessionId"].as_str().unwrap_or_else(|| panic!("{reply}"));

        Self { _driver: driver, _dir: dir, session: format!("{url}/{id}") }
    }

    fn command(&self, path: &str, body: Value) -> Value {
        send("POST", &format!("{}/{path}", self.session), &body)
    }

    pub fn open(&self, url: &str) {
        assert_eq!(self.command("url", json!({ "url": url })), Value::Null);
    }

    /// Opens a page of the dashboard. `page` is what follows `#/`.
    pub fn show(&self, server: &TestServer, page: &str) {
        self.open(&format!("http://{}/#/{page}", server.admin));
    }

    /// Evaluates JavaScript in the page, and waits for the result if it is a promise.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command(
            "execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// Returns the text of the first matching element, with white space collapsed.
    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({selector:?})?.innerText"));
        text.as_str().unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) {
        wait_until(&format!("{selector} shows {text:?}"), || self.text(selector).contains(text));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    /// Types text into an input. For a file input, the text is a path.
    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({ "text": text }));
    }

    /// Presses keys on whatever has the focus.
    pub fn press(&self, keys: &[char]) {
        let strokes = keys.iter().flat_map(|key| {
            ["keyDown", "keyUp"].map(|event| json!({ "type": event, "value": key }))
        });
        let actions = json!([{ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) }]);
        assert_eq!(self.command("actions", json!({ "actions": actions })), Value::Null);
    }

    /// Calls a method of the DevTools protocol.
    pub fn devtools(&self, method: &str, parameters: Value) -> Value {
        self.command("goog/cdp/execute", json!({ "cmd": method, "params": parameters }))
    }

    /// Returns the script errors and Content Security Policy violations since the last call.
    pub fn errors(&self) -> Vec<Value> {
        let mut entries =
            self.command("se/log", json!({ "type": "browser" })).as_array().unwrap().clone();
        entries.retain(|entry| entry["source"] != "network");
        entries
    }

    /// Retries an action until the element exists and accepts it.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_until(&format!("{selector} takes a {action}"), || {
            let found =
                self.command("element", json!({ "using": "css selector", "value": selector }));
            let id = found["element-6066-11e4-a52e-4f735466cecf"].as_str();
            id.is_some_and(|id| {
                self.command(&format!("element/{id}/{action}"), body.clone()).is_null()
            })
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "--- the page\n{}\n{}",
                self.text("body"),
                self.command("se/log", json!({ "type": "browser" }))
            );
        }
        send("DELETE", &self.session, &json!({}));
    }
}
