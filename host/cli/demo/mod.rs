//! `windrose demo`: the real server and three web servers on loopback. Every number that it
//! prints is measured from real replies.

mod backend;
mod dns_client;
mod traffic;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;
use windrose_state::TOKEN_FILE;

use self::backend::Backend;
use self::dns_client::DnsClient;
use crate::arguments::DemoArguments;
use crate::client::Client;
use crate::output::print_stdout;
use crate::policy::{self, LoadArguments};
use crate::serve::{Server, StopSignals};

const SERVICE: &str = "www.example.com";
/// Each site, with the last byte of its loopback address.
const SITES: [(&str, u8); 3] = [("fra", 11), ("iad", 12), ("sin", 13)];
const DEFAULT_PORT: u16 = 5300;
const SAMPLE_QUERIES: usize = 600;
/// The tour pauses for this long after each step, so that it can be read.
const STEP_PAUSE: Duration = Duration::from_secs(1);
/// After the tour, one web server is repeatedly stopped for this long.
const OUTAGE: Duration = Duration::from_secs(60);
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(30);

struct Tour {
    backends: Vec<Backend>,
    dns: DnsClient,
    admin: Client,
}

/// Starts the deployment and gives the tour. Unless `once` is set, it then keeps serving.
pub async fn run(DemoArguments { once, port }: DemoArguments) -> Result<()> {
    let mut stop = StopSignals::new()?;
    let backends = start_backends().await?;
    let web_port = backends[0].address.port();
    let port = port.or_else(free_port).context("no port is free; pass --port")?;

    let directory = tempfile::Builder::new().prefix("windrose-demo-").tempdir()?;
    let config = write_config(directory.path(), port, web_port)?;
    let server = Server::start(&config, None).await?;

    let dig = format!("dig @127.0.0.1 -p {port} {SERVICE}");
    let token_file = directory.path().join("state").join(TOKEN_FILE);
    let token = std::fs::read_to_string(&token_file)?;
    let dashboard = format!("http://{}/#token={}", server.admin, token.trim());
    print_stdout(format!(
        "Windrose is serving {SERVICE} from three web servers, weighted 3:2:1. Try it, and open the \
         dashboard:\n\n    {dig}\n    {dashboard}"
    ));

    let dns_address = (Ipv4Addr::LOCALHOST, port).into();
    let mut tour = Tour {
        backends,
        dns: DnsClient::new(dns_address, SERVICE).await?,
        admin: Client::new(server.admin, Some(token_file)),
    };
    let interrupted = tokio::select! {
        result = tour.run() => result.map(|()| false)?,
        () = stop.wait() => true,
    };
    if once || interrupted {
        return server.serve_until(async {}).await;
    }

    let program = std::env::current_exe().unwrap_or("windrose".into());
    let windrose = format!("{} --config {}", program.display(), config.display());
    print_stdout(format!(
        "\nIt keeps serving until you press Ctrl-C. Simulated clients keep sending queries, and the web \
         server at sin stops for one minute in every five. Meanwhile:\n\n    {dashboard}\n    {windrose} status\n    \
         {windrose} drain --site fra\n    {windrose} policy load {SERVICE} hash --canary 50\n    \
         {windrose} explain shop.example.com --client 198.51.100.7\n    \
         {windrose} page-check http://{SERVICE}:{web_port}/\n    {windrose} usage --by site"
    ));
    tokio::spawn(traffic::generate(dns_address));
    tokio::spawn(tour.repeat_outages());
    server.serve_until(stop.wait()).await
}

/// Starts a web server for each site, all on the port that the first one is given.
async fn start_backends() -> Result<Vec<Backend>> {
    let mut backends: Vec<Backend> = Vec::new();
    for (site, host) in SITES {
        let port = backends.first().map_or(0, |first| first.address.port());
        backends.push(Backend::start(site, ([127, 0, 0, host], port).into()).await?);
    }
    Ok(backends)
}

/// Writes the configuration and its zone, and returns the configuration's path.
fn write_config(directory: &Path, dns_port: u16, web_port: u16) -> Result<PathBuf> {
    let config = directory.join("windrose.toml");
    let text = include_str!("windrose.toml")
        .replace("DNS_PORT", &dns_port.to_string())
        .replace("WEB_PORT", &web_port.to_string());
    std::fs::write(&config, text)?;

    let zone = include_str!("../templates/example.com.zone");
    std::fs::write(directory.join("example.com.zone"), zone)?;
    Ok(config)
}

impl Tour {
    async fn run(&mut self) -> Result<()> {
        print_stdout("\n1. All three are up.");
        self.show_distribution().await?;

        let Backend { site, address, .. } = self.backends[0];
        print_stdout(format!("\n2. Failover: the web server at {site} stops."));
        self.backends[0].stop();
        let elapsed = self.wait_for_answers(address.ip(), false).await?;
        print_stdout(format!("   It left the answers after {:.1} s.", elapsed.as_secs_f64()));
        self.show_distribution().await?;

        print_stdout("\n3. It starts again.");
        self.backends[0] = Backend::start(site, address).await?;
        let elapsed = self.wait_for_answers(address.ip(), true).await?;
        print_stdout(format!("   It was back after {:.1} s.", elapsed.as_secs_f64()));
        self.show_distribution().await?;

        print_stdout(format!("\n4. Policy swap: windrose policy load {SERVICE} round-robin"));
        let answered = self.swap_under_load("round-robin").await?;
        print_stdout(format!("   All {answered} queries sent during the swap were answered."));
        self.show_distribution().await
    }

    async fn repeat_outages(mut self) -> Result<()> {
        let Backend { site, address, .. } = self.backends[2];
        loop {
            sleep(OUTAGE).await;
            self.backends[2].stop();
            sleep(OUTAGE).await;
            self.backends[2] = Backend::start(site, address).await?;
            sleep(3 * OUTAGE).await;
        }
    }

    /// Prints each web server's share of a sample of answers.
    async fn show_distribution(&self) -> Result<()> {
        let answers = self.dns.query(SAMPLE_QUERIES).await?;
        for Backend { site, address, .. } in &self.backends {
            let count = answers.iter().filter(|(ip, _)| *ip == address.ip()).count();
            let percent = count * 100 / SAMPLE_QUERIES;
            let bar = "#".repeat(percent / 2);
            print_stdout(format!("   {site} {} {percent:3}% {bar}", address.ip()).trim_end());
        }
        if let Some((_, ttl)) = answers.last() {
            print_stdout(format!("   TTL {ttl} s"));
        }

        sleep(STEP_PAUSE).await;
        Ok(())
    }

    /// Waits until the address is in the answers, or is not, and returns how long that took.
    async fn wait_for_answers(&self, address: IpAddr, is_present: bool) -> Result<Duration> {
        let started = Instant::now();
        while self.dns.query(50).await?.iter().any(|(ip, _)| *ip == address) != is_present {
            ensure!(
                started.elapsed() < FAILOVER_TIMEOUT,
                "the answers did not follow the health of {address}"
            );
            sleep(Duration::from_millis(50)).await;
        }
        Ok(started.elapsed())
    }

    /// Swaps the policy while sending queries, and returns their number. A lost query is an error.
    async fn swap_under_load(&self, policy: &str) -> Result<usize> {
        let arguments = LoadArguments {
            service: SERVICE.into(),
            policy: policy.into(),
            ..LoadArguments::default()
        };

        let swapped = std::cell::Cell::new(false);
        let swap = async { policy::load(&self.admin, arguments).await.map(|_| swapped.set(true)) };
        let load = async {
            let mut answered = 0;
            while !swapped.get() {
                answered += self.dns.query(10).await?.len();
            }
            Ok(answered)
        };

        let (answered, ()) = tokio::try_join!(load, swap)?;
        Ok(answered)
    }
}

/// Finds a port that is free for both UDP and TCP, preferring the default.
fn free_port() -> Option<u16> {
    [DEFAULT_PORT].into_iter().chain([0; 20]).find_map(|port| {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
        let address: SocketAddr = socket.local_addr().ok()?;
        TcpListener::bind(address).ok().map(|_| address.port())
    })
}
