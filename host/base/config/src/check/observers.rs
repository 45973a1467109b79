//! Reads a check's `from`.

use windrose_model::{ObserverSpec, Observers};

use crate::site::Sites;
use crate::table::Table;

/// Reads `from`, whose default is each endpoint's own site. `home` is the name server's own site.
pub(super) fn read(table: &mut Table, sites: &mut Sites, home: Option<&str>) -> ObserverSpec {
    let Some(list) = table.get("from") else {
        return ObserverSpec { own_site: true, ..ObserverSpec::default() };
    };

    let mut from = ObserverSpec::default();
    list.read_items(|item| {
        match item.text()?.to_lowercase().as_str() {
            "site" => from.own_site = true,
            "server" => from.others.server = true,
            "all" => {
                from.others.server = true;
                for site in sites.iter() {
                    from.others.merge(Observers::of_site(site, None));
                }
            }
            _ => from.others.merge(sites.find_observer(item, home)?.1),
        }
        Some(())
    });
    from
}
