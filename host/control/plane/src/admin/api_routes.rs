//! Every route of the API. A handler checks that the token reaches the service; the table, its role.

use std::sync::LazyLock;

use super::openapi;
use super::table::{Call, Nothing, Route, UPGRADE};
use crate::api::AccessRole::{Admin, Operator, Viewer};
use crate::api::{
    ClusterQuery, Drain, Explain, LoadPolicy, Push, Reload, ServiceQuery, Step, Upgrade, ZoneOrder,
    ZoneQuery,
};
use crate::{Refusal, usage_csv};

pub(super) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    [reading(), history(), caching(), zones(), operating(), administering()]
        .into_iter()
        .flatten()
        .collect()
});

fn reading() -> Vec<Route> {
    vec![
        Route::get(("openapi.json", Viewer, "This description"), async |_, Nothing {}| {
            Ok(openapi::describe())
        }),
        Route::get(
            ("whoami", Viewer, "What the request's token may do"),
            async |call, Nothing {}| Ok(call.who),
        ),
        Route::get(
            ("status", Viewer, "The server, and every endpoint and policy"),
            async |call, ServiceQuery { service }| call.control.status(call.who, service).await,
        ),
        Route::get(
            ("overview", Viewer, "What is unhealthy, and a page of the services"),
            async |call, query| call.control.overview(call.who, query).await,
        ),
        Route::get(
            ("policies", Viewer, "The bundled policies, what services run, and what they ran"),
            async |call, ServiceQuery { service }| {
                call.control.policy_list(call.who, service).await
            },
        ),
        Route::get(
            ("explain", Viewer, "Why a client gets the answer that it does"),
            async |call, asked: Explain| {
                call.who.may_reach(Some(&asked.name))?;
                let explanation = call.control.explain(asked).await?;
                // An endpoint may be the name of another service.
                explanation
                    .decisions
                    .iter()
                    .try_for_each(|it| call.who.may_reach(Some(&it.service)))?;
                Ok(explanation)
            },
        ),
        Route::get(
            ("latency", Viewer, "Round trips between client groups and each site"),
            async |call, Nothing {}| {
                call.who.may_reach(None)?;
                call.control.latency_report().await
            },
        ),
        Route::get(
            ("clusters", Viewer, "Resolvers that colouring has mapped, and the spare addresses"),
            async |call, Nothing {}| {
                call.who.may_reach(None)?;
                call.control.cluster_list().await
            },
        ),
        Route::get(
            ("clusters/prefixes", Viewer, "Client networks with their resolvers"),
            async |call, ClusterQuery { client }| {
                call.who.may_reach(None)?;
                call.control.cluster_prefixes(client).await
            },
        ),
    ]
}

fn history() -> Vec<Route> {
    vec![
        Route::get(
            ("history", Viewer, "A service's answers, load and TTLs over time, or all queries"),
            async |call, query| call.control.series(&call.who, query).await,
        ),
        Route::get(
            ("history/latency", Viewer, "The mean of each site's new round trips over time"),
            async |call, query| {
                call.who.may_reach(None)?;
                call.control.latency_series(query).await
            },
        ),
        Route::get(
            ("events", Viewer, "The latest 200 changes of health, drains, policies and files"),
            async |call, query| call.control.events(&call.who, query).await,
        ),
        Route::get(("usage", Viewer, "Totals by service and period"), async |call, query| {
            call.control.usage(&call.who, query).await
        }),
        Route::get_csv(("usage.csv", Viewer, "The same as CSV"), async |call, query| {
            Ok(usage_csv(&call.control.usage(&call.who, query).await?)?)
        }),
    ]
}

fn caching() -> Vec<Route> {
    vec![
        Route::get(
            ("cache", Viewer, "The forwarder's cache, upstreams and predictions"),
            async |call, Nothing {}| {
                call.who.may_reach(None)?;
                call.control.cache_status().await
            },
        ),
        // It tells what clients have asked for.
        Route::get(
            ("cache/entries", Operator, "What the cache holds for a name"),
            async |call, query| {
                call.who.may_reach(None)?;
                call.control.cache_entries(query).await
            },
        ),
        Route::change(
            ("cache/flush", Operator, "Empties the cache, or a domain's part of it"),
            async |call, request| {
                call.who.may_reach(None)?;
                call.control.flush_cache(request).await
            },
        ),
        // A web proxy should not need a token that can drain.
        Route::upload(
            ("hints", Viewer, "Warms the cache with the host names in an HTML page"),
            async |call, html| {
                call.who.may_reach(None)?;
                call.control.take_page(html).await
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
                call.who.may_reach(None)?;
                call.control.zone_keys(zone).await
            },
        ),
        Route::change(
            ("dnssec/rollover", Admin, "Adds a key to a zone"),
            async |call, ZoneOrder { zone, .. }| call.control.roll_keys(&zone, &call.by).await,
        ),
        Route::change(
            ("dnssec/confirm", Admin, "Lets all keys retire but the one that the parent names"),
            async |call, request| call.control.confirm_key(request, &call.by).await,
        ),
        Route::change(
            ("dnssec/import", Admin, "Takes a zone's keys in BIND's format"),
            async |call, request| call.control.import_keys(request, &call.by).await,
        ),
        Route::change(
            ("transfer", Operator, "Transfers a secondary zone now, whatever its serial"),
            async |call, ZoneOrder { zone, .. }| {
                call.who.may_reach(None)?;
                call.control.transfer_now(&zone).await
            },
        ),
        Route::get(
            ("acme", Viewer, "The ACME challenges that are served"),
            async |call, Nothing {}| {
                call.who.may_reach(None)?;
                Ok(call.control.challenges().await)
            },
        ),
        Route::change(
            ("acme/present", Operator, "Serves an ACME challenge for a while"),
            async |call, order| call.control.order_challenge(&call.who, order, true).await,
        ),
        Route::change(
            ("acme/cleanup", Operator, "Removes an ACME challenge"),
            async |call, order| call.control.order_challenge(&call.who, order, false).await,
        ),
    ]
}

fn operating() -> Vec<Route> {
    vec![
        Route::change(
            ("drain", Operator, "Takes an endpoint or a site out of the answers"),
            async |call, request| call.drain(request, true).await,
        ),
        Route::change(
            ("undrain", Operator, "Puts an endpoint or a site back"),
            async |call, request| call.drain(request, false).await,
        ),
        Route::change(
            ("policies", Operator, "Swaps a service's policy, or puts one on trial"),
            async |call, request: LoadPolicy| {
                call.who.may_reach(Some(&request.service))?;
                call.control.load_policy(LoadPolicy { by: Some(call.by), ..request }).await
            },
        ),
        Route::change(
            ("policies/promote", Operator, "Makes a trial's candidate the live policy"),
            async |call, step| call.control.promote(call.sign(step)?).await,
        ),
        Route::change(
            ("policies/rollback", Operator, "Ends a trial, or returns to the version before"),
            async |call, step| call.control.rollback(call.sign(step)?).await,
        ),
        Route::post(
            ("page-check", Operator, "Fetches a page and its parts from sites"),
            async |call, request| call.control.check_page(call.who, request).await,
        ),
    ]
}

fn administering() -> Vec<Route> {
    vec![
        Route::change(("reload", Admin, "Reads the files again"), async |call, request: Reload| {
            call.control.reload(request.local, &call.by).await
        }),
        Route::change(
            (UPGRADE, Admin, "Starts the binary again, and hands over to it"),
            async |call, Upgrade { .. }| call.control.upgrade().await,
        ),
        Route::change(
            ("push", Admin, "Puts a version of the files in force on the fleet, or the one before"),
            async |call, request| {
                call.control.need_fleet()?.push(Push { by: Some(call.by), ..request }).await
            },
        ),
        Route::post(
            ("push/missing", Admin, "The paths of a manifest's files that the node lacks"),
            async |call, manifest| call.control.need_fleet()?.missing_files(manifest).await,
        ),
        Route::upload(
            ("push/files", Admin, "Takes one file for a push; the message is its SHA-256"),
            async |call, bytes| call.control.need_fleet()?.take_file(bytes).await,
        ),
        Route::get(("tokens", Admin, "The named tokens"), async |call, Nothing {}| {
            Ok(call.control.list_tokens())
        }),
        Route::change(("tokens", Admin, "Makes a token"), async |call, request| {
            call.control.create_token(request, call.by).await
        }),
        Route::change(("tokens/revoke", Admin, "Revokes a token"), async |call, request| {
            call.control.revoke_token(request).await
        }),
    ]
}

impl Call {
    async fn drain(self, request: Drain, drained: bool) -> Result<crate::api::Done, Refusal> {
        self.who.may_reach(request.service.as_deref())?;
        self.control.set_drained(request, drained, &self.by).await
    }

    fn sign(&self, step: Step) -> Result<Step, Refusal> {
        self.who.may_reach(Some(&step.service))?;
        Ok(Step { by: Some(self.by.clone()), ..step })
    }
}
