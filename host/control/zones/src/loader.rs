//! Builds the zones of a model, and reuses each one whose file and plan have not changed.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use windrose_answer::SteeredSubzone;
use windrose_config::Config;
use windrose_dns::{Name, name};
use windrose_model::{self as model, FieldPath, Model};
use windrose_source::{Problem, Problems, Severity};
use windrose_state::ZONES_DIR;
use windrose_zone::{Catalog, Draft, LookupResult, Zone};

use crate::plan::{Plans, ZonePlan};
use crate::zone_file::{ZoneFile, ZoneSource};

/// A zone with services keeps the records of its file up to this many, so that adding a service
/// need not read the file. That about doubles the zone's memory.
const MAX_KEPT_RECORDS: usize = 100_000;
/// How many of a transferred zone's warnings are logged.
const LOGGED_WARNINGS: usize = 5;

/// Which files a change looks at again.
#[derive(Clone, Copy)]
pub enum Reread<'a> {
    /// Those that have changed.
    Changed,
    /// None, because any may be half edited.
    Nothing,
    /// Only the copy of this secondary zone, or the new copy that is to replace it.
    Copy { zone: &'a Name, new_copy: Option<&'a Path> },
}

/// The zones of one model, with what they were built from.
#[derive(Clone)]
pub struct ZoneSet {
    pub catalog: Catalog,
    pub tiers: Vec<SteeredSubzone>,
    built: HashMap<Name, Arc<BuiltZone>>,
}

struct BuiltZone {
    zone: Arc<Zone>,
    file: ZoneFile,
    /// The records of the file alone, if they are kept.
    records: Option<Arc<Draft>>,
    content_hash: u64,
    location_hash: u64,
    /// What was found in reading and building it.
    problems: Problems,
}

/// Builds the zones of one change.
pub struct ZoneLoader<'a> {
    pub model: &'a Model,
    /// The files that the model came from.
    pub source: &'a Config,
    /// Without it, no copy of a secondary zone is read.
    pub state_dir: Option<&'a Path>,
    pub previous: Option<&'a ZoneSet>,
    pub reread: Reread<'a>,
}

impl<'a> ZoneLoader<'a> {
    /// Reads every zone file of a configuration, and reports the problems in them.
    pub fn check(source: &Config, state_dir: Option<&Path>, problems: &mut Problems) -> ZoneSet {
        let model = &source.model;
        ZoneLoader { model, source, state_dir, previous: None, reread: Reread::Changed }
            .load(problems)
    }

    /// Returns the zones. They are fit to serve only if no error was added to `problems`.
    pub fn load(&self, problems: &mut Problems) -> ZoneSet {
        let Plans { zones: plans, tiers, .. } = Plans::new(self.model, self.source);
        let mut catalog = Catalog::new([]);
        let mut built = HashMap::with_capacity(self.model.zones.len());

        for zone in self.model.zones.iter() {
            let Some(plan) = plans.get(&*zone.name) else { continue };
            match self.load_zone(zone, plan) {
                Ok(loaded) => {
                    problems.extend(&loaded.problems);
                    catalog.insert(Arc::clone(&loaded.zone));
                    built.insert(zone.name.clone(), loaded);
                }
                Err(found) => problems.extend(&found),
            }
        }

        // A subzone is served only by the servers that its parent refers to.
        for tier in &tiers {
            let is_served =
                self.model.settings.server.is_endpoint_of(&self.model.services[tier.service_index]);
            if let Some(plan) = plans.get(&*tier.name).filter(|_| is_served) {
                catalog.insert(plan.build(Draft::new(&tier.name), problems));
            }
        }

        self.warn_of_missing_delegations(&catalog, problems);
        ZoneSet { catalog, tiers, built }
    }

    fn load_zone(&self, zone: &model::Zone, plan: &ZonePlan) -> Result<Arc<BuiltZone>, Problems> {
        let location = self.source.locate(&FieldPath::zone(&zone.name));
        let content_hash = plan.content_hash();
        let location_hash = plan.location_hash(location);
        let previous = self.previous.and_then(|zones| zones.built.get(&zone.name));
        let previous = previous.filter(|previous| !self.must_read(zone, &previous.file));

        if let Some(previous) = previous {
            let reports_lines =
                previous.problems.warnings > 0 && matches!(self.reread, Reread::Changed);
            let has_moved = reports_lines && previous.location_hash != location_hash;
            if previous.content_hash == content_hash && !has_moved {
                return Ok(Arc::clone(previous));
            }
        }

        let new_copy = match self.reread {
            Reread::Copy { zone: name, new_copy } if *name == zone.name => new_copy,
            _ => None,
        };
        let kept = previous.and_then(|previous| Some((&previous.file, previous.records.as_ref()?)));
        let (file, records) = if let Some((file, records)) = kept {
            (file.clone(), Arc::clone(records))
        } else {
            let edited = previous.and_then(|previous| previous.file.stamps.first_changed());
            if let Some(path) = edited.filter(|_| zone.secondary.is_none()) {
                let mut problems = Problems::default();
                let message = format!("{} has changed since it was read", path.display());
                problems.error(location, message, "reload first");
                return Err(problems);
            }

            let files = &self.source.files;
            let source = ZoneSource { zone, files, state_dir: self.state_dir, new_copy, location };
            match ZoneFile::read(&source) {
                (file, Some(records)) => (file, Arc::new(records)),
                (file, None) => return Err(file.problems),
            }
        };

        let is_kept = !plan.is_empty() && records.record_count() <= MAX_KEPT_RECORDS;
        let kept_records = is_kept.then(|| Arc::clone(&records));
        let mut problems = file.problems.clone();
        let built = plan.build(Arc::unwrap_or_clone(records), &mut problems);
        self.drop_warnings_of_copies(zone, new_copy.is_some(), &mut problems);

        let mut file = file;
        self.drop_warnings_of_copies(zone, false, &mut file.problems);
        let zone = Arc::new(built);
        Ok(Arc::new(BuiltZone {
            zone,
            file,
            records: kept_records,
            content_hash,
            location_hash,
            problems,
        }))
    }

    fn must_read(&self, zone: &model::Zone, file: &ZoneFile) -> bool {
        let has_changed = match self.reread {
            Reread::Changed => !file.is_current(&self.source.files),
            Reread::Nothing => false,
            Reread::Copy { zone: name, .. } => *name == zone.name,
        };
        has_changed || !file.is_for(zone)
    }

    /// Nobody is to edit a copy, so what is odd in one is only logged, when it is new.
    fn drop_warnings_of_copies(&self, zone: &model::Zone, is_new: bool, problems: &mut Problems) {
        let Some(copies) = self.state_dir.map(|state_dir| state_dir.join(ZONES_DIR)) else {
            return;
        };
        let warnings = problems.problems.iter().filter(|found| found.severity == Severity::Warning);
        for warning in warnings.take(LOGGED_WARNINGS).filter(|_| is_new) {
            let Problem { message, fix, .. } = warning;
            tracing::info!(zone = %zone.name, "in the primary's zone: {message}; {fix}");
        }

        let dropped = problems.problems.extract_if(.., |found| {
            found.severity == Severity::Warning && Path::new(&found.file).starts_with(&copies)
        });
        problems.warnings -= dropped.count();
    }

    fn warn_of_missing_delegations(&self, catalog: &Catalog, problems: &mut Problems) {
        for zone in self.model.zones.iter() {
            let parent = name::parent(&zone.name).and_then(|parent| catalog.find_zone(parent));
            let Some(parent) = parent.filter(|parent| !parent.is_unavailable()) else { continue };
            let is_delegated = matches!(parent.find(&zone.name), LookupResult::Delegation(_));
            let apex = parent.apex().name();
            if is_delegated || !self.is_signed(apex) {
                continue;
            }

            let parent = name::to_text(apex);
            let message = format!(
                "{parent} is signed but does not delegate {}, so validating resolvers will refuse \
                 its answers",
                zone.name
            );
            let location = self.source.locate(&FieldPath::zone(&zone.name));
            problems.warn(location, message, format!("add its NS records to {parent}"));
        }
    }

    fn is_signed(&self, apex: &[u8]) -> bool {
        self.model.zone(apex).is_some_and(|zone| zone.is_signed)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::time::{Duration, Instant};

    use tempfile::TempDir;
    use windrose_model::Change;

    use super::*;

    const SOA: &str =
        "$TTL 60\n@ SOA ns hostmaster 1 7200 900 1209600 60\n@ NS ns\nns A 192.0.2.1\n";

    /// The zones a and b, of which a has the service www.a.
    struct Setup {
        directory: TempDir,
        source: Config,
    }

    impl Setup {
        fn new() -> Self {
            let directory = tempfile::tempdir().unwrap();
            let write = |name, text: &str| fs::write(directory.path().join(name), text).unwrap();
            write("a.zone", &format!("{SOA}$INCLUDE more.zone\n"));
            write("more.zone", "mail A 192.0.2.2\n");
            write("b.zone", SOA);
            write(
                "windrose.toml",
                "[server]\nlisten = '127.0.0.1'\n[[zone]]\nname = 'a'\nfile = 'a.zone'\n[[zone]]\n\
                 name = 'b'\nfile = 'b.zone'\n[[service]]\nname = 'www.a'\nendpoints = ['192.0.2.3']",
            );
            let path = directory.path().join("windrose.toml");
            Self { source: Config::load(&path, &mut Problems::default()).unwrap(), directory }
        }

        /// Loads the zones once their files are old enough for their stamps to be trusted.
        fn settled_zones(&self) -> ZoneSet {
            let started = Instant::now();
            loop {
                let zones = ZoneLoader::check(&self.source, None, &mut Problems::default());
                if zones.built.values().all(|built| built.file.stamps.are_current()) {
                    return zones;
                }
                assert!(started.elapsed() < Duration::from_secs(20));
                std::thread::sleep(Duration::from_millis(10));
            }
        }

        fn load(&self, model: &Model, previous: &ZoneSet, reread: Reread) -> (ZoneSet, String) {
            let mut problems = Problems::default();
            let loader = ZoneLoader {
                model,
                source: &self.source,
                state_dir: None,
                previous: Some(previous),
                reread,
            };
            (loader.load(&mut problems), problems.to_string())
        }

        fn write(&self, name: &str, text: &str) {
            fs::write(self.directory.path().join(name), text).unwrap();
        }

        fn with_service(&self, name: &str) -> Model {
            let endpoints = self.source.model.services[0].pool.endpoints.clone();
            let service = model::Service::new(Name::parse(name).unwrap(), endpoints);
            self.source.model.apply(&Change::PutService(Arc::new(service)).into()).unwrap()
        }
    }

    fn are_rebuilt(before: &ZoneSet, after: &ZoneSet) -> [bool; 2] {
        let names = ["a", "b"].map(|name| Name::parse(name).unwrap());
        names.map(|name| !Arc::ptr_eq(&before.built[&name], &after.built[&name]))
    }

    fn has(zones: &ZoneSet, name: &str) -> bool {
        let name = Name::parse(name).unwrap();
        zones.catalog.find_zone(&name).unwrap().get(&name).is_some()
    }

    #[test]
    fn a_reload_rebuilds_only_the_zones_whose_files_have_changed() {
        let setup = Setup::new();
        let before = setup.settled_zones();
        let (same, _) = setup.load(&setup.source.model, &before, Reread::Changed);
        assert_eq!(are_rebuilt(&before, &same), [false, false]);

        setup.write("more.zone", "smtp A 192.0.2.2\n");
        let (after, _) = setup.load(&setup.source.model, &before, Reread::Changed);
        assert_eq!(are_rebuilt(&before, &after), [true, false]);
        assert!(has(&after, "smtp.a") && !has(&after, "mail.a"));
    }

    #[test]
    fn a_change_set_never_serves_a_half_edited_file() {
        let setup = Setup::new();
        let before = setup.settled_zones();
        setup.write("more.zone", "half");
        setup.write("b.zone", "half");

        let (after, problems) = setup.load(&setup.with_service("api.a"), &before, Reread::Nothing);
        assert_eq!(problems, "");
        assert!(has(&after, "api.a") && has(&after, "mail.a"));

        let (_, problems) = setup.load(&setup.with_service("api.b"), &before, Reread::Nothing);
        assert!(
            problems.contains("b.zone has changed since it was read; reload first"),
            "{problems}"
        );
    }
}
