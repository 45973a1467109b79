//! `windrose push`

use std::path::Path;

use anyhow::Result;
use windrose_api::{Done, Push};
use windrose_fleet::ConfigBundle;

use crate::check;
use crate::client::Client;
use crate::user::current_user;

/// Uploads the files that the server lacks, and has it push them. A rollback uploads nothing.
pub async fn run(client: &Client, config: &Path, rollback: bool) -> Result<Done> {
    let mut request = Push { manifest: None, rollback, by: current_user() };

    if !rollback {
        let bundle = ConfigBundle::gather(config).map_err(check::problems_error)?;
        let manifest = bundle.manifest()?;
        let missing: Vec<String> = client.post_json("push/missing", &manifest).await?;
        for name in missing {
            let contents = bundle.read(&name)?;
            client.post_bytes::<Done>("push/files", "application/octet-stream", contents).await?;
        }
        request.manifest = Some(manifest);
    }

    client.post("push", &request).await
}
