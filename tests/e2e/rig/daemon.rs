//! Servers from Debian, as targets for health checks. Each listens on 127.0.0.2.

use std::net::TcpStream;
use std::process::Command;

use windrose_harness::{Process, TestDir, wait_until};

/// A running server, with its temporary directory.
pub struct Daemon {
    process: Process,
    pub dir: TestDir,
}

/// A script that serves three objects below 1.3.6.1.4.1.8072.9999: a gauge of 42, a 32-bit counter
/// that rises by 10^9 a second and so wraps every few seconds, and a 64-bit counter that rises half
/// as fast.
const SNMP_OBJECTS: &str = r#"echo "$2"; now=$(($(date +%s%N) % 1000000000000000))
case $2 in
*.1) echo gauge; echo 42 ;;
*.2) echo counter; echo $((now % 4294967296)) ;;
*.3) echo counter64; echo $((now / 2)) ;;
esac"#;

impl Daemon {
    /// Starts an FTP server on which anonymous users find the file `probe`.
    pub fn vsftpd(port: u16) -> Self {
        let dir = TestDir::default();
        let root = dir.write("files/probe", "here").with_file_name("");
        let config = format!(
            "listen=YES\nlisten_address=127.0.0.2\nlisten_port={port}\nrun_as_launching_user=YES\n\
             anonymous_enable=YES\nanon_root={}\nseccomp_sandbox=NO\nisolate=NO\n\
             isolate_network=NO\n\
             banner_file={}\n",
            root.display(),
            dir.write("banner", "A greeting\n220 of several lines\n").display()
        );
        dir.write("vsftpd.conf", config);

        Self::start(dir, "vsftpd vsftpd.conf").wait_until_listening(port)
    }

    /// Starts an SNMP agent with the community `open`, and the users `sha` and `md5`.
    pub fn snmpd(port: u16) -> Self {
        let dir = TestDir::default();
        let config = format!(
            "rocommunity open\ncreateUser sha SHA-256 first-secret AES second-secret\n\
             rouser sha priv\n\
             createUser md5 MD5 first-secret\nrouser md5 auth\n\
             pass .1.3.6.1.4.1.8072.9999 /bin/sh {}\n",
            dir.write("objects", SNMP_OBJECTS).display()
        );
        dir.write("own.conf", config);

        let home = dir.path().display().to_string();
        let command = format!(
            "env MIBS= SNMP_PERSISTENT_DIR={home} snmpd -f -Lo -C -c own.conf -I -smux udp:127.0.0.2:{port}"
        );
        let daemon = Self::start(dir, &command);
        wait_until("snmpd has started", || daemon.process.log().contains("NET-SNMP version"));
        daemon
    }

    /// Starts an exporter of the load average and of the `*.prom` files in its directory.
    pub fn node_exporter(port: u16) -> Self {
        let command = format!(
            "prometheus-node-exporter --web.listen-address=127.0.0.2:{port} --collector.disable-defaults \
             --collector.loadavg --collector.time --collector.textfile --collector.textfile.directory=."
        );
        Self::start(TestDir::default(), &command).wait_until_listening(port)
    }

    fn start(dir: TestDir, line: &str) -> Self {
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(dir.path());
        Self { process: Process::spawn(&mut command, &dir.path().join("log")), dir }
    }

    fn wait_until_listening(self, port: u16) -> Self {
        wait_until("the daemon listens", || TcpStream::connect(("127.0.0.2", port)).is_ok());
        self
    }
}
