//! A network lab with three reflecting sites, and four resolvers that do not answer probes.

use std::net::SocketAddr;

use hickory_proto::rr::RecordType;
use windrose_harness::{PendingQuery, wait_until};

use super::{Agent, Host, Network, Resolver, TestServer, addresses, named_service};

pub const SITES: [&str; 3] = ["fra", "iad", "sin"];
pub const RESOLVERS: [&str; 4] = ["Unbound", "BIND", "PowerDNS Recursor", "Knot Resolver"];
const IN_FLIGHT: usize = 40;

/// The name server, the sites and the resolvers, each on a host of its own.
pub struct ReflectionLab {
    pub resolvers: [Resolver; 4],
    pub agents: [Agent; 3],
    pub node: TestServer,
    pub server_host: Host,
    pub sites: [Host; 3],
    pub resolver_hosts: [Host; 4],
    pub network: Network,
}

/// Returns the RTT between a resolver and a site. A resolver is nearest to the site with its own
/// number, modulo 3.
pub fn rtt_ms(number: usize, site: usize) -> u64 {
    [10, 40, 80][(site + 3 - number % 3) % 3]
}

impl ReflectionLab {
    /// Starts everything, with every query reflected. An error says why this process may not create
    /// a network.
    pub fn new(form: &str) -> Result<Self, String> {
        let network = Network::new();
        let main_host = network.add([10, 0, 0, 53].into())?;
        let sites = [0, 1, 2].map(|site| network.add([10, 1, site, 1].into()).unwrap());
        let hosts = [0, 1, 2, 3].map(|number| network.add([10, 2, number, 1].into()).unwrap());

        let mut agents = SITES.map(|_| Agent::new());
        let agent_listener = SocketAddr::from((main_host.address, 8054));
        let mut sections = String::new();
        let mut endpoints = Vec::new();
        for (site, host) in sites.iter().enumerate() {
            host.add_address([10, 1, site as u8, 2].into());
            sections += &(agents[site].site(SITES[site], "")
                + &format!("reflector = \"10.1.{site}.1\"\ncollector = \"10.1.{site}.2\"\n"));
            endpoints.extend(
                [format!("192.0.2.{site}"), format!("2001:db8::1:{site}")]
                    .map(|address| format!("{address} site = \"{}\"", SITES[site])),
            );
            for (number, resolver) in hosts.iter().enumerate() {
                network.link(host, resolver, |link| {
                    link.rtt_ms = rtt_ms(number, site);
                    link.drops_pings = true;
                });
            }
        }

        let service = named_service(
            "*.w.example.com",
            "select = \"fastest\"\nttl = 5",
            &Vec::from_iter(endpoints.iter().map(String::as_str)),
        );
        let rest = format!(
            "agents = \"{agent_listener}\"\n\
             [[zone]]\nname = \".\"\nfile = \"root.zone\"\n{sections}{service}\
             [latency]\nreflect = {{ zone = \"probe.example.com\", share = 1, form = \"{form}\" }}"
        );
        let mut name_server = TestServer::new("", &rest);
        name_server.edit(&name_server.dns.to_string(), "10.0.0.53:53");
        name_server.dir.edit("example.com.zone", "198.51.100.53", "10.0.0.53");
        let root_zone = "$TTL 1h\n. SOA a.root. b. 1 1h 1h 1w 1h\n. NS a.root.\n\
                         a.root A 10.0.0.53\n\
                         example.com NS ns1.example.com.\nns1.example.com A 10.0.0.53";
        name_server.dir.write("root.zone", root_zone);

        main_host.run(|| name_server.start());
        for (agent, host) in agents.iter_mut().zip(&sites) {
            host.run(|| agent.start(&name_server, agent_listener));
        }

        let root = main_host.address.into();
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

        let scene = Self {
            resolvers,
            agents,
            node: name_server,
            server_host: main_host,
            sites,
            resolver_hosts: hosts,
            network,
        };
        scene.wait_for_sites([true; 3]);
        Ok(scene)
    }

    pub fn wait_for_sites(&self, expected: [bool; 3]) {
        self.server_host.run(|| {
            wait_until(&format!("the sites that reflect are {expected:?}"), || {
                let status = self.node.json("status");
                [0, 1, 2].map(|site| status["sites"][site]["reflecting"] == true) == expected
            })
        });
    }

    /// Has a resolver look up `names` new names, each for A and for AAAA at once. All must succeed.
    /// Returns the site of each answer.
    pub fn look_up(&self, number: usize, names: usize) -> Vec<usize> {
        let resolver = &self.resolvers[number];
        let batch = fastrand::u32(..);
        let mut queries = Vec::new();
        for index in 0..names {
            let name = format!("n{batch}-{index}.w.example.com");
            queries.extend([(name.clone(), RecordType::A), (name, RecordType::AAAA)]);
        }

        let answered_site = |(pending, record_type): (PendingQuery, RecordType)| -> usize {
            let reply = pending.reply();
            let prefix = if record_type == RecordType::A { "192.0.2." } else { "2001:db8::1:" };
            let site = addresses(&reply)
                .last()
                .and_then(|address| address.strip_prefix(prefix)?.parse().ok());
            site.unwrap_or_else(|| panic!("{} has replied {reply}", RESOLVERS[number]))
        };
        let resolve_batch = |batch: &[(String, RecordType)]| {
            let pending: Vec<_> = batch
                .iter()
                .map(|(name, record_type)| (resolver.send(name, *record_type), *record_type))
                .collect();
            Vec::from_iter(pending.into_iter().map(answered_site))
        };

        self.resolver_hosts[number]
            .run(|| queries.chunks(IN_FLIGHT).flat_map(resolve_batch).collect())
    }

    /// Returns the resolver's measured RTT to each site, as `explain` shows it.
    pub fn measured_rtts(&self, number: usize) -> [Option<f64>; 3] {
        let command =
            format!("explain a.w.example.com --resolver {}", self.resolver_hosts[number].address);
        let explanation = self.server_host.run(|| self.node.run(&command));

        SITES.map(|site| {
            let (_, rest) = explanation.split_once(&format!("latency to {site}: "))?;
            let (milliseconds, _) = rest.lines().next()?.split_once(" ms by reflection")?;
            milliseconds.parse().ok()
        })
    }
}
