//! The name servers of a subzone, as chosen for one resolver.

use arrayvec::ArrayVec;
use windrose_clients::Client;
use windrose_config::Address;
use windrose_dns::{Full, Name, RecordType, Section};
use windrose_policy::Family;
use windrose_steer::Verdict;

use crate::Transport;
use crate::lookup::Lookup;

/// Of each family. With their glue they fit any reply with EDNS.
const MOST_SERVERS: usize = 6;

pub struct Tier {
    pub name: Name,
    /// The index of the service whose endpoints are its name servers.
    pub servers: usize,
    /// Their host names, by endpoint.
    pub hosts: Vec<Name>,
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
        let (mut chosen, mut ttl) = (ArrayVec::<_, { 2 * MOST_SERVERS }>::new(), u32::MAX);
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
        for &endpoint in &chosen {
            self.reply.add(section, owner, RecordType::NS, ttl, &tier.hosts[endpoint])?;
        }
        for &endpoint in &chosen {
            if let Address::Ip(address) = service.config.endpoints[endpoint].address {
                self.reply.add_address(Section::Additional, &tier.hosts[endpoint], ttl, address)?;
            }
        }
        Ok(!chosen.is_empty())
    }
}
