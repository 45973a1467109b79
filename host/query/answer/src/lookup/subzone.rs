//! Chooses a subzone's name servers for one resolver.

use arrayvec::ArrayVec;
use windrose_clients::{Client, ClientLookup, LookupContext};
use windrose_dns::{BufferFull, RecordType, Section};
use windrose_model::Address;
use windrose_policy::Family;
use windrose_sign::RRsetClass;
use windrose_steer::{Service, Verdict};

use super::Lookup;
use crate::{SteeredSubzone, Transport};

/// The most name servers of each address family. With their glue, they fit in any EDNS reply.
const MAX_SERVERS_PER_FAMILY: usize = 6;
/// A cost above any measured RTT in milliseconds, and above any distance in degrees.
const UNKNOWN_COST: f64 = 1e6;

impl Lookup<'_, '_> {
    /// Adds the steered NS RRset at `owner`, with its glue.
    ///
    /// Returns `false` if the RRset is not steered or no server is eligible. The caller then lists
    /// all the servers in the zone, because any server is better than none.
    #[inline(never)]
    pub(super) fn add_steered_ns(
        &mut self,
        section: Section,
        owner: &[u8],
    ) -> Result<bool, BufferFull> {
        let Some(subzone) = self.snapshot.subzones.iter().find(|subzone| *subzone.name == *owner)
        else {
            return Ok(false);
        };
        let Some(service) = self.snapshot.services.get(subzone.service_index) else {
            return Ok(false);
        };

        // ECS is ignored, because the resolver contacts these servers, not its client.
        let is_tcp = self.request.transport == Transport::Tcp;
        let resolver = Client::new(self.request.source, is_tcp, None);

        let mut servers = ArrayVec::<_, { 2 * MAX_SERVERS_PER_FAMILY + 1 }>::new();
        let mut ttl = u32::MAX;
        for family in
            [Family::Ipv4, Family::Ipv6].into_iter().filter(|&family| service.has_family(family))
        {
            let verdict =
                self.steerer.decide(service, family, resolver, self.request.now_ms, self.choice);
            if verdict == Verdict::Answer {
                self.choice.endpoints.truncate(MAX_SERVERS_PER_FAMILY);
                self.steerer.count_reply(service, self.choice);
                servers.extend(self.choice.endpoints.iter().map(|&index| usize::from(index)));
                ttl = ttl.min(self.choice.ttl);
            }
        }
        servers.extend(self.backup_server(service, &servers, resolver));

        let checkpoint = self.reply.checkpoint();
        for &index in &servers {
            self.reply.add(section, owner, RecordType::NS, ttl, &subzone.hosts[index])?;
        }
        if section == Section::Answer {
            self.sign(section, owner, checkpoint, RRsetClass::Bounded, true)?;
        } else if self.signing_keyring().is_some() && !servers.is_empty() {
            self.add_ds_or_denial(owner, self.zone.get(owner))?;
        }

        for &index in &servers {
            if let Address::Ip(address) = service.config.pool.endpoints[index].address {
                let host = &subzone.hosts[index];
                self.reply.add_address(
                    Section::Additional,
                    host,
                    SteeredSubzone::GLUE_TTL,
                    address,
                )?;
            }
        }
        Ok(!servers.is_empty())
    }

    /// Picks one more server if all the chosen ones are at the same site. Otherwise an outage of
    /// that site would fail the resolver until the NS RRset expired.
    ///
    /// It prefers the lowest measured RTT, then the shortest distance from that site, and last a
    /// server at the same site.
    fn backup_server(
        &self,
        service: &Service,
        chosen: &[usize],
        resolver: Client,
    ) -> Option<usize> {
        let site_of = |index: usize| service.config.pool.endpoints[index].site.as_deref();
        let (&first, others) = chosen.split_first()?;
        let first_site = site_of(first);
        let is_at_first_site = |index: usize| {
            site_of(index)
                .zip(first_site)
                .is_some_and(|(site, first_site)| site.id == first_site.id)
        };
        if !others.iter().all(|&index| is_at_first_site(index)) {
            return None;
        }

        let mut client_lookup = ClientLookup::default();
        let context = LookupContext { now_ms: self.request.now_ms, ..LookupContext::default() };
        client_lookup.begin(&self.snapshot.client_db, resolver, context);

        service.cheapest_endpoint(service.default_family(), |index| {
            let latency = site_of(index).and_then(|site| client_lookup.latency(site.id));
            let distance =
                || Some(distance_degrees(site_of(index)?.location?, first_site?.location?));

            let cost = if is_at_first_site(index) {
                3.0 * UNKNOWN_COST
            } else if let Some(latency) = latency {
                latency.milliseconds
            } else {
                UNKNOWN_COST + distance().unwrap_or(UNKNOWN_COST)
            };
            (!chosen.contains(&index)).then_some(cost)
        })
    }
}

/// Approximates the distance between two `[latitude, longitude]` points, in degrees of arc.
fn distance_degrees(point: [f64; 2], origin: [f64; 2]) -> f64 {
    let [latitude, longitude] = point;
    let [origin_latitude, origin_longitude] = origin;

    let longitude_difference = 180.0 - ((longitude - origin_longitude).abs() - 180.0).abs();
    (latitude - origin_latitude).hypot(longitude_difference * origin_latitude.to_radians().cos())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distance_takes_the_short_way_across_the_antimeridian() {
        assert!((distance_degrees([0.0, 179.0], [0.0, -179.0]) - 2.0).abs() < 1e-9);
    }
}
