//! Loads what the settings name besides zones and policies: TLS files and geolocation databases.

use std::sync::Arc;
use std::time::SystemTime;

use rustls::ServerConfig;
use windrose_client_data::geo::{self, GeoError};
use windrose_clients::GeoDb;
use windrose_config::Config;
use windrose_model::{FieldPath, Settings};
use windrose_probe::TrustStore;
use windrose_source::Problems;
use windrose_state::FileStamps;

use crate::admin_tls;

/// The TLS settings of the checks and of the admin address.
#[derive(Clone, Default)]
pub(crate) struct TlsFiles {
    pub(crate) trust: Arc<TrustStore>,
    pub(crate) admin: Option<Arc<ServerConfig>>,
    admin_stamps: FileStamps,
}

impl TlsFiles {
    /// Loads them. The admin certificate of `previous` is kept if its files have not changed.
    pub(crate) fn load(
        settings: &Settings,
        source: &Config,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Self {
        let mut trust = TrustStore::default();
        for check in &settings.checks {
            if let Some(Err(cause)) = check.method.tls.as_ref().map(|tls| trust.load(tls)) {
                let location = source.locate(&FieldPath::check(&check.name));
                problems.error(
                    location,
                    cause,
                    "set `ca_file` to the PEM file of the endpoints' CA",
                );
            }
        }
        let trust = Arc::new(trust);

        let Some(paths) = &settings.server.admin_tls else {
            return Self { trust, ..Self::default() };
        };
        let is_current =
            |old: &&Self| old.admin_stamps.paths().eq(paths) && old.admin_stamps.are_current();
        if let Some(previous) = previous.filter(is_current) {
            return Self { trust, ..previous.clone() };
        }

        let read_started = SystemTime::now();
        let admin = admin_tls::load(paths).map_err(|cause| {
            let location = source.locate(&FieldPath::admin_tls());
            problems.error(location, cause, "name a certificate and its key, as PEM files");
        });
        Self {
            trust,
            admin: admin.ok(),
            admin_stamps: FileStamps::new(read_started, paths.clone()),
        }
    }
}

/// Loads the geolocation databases, unless `running` has the same files as they are now.
pub(crate) fn load_geo(
    settings: &Settings,
    source: &Config,
    running: Option<Arc<GeoDb>>,
    problems: &mut Problems,
) -> Arc<GeoDb> {
    geo::load(&settings.geo_databases, running).unwrap_or_else(|GeoError { index, message }| {
        problems.error(
            source.locate(&FieldPath::geo_database(index)),
            message,
            "name a MaxMind .mmdb file",
        );
        Arc::default()
    })
}
