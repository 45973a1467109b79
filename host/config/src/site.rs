//! `[site.NAME]`

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::table::Table;
use crate::value::Value;

#[derive(Debug, PartialEq)]
pub struct Site {
    pub id: u32,
    /// In lower case.
    pub name: String,
    /// Latitude and longitude in degrees.
    pub location: Option<[f64; 2]>,
}

#[derive(Default)]
pub(crate) struct Sites {
    by_name: BTreeMap<String, Arc<Site>>,
    /// A file with no `[site.*]` section may use sites as bare labels.
    declared: bool,
}

impl Sites {
    pub(crate) fn find(&mut self, value: Value) -> Option<Arc<Site>> {
        let name = value.text()?.to_lowercase();
        if !self.declared && !self.by_name.contains_key(&name) {
            self.add(name.clone(), None);
        }
        let site = self.by_name.get(&name).cloned();
        if site.is_none() {
            value.undefined("site", &name, self.by_name.keys().map(String::as_str));
        }
        site
    }

    pub(crate) fn into_list(self) -> Vec<Arc<Site>> {
        self.by_name.into_values().collect()
    }

    /// Returns whether the name is new.
    fn add(&mut self, name: String, location: Option<[f64; 2]>) -> bool {
        let site = Site { id: self.by_name.len() as u32, name: name.clone(), location };
        self.by_name.insert(name, Arc::new(site)).is_none()
    }
}

pub(crate) fn read_all(root: &mut Table) -> Sites {
    let mut sites = Sites::default();
    let sections = root.get("site").and_then(|it| it.table("each site as a [site.NAME] section"));
    for section in sections.into_iter().flat_map(Table::rest) {
        let Some(mut table) = section.table("each site as a [site.NAME] section") else { continue };
        let location = table.get("location").and_then(read_location);
        if let Some(reflector) = table.get("reflector") {
            reflector
                .warn("`reflector` has no effect, as this release does not reflect", "remove it");
        }
        sites.declared = true;
        if !sites.add(section.key.to_lowercase(), location) {
            table.error(format!("site \"{}\" is given twice", section.key), "remove one of them");
        }
    }
    sites
}

fn read_location(value: Value) -> Option<[f64; 2]> {
    let [latitude, longitude] = value.items().collect::<Vec<_>>()[..] else {
        return value.expected("[latitude, longitude], such as [50.11, 8.68]");
    };
    Some([
        latitude.number(-90.0..=90.0, "a latitude from -90 to 90")?,
        longitude.number(-180.0..=180.0, "a longitude from -180 to 180")?,
    ])
}
