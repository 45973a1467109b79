//! The rules for the server's sockets, logs, history, cookies and RRL.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use super::scope::Scope;
use crate::cookies::Cookies;
use crate::log::{LogFile, LogOutput, Logs};
use crate::rate_limit::RateLimit;
use crate::settings::Settings;
use crate::{constraints, limits};

pub(super) fn check(root: &Scope, settings: &Settings) {
    check_server(&root.field("server"), settings);
    check_logs(&root.field("log"), &settings.logs);

    let retention = constraints::HISTORY_RETENTION.into_iter().zip(settings.history.retention);
    for ((key, range), time) in retention {
        root.field("history").duration(key, time, range);
    }

    if let Some(cookies) = &settings.cookies {
        check_cookies(&root.field("cookies"), cookies);
    }
    if let Some(rate_limit) = &settings.rate_limit {
        check_rate_limit(&root.field("rate_limit"), rate_limit);
    }
}

fn check_server(scope: &Scope, settings: &Settings) {
    let server = &settings.server;
    scope.non_empty("listen", &server.listen, "add an address, such as \"0.0.0.0:53\"");
    check_listen(&scope.field("listen"), &server.listen);
    for address in server.public.iter().filter(|address| address.ip().is_unspecified()) {
        scope.invalid("public", address, "an address that others can reach");
    }

    scope.integer("threads", server.threads, constraints::THREADS);
    scope.values("user", server.user.as_deref(), constraints::NON_EMPTY);
    scope.integer("udp_payload", server.udp_payload, constraints::UDP_PAYLOAD);
    scope.value("nsid", &*server.nsid, constraints::NSID);
    scope.integer("tcp_connections", server.tcp_connections, constraints::TCP_CONNECTIONS);
    scope.duration("tcp_idle_timeout", server.tcp_idle_timeout, constraints::TCP_IDLE_TIMEOUT);
    scope.integer("persist_entries", server.persist_entries, constraints::GROUPS);

    // In a fleet, agents can connect through NATS.
    let has_agents = settings.sites.iter().any(|site| !site.agents.is_empty());
    if has_agents && settings.fleet.is_none() && server.agents.is_none() {
        scope.missing("agents", "\"0.0.0.0:8054\", where the sites' agents are to connect");
    }
    if let Some(site) = server.site.as_ref().filter(|site| settings.site(site).is_none()) {
        scope.undefined("site", site);
    }
}

fn check_listen(list: &Scope, addresses: &[SocketAddr]) {
    let mut accepted = Vec::new();
    for (position, &address) in addresses.iter().enumerate() {
        let scope = list.index(position);
        if address.port() == 0 {
            scope.error("port 0 cannot receive queries", "name a port, such as 53");
        } else if let Some(other) = accepted.iter().find(|&&other| overlaps(address, other)) {
            scope.error(format!("{address} overlaps {other}"), "remove one of them");
        } else {
            accepted.push(address);
        }
    }
}

/// Returns whether sockets that are bound to the two addresses could receive the same packet.
fn overlaps(a: SocketAddr, b: SocketAddr) -> bool {
    let has_wildcard = a.ip().is_unspecified() || b.ip().is_unspecified();
    a == b || has_wildcard && a.port() == b.port() && a.is_ipv4() == b.is_ipv4()
}

fn check_logs(scope: &Scope, logs: &Logs) {
    let mut files = Vec::new();
    if let Some(queries) = &logs.queries {
        scope.field("queries").value("share", &queries.share, constraints::SHARE);
        files.push(("queries", &queries.file));
    }
    if let Some(dnstap) = &logs.dnstap {
        scope.field("dnstap").value("share", &dnstap.share, constraints::SHARE);
        if let LogOutput::File(file) = &dnstap.output {
            files.push(("dnstap", file));
        }
    }
    files.push(("audit", &logs.audit));

    for (key, file) in &files {
        check_log_file(&scope.field(key), file);
    }

    // Logs can share a device, such as /dev/stdout.
    let is_device = |path: &Path| path.starts_with("/dev") || path.starts_with("/proc");
    let mut seen = HashSet::new();
    let mut paths = files.iter().map(|(_, file)| &file.path);
    if let Some(path) = paths.find(|&path| !is_device(path) && !seen.insert(path)) {
        scope.error(format!("two logs go to {}", path.display()), "give each its own `file`");
    }
}

fn check_log_file(scope: &Scope, file: &LogFile) {
    scope.value("size", &file.size, constraints::LOG_BYTES);
    scope.duration("age", file.age, constraints::LOG_AGE);
    scope.integer("keep", file.keep, constraints::LOG_KEEP);
}

fn check_cookies(scope: &Scope, cookies: &Cookies) {
    if cookies.secrets.len() > limits::COOKIE_SECRETS {
        let message = format!("there are more than {} secrets", limits::COOKIE_SECRETS);
        scope.field("secret").index(limits::COOKIE_SECRETS).error(message, "remove the oldest");
    }
    for secret in &cookies.secrets {
        scope.secret("secret", &secret.0[..], constraints::COOKIE_SECRET);
    }
}

fn check_rate_limit(scope: &Scope, rate_limit: &RateLimit) {
    scope.integer("rate", rate_limit.rate, constraints::RRL_RATE);
    scope.integer("slip", rate_limit.slip, constraints::RRL_SLIP);
    for ((key, range), prefix) in constraints::RRL_PREFIXES.into_iter().zip(rate_limit.prefixes) {
        scope.integer(key, prefix, range);
    }
}
