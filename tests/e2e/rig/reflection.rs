//! A network with three sites that reflect, and four kinds of resolver that take no probes.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::wait_until;

use super::{Agent, Host, Lab, Network, Resolver, addresses, named_service};

pub const SITES: [&str; 3] = ["fra", "iad", "sin"];
pub const RESOLVERS: [&str; 4] = ["Unbound", "BIND", "PowerDNS Recursor", "Knot Resolver"];
const IN_FLIGHT: usize = 40;

pub struct Scene {
    pub resolvers: [Resolver; 4],
    pub agents: [Agent; 3],
    pub lab: Lab,
    pub server: Host,
    pub sites: [Host; 3],
    pub hosts: [Host; 4],
    pub network: Network,
}

/// Resolver `number` is nearest to the site with its number.
pub fn round_trip_ms(number: usize, site: usize) -> u64 {
    [10, 40, 80][(site + 3 - number % 3) % 3]
}

impl Scene {
    /// Every query is reflected. The error says why there are no namespaces.
    pub fn new(form: &str) -> Result<Self, String> {
        let network = Network::new();
        let server = network.add([10, 0, 0, 53].into())?;
        let sites = [0, 1, 2].map(|it| network.add([10, 1, it, 1].into()).unwrap());
        let hosts = [0, 1, 2, 3].map(|it| network.add([10, 2, it, 1].into()).unwrap());
        let (mut agents, hub, mut sections, mut endpoints) = (
            SITES.map(|_| Agent::new()),
            SocketAddr::from((server.address, 8054)),
            String::new(),
            Vec::new(),
        );
        for (site, host) in sites.iter().enumerate() {
            host.add_address([10, 1, site as u8, 2].into());
            sections += &(agents[site].site(SITES[site], "")
                + &format!("reflector = \"10.1.{site}.1\"\ncollector = \"10.1.{site}.2\"\n"));
            endpoints.extend(
                [format!("192.0.2.{site}"), format!("2001:db8::1:{site}")]
                    .map(|it| format!("{it} site = \"{}\"", SITES[site])),
            );
            for (number, resolver) in hosts.iter().enumerate() {
                network.link(host, resolver, |link| {
                    (link.round_trip_ms, link.drops_pings) = (round_trip_ms(number, site), true)
                });
            }
        }
        let service = named_service(
            "*.w.example.com",
            "select = \"fastest\"\nttl = 5",
            &Vec::from_iter(endpoints.iter().map(|it| &**it)),
        );
        let rest = format!(
            "agents = \"{hub}\"\n[[zone]]\nname = \".\"\nfile = \"root.zone\"\n{sections}{service}\
             [latency]\nreflect = {{ zone = \"probe.example.com\", share = 1, form = \"{form}\" }}"
        );
        let mut lab = Lab::new("", &rest);
        lab.edit(&lab.dns.to_string(), "10.0.0.53:53");
        lab.folder.edit("example.com.zone", "198.51.100.53", "10.0.0.53");
        lab.folder.write("root.zone", "$TTL 1h\n. SOA a.root. b. 1 1h 1h 1w 1h\n. NS a.root.\na.root A 10.0.0.53\nexample.com NS ns1.example.com.\nns1.example.com A 10.0.0.53");
        server.run(|| lab.start());
        agents.iter_mut().zip(&sites).for_each(|(agent, host)| host.run(|| agent.start(&lab, hub)));
        let root = server.address.into();
        let resolvers = [
            hosts[0].run(|| {
                Resolver::unbound(
                    53,
                    (root, 53).into(),
                    &["qname-minimisation-strict: yes", "use-caps-for-id: yes"],
                )
            }),
            hosts[1].run(|| Resolver::bind(root)),
            hosts[2].run(|| Resolver::powerdns(root)),
            hosts[3].run(|| Resolver::knot(root)),
        ];
        let scene = Self { resolvers, agents, lab, server, sites, hosts, network };
        scene.wait_for_sites([true; 3]);
        Ok(scene)
    }

    pub fn wait_for_sites(&self, expected: [bool; 3]) {
        self.server.run(|| {
            wait_until(&format!("the sites that reflect are {expected:?}"), || {
                let status = self.lab.json("status");
                [0, 1, 2].map(|it| status["sites"][it]["reflecting"] == true) == expected
            })
        });
    }

    /// Has a resolver look up so many new names, each for A and for AAAA at once. All must succeed.
    /// Returns the site of each answer.
    pub fn look_up(&self, number: usize, names: usize) -> Vec<usize> {
        let (resolver, batch) = (&self.resolvers[number], fastrand::u32(..));
        let queries: Vec<_> = (0..names)
            .flat_map(|it| {
                [RecordType::A, RecordType::AAAA]
                    .map(|kind| (format!("n{batch}-{it}.w.example.com"), kind))
            })
            .collect();
        let ask = |queries: &[(String, RecordType)]| {
            let sent: Vec<_> =
                queries.iter().map(|(name, kind)| (resolver.send(name, *kind), *kind)).collect();
            Vec::from_iter(sent.into_iter().map(|(sent, kind)| {
                let (reply, start) =
                    (sent.reply(), if kind == RecordType::A { "192.0.2." } else { "2001:db8::1:" });
                let site =
                    addresses(&reply).last().and_then(|it| it.strip_prefix(start)?.parse().ok());
                site.unwrap_or_else(|| panic!("{} has replied {reply}", RESOLVERS[number]))
            }))
        };
        self.hosts[number].run(|| queries.chunks(IN_FLIGHT).flat_map(ask).collect())
    }

    /// The resolver's figure for each site, as `explain` shows it.
    pub fn figures(&self, number: usize) -> [Option<f64>; 3] {
        let text = self.server.run(|| {
            self.lab
                .run(&format!("explain a.w.example.com --resolver {}", self.hosts[number].address))
        });
        SITES.map(|site| {
            text.split_once(&format!("latency to {site}: "))?
                .1
                .lines()
                .next()?
                .split_once(" ms by reflection")?
                .0
                .parse()
                .ok()
        })
    }
}
