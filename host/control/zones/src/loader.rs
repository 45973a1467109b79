//! Builds the zones of a model, and reuses each one whose file and plan have not changed.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use windrose_answer::SteeredSubzone;
use windrose_config::Config;
use windrose_dns::{Name, RecordType, name};
use windrose_model::{self as model, FieldPath, Model};
use windrose_sign::Keyrings;
use windrose_source::{Problem, Problems, Severity};
use windrose_zone::{Catalog, Draft, LookupResult, Zone};

use crate::copy::{self, NoCopy, ZoneCopy};
use crate::plan::{Plans, ZonePlan};
use crate::zone_file::{ZoneFile, ZoneSource};

/// A zone with services keeps the records of its file up to this many, so that adding a service
/// need not read the file. That about doubles the zone's memory.
const MAX_KEPT_RECORDS: usize = 100_000;
/// How many of a transferred zone's warnings are logged.
const LOGGED_WARNINGS: usize = 20;

/// Which files a change looks at again.
#[derive(Clone, Copy)]
pub enum Reread<'a> {
    /// Those that have changed.
    Changed,
    /// None, because any may be half edited.
    Nothing,
    /// Only the copy of this secondary zone, or the text of a transfer that is to replace it.
    Copy { zone: &'a Name, transferred: Option<&'a Arc<String>> },
}

/// The zones of one model, with what they were built from.
#[derive(Clone)]
pub struct ZoneSet {
    pub catalog: Catalog,
    pub tiers: Vec<SteeredSubzone>,
    built: HashMap<Name, Arc<BuiltZone>>,
}

impl ZoneSet {
    /// Returns the copy that a secondary zone is served from.
    pub fn copy(&self, zone: &Name) -> Option<&Arc<ZoneCopy>> {
        self.built.get(zone)?.file.copy.as_ref()
    }

    /// Returns a line for each zone that was signed elsewhere, and is not signed with those keys
    /// here.
    pub fn presigned_zones(&self, model: &Model, keyrings: &Keyrings) -> Vec<String> {
        let describe = |zone: &model::Zone| {
            let built = self.built.get(&zone.name).filter(|built| built.file.is_presigned)?;
            let name = &zone.name;
            if !zone.is_signed {
                return Some(format!(
                    "zone {name} is signed elsewhere, but is served without signatures, so \
                     validating resolvers refuse it if its parent has a DS; import its keys and \
                     set dnssec = true"
                ));
            }

            let own_keys = &keyrings.get(name)?.own_keys;
            let mut listed = built.zone.apex().rrset(RecordType::DNSKEY)?.records();
            let shares_a_key = listed.any(|key| own_keys.iter().any(|own| own == key));
            (!shares_a_key).then(|| {
                format!(
                    "zone {name} is signed elsewhere with other keys, so validating resolvers may \
                     refuse it; import those keys, or add this server's DNSKEY there"
                )
            })
        };
        model.zones.iter().filter_map(describe).collect()
    }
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
        let served = previous.and_then(|previous| previous.file.copy.as_ref());
        let previous = previous.filter(|previous| !self.must_read(zone, &previous.file));

        if let Some(previous) = previous {
            let reports_lines =
                previous.problems.warnings > 0 && matches!(self.reread, Reread::Changed);
            let has_moved = reports_lines && previous.location_hash != location_hash;
            if previous.content_hash == content_hash && !has_moved {
                return Ok(Arc::clone(previous));
            }
        }

        let transferred = match self.reread {
            Reread::Copy { zone: name, transferred } if *name == zone.name => transferred,
            _ => None,
        };
        let ZoneLoader { state_dir, source: Config { files, .. }, .. } = *self;
        let source = ZoneSource { zone, files, state_dir, transferred, served, location };
        let kept = previous.and_then(|previous| Some((&previous.file, previous.records.as_ref()?)));
        let (mut file, records) = if let Some((file, records)) = kept {
            (file.clone(), Arc::clone(records))
        } else {
            let edited = previous.and_then(|previous| previous.file.stamps.first_changed());
            if let Some(path) = edited.filter(|_| zone.secondary.is_none()) {
                let mut problems = Problems::default();
                let message = format!("{} has changed since it was read", path.display());
                problems.error(location, message, "reload first");
                return Err(problems);
            }

            match ZoneFile::read(&source) {
                (file, Some(records)) => (file, Arc::new(records)),
                (file, None) => return Err(file.problems),
            }
        };

        let is_kept = !plan.is_empty() && records.record_count() <= MAX_KEPT_RECORDS;
        let mut kept_records = is_kept.then(|| Arc::clone(&records));
        let mut problems = file.problems.clone();
        let mut built = plan.build(Arc::unwrap_or_clone(records), &mut problems);

        if let Some(path) = file.copy.as_ref().and(state_dir).map(|dir| copy::path(dir, &zone.name))
        {
            let is_new = transferred.is_some();
            if is_new {
                log_warnings(&zone.name, &problems);
            }

            // Damage can leave records that parse, but do not make a zone.
            let is_error_in_copy =
                |found: &Problem| found.severity == Severity::Error && is_in(found, &path);
            if !is_new && served.is_none() && problems.problems.iter().any(is_error_in_copy) {
                (file, _) = ZoneFile::without_copy(&source, &NoCopy::damaged());
                kept_records = None;
                problems = file.problems.clone();
                built = plan.build(Draft::unavailable(&zone.name), &mut problems);
            }
            drop_warnings_in(&path, &mut problems);
            drop_warnings_in(&path, &mut file.problems);
        }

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

fn is_in(problem: &Problem, path: &Path) -> bool {
    Path::new(&problem.file) == path
}

/// Logs what is odd in a zone that has just been transferred.
fn log_warnings(zone: &Name, problems: &Problems) {
    let warnings = problems.problems.iter().filter(|found| found.severity == Severity::Warning);
    for Problem { message, fix, .. } in warnings.take(LOGGED_WARNINGS) {
        tracing::warn!(%zone, "in the primary's zone: {message}; {fix}");
    }
    if problems.warnings > LOGGED_WARNINGS {
        let unlisted = problems.warnings - LOGGED_WARNINGS;
        tracing::warn!(%zone, "in the primary's zone: {unlisted} more warnings");
    }
}

/// Drops the warnings about the copy at `path`, which nobody is to edit. Those that were only
/// counted go too.
fn drop_warnings_in(path: &Path, problems: &mut Problems) {
    problems.problems.retain(|found| found.severity == Severity::Error || !is_in(found, path));
    let is_warning = |found: &&Problem| found.severity == Severity::Warning;
    problems.warnings = problems.problems.iter().filter(is_warning).count();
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
