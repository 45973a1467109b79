//! Shakes hands with `openssl s_server`, which has certificates as OpenSSL's commands make them.

use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection};
use windrose_harness::{Process, TestDir, assert_contains, free_port, wait_until};
use windrose_tls::{Verifier, describe_error, describe_io_error, provider};

const NAME: &str = "web.example.com";
const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const UNTRUSTED: &str = "not signed by a trusted CA";

/// A directory of certificates, each in `ID.pem` with its key in `ID.key`.
#[derive(Default)]
struct Pki(TestDir);

impl Pki {
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    fn run(&self, arguments: &str) {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Makes a certificate with `openssl req -x509`, which marks it as a CA's.
    fn request(&self, id: &str, name: &str, options: &str) {
        self.run(&format!(
            "req -x509 {NEW_KEY} -subj /CN={name} -keyout {id}.key -out {id}.pem {options}"
        ));
    }

    /// Makes a certificate with `openssl x509 -req`. Without extensions, it is of version 1.
    fn sign(&self, id: &str, name: &str, ca: &str, extensions: &str) {
        self.0.write("extensions", extensions);
        let options = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.run(&format!("req {NEW_KEY} -subj /CN={name} -keyout {id}.key -out request"));
        self.run(&format!(
            "x509 -req -in request -CA {ca}.pem -CAkey {ca}.key -out {id}.pem {options}"
        ));
    }

    fn verifier(&self, id: &str) -> Verifier {
        let path = self.0.path().join(format!("{id}.pem"));
        Verifier::from_pem(&path, &std::fs::read(&path).unwrap()).unwrap()
    }

    /// Verifies a chain, leaf first, as it will be `days` from now.
    fn verify(&self, chain: &[&str], ca: &str, name: &str, days: i64) -> Result<(), String> {
        let read = |id| CertificateDer::from_pem_file(self.0.path().join(format!("{id}.pem")));
        let chain: Vec<_> = chain.iter().map(|id| read(id).unwrap()).collect();
        let seconds = UnixTime::now().as_secs().saturating_add_signed(days * 86_400);
        let time = UnixTime::since_unix_epoch(Duration::from_secs(seconds));

        self.verifier(ca)
            .verify_server_cert(&chain[0], &chain[1..], &name.try_into().unwrap(), &[], time)
            .map(drop)
            .map_err(|error| describe_error(&error))
    }
}

/// Returns a PKI, and each certificate that curl accepts for [`NAME`], with the one to trust.
fn accepted_by_curl() -> (Pki, [(&'static str, &'static str); 7]) {
    let pki = Pki::default();
    pki.request("ca", "ca", "");
    pki.request("default", NAME, "");
    pki.request("alternative", "other", &format!("-addext subjectAltName=DNS:{NAME}"));
    pki.request("marked", NAME, "-CA ca.pem -CAkey ca.key");
    pki.sign("v1", NAME, "ca", "");
    pki.sign("wildcard", "*.example.com", "ca", "basicConstraints=CA:FALSE");
    pki.sign("proper", "other", "ca", &format!("subjectAltName=DNS:{NAME}"));

    let cases = [
        ("default", "default"),
        ("alternative", "alternative"),
        ("marked", "ca"),
        ("v1", "ca"),
        ("wildcard", "ca"),
        ("proper", "ca"),
        ("proper", "proper"),
    ];
    (pki, cases)
}

#[test]
fn a_ca_file_admits_the_certificates_that_openssl_makes() {
    let (pki, cases) = accepted_by_curl();
    for (leaf, ca) in cases {
        let address = format!("127.0.0.1:{}", free_port());
        let serve = format!("s_server -www -accept {address} -cert {leaf}.pem -key {leaf}.key");
        let _server = Process::spawn(&mut pki.command(&serve), &pki.0.path().join("log"));
        wait_until("the server listens", || TcpStream::connect(&address).is_ok());

        for version in [&TLS12, &TLS13] {
            let config = ClientConfig::builder_with_provider(provider())
                .with_protocol_versions(&[version])
                .unwrap()
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(pki.verifier(ca)))
                .with_no_client_auth();
            let mut client =
                ClientConnection::new(config.into(), NAME.try_into().unwrap()).unwrap();

            let result = client.complete_io(&mut TcpStream::connect(&address).unwrap());
            assert_eq!(result.err().as_ref().map(describe_io_error), None, "{leaf} {version:?}");
        }
    }
}

#[test]
fn names_dates_and_issuers_are_still_verified() {
    let (pki, cases) = accepted_by_curl();
    pki.request("stranger", "stranger", "");
    pki.request("namesake", "ca", "");

    for (leaf, ca) in cases {
        let error = |ca, name, days| pki.verify(&[leaf], ca, name, days).unwrap_err();
        assert_contains!(error(ca, "a.b.example.com", 0), ".example.com, not for a.b.example.com");
        assert_contains!(error(ca, "192.0.2.1", 0), "not for 192.0.2.1");
        assert_contains!(error(ca, NAME, 31), "the certificate expired at 2");
        assert_contains!(error(ca, NAME, -1), "the certificate is not valid before 2");
        assert_contains!(error("stranger", NAME, 0), UNTRUSTED);
        assert_contains!(error("namesake", NAME, 0), "the certificate ");
    }

    let error = pki.verify(&["alternative"], "alternative", "other", 0).unwrap_err();
    assert_eq!(error, "the certificate is for web.example.com, not for other");
}

#[test]
fn a_certificate_for_clients_or_with_an_unknown_critical_extension_is_refused() {
    let pki = Pki::default();
    pki.request("ca", "ca", "");
    pki.request("client", NAME, "-addext extendedKeyUsage=clientAuth");
    pki.sign("unknown", NAME, "ca", "1.2.3.4=critical,DER:0500");

    assert_contains!(pki.verify(&["client"], "client", NAME, 0).unwrap_err(), "lacks serverAuth");
    assert_contains!(pki.verify(&["unknown"], "ca", NAME, 0).unwrap_err(), "critical extension");
}

#[test]
fn a_common_name_cannot_evade_name_constraints() {
    let pki = Pki::default();
    let constraint = "nameConstraints=permitted;DNS:example.org";
    pki.request("ca", "ca", "");
    pki.sign("free", "free", "ca", "basicConstraints=CA:TRUE");
    pki.sign("bound", "bound", "ca", &format!("basicConstraints=CA:TRUE\n{constraint}"));
    pki.sign("under-free", NAME, "free", "basicConstraints=CA:FALSE");
    pki.sign("under-bound", NAME, "bound", "basicConstraints=CA:FALSE");
    pki.sign("v1", NAME, "bound", "");

    assert_eq!(pki.verify(&["under-free", "free"], "ca", NAME, 0), Ok(()));
    assert!(pki.verify(&["under-bound", "bound"], "ca", NAME, 0).is_err());
    assert!(pki.verify(&["under-bound"], "bound", NAME, 0).is_err());
    assert!(pki.verify(&["v1"], "bound", NAME, 0).is_err());
}
