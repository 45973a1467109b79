//! `windrose push`

use std::path::Path;

use anyhow::Result;
use windrose_control::Parcel;
use windrose_control::api::{Done, Push};

use crate::check;
use crate::client::Client;
use crate::policy::user;

pub async fn run(client: &Client, config: &Path, rollback: bool) -> Result<Done> {
    let mut manifest = None;
    if !rollback {
        let parcel = Parcel::gather(config).map_err(check::failed)?;
        let all = manifest.insert(parcel.manifest()?);
        let missing: Vec<String> =
            client.post_bytes("push/missing", "application/json", serde_json::to_vec(all)?).await?;
        for name in missing {
            client
                .post_bytes::<Done>("push/files", "application/octet-stream", parcel.read(&name)?)
                .await?;
        }
    }
    client.post("push", &Push { manifest, rollback, by: user() }).await
}
