//! Reads the geography databases, and reads them again when their files change.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use windrose_clients::Geo;
use windrose_source::read_bytes;

use crate::Control;

const FILE_BYTES: usize = 2 << 30;
const LOOK_EVERY: Duration = Duration::from_secs(1);

type Files = [PathBuf];

/// Keeps `running` if the files are as they were. An error comes with its file's index.
pub(crate) fn load(files: &Files, running: Option<Arc<Geo>>) -> Result<Arc<Geo>, (usize, String)> {
    let mut geo = Geo::default();
    geo.stamp = stamp(files);
    if let Some(running) = running.filter(|it| it.stamp == geo.stamp) {
        return Ok(running);
    }
    for (index, path) in files.iter().enumerate() {
        let bytes = read_bytes(path, FILE_BYTES).map_err(|error| error.to_string());
        let added = bytes.and_then(|bytes| geo.add_database(&bytes));
        added.map_err(|cause| (index, format!("cannot use {}: {cause}", path.display())))?;
    }
    Ok(Arc::new(geo))
}

fn stamp(files: &Files) -> u64 {
    let mut hasher = DefaultHasher::new();
    for path in files {
        let state =
            path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
        (path, state).hash(&mut hasher);
    }
    hasher.finish()
}

impl Control {
    pub(crate) async fn watch_geography(self: Arc<Self>) {
        let (mut seen, mut refused) = (0, 0);
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let Ok(current) = self.current().await else { continue };
            let looked = self.blocking(move |control| {
                let (files, world) = (
                    &current.deployment.config.model.settings.geo,
                    &current.deployment.snapshot.world,
                );
                // A file that is being copied into place is left until it holds still.
                let now = stamp(files);
                if now != seen || [refused, world.geo.load().stamp].contains(&now) {
                    return (now, refused);
                }
                match load(files, None) {
                    Ok(geo) => {
                        control.retire(world.geo.swap(geo));
                        tracing::info!("read the geography again");
                        (now, refused)
                    }
                    Err((_, cause)) => {
                        tracing::error!("the last good geography keeps serving: {cause}");
                        (now, now)
                    }
                }
            });
            (seen, refused) = looked.await.unwrap_or_default();
        }
    }
}
