//! Reads other TOML files in the configuration's syntax, with the same rules and error reporting.

use std::path::Path;

use windrose_dns::Name;
use windrose_model::{ClientRule, Findings, Service, SteeringRule};
use windrose_source::Problems;

pub use crate::demand::read as read_demand;
use crate::document::Document;
use crate::locator::Locator;
pub use crate::policy::{read_select, read_ttl};
pub use crate::site::Sites;
pub use crate::table::Table;
pub use crate::value::Value;
use crate::{client, service, site};

/// Parses the file and passes its root table to `read`. Returns none if the file has any error.
///
/// `description` names the file in an error, and `if_missing` is the fix for a missing file.
pub fn read_file<T>(
    path: &Path,
    description: &str,
    if_missing: &str,
    problems: &mut Problems,
    read: impl FnOnce(Table) -> Option<T>,
) -> Option<T> {
    let document = Document::read(path, description, if_missing, problems)?;
    let entries = document.parse(problems)?;
    let result = read(Table::root(&document, &entries)).filter(|_| document.error_count() == 0);
    document.report(problems);
    result
}

/// Reads and validates the `[site.NAME]` sections.
pub fn read_sites(root: &mut Table, is_in_fleet: bool) -> Sites {
    let sites = site::read_all(root, is_in_fleet);
    let list: Vec<_> = sites.iter().cloned().collect();
    Locator::new(root).report(&Findings::of_sites(&list));
    sites
}

/// Reads and validates the `[[client]]` sections. `is_probing` is whether resolvers are probed.
pub fn read_clients(root: &mut Table, sites: &mut Sites, is_probing: bool) -> Vec<ClientRule> {
    let rules = client::read_all(root, sites);
    Locator::new(root).report(&Findings::of_clients(&rules, sites.iter().count(), is_probing));
    rules
}

/// Reads and validates the keys of a service that refer to no check, zone or subzone. Returns the
/// service with the lines of its rules.
///
/// A rule that is left out is taken from `default_rules`. `implied_policy` is the policy of a rule
/// that gives only parameters, where that is allowed.
pub fn read_service_keys(
    table: &mut Table,
    name: Option<Name>,
    default_rules: [SteeringRule; 2],
    implied_policy: Option<&str>,
    sites: &mut Sites,
) -> Option<(Service, [u32; 2])> {
    let (service, rule_lines) =
        service::read_keys(table, name, default_rules, implied_policy, sites)?;
    Locator::for_service(table).report(&Findings::of_service(&service));
    Some((service, rule_lines))
}
