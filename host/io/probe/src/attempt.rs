//! Runs one attempt of a health check.

use std::error::Error;
use std::fmt::Display;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use hyper::body::Incoming;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use windrose_model::{Address, CheckMethod, HttpCheck, Protocol};
use windrose_tls::describe_io_error;

use crate::counter::{Counter, Sample};
use crate::socket::resolve_host;
use crate::{dns, http, icmp, line_protocols, prometheus, snmp, system_load, timeout};

/// This machine has no descriptor, memory, port or source address for the attempt.
const LOCAL_ERRORS: [i32; 8] = [
    libc::EMFILE,
    libc::ENFILE,
    libc::ENOBUFS,
    libc::ENOMEM,
    libc::EAGAIN,
    libc::EADDRINUSE,
    libc::EADDRNOTAVAIL,
    libc::EAFNOSUPPORT,
];

/// How glibc and musl say that a name has no address, as opposed to that they got no answer. The
/// standard library gives only the text, which is English because no locale is ever set.
const NO_SUCH_HOST: [&str; 4] =
    ["not known", "No address associated", "does not resolve", "no usable address"];

/// A process that is paused in every attempt must still find a dead endpoint in the end.
const MAX_RETRIES_AFTER_PAUSE: u32 = 3;

/// An address, and the method by which it is checked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub address: Address,
    pub method: Arc<CheckMethod>,
}

/// The reason that an attempt failed.
pub(crate) enum AttemptError {
    /// The endpoint failed the check.
    Endpoint(String),
    /// This machine could not run the check, which says nothing about the endpoint.
    Local(String),
}

impl From<String> for AttemptError {
    fn from(reason: String) -> Self {
        Self::Endpoint(reason)
    }
}

impl AttemptError {
    /// Returns the more telling of two failures: the endpoint's, if there is one.
    fn or_earlier(self, earlier: Option<Self>) -> Self {
        match (self, earlier) {
            (Self::Local(_), Some(earlier)) => earlier,
            (latest, _) => latest,
        }
    }

    /// Classifies an I/O error. `action` completes the phrase "cannot ...".
    pub(crate) fn from_io(action: impl Display, error: io::Error) -> Self {
        Self::classify(&error, format!("cannot {action}: {error}"))
    }

    /// Classifies any error by the I/O error among its sources. `reason` describes it.
    pub(crate) fn classify(error: &(dyn Error + 'static), reason: String) -> Self {
        let mut sources = std::iter::successors(Some(error), |&error| error.source());
        match sources.find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error()) {
            Some(code) if LOCAL_ERRORS.contains(&code) => Self::Local(reason),
            _ => Self::Endpoint(reason),
        }
    }
}

/// The measurement from a successful attempt.
pub(crate) enum Reading {
    /// The response time.
    Time(Duration),
    /// The value that was read. A rate has none until its second sample, and a response time has
    /// none if this process was paused.
    Value(Option<f64>),
}

/// The state that a probe keeps between attempts.
#[derive(Default)]
pub(crate) struct ProbeState {
    counter: Counter,
    snmp_session: Option<snmp::Session>,
    loss: icmp::LossWindow,
    /// What a host name last resolved to.
    resolved: Vec<SocketAddr>,
}

impl Target {
    /// Checks the endpoint once, within the method's timeout.
    pub(crate) async fn attempt(
        &self,
        tls: Option<&Arc<ClientConfig>>,
        state: &mut ProbeState,
    ) -> Result<Reading, AttemptError> {
        let limit = self.method.timeout;
        let mut retries = 0;
        loop {
            let addresses = self.addresses(&mut state.resolved).await?;

            // The future is boxed so that an idle probe stays small. Libraries parse the replies,
            // and a panic in one of them must not end the probe.
            let exchange = Box::pin(self.exchange(&addresses, tls, state));
            let timed = timeout::run(limit, AssertUnwindSafe(exchange).catch_unwind()).await;
            let result = match timed.output {
                None => Err(format!("no answer within {limit:?}").into()),
                Some(Err(_panic)) => Err("the reply is malformed".to_owned().into()),
                Some(Ok(result)) => result,
            };

            // The endpoint may have given up on us during a pause.
            if result.is_err() && timed.was_paused && retries < MAX_RETRIES_AFTER_PAUSE {
                retries += 1;
                continue;
            }
            let is_time = self.method.protocol.measures_response_time() && !timed.was_paused;
            return result.map(|value| {
                if is_time { Reading::Time(timed.elapsed) } else { Reading::Value(value) }
            });
        }
    }

    /// Runs the check's protocol, and returns the value that it read, if any.
    async fn exchange(
        &self,
        addresses: &[SocketAddr],
        tls: Option<&Arc<ClientConfig>>,
        state: &mut ProbeState,
    ) -> Result<Option<f64>, AttemptError> {
        let first_address =
            || addresses.first().copied().ok_or_else(|| format!("{} has no address", self.address));
        match &self.method.protocol {
            Protocol::Tcp => match windrose_simulated::connect(first_address()?) {
                None => drop(self.connect(addresses).await?),
                Some(simulated) => simulated.await.map_err(|error| self.connect_error(error))?,
            },
            Protocol::Http(check) => {
                let expected = check.expect.as_deref().unwrap_or_default();
                self.http_get(addresses, check, tls, |body| http::expect_in_body(expected, body))
                    .await?;
            }
            Protocol::Ftp(check) => {
                line_protocols::check_ftp(self.connect(addresses).await?, check).await?
            }
            Protocol::Rtsp(path) => {
                let stream = self.connect(addresses).await?;
                line_protocols::check_rtsp(stream, &self.default_host(), path.as_deref()).await?;
            }
            Protocol::Dns(check) => dns::check(first_address()?, check).await?,
            Protocol::Icmp => icmp::check(first_address()?.ip()).await?,
            Protocol::Snmp(check) => {
                let address = first_address()?;
                return snmp::read(address, check, &mut state.snmp_session, &mut state.counter)
                    .await;
            }
            Protocol::Prometheus(check, series) => {
                let sum = self
                    .http_get(addresses, check, tls, |body| prometheus::sum(series, body))
                    .await?;
                if series.rate {
                    return Ok(state.counter.rate(Sample::Sum(sum), Instant::now()));
                }
                return Ok(Some(sum));
            }
            Protocol::Agent => return Ok(Some(system_load::read()?)),
            Protocol::Loss => {
                let address = first_address()?.ip();
                return state.loss.measure(address, self.method.timeout / 2).await.map(Some);
            }
        }
        Ok(None)
    }

    /// Returns the addresses to check. While the resolver fails, those are the `last` ones that it
    /// gave: the trouble may be ours, and the endpoint can still be measured.
    async fn addresses(&self, last: &mut Vec<SocketAddr>) -> Result<Vec<SocketAddr>, AttemptError> {
        let host = match &self.address {
            Address::Ip(ip) => return Ok(vec![(*ip, self.method.port).into()]),
            // This check is about the machine that runs it.
            Address::Host(_) if self.method.protocol == Protocol::Agent => return Ok(Vec::new()),
            Address::Host(host) => host,
        };

        let limit = self.method.timeout;
        let lookup =
            Box::pin(timeout::run(limit, resolve_host(host.to_string(), self.method.port))).await;
        let timed_out = || Err(format!("cannot resolve {host} within {limit:?}"));
        match lookup.output.unwrap_or_else(timed_out) {
            Ok(addresses) => *last = addresses,
            Err(reason) if NO_SUCH_HOST.iter().any(|text| reason.contains(text)) => {
                last.clear();
                return Err(AttemptError::Endpoint(reason));
            }
            Err(cause) if last.is_empty() => return Err(AttemptError::Local(cause)),
            Err(_) => {}
        }
        Ok(last.clone())
    }

    /// Connects to the first address that accepts. An address that this machine cannot try, such
    /// as one of a family that it lacks, does not hide the failure of another.
    async fn connect(&self, addresses: &[SocketAddr]) -> Result<TcpStream, AttemptError> {
        let mut failure = None;
        for address in addresses {
            match TcpStream::connect(address).await {
                Ok(stream) => {
                    // The request follows the TLS handshake at once, and must not wait for an ACK.
                    drop(stream.set_nodelay(true));
                    return Ok(stream);
                }
                Err(error) => failure = Some(self.connect_error(error).or_earlier(failure)),
            }
        }
        Err(failure.unwrap_or_else(|| format!("{} has no address", self.address).into()))
    }

    fn connect_error(&self, error: io::Error) -> AttemptError {
        AttemptError::from_io(format!("connect to port {}", self.method.port), error)
    }

    async fn http_get<T, F: Future<Output = Result<T, AttemptError>>>(
        &self,
        addresses: &[SocketAddr],
        check: &HttpCheck,
        tls: Option<&Arc<ClientConfig>>,
        read_body: impl FnOnce(Incoming) -> F,
    ) -> Result<T, AttemptError> {
        let stream = self.connect(addresses).await?;
        let host = check.host.clone().unwrap_or_else(|| self.default_host());
        let Some(options) = &self.method.tls else {
            return http::get(stream, check, &host, read_body).await;
        };

        let name = options.server_name.clone().unwrap_or_else(|| self.address.to_string());
        let name = ServerName::try_from(name.trim_matches(['[', ']']).to_owned())
            .map_err(|_| format!("{name} is not a valid TLS server name"))?;
        let config =
            tls.ok_or_else(|| AttemptError::Local("no trusted certificates are loaded".into()))?;
        let stream = TlsConnector::from(Arc::clone(config)).connect(name, stream).await.map_err(
            |error| AttemptError::classify(&error, format!("TLS: {}", describe_io_error(&error))),
        )?;

        http::get(stream, check, &host, read_body).await
    }

    /// Returns the `Host` header for a check that sets none. It is not the service's name, because
    /// services could then not share a probe.
    fn default_host(&self) -> String {
        let server_name = self.method.tls.as_ref().and_then(|tls| tls.server_name.clone());
        let host = server_name.unwrap_or_else(|| match &self.address {
            Address::Ip(IpAddr::V6(ip)) => format!("[{ip}]"),
            address => address.to_string(),
        });

        match (self.method.port, &self.method.tls) {
            (80, None) | (443, Some(_)) => host,
            (port, _) => format!("{host}:{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_that_cannot_be_tried_hides_no_refusal() {
        let is_local = |codes: &[i32]| {
            let errors = codes
                .iter()
                .map(|&code| AttemptError::from_io("connect", io::Error::from_raw_os_error(code)));
            let failure = errors.fold(None, |earlier, error| Some(error.or_earlier(earlier)));
            matches!(failure, Some(AttemptError::Local(_)))
        };
        assert!(is_local(&[libc::EMFILE, libc::EADDRNOTAVAIL]));
        assert!(!is_local(&[libc::ECONNREFUSED, libc::EADDRNOTAVAIL]));
        assert!(!is_local(&[libc::EAFNOSUPPORT, libc::ECONNREFUSED]));
    }
}
