//! Headless Chromium, through WebDriver. It can reach 127.0.0.1 and nothing else.

use std::process::Command;

use serde_json::{Value, json};
use windrose_harness::{Process, TestDir, free_port, wait_until};

use super::Lab;

pub struct Browser {
    _driver: Process,
    _folder: TestDir,
    /// The URL of the session.
    session: String,
}

fn send(method: &str, url: &str, body: &Value) -> Value {
    let mut curl = Command::new("curl");
    curl.args([
        "-s",
        "--noproxy",
        "*",
        "-m",
        "120",
        "-X",
        method,
        "--data-binary",
        &body.to_string(),
        url,
    ]);
    serde_json::from_slice::<Value>(&curl.output().unwrap().stdout).unwrap_or_default()["value"]
        .take()
}

impl Browser {
    pub fn start() -> Self {
        let (folder, port) = (TestDir::default(), free_port());
        let mut command = Command::new("chromedriver");
        command
            .arg(format!("--port={port}"))
            .env("HOME", folder.path())
            .env("TMPDIR", folder.path());
        let driver = Process::spawn(&mut command, &folder.path().join("log"));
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
        let wanted = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let url = format!("http://127.0.0.1:{port}/session");
        let made = send("POST", &url, &json!({ "capabilities": { "alwaysMatch": wanted } }));
        let session =
            format!("{url}/{}", made["sessionId"].as_str().unwrap_or_else(|| panic!("{made}")));
        Self { _driver: driver, _folder: folder, session }
    }

    fn command(&self, path: &str, body: Value) -> Value {
        send("POST", &format!("{}/{path}", self.session), &body)
    }

    pub fn open(&self, url: &str) {
        assert_eq!(self.command("url", json!({ "url": url })), Value::Null);
    }

    /// `page` is what follows `#/`.
    pub fn show(&self, lab: &Lab, page: &str) {
        self.open(&format!("http://{}/#/{page}", lab.admin));
    }

    /// A promise is waited for.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.command(
            "execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// What the first element that matches shows, with white space folded.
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

    /// For a file input, the text is a path.
    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({ "text": text }));
    }

    /// Presses keys on whatever has the focus.
    pub fn press(&self, keys: &[char]) {
        let strokes = keys
            .iter()
            .flat_map(|key| ["keyDown", "keyUp"].map(|it| json!({ "type": it, "value": key })));
        let actions = json!([{ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) }]);
        assert_eq!(self.command("actions", json!({ "actions": actions })), Value::Null);
    }

    /// Calls a method of the DevTools protocol.
    pub fn tools(&self, method: &str, parameters: Value) -> Value {
        self.command("goog/cdp/execute", json!({ "cmd": method, "params": parameters }))
    }

    /// Script errors and violations of the page's policy, since this was last asked.
    pub fn errors(&self) -> Vec<Value> {
        let mut entries =
            self.command("se/log", json!({ "type": "browser" })).as_array().unwrap().clone();
        entries.retain(|it| it["source"] != "network");
        entries
    }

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
