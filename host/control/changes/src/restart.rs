//! Reports settings that differ from those that the server was started with, and cannot change
//! while it runs.

use windrose_model::Settings;
use windrose_source::{Problems, SourceLocation};

pub(crate) fn check(
    started: &Settings,
    wanted: &Settings,
    location: SourceLocation,
    problems: &mut Problems,
) {
    // Their endpoints would all go down.
    let accepts_agents = started.server.agents.is_some() || started.fleet.is_some();
    if !accepts_agents && wanted.sites.iter().any(|site| !site.agents.is_empty()) {
        let message = "the server was started without `agents`, so no agent can connect";
        problems.error(location, message, "restart it");
    }

    let old = &started.server;
    let new = &wanted.server;
    let restart = "restart to apply it";
    let upgrade = "restart to apply it, or run `windrose upgrade`";
    let keys = [
        ("listen", old.listen != new.listen, upgrade),
        ("public", old.listen == new.listen && old.public != new.public, upgrade),
        ("threads", old.threads != new.threads, restart),
        ("admin", old.admin != new.admin, upgrade),
        ("agents", old.agents != new.agents, upgrade),
        ("persist_entries", old.persist_entries != new.persist_entries, upgrade),
        ("state_dir", old.state_dir != new.state_dir, restart),
        ("user", old.user != new.user, restart),
        ("io", old.io != new.io, upgrade),
        ("tcp_connections", old.tcp_connections != new.tcp_connections, upgrade),
        ("tcp_idle_timeout", old.tcp_idle_timeout != new.tcp_idle_timeout, upgrade),
        ("site", started.fleet.is_some() && old.site != new.site, upgrade),
        ("[fleet]", started.fleet != wanted.fleet, upgrade),
    ];
    for (key, differs, fix) in keys {
        if differs {
            problems.warn(location, format!("`{key}` cannot change while running"), fix);
        }
    }
}
