//! Works out what the resources of gdnsd's plugins answer with.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::checks::Check;
use crate::maps::Maps;
use crate::pool::{Member, Pool};
use crate::syntax::Value;
use crate::{Notes, list};

/// The keys that pass from a plugin to its resources, and from those to their families.
const SETTINGS: &[&str] = &["service_types", "up_thresh", "ignore_health", "multi", "plugin"];
const FAMILIES: [&str; 2] = ["addrs_v4", "addrs_v6"];
/// Resources that one record may lead to. They may refer to each other in a circle.
const STEPS: usize = 1000;
const DEPTH: usize = 16;

type Outcome = Result<Pool, String>;

pub(crate) struct Resources<'a> {
    plugins: &'a Value,
    maps: &'a Maps,
    pub(crate) checks: &'a BTreeMap<String, Check>,
    pub(crate) notes: &'a mut Notes,
    steps: usize,
}

impl<'a> Resources<'a> {
    pub(crate) fn new(
        plugins: &'a Value,
        maps: &'a Maps,
        checks: &'a BTreeMap<String, Check>,
        notes: &'a mut Notes,
    ) -> Self {
        Self { plugins, maps, checks, notes, steps: 0 }
    }

    /// `reference` is `plugin!resource`.
    pub(crate) fn find(&mut self, reference: &str) -> Outcome {
        self.steps = 0;
        self.follow(reference, 0)
    }

    fn follow(&mut self, reference: &str, depth: usize) -> Outcome {
        let (plugin, name) = reference.split_once('!').unwrap_or((reference, ""));
        let (top, is_meta) = (self.plugins.part(plugin), matches!(plugin, "metafo" | "geoip"));
        let (name, only) = name
            .split_once('/')
            .filter(|_| is_meta)
            .map_or((name, None), |(name, it)| (name, Some(it)));
        let resource = if is_meta { top.part("resources") } else { top }.get(name);
        if resource.is_none()
            && (is_meta || matches!(plugin, "simplefo" | "multifo" | "weighted" | "static"))
        {
            return Err(format!("there is no resource {reference}"));
        }
        self.convert(plugin, resource.unwrap_or(top), (&format!("{plugin}!{name}"), only), depth)
    }

    /// `name` is what notes call it, and `only` one of its datacenters.
    fn convert(
        &mut self,
        plugin: &str,
        resource: &Value,
        (name, only): (&str, Option<&str>),
        depth: usize,
    ) -> Outcome {
        self.steps += 1;
        if depth > DEPTH || self.steps > STEPS {
            return Err("its resources refer to each other too deeply".into());
        }
        let top = self.plugins.part(plugin);
        match plugin {
            "static" => Ok(single(resource.text().unwrap_or_default())),
            "metafo" | "geoip" => {
                let own =
                    |key: &str| matches!(key, "resources" | "maps" | "undefined_datacenters_ok");
                self.datacenters(plugin, &resource.inheriting(top, own), (name, only), depth)
            }
            "simplefo" | "multifo" | "weighted" => {
                let (resource, mut pool) = (settle(resource, top), Pool::default());
                let families = Vec::from_iter(
                    FAMILIES.iter().filter_map(|it| Some(settle(resource.get(it)?, &resource))),
                );
                for family in
                    if families.is_empty() { std::slice::from_ref(&resource) } else { &families }
                {
                    pool.join(self.family(plugin, family, name)?);
                }
                Ok(pool)
            }
            _ => Err(format!("no policy is like the plugin {plugin}")),
        }
    }

    fn family(&mut self, plugin: &str, settings: &Value, name: &str) -> Outcome {
        let mut checks =
            Vec::from_iter(settings.part("service_types").texts().into_iter().map(String::from));
        if checks.iter().any(|it| it == "down") {
            self.notes
                .add(name, "the service type `down` is left out; drain the endpoints instead");
        }
        if settings.parsed("ignore_health") == Some(true) {
            self.notes
                .add(name, "with ignore_health it is not checked at all, so it never fails over");
            checks.clear();
        }
        checks.retain(|it| self.checks.contains_key(it));
        checks.sort();
        let member = |value: &Value, tier| {
            let (address, weight) = match value.texts()[..] {
                [address] => (address, Some(1)),
                [address, weight] => (address, weight.parse().ok()),
                _ => ("", None),
            };
            let weight = weight.ok_or_else(|| format!("{name} has an entry that is no address"))?;
            Ok::<_, String>(Member {
                address: address.into(),
                weight,
                tier,
                site: None,
                checks: checks.clone(),
            })
        };
        if plugin == "simplefo" {
            let members =
                vec![member(settings.part("primary"), 0)?, member(settings.part("secondary"), 1)?];
            return Ok(Pool { members, answers: 1, select: None });
        }

        let entries = Vec::from_iter(settings.entries_besides(SETTINGS).map(|it| it.1));
        let is_grouped = entries.iter().any(|it| matches!(it, Value::Hash(_)));
        let grouped = entries.iter().flat_map(|it| it.entries_besides(&[])).map(|it| it.1);
        let leaves = if is_grouped { grouped.collect() } else { entries };
        let members: Vec<_> =
            leaves.into_iter().map(|it| member(it, 0)).collect::<Result<_, _>>()?;
        let weights = || members.iter().map(|it| f64::from(it.weight));
        let is_multi = settings.parsed("multi") == Some(true)
            && members.iter().all(|it| it.address.parse::<IpAddr>().is_ok());
        let gives_all = plugin == "multifo"
            || is_multi && !is_grouped && members.iter().all(|it| it.weight == members[0].weight);
        if is_grouped || is_multi && !gives_all {
            self.notes.add(
                name,
                "each reply has one address, by weight, in place of a group or a varying set",
            );
        }
        let needed = (settings.parsed("up_thresh").unwrap_or(0.5) * weights().sum::<f64>()).ceil();
        if !checks.is_empty() && weights().any(|it| it < needed) {
            self.notes
                .add(name, "up_thresh is left out: it counts as up while any of its addresses is");
        }
        Ok(Pool { answers: if gives_all { members.len() } else { 1 }, members, select: None })
    }

    fn datacenters(
        &mut self,
        plugin: &str,
        resource: &Value,
        (name, only): (&str, Option<&str>),
        depth: usize,
    ) -> Outcome {
        let map = resource.part("map").text().and_then(|it| self.maps.by_name.get(it));
        let map =
            (plugin == "geoip").then(|| map.ok_or(format!("{name} has no map"))).transpose()?;
        let listed =
            Vec::from_iter(resource.part("datacenters").texts().into_iter().map(String::from));
        let defined = |site: &String| {
            resource.part("dcmap").entries_besides(&[]).find(|it| it.0.eq_ignore_ascii_case(site))
        };
        let skips_first = resource.parsed("skip_first") == Some(true);
        let usable = |order: &[String]| {
            let order = Vec::from_iter(order.iter().filter(|it| defined(it).is_some()).cloned());
            order[usize::from(skips_first && order.len() > 1)..].to_vec()
        };
        let sites = match (only, map) {
            (Some(only), _) => vec![only.into()],
            (None, Some(map)) => map.datacenters.clone(),
            (None, None) => usable(&listed),
        };
        let (map, mut parts) = (map.filter(|_| only.is_none()), Vec::new());
        for (site, value) in sites.iter().filter_map(defined) {
            parts.push((
                site.to_lowercase(),
                self.datacenter(value, resource, &format!("{name}/{site}"), depth + 1)?,
            ));
        }
        let (answers, mut pool) =
            (parts.iter().map(|it| it.1.answers).max().unwrap_or(1), Pool::default());
        for (site, mut part) in parts {
            if part.would_widen(answers) {
                self.notes.add(
                    name,
                    format!(
                        "a reply from {site} has up to {answers} addresses, as from the others"
                    ),
                );
            }
            if part.select.is_some() && (map.is_some() || pool.select.is_some()) {
                return Err(format!("{name} has more than one map in it"));
            }
            if map.is_none() {
                pool.back_with(part);
                continue;
            }
            if part.members.iter().any(|it| it.tier > 0) {
                self.notes.add(
                    name,
                    format!("the standby of {site} is used only when all sites are down"),
                );
            }
            part.members.iter_mut().for_each(|it| it.site = Some(site.clone()));
            pool.join(part);
        }
        match map.map(|it| &it.lists) {
            Some(lists) if lists.is_empty() => {
                if skips_first {
                    self.notes.add(name, "skip_first is left out");
                }
                pool.select = Some("select = \"nearest\"\n".into());
            }
            Some(lists) => {
                let lines = lists
                    .iter()
                    .map(|(key, order)| format!("select.{key} = {}\n", list(usable(order))));
                pool.select =
                    Some(format!("select.policy = \"geo-map\"\n{}", String::from_iter(lines)));
            }
            None => {}
        }
        Ok(pool)
    }

    fn datacenter(&mut self, value: &Value, resource: &Value, name: &str, depth: usize) -> Outcome {
        let usual = resource.part("plugin").text().unwrap_or("multifo");
        let settings = |value: &Value| {
            value.inheriting(resource, |key| {
                matches!(key, "datacenters" | "dcmap" | "map" | "skip_first")
            })
        };
        match value {
            Value::Text(text) if let Some(reference) = text.strip_prefix('%') => {
                self.follow(reference, depth)
            }
            Value::Text(text) if text.starts_with('!') => {
                self.follow(&format!("{usual}{text}"), depth)
            }
            Value::Text(host) if host.parse::<IpAddr>().is_err() => Ok(single(host)),
            Value::Hash(_) => self.convert(
                value.part("plugin").text().unwrap_or(usual),
                &settings(value),
                (name, None),
                depth,
            ),
            addresses => {
                self.convert("multifo", &settings(&labelled(addresses)), (name, None), depth)
            }
        }
    }
}

/// As a hash, with the settings that it inherits.
fn settle(value: &Value, outer: &Value) -> Value {
    labelled(value).inheriting(outer, |key| !SETTINGS.contains(&key))
}

/// A list of addresses stands for a hash of them.
fn labelled(value: &Value) -> Value {
    let entries = value.texts().into_iter().map(|it| (it.into(), Value::Text(it.into())));
    if let Value::Hash(_) = value { value.clone() } else { Value::Hash(entries.collect()) }
}

fn single(address: &str) -> Pool {
    let member =
        Member { address: address.into(), weight: 1, tier: 0, site: None, checks: Vec::new() };
    Pool { members: vec![member], answers: 1, select: None }
}
