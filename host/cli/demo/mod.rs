//! `windrose demo`: the real server and three web servers on loopback. Every figure that it
//! prints is counted from real replies.

mod asker;
mod backend;
mod crowd;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;
use windrose_control::TOKEN_FILE;

use self::asker::Asker;
use self::backend::Backend;
use crate::arguments::DemoArguments;
use crate::client::Client;
use crate::output::say;
use crate::policy::{self, LoadArguments};
use crate::serve::{Server, StopSignals};

const SERVICE: &str = "www.example.com";
const SITES: [(&str, u8); 3] = [("fra", 11), ("iad", 12), ("sin", 13)];
const USUAL_PORT: u16 = 5300;
const SAMPLE: usize = 600;
/// Time to read a step.
const PAUSE: Duration = Duration::from_secs(1);
const OUTAGE: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(30);

struct Tour {
    backends: Vec<Backend>,
    asker: Asker,
    client: Client,
}

pub async fn run(DemoArguments { once, port }: DemoArguments) -> Result<()> {
    let mut stop = StopSignals::new()?;
    let mut backends: Vec<Backend> = Vec::new();
    for (site, host) in SITES {
        let port = backends.first().map_or(0, |first| first.address.port());
        backends.push(Backend::start(site, ([127, 0, 0, host], port).into()).await?);
    }
    let port = port.or_else(free_port).context("no port is free; pass --port")?;
    let folder = tempfile::Builder::new().prefix("windrose-demo-").tempdir()?;
    let config = folder.path().join("windrose.toml");
    let web_port = backends[0].address.port().to_string();
    let text = include_str!("windrose.toml").replace("DNS_PORT", &port.to_string());
    std::fs::write(&config, text.replace("WEB_PORT", &web_port))?;
    std::fs::write(
        folder.path().join("example.com.zone"),
        include_str!("../templates/example.com.zone"),
    )?;

    let server = Server::start(&config, None).await?;
    let dig = format!("dig @127.0.0.1 -p {port} {SERVICE}");
    let token_file = folder.path().join("state").join(TOKEN_FILE);
    let token = std::fs::read_to_string(&token_file)?;
    let dashboard = format!("http://{}/#token={}", server.admin, token.trim());
    say(format!(
        "Windrose is serving {SERVICE} from three web servers, weighted 3:2:1. Try it, and open the \
         dashboard:\n\n    {dig}\n    {dashboard}"
    ));
    let (client, dns) =
        (Client::new(server.admin, Some(token_file)), (Ipv4Addr::LOCALHOST, port).into());
    let mut tour = Tour { backends, asker: Asker::new(dns, SERVICE).await?, client };
    let interrupted = tokio::select! {
        ended = tour.give() => ended.map(|()| false)?,
        () = stop.wait() => true,
    };
    if once || interrupted {
        return server.serve_until(async {}).await;
    }
    let program = std::env::current_exe().unwrap_or("windrose".into());
    let windrose = format!("{} --config {}", program.display(), config.display());
    say(format!(
        "\nIt keeps serving until you press Ctrl-C. Its own clients keep asking, and every five minutes \
         the web server at sin stops for one. Meanwhile:\n\n    {dashboard}\n    {windrose} status\n    \
         {windrose} drain --site fra\n    {windrose} policy load {SERVICE} hash --canary 50\n    \
         {windrose} explain shop.example.com --client 198.51.100.7\n    \
         {windrose} page-check http://{SERVICE}:{web_port}/\n    {windrose} usage --by site"
    ));
    tokio::spawn(crowd::browse(dns));
    tokio::spawn(tour.keep_failing());
    server.serve_until(stop.wait()).await
}

impl Tour {
    async fn give(&mut self) -> Result<()> {
        say("\n1. All three are up.");
        self.show().await?;

        let (site, address) = (self.backends[0].site, self.backends[0].address);
        say(format!("\n2. Failover: the web server at {site} stops."));
        self.backends[0].stop();
        let took = self.wait_until_answered(address.ip(), false).await?;
        say(format!("   It left the answers after {:.1} s.", took.as_secs_f64()));
        self.show().await?;

        say("\n3. It starts again.");
        self.backends[0] = Backend::start(site, address).await?;
        let took = self.wait_until_answered(address.ip(), true).await?;
        say(format!("   It was back after {:.1} s.", took.as_secs_f64()));
        self.show().await?;

        say(format!("\n4. Policy swap: windrose policy load {SERVICE} round-robin"));
        let answered = self.swap_under_load("round-robin").await?;
        say(format!("   All {answered} queries sent during the swap were answered."));
        self.show().await
    }

    async fn keep_failing(mut self) -> Result<()> {
        let Backend { site, address, .. } = self.backends[2];
        loop {
            sleep(OUTAGE).await;
            self.backends[2].stop();
            sleep(OUTAGE).await;
            self.backends[2] = Backend::start(site, address).await?;
            sleep(3 * OUTAGE).await;
        }
    }

    /// Prints where a sample of queries went.
    async fn show(&self) -> Result<()> {
        let answers = self.asker.ask(SAMPLE).await?;
        for Backend { site, address, .. } in &self.backends {
            let share = answers.iter().filter(|(ip, _)| *ip == address.ip()).count() * 100 / SAMPLE;
            say(format!("   {site} {} {share:3}% {}", address.ip(), "#".repeat(share / 2))
                .trim_end());
        }
        answers.last().into_iter().for_each(|(_, ttl)| say(format!("   TTL {ttl} s")));
        sleep(PAUSE).await;
        Ok(())
    }

    async fn wait_until_answered(&self, address: IpAddr, wanted: bool) -> Result<Duration> {
        let started = Instant::now();
        while self.asker.ask(50).await?.iter().any(|(ip, _)| *ip == address) != wanted {
            ensure!(
                started.elapsed() < PATIENCE,
                "the answers did not follow the health of {address}"
            );
            sleep(Duration::from_millis(50)).await;
        }
        Ok(started.elapsed())
    }

    /// A lost query would end the demo with an error.
    async fn swap_under_load(&self, policy: &str) -> Result<usize> {
        let arguments = LoadArguments {
            service: SERVICE.into(),
            policy: policy.into(),
            ..LoadArguments::default()
        };
        let swapped = std::cell::Cell::new(false);
        let swap = async { policy::load(&self.client, arguments).await.map(|_| swapped.set(true)) };
        let load = async {
            let mut answered = 0;
            while !swapped.get() {
                answered += self.asker.ask(10).await?.len();
            }
            Ok(answered)
        };
        Ok(tokio::try_join!(load, swap)?.0)
    }
}

/// One that is free for UDP and TCP alike.
fn free_port() -> Option<u16> {
    [USUAL_PORT].into_iter().chain([0; 20]).find_map(|port| {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
        let address: SocketAddr = socket.local_addr().ok()?;
        TcpListener::bind(address).ok().map(|_| address.port())
    })
}
