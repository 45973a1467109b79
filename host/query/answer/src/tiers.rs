//! The name servers of a subzone, as chosen for one resolver.

use arrayvec::ArrayVec;
use windrose_clients::{Client, Inquiry, Occasion};
use windrose_dns::{Full, Name, RecordType, Section};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_sign::Variety;
use windrose_steer::{Service, Verdict};

use crate::Transport;
use crate::lookup::Lookup;

/// Of each family. With their glue they fit any reply with EDNS.
const MOST_SERVERS: usize = 6;

#[derive(Clone)]
pub struct Tier {
    pub name: Name,
    /// The index of the service whose endpoints are its name servers.
    pub servers: usize,
    /// Their host names, by endpoint.
    pub hosts: Vec<Name>,
}

impl Tier {
    /// A host's name is made of its address, which thus never changes. Glue that ran out before its NS record
    /// could leave a resolver with only a dead server to ask for it.
    pub const HOST_TTL: u32 = 86_400;
}

impl Lookup<'_, '_> {
    /// Adds the NS records at `owner` with their addresses, if they are steered. Returns whether it has.
    /// Where nothing may be chosen, the caller lists all the zone's, as any is better than none.
    #[inline(never)]
    pub(crate) fn steer_servers(&mut self, section: Section, owner: &[u8]) -> Result<bool, Full> {
        let Some(tier) = self.snapshot.tiers.iter().find(|it| *it.name == *owner) else {
            return Ok(false);
        };
        let Some(service) = self.snapshot.services.get(tier.servers) else { return Ok(false) };
        // It is the resolver that will go there, wherever its client is.
        let resolver =
            Client::new(self.request.source, self.request.transport == Transport::Tcp, None);
        let (mut chosen, mut ttl) = (ArrayVec::<_, { 2 * MOST_SERVERS + 1 }>::new(), u32::MAX);
        for family in [Family::Ipv4, Family::Ipv6].into_iter().filter(|&it| service.has(it)) {
            if self.steerer.decide(service, family, resolver, self.request.now, self.choice)
                == Verdict::Answer
            {
                self.choice.endpoints.truncate(MOST_SERVERS);
                self.steerer.count(service, self.choice);
                chosen.extend(self.choice.endpoints.iter().map(|&it| usize::from(it)));
                ttl = ttl.min(self.choice.ttl);
            }
        }
        chosen.extend(self.standby(service, &chosen, resolver));
        let mark = self.reply.mark();
        for &endpoint in &chosen {
            self.reply.add(section, owner, RecordType::NS, ttl, &tier.hosts[endpoint])?;
        }
        if section == Section::Answer {
            self.sign(section, owner, mark, Variety::Stock, true)?;
        } else if self.signing().is_some() && !chosen.is_empty() {
            self.vouch_for(owner, self.zone.get(owner))?;
        }
        for &endpoint in &chosen {
            if let Address::Ip(address) = service.config.pool.endpoints[endpoint].address {
                self.reply.add_address(
                    Section::Additional,
                    &tier.hosts[endpoint],
                    Tier::HOST_TTL,
                    address,
                )?;
            }
        }
        Ok(!chosen.is_empty())
    }

    /// A resolver that knows of one site alone fails for as long as that is down and the NS records last. So it
    /// is also told of the next nearest server: by its round trip, or else by distance from the first.
    fn standby(&self, service: &Service, chosen: &[usize], resolver: Client) -> Option<usize> {
        const UNKNOWN_MS: f64 = 1e6;
        let site = |index: usize| service.config.pool.endpoints[index].site.as_deref();
        let home = site(*chosen.first()?);
        let is_at_home =
            |index: usize| home.is_some() && site(index).map(|it| it.id) == home.map(|it| it.id);
        if !chosen[1..].iter().all(|&it| is_at_home(it)) {
            return None;
        }
        let mut inquiry = Inquiry::default();
        inquiry.begin(
            &self.snapshot.world,
            resolver,
            Occasion { now_ms: self.request.now, ..Occasion::default() },
        );
        service.cheapest(service.main_family(), |index| {
            let degrees = || {
                let ([north, east], [latitude, longitude]) =
                    (site(index)?.location?, home?.location?);
                let across = 180.0 - ((east - longitude).abs() - 180.0).abs();
                Some((north - latitude).hypot(across * latitude.to_radians().cos()))
            };
            let measured =
                site(index).and_then(|it| inquiry.latency(it.id)).map(|it| it.milliseconds);
            let cost = if is_at_home(index) {
                3.0 * UNKNOWN_MS
            } else {
                measured.unwrap_or_else(|| UNKNOWN_MS + degrees().unwrap_or(UNKNOWN_MS))
            };
            (!chosen.contains(&index)).then_some(cost)
        })
    }
}
