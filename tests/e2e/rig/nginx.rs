//! nginx as a backend.

use std::net::TcpStream;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use windrose_harness::{Process, TestDir, wait_until};

/// A running nginx, with its temporary directory.
pub struct Nginx {
    pub process: Process,
    pub dir: TestDir,
}

/// Returns a certificate with its key, and the private CA that signed it, both as PEM.
pub fn make_certificate(name: &str) -> (String, String) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Test CA");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();

    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new([name.into()]).unwrap().signed_by(&key, &authority).unwrap();
    (certificate.pem() + &key.serialize_pem(), authority.pem())
}

impl Nginx {
    /// Starts a server that answers `ok` on every path.
    pub fn http(ip: &str, port: u16) -> Self {
        Self::start(
            TestDir::default(),
            ip,
            port,
            &format!("server {{ listen {ip}:{port}; return 200 ok; }}"),
        )
    }

    /// Like [`Self::http`], on all these addresses. It writes `combined.log`, and `json.log` with
    /// the server's address and the RTT.
    pub fn logging(ips: &[&str], port: u16) -> Self {
        let listen = String::from_iter(ips.iter().map(|ip| format!("listen {ip}:{port}; ")));
        let fields = ["remote_addr", "server_addr", "tcpinfo_rtt"]
            .map(|variable| format!("\"{variable}\":\"${variable}\""))
            .join(",");
        let servers = format!(
            "log_format json escape=json '{{{fields}}}';\n\
             server {{ {listen} access_log combined.log combined; access_log json.log json; return 200 ok; }}"
        );
        Self::start(TestDir::default(), ips[0], port, &servers)
    }

    /// Starts a server that answers only if both SNI and Host are `name`. Also returns its private
    /// CA's PEM.
    pub fn https(ip: &str, port: u16, name: &str) -> (Self, String) {
        let (certificate, authority) = make_certificate(name);
        let dir = TestDir::default();
        dir.write("site.pem", certificate);
        let servers = format!(
            "server {{ listen {ip}:{port} ssl default_server; ssl_reject_handshake on; return 404; }}\n\
             server {{ listen {ip}:{port} ssl; server_name {name}; ssl_certificate site.pem; \
             ssl_certificate_key site.pem; return 200 ok; }}"
        );
        (Self::start(dir, ip, port, &servers), authority)
    }

    /// Starts nginx with these `server` blocks, and waits until it listens on `ip` and `port`.
    pub fn start(dir: TestDir, ip: &str, port: u16, servers: &str) -> Self {
        let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|module| format!("{module}_temp_path .;"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}\n\
             http {{ access_log off; {} {servers} }}",
            temp_paths.join(" ")
        );

        let mut command = Command::new("nginx");
        command
            .args(["-e", "stderr", "-p"])
            .arg(dir.path())
            .arg("-c")
            .arg(dir.write("nginx.conf", config));
        let process = Process::spawn(&mut command, &dir.path().join("log"));

        wait_until("nginx listens", || TcpStream::connect((ip, port)).is_ok());
        Self { process, dir }
    }
}
