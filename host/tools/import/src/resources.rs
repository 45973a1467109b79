//! Resolves the resources of gdnsd's plugins to pools of endpoints.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::checks::Check;
use crate::maps::{Map, Maps};
use crate::pool::{Endpoint, Pool};
use crate::syntax::Value;
use crate::{Notes, toml_array};

/// The keys that a resource inherits from its plugin, and an address family from its resource.
const INHERITED_KEYS: &[&str] = &["service_types", "up_thresh", "ignore_health", "multi", "plugin"];
const FAMILY_KEYS: [&str; 2] = ["addrs_v4", "addrs_v6"];
/// The most resources that one record may lead to. Resources can refer to each other in a cycle.
const MAX_RESOURCES: usize = 1000;
const MAX_DEPTH: usize = 16;

/// A pool, or the reason that the record cannot be converted.
type Resolved = Result<Pool, String>;

pub(crate) struct Resolver<'a> {
    plugins: &'a Value,
    maps: &'a Maps,
    pub(crate) checks: &'a BTreeMap<String, Check>,
    pub(crate) notes: &'a mut Notes,
    /// The number of resources visited for the current record.
    visited: usize,
}

impl<'a> Resolver<'a> {
    pub(crate) fn new(
        plugins: &'a Value,
        maps: &'a Maps,
        checks: &'a BTreeMap<String, Check>,
        notes: &'a mut Notes,
    ) -> Self {
        Self { plugins, maps, checks, notes, visited: 0 }
    }

    /// Resolves a record's `plugin!resource`.
    pub(crate) fn resolve(&mut self, reference: &str) -> Resolved {
        self.visited = 0;
        self.resolve_reference(reference, 0)
    }

    /// Resolves `plugin!resource`, or `plugin!resource/datacenter` for a meta-plugin.
    fn resolve_reference(&mut self, reference: &str, depth: usize) -> Resolved {
        let (plugin, name) = reference.split_once('!').unwrap_or((reference, ""));
        let is_meta = matches!(plugin, "metafo" | "geoip");
        let (name, datacenter) = match name.split_once('/') {
            Some((name, datacenter)) if is_meta => (name, Some(datacenter)),
            _ => (name, None),
        };

        let plugin_config = self.plugins.get_or_empty(plugin);
        let resources =
            if is_meta { plugin_config.get_or_empty("resources") } else { plugin_config };
        let resource = resources.get(name);
        let is_supported =
            is_meta || matches!(plugin, "simplefo" | "multifo" | "weighted" | "static");
        if resource.is_none() && is_supported {
            return Err(format!("there is no resource {reference}"));
        }

        let name = format!("{plugin}!{name}");
        self.convert(plugin, resource.unwrap_or(plugin_config), &name, datacenter, depth)
    }

    /// Converts a resource, or just one `datacenter` of it. `name` identifies it in notes.
    fn convert(
        &mut self,
        plugin: &str,
        resource: &Value,
        name: &str,
        datacenter: Option<&str>,
        depth: usize,
    ) -> Resolved {
        self.visited += 1;
        if depth > MAX_DEPTH || self.visited > MAX_RESOURCES {
            return Err("its resources refer to each other too deeply".into());
        }

        let plugin_config = self.plugins.get_or_empty(plugin);
        match plugin {
            "static" => Ok(Pool::single(resource.as_str().unwrap_or_default())),
            "metafo" | "geoip" => {
                let resource = resource.inherit(plugin_config, |key| {
                    !matches!(key, "resources" | "maps" | "undefined_datacenters_ok")
                });
                self.convert_meta(plugin, &resource, name, datacenter, depth)
            }
            "simplefo" | "multifo" | "weighted" => {
                let resource = with_inherited_settings(resource, plugin_config);
                let mut families: Vec<_> = FAMILY_KEYS
                    .iter()
                    .filter_map(|key| Some(with_inherited_settings(resource.get(key)?, &resource)))
                    .collect();
                if families.is_empty() {
                    families.push(resource);
                }

                let mut pool = Pool::default();
                for family in &families {
                    pool.merge(self.convert_addresses(plugin, family, name)?);
                }
                Ok(pool)
            }
            _ => Err(format!("no policy corresponds to the plugin {plugin}")),
        }
    }

    /// Returns the sorted names of the health checks for a set of addresses.
    fn check_names(&mut self, settings: &Value, name: &str) -> Vec<String> {
        let mut checks = settings.get_or_empty("service_types").strings();
        if checks.contains(&"down") {
            self.notes
                .add(name, "the service type `down` is left out; drain the endpoints instead");
        }
        if settings.parse("ignore_health") == Some(true) {
            self.notes
                .add(name, "with ignore_health it is not checked at all, so it never fails over");
            checks.clear();
        }

        checks.retain(|&check| self.checks.contains_key(check));
        checks.sort();
        checks.into_iter().map(String::from).collect()
    }

    /// Converts one address family of a `simplefo`, `multifo` or `weighted` resource.
    fn convert_addresses(&mut self, plugin: &str, settings: &Value, name: &str) -> Resolved {
        let checks = self.check_names(settings, name);
        let endpoint = |value: &Value, tier| -> Result<Endpoint, String> {
            let invalid = || format!("{name} has an entry that is not an address");
            let (address, weight) = match value.strings()[..] {
                [address] => (address, 1),
                [address, weight] => (address, weight.parse().map_err(|_| invalid())?),
                _ => return Err(invalid()),
            };
            Ok(Endpoint {
                address: address.into(),
                weight,
                tier,
                site: None,
                checks: checks.clone(),
            })
        };
        if plugin == "simplefo" {
            let primary = endpoint(settings.get_or_empty("primary"), 0)?;
            let secondary = endpoint(settings.get_or_empty("secondary"), 1)?;
            return Ok(Pool { endpoints: vec![primary, secondary], answers: 1, select: None });
        }

        let mut values: Vec<_> =
            settings.entries_except(INHERITED_KEYS).map(|(_, value)| value).collect();
        let is_grouped = values.iter().any(|value| matches!(value, Value::Hash(_)));
        if is_grouped {
            values = values.into_iter().flat_map(Value::entries).map(|(_, value)| value).collect();
        }
        let endpoints =
            values.into_iter().map(|value| endpoint(value, 0)).collect::<Result<Vec<_>, _>>()?;

        let is_multi = settings.parse("multi") == Some(true)
            && endpoints.iter().all(|endpoint| endpoint.address.parse::<IpAddr>().is_ok());
        let has_equal_weights =
            endpoints.iter().all(|endpoint| endpoint.weight == endpoints[0].weight);
        let answers_with_all =
            plugin == "multifo" || (is_multi && !is_grouped && has_equal_weights);
        if is_grouped || (is_multi && !answers_with_all) {
            self.notes.add(
                name,
                "each reply has one address, by weight, instead of a group or a varying set",
            );
        }

        let weights = || endpoints.iter().map(|endpoint| f64::from(endpoint.weight));
        let up_weight =
            (settings.parse("up_thresh").unwrap_or(0.5) * weights().sum::<f64>()).ceil();
        if !checks.is_empty() && weights().any(|weight| weight < up_weight) {
            self.notes
                .add(name, "up_thresh is left out: it counts as up while any of its addresses is");
        }

        let answers = if answers_with_all { endpoints.len() } else { 1 };
        Ok(Pool { endpoints, answers, select: None })
    }

    /// Converts a `metafo` or `geoip` resource. The datacenters of `metafo` become tiers, and those
    /// of `geoip` become sites.
    fn convert_meta(
        &mut self,
        plugin: &str,
        resource: &Value,
        name: &str,
        datacenter: Option<&str>,
        depth: usize,
    ) -> Resolved {
        let mut map = None;
        if plugin == "geoip" {
            let map_name = resource.get_or_empty("map").as_str();
            let named = map_name.and_then(|map_name| self.maps.by_name.get(map_name));
            map = Some(named.ok_or_else(|| format!("{name} has no map"))?);
        }

        let sites = match (datacenter, map) {
            (Some(datacenter), _) => vec![datacenter],
            (None, Some(map)) => map.datacenters.iter().map(String::as_str).collect(),
            (None, None) => usable_sites(resource, resource.get_or_empty("datacenters").strings()),
        };
        // A single datacenter needs no map.
        let map = map.filter(|_| datacenter.is_none());

        let mut site_pools = Vec::new();
        for (site, value) in sites.into_iter().filter_map(|site| find_datacenter(resource, site)) {
            let site_pool =
                self.convert_datacenter(value, resource, &format!("{name}/{site}"), depth + 1)?;
            site_pools.push((site.to_lowercase(), site_pool));
        }

        let answers = site_pools.iter().map(|(_, pool)| pool.answers).max().unwrap_or(1);
        let mut pool = Pool::default();
        for (site, mut site_pool) in site_pools {
            if site_pool.replies_would_grow(answers) {
                self.notes.add(
                    name,
                    format!(
                        "a reply from {site} has up to {answers} addresses, as from the others"
                    ),
                );
            }
            if site_pool.select.is_some() && (map.is_some() || pool.select.is_some()) {
                return Err(format!("{name} contains more than one map"));
            }
            if map.is_none() {
                pool.add_backup(site_pool);
                continue;
            }

            if site_pool.endpoints.iter().any(|endpoint| endpoint.tier > 0) {
                self.notes.add(
                    name,
                    format!("the standby of {site} is used only when all sites are down"),
                );
            }
            for endpoint in &mut site_pool.endpoints {
                endpoint.site = Some(site.clone());
            }
            pool.merge(site_pool);
        }

        if let Some(map) = map {
            pool.select = Some(self.selection_policy(map, resource, name));
        }
        Ok(pool)
    }

    /// Returns the TOML lines for the policy that corresponds to a geoip map.
    fn selection_policy(&mut self, map: &Map, resource: &Value, name: &str) -> String {
        if map.preferences.is_empty() {
            if skips_first(resource) {
                self.notes.add(name, "skip_first is left out");
            }
            return "select = \"nearest\"\n".into();
        }

        let mut text = String::from("select.policy = \"geo-map\"\n");
        for (key, sites) in &map.preferences {
            let sites = usable_sites(resource, sites.iter().map(String::as_str).collect());
            text += &format!("select.{key} = {}\n", toml_array(sites));
        }
        text
    }

    /// Converts one value of a resource's `dcmap`.
    fn convert_datacenter(
        &mut self,
        value: &Value,
        resource: &Value,
        name: &str,
        depth: usize,
    ) -> Resolved {
        let default_plugin = resource.get_or_empty("plugin").as_str().unwrap_or("multifo");
        let inherit = |value: &Value| {
            value.inherit(resource, |key| {
                !matches!(key, "datacenters" | "dcmap" | "map" | "skip_first")
            })
        };

        match value {
            Value::String(text) if let Some(reference) = text.strip_prefix('%') => {
                self.resolve_reference(reference, depth)
            }
            Value::String(text) if text.starts_with('!') => {
                self.resolve_reference(&format!("{default_plugin}{text}"), depth)
            }
            Value::String(host) if host.parse::<IpAddr>().is_err() => Ok(Pool::single(host)),
            Value::Hash(_) => {
                let plugin = value.get_or_empty("plugin").as_str().unwrap_or(default_plugin);
                self.convert(plugin, &inherit(value), name, None, depth)
            }
            addresses => self.convert("multifo", &inherit(&to_hash(addresses)), name, None, depth),
        }
    }
}

/// Finds a site's entry in a resource's `dcmap`, ignoring case.
fn find_datacenter<'a>(resource: &'a Value, site: &str) -> Option<(&'a str, &'a Value)> {
    resource.get_or_empty("dcmap").entries().find(|(name, _)| name.eq_ignore_ascii_case(site))
}

fn skips_first(resource: &Value) -> bool {
    resource.parse("skip_first") == Some(true)
}

/// Removes the sites that the resource does not define, and applies `skip_first`.
fn usable_sites<'a>(resource: &Value, mut sites: Vec<&'a str>) -> Vec<&'a str> {
    sites.retain(|site| find_datacenter(resource, site).is_some());
    if skips_first(resource) && sites.len() > 1 {
        sites.remove(0);
    }
    sites
}

/// Returns `value` as a hash, with the settings that it inherits from `parent`.
fn with_inherited_settings(value: &Value, parent: &Value) -> Value {
    to_hash(value).inherit(parent, |key| INHERITED_KEYS.contains(&key))
}

/// Expands an array of addresses, which is shorthand for a hash of them.
fn to_hash(value: &Value) -> Value {
    if let Value::Hash(_) = value {
        return value.clone();
    }

    let entry = |address: &str| (address.into(), Value::String(address.into()));
    Value::Hash(value.strings().into_iter().map(entry).collect())
}
