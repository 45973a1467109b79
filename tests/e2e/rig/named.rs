//! BIND as the primary of example.com.

use std::process::Command;
use std::time::Duration;

use hickory_proto::rr::RecordType;
use nix::sys::signal::Signal;
use windrose_harness::{Process, TestDir, TestQuery, ZONE_HEAD, exchange, free_port, wait_until};

/// A running `named`, with its temporary directory.
pub struct Named {
    process: Process,
    pub dir: TestDir,
    pub port: u16,
}

impl Named {
    /// The secret of its TSIG key, which is named `transfer`.
    pub const SECRET: &str = "c2VjcmV0IG9mIHRoZSB0ZXN0cycgb3duIHByaW1hcnk=";

    /// Starts BIND with these records in its zone, and these extra `options`.
    pub fn start(records: &str, options: &str) -> Self {
        let dir = TestDir::default();
        let port = free_port();
        dir.write("example.com.zone", format!("{ZONE_HEAD}{records}\n"));
        let config = format!(
            "key transfer {{ algorithm hmac-sha256; secret \"{}\"; }};\ncontrols {{ }};\n\
             options {{ listen-on port {port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; recursion no; dnssec-validation no; \
             notify explicit; notify-delay 0; pid-file none; session-keyfile none; {options} }};\n\
             zone example.com {{ type primary; file \"example.com.zone\"; }};",
            Self::SECRET
        );
        dir.write("config", config);

        let mut command = Command::new("named");
        command.args("-g -4 -n 1 -c config".split(' ')).current_dir(dir.path());
        let process = Process::spawn(&mut command, &dir.path().join("log"));

        let query = TestQuery::new("example.com", RecordType::SOA).bytes();
        wait_until("BIND answers", || {
            exchange(([127, 0, 0, 1], port).into(), &query, Duration::from_secs(1))
                .is_some_and(|reply| reply[7] > 0)
        });
        Self { process, dir, port }
    }

    /// Edits the zone file, and waits until BIND has loaded it.
    pub fn edit_and_reload(&mut self, edits: &[(&str, &str)]) {
        let loads = |process: &Process| process.log().matches("loaded serial").count();
        let before = loads(&self.process);

        // BIND reloads a file only if its modification time, in seconds, has changed.
        std::thread::sleep(Duration::from_millis(1100));
        for (from, to) in edits {
            self.dir.edit("example.com.zone", from, to);
        }

        self.process.signal(Signal::SIGHUP);
        wait_until("BIND has read the zone", || loads(&self.process) > before);
    }

    pub fn log(&self) -> String {
        self.process.log()
    }
}
