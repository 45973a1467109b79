//! The table of the API's routes.
//!
//! The table gives each route's lowest role. Whether a token covers a service is checked by the
//! handler, or by the subsystem that it passes the identity to.

use std::sync::LazyLock;

use windrose_api::AccessRole::{Admin, Operator, Viewer};
use windrose_api::{
    ClusterQuery, ControlError, Done, Drain, ForgetNode, LoadPolicy, Push, Reload, ServiceQuery,
    Step, Upgrade, ZoneOrder, ZoneQuery, usage_csv,
};

use crate::route::{Call, NoParameters, PUSH_PATH, Route, UPGRADE_PATH};
use crate::{openapi, overview, status};

pub(crate) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let groups = [reports(), history(), cache(), zones(), operations(), administration()];
    groups.into_iter().flatten().collect()
});

fn reports() -> Vec<Route> {
    vec![
        Route::get(("openapi.json", Viewer, "This description"), async |_, NoParameters {}| {
            Ok(openapi::describe(&ROUTES))
        }),
        Route::get(
            ("whoami", Viewer, "What the request's token may do"),
            async |call, NoParameters {}| Ok(call.identity),
        ),
        Route::get(
            ("status", Viewer, "The server, and every endpoint and policy"),
            async |call, ServiceQuery { service }| {
                status::report(call.handles, call.identity, service).await
            },
        ),
        Route::get(
            ("overview", Viewer, "What is unhealthy, and a page of the services"),
            async |call, query| {
                overview::report(call.handles, &call.admin.page_checker, call.identity, query).await
            },
        ),
        Route::get(
            ("policies", Viewer, "The bundled policies, and each service's policies and history"),
            async |call, ServiceQuery { service }| {
                status::policies(call.handles, call.identity, service).await
            },
        ),
        Route::get(
            ("explain", Viewer, "Why a client gets the answer that it does"),
            async |call, request| call.admin.explainer.explain(&call.identity, request).await,
        ),
        Route::get(
            ("latency", Viewer, "The RTTs between client groups and each site"),
            async |call, NoParameters {}| {
                call.identity.require_all_services()?;
                call.handles.latency.report().await
            },
        ),
        Route::get(
            ("clusters", Viewer, "Resolvers that colouring has mapped, and the spare addresses"),
            async |call, NoParameters {}| {
                call.identity.require_all_services()?;
                call.handles.accounting.colouring().list().await
            },
        ),
        Route::get(
            ("clusters/prefixes", Viewer, "Client networks with their resolvers"),
            async |call, ClusterQuery { client }| {
                call.identity.require_all_services()?;
                call.handles.accounting.colouring().prefixes(client).await
            },
        ),
    ]
}

fn history() -> Vec<Route> {
    vec![
        Route::get(
            ("history", Viewer, "A service's answers, load and TTLs over time, or all queries"),
            async |call, query| call.handles.recorder.series(&call.identity, query).await,
        ),
        Route::get(
            ("history/latency", Viewer, "The mean of each site's new RTTs over time"),
            async |call, query| {
                call.identity.require_all_services()?;
                call.handles.recorder.latency_series(query).await
            },
        ),
        Route::get(
            ("events", Viewer, "The latest 200 changes of health, drains, policies and files"),
            async |call, query| call.handles.recorder.events(&call.identity, query).await,
        ),
        Route::get(("usage", Viewer, "Totals by service and period"), async |call, query| {
            call.handles.recorder.usage(&call.identity, query).await
        }),
        Route::get_csv(
            ("usage.csv", Viewer, "Totals by service and period, as CSV"),
            async |call, query| {
                let usage = call.handles.recorder.usage(&call.identity, query).await?;
                Ok(usage_csv(&usage)?)
            },
        ),
    ]
}

fn cache() -> Vec<Route> {
    vec![
        Route::get(
            ("cache", Viewer, "The forwarder's cache, upstreams and prefetching"),
            async |call, NoParameters {}| {
                call.identity.require_all_services()?;
                call.handles.forwarding.status().await
            },
        ),
        // It needs an operator, because it reveals what clients have asked for.
        Route::get(
            ("cache/entries", Operator, "The cache's entries for a name"),
            async |call, query| {
                call.identity.require_all_services()?;
                call.handles.forwarding.entries(query).await
            },
        ),
        Route::change(
            ("cache/flush", Operator, "Empties the cache, or a domain's part of it"),
            async |call, request| {
                call.identity.require_all_services()?;
                call.handles.forwarding.flush(request).await
            },
        ),
        // A viewer may use it, because a web proxy should not need a token that can drain.
        Route::upload(
            ("hints", Viewer, "Warms the cache with the host names in an HTML page"),
            async |call, html| {
                call.identity.require_all_services()?;
                call.handles.forwarding.prefetch_page(html).await
            },
        ),
    ]
}

fn zones() -> Vec<Route> {
    vec![
        Route::get(
            (
                "dnssec",
                Viewer,
                "The zones' keys, their DS records, and the next step of a rollover",
            ),
            async |call, ZoneQuery { zone }| {
                call.identity.require_all_services()?;
                call.handles.keys.list(zone.as_deref())
            },
        ),
        Route::change(
            ("dnssec/rollover", Admin, "Adds a key to a zone"),
            async |call, ZoneOrder { zone, .. }| {
                call.handles.keys.roll_over(&zone, &call.author).await
            },
        ),
        Route::change(
            ("dnssec/confirm", Admin, "Retires every key but the one that the parent's DS names"),
            async |call, request| call.handles.keys.confirm(request, &call.author).await,
        ),
        Route::change(
            ("dnssec/import", Admin, "Imports a zone's keys in BIND's format"),
            async |call, request| call.handles.keys.import(request, &call.author).await,
        ),
        Route::change(
            ("transfer", Operator, "Transfers a secondary zone now, whatever its serial"),
            async |call, ZoneOrder { zone, .. }| {
                call.identity.require_all_services()?;
                call.handles.secondaries.transfer_now(&zone).await
            },
        ),
        Route::get(
            ("acme", Viewer, "The ACME challenges that are served"),
            async |call, NoParameters {}| {
                call.identity.require_all_services()?;
                Ok(call.handles.challenges.list().await)
            },
        ),
        Route::change(
            ("acme/present", Operator, "Serves an ACME challenge for a limited time"),
            async |call, order| call.handles.challenges.set(&call.identity, order, true).await,
        ),
        Route::change(
            ("acme/cleanup", Operator, "Removes an ACME challenge"),
            async |call, order| call.handles.challenges.set(&call.identity, order, false).await,
        ),
    ]
}

fn operations() -> Vec<Route> {
    vec![
        Route::change(
            ("drain", Operator, "Takes an endpoint or a site out of the answers"),
            async |call, request| set_drained(call, request, true).await,
        ),
        Route::change(
            ("undrain", Operator, "Puts an endpoint or a site back"),
            async |call, request| set_drained(call, request, false).await,
        ),
        Route::change(
            ("policies", Operator, "Swaps a service's policy, or puts one on trial"),
            async |call, request: LoadPolicy| {
                call.identity.require_service(&request.service)?;
                call.handles.rollouts.load(request, call.author).await
            },
        ),
        Route::change(
            ("policies/promote", Operator, "Makes a trial's candidate the live policy"),
            async |call, step: Step| {
                call.identity.require_service(&step.service)?;
                call.handles.rollouts.promote(step, call.author).await
            },
        ),
        Route::change(
            ("policies/rollback", Operator, "Ends a trial, or returns to the previous version"),
            async |call, step: Step| {
                call.identity.require_service(&step.service)?;
                call.handles.rollouts.roll_back(step, call.author).await
            },
        ),
        Route::post(
            ("page-check", Operator, "Fetches a page and its resources from sites"),
            async |call, request| call.admin.page_checker.check(call.identity, request).await,
        ),
    ]
}

fn administration() -> Vec<Route> {
    vec![
        Route::change(("reload", Admin, "Reads the files again"), async |call, request: Reload| {
            call.handles.changes.reload(request.local, &call.author).await
        }),
        Route::change(
            (UPGRADE_PATH, Admin, "Starts the binary again, and hands over to it"),
            async |call, Upgrade { .. }| call.handles.upgrade.upgrade().await,
        ),
        Route::change(
            (PUSH_PATH, Admin, "Puts a version of the files in force on the fleet, or rolls back"),
            push,
        ),
        Route::post(
            ("push/missing", Admin, "The paths of a manifest's files that the node lacks"),
            async |call, manifest| call.handles.replication.missing_files(manifest).await,
        ),
        Route::upload(
            ("push/files", Admin, "Uploads one file for a push; the message is its SHA-256"),
            async |call, bytes| {
                let digest = call.handles.replication.store_file(bytes).await?;
                Ok(Done::new(digest.to_string()))
            },
        ),
        Route::change(
            ("fleet/forget", Admin, "Has every node forget one that is gone"),
            async |call, ForgetNode { node, .. }| call.handles.replication.forget_node(&node).await,
        ),
        Route::get(("tokens", Admin, "The named tokens"), async |call, NoParameters {}| {
            Ok(call.admin.tokens.list())
        }),
        Route::change(("tokens", Admin, "Creates a token"), async |call, request| {
            let deployment = call.handles.publisher.deployment()?;
            call.admin.tokens.create(request, call.author, &deployment).await
        }),
        Route::change(("tokens/revoke", Admin, "Revokes a token"), async |call, request| {
            call.admin.tokens.revoke(request).await
        }),
    ]
}

async fn set_drained(call: Call, request: Drain, is_drain: bool) -> Result<Done, ControlError> {
    match &request.service {
        Some(service) => call.identity.require_service(service)?,
        // A site may have endpoints of any service.
        None => call.identity.require_all_services()?,
    }
    call.handles.drains.set_drained(request, is_drain, &call.author).await
}

async fn push(call: Call, request: Push) -> Result<Done, ControlError> {
    let replication = &call.handles.replication;
    match (request.manifest, request.rollback) {
        (Some(manifest), false) => {
            replication.push(manifest, &call.author, call.handles.changes.clone()).await
        }
        (None, true) => replication.roll_back_push(&call.author).await,
        _ => Err(ControlError::invalid("give a manifest, or else ask for a rollback")),
    }
}

#[cfg(test)]
mod tests {
    use axum::http::Method;

    use super::*;

    #[test]
    fn the_only_post_that_a_viewer_may_make_is_a_hint() {
        let posts = ROUTES.iter().filter(|route| route.method() == Method::POST);
        let for_viewers = posts.filter(|route| route.role == Viewer).map(|route| route.path);
        assert_eq!(for_viewers.collect::<Vec<_>>(), ["hints"]);
    }
}
