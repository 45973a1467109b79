//! The `[[client]]` rules, indexed for the query path.

use std::collections::BTreeMap;

use windrose_model::{ClientRule, ProbeMode};

use crate::GeoDb;
use crate::range_map::IpRangeMap;

/// A map for each key of the rules. For each key, the longest prefix that sets it wins.
#[derive(Default)]
pub(crate) struct Rules {
    pub(crate) geo: GeoDb,
    /// The configured RTTs in milliseconds, by site id.
    pub(crate) latency: BTreeMap<u32, IpRangeMap<f64>>,
    /// The id of the site that a client is pinned to.
    pub(crate) site: IpRangeMap<u32>,
    pub(crate) probe: IpRangeMap<ProbeMode>,
    /// The networks of all the rules.
    pub(crate) networks: IpRangeMap<()>,
}

impl Rules {
    pub(crate) fn new(rules: &[ClientRule]) -> Self {
        let mut rtts_by_site = BTreeMap::<_, Vec<_>>::new();
        for rule in rules {
            for &(site, rtt) in &rule.latency {
                let milliseconds = rtt.as_secs_f64() * 1000.0;
                let rtts = rule.networks.iter().map(|&network| (network, milliseconds));
                rtts_by_site.entry(site).or_default().extend(rtts);
            }
        }
        let latency = rtts_by_site
            .into_iter()
            .map(|(site, rtts)| (site, IpRangeMap::from_iter(rtts)))
            .collect();

        let geo = GeoDb {
            location: index_key(rules, |rule| Some(rule.location?.map(|degrees| degrees as f32))),
            country: index_key(rules, |rule| rule.country),
            continent: index_key(rules, |rule| rule.continent),
            asn: index_key(rules, |rule| rule.asn),
            fingerprint: 0,
        };

        Self {
            geo,
            latency,
            site: index_key(rules, |rule| rule.site),
            probe: index_key(rules, |rule| rule.probe),
            networks: index_key(rules, |_| Some(())),
        }
    }
}

/// Builds the map of one key from the rules that set it.
fn index_key<V: Copy + PartialEq>(
    rules: &[ClientRule],
    key: fn(&ClientRule) -> Option<V>,
) -> IpRangeMap<V> {
    rules
        .iter()
        .filter_map(|rule| Some((rule, key(rule)?)))
        .flat_map(|(rule, value)| rule.networks.iter().map(move |&network| (network, value)))
        .collect()
}
