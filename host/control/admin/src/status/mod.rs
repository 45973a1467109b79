//! Describes the running server in full. It changes nothing.

mod filter;
mod service;
pub(crate) mod site;
pub(crate) mod troubles;

use std::collections::HashMap;
use std::sync::Arc;

use windrose_answer::WorkerCounters;
use windrose_api::{ControlError, Identity, PolicyList, Status, ZoneStatus};
use windrose_dns::name;
use windrose_publisher::Deployment;
use windrose_supervisor::blocking;

use self::filter::ServiceFilter;
use crate::handles::AdminHandles;

/// Describes the server and its services, or `only` one of them. A token that is limited to some
/// services sees neither the others nor what concerns them all.
pub(crate) async fn report(
    handles: Arc<AdminHandles>,
    identity: Identity,
    only: Option<String>,
) -> Result<Status, ControlError> {
    let deployment = handles.publisher.deployment()?;
    let is_unlimited = identity.services.is_none();
    let filter = ServiceFilter::new(identity, only.as_deref(), &deployment)?;
    let upstream_errors = handles.forwarding.errors().await;

    let build = move || {
        let mut status = limited_status(&handles, &deployment, &filter);
        if is_unlimited {
            status.reload_error = handles.changes.reload_error();
            status.troubles =
                troubles::messages(troubles::collect(&handles, &deployment, upstream_errors));
            status.fleet = handles.replication.status();
            status.zones = zones(&handles, &deployment);
            status.sites = site::monitored_sites(&handles.agents, &deployment);
        }
        status
    };
    Ok(blocking(build).await)
}

/// Lists the bundled policies, and those of the services that a token covers or of `only` one.
pub(crate) async fn policies(
    handles: Arc<AdminHandles>,
    identity: Identity,
    only: Option<String>,
) -> Result<PolicyList, ControlError> {
    let deployment = handles.publisher.deployment()?;
    let filter = ServiceFilter::new(identity, only.as_deref(), &deployment)?;
    Ok(blocking(move || handles.rollouts.list(&deployment, |name| filter.accepts(name))).await)
}

/// Returns the part of the status that every token may see.
fn limited_status(
    handles: &AdminHandles,
    deployment: &Deployment,
    filter: &ServiceFilter,
) -> Status {
    let shared = handles.publisher.shared();
    let services = deployment.services.iter().filter(|runtime| filter.accepts(&runtime.name));
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        config: handles.config_path.display().to_string(),
        listen: handles.server.listen.iter().map(ToString::to_string).collect(),
        threads: handles.server.threads,
        io: handles.lifecycle.io_backend().unwrap_or_default().into(),
        uptime_seconds: shared.now_ms() / 1000,
        queries: shared.total(WorkerCounters::queries),
        reload_error: None,
        troubles: Vec::new(),
        process_id: std::process::id(),
        fleet: None,
        drained_sites: handles.publisher.drains().sites.iter().cloned().collect(),
        zones: Vec::new(),
        sites: Vec::new(),
        services: services.map(|runtime| service::status(runtime, &handles.rollouts)).collect(),
    }
}

fn zones(handles: &AdminHandles, deployment: &Deployment) -> Vec<ZoneStatus> {
    let configured: HashMap<_, _> =
        deployment.model.zones.iter().map(|zone| (&*zone.name, zone)).collect();

    let mut zones = Vec::new();
    for zone in deployment.snapshot.catalog.zones() {
        let apex = zone.apex().name();
        zones.push(ZoneStatus {
            name: name::to_text(apex),
            serial: zone.timers().map(|timers| timers.serial),
            records: zone.record_count(),
            signed: handles.keys.is_signed(apex),
            transfer: configured.get(apex).and_then(|config| handles.secondaries.status(config)),
        });
    }
    zones.sort_by(|a, b| a.name.cmp(&b.name));
    zones
}
