//! `[[client]]` rules, rearranged for the query path. Each key goes by the longest prefix that
//! gives it.

use std::collections::BTreeMap;

use windrose_model::{ClientRule, ProbeMode};

use crate::Geo;
use crate::spans::Spans;

#[derive(Default)]
pub(crate) struct Rules {
    pub(crate) geo: Geo,
    /// Milliseconds, by the site's id.
    pub(crate) latency: BTreeMap<u32, Spans<f64>>,
    pub(crate) site: Spans<u32>,
    pub(crate) probe: Spans<ProbeMode>,
}

impl Rules {
    pub(crate) fn new(rules: &[ClientRule]) -> Self {
        let mut latency = BTreeMap::<_, Vec<_>>::new();
        for rule in rules {
            for &(site, time) in &rule.latency {
                let figures = rule.networks.iter().map(|&it| (it, time.as_secs_f64() * 1000.0));
                latency.entry(site).or_default().extend(figures);
            }
        }
        let geo = Geo {
            location: spans(rules, |it| Some(it.location?.map(|degrees| degrees as f32))),
            country: spans(rules, |it| it.country),
            continent: spans(rules, |it| it.continent),
            asn: spans(rules, |it| it.asn),
            stamp: 0,
        };
        let latency = latency.into_iter().map(|(site, it)| (site, Spans::from_iter(it))).collect();
        Self { geo, latency, site: spans(rules, |it| it.site), probe: spans(rules, |it| it.probe) }
    }
}

fn spans<V: Copy + PartialEq>(rules: &[ClientRule], key: fn(&ClientRule) -> Option<V>) -> Spans<V> {
    let given = rules.iter().filter_map(|rule| Some((rule, key(rule)?)));
    given.flat_map(|(rule, value)| rule.networks.iter().map(move |&it| (it, value))).collect()
}
