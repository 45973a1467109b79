//! Who runs a check.

use windrose_model::{ObserverSpec, Observers};

use crate::site::Sites;
use crate::table::Table;
use crate::value::Value;

pub(super) fn read(table: &mut Table, sites: &mut Sites, home: Option<&str>) -> ObserverSpec {
    let list = table.get("from");
    let mut from = ObserverSpec { own_site: list.is_none(), ..ObserverSpec::default() };
    for item in list.into_iter().flat_map(Value::non_empty_items) {
        match item.text().map(str::to_lowercase).as_deref() {
            None => {}
            Some("site") => from.own_site = true,
            Some("server") => from.others.server = true,
            Some("all") => {
                from.others.server = true;
                sites.iter().for_each(|site| from.others.merge(Observers::of_site(site, None)));
            }
            Some(_) => from
                .others
                .merge(sites.find_observer(item, home).map(|it| it.1).unwrap_or_default()),
        }
    }
    from
}
