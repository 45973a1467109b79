//! The rules for health checks, bandwidth meters and packet loss probes.

use std::collections::HashSet;

use windrose_dns::Name;

use super::scope::{Scope, Step};
use crate::check::{
    Check, CheckMethod, DnsCheck, FtpCheck, HttpCheck, Observers, Protocol, SnmpAccess, SnmpCheck,
    TlsOptions,
};
use crate::key::PublicKey;
use crate::references::References;
use crate::settings::Settings;
use crate::site_check::SiteCheck;
use crate::{constraints, limits};

pub(super) fn check_all(root: &Scope, settings: &Settings, references: &References) {
    let agents = settings.sites.iter().flat_map(|site| &site.agents);
    let agent_keys: HashSet<_> = agents.map(|agent| agent.key).collect();

    let mut names = HashSet::new();
    for check in &settings.checks {
        let scope = root.field("check").join(Step::Key(&check.name));
        if !names.insert(&check.name) {
            scope.error(format!("check \"{}\" is given twice", check.name), "remove one of them");
        }
        check_definition(&scope, check, &agent_keys);
    }

    for (position, meter) in settings.meters.iter().enumerate() {
        check_meter(&root.field("meter").index(position), meter, references);
    }

    let scope = root.field("loss");
    let mut probed_sites = HashSet::new();
    for probe in &settings.loss_probes {
        check_loss_probe(&scope, probe, references, &agent_keys);
        if !probed_sites.insert(&probe.site.name) {
            scope.error(
                format!("site {} has two loss probes", probe.site.name),
                "remove one of them",
            );
        }
    }
}

fn check_definition(scope: &Scope, check: &Check, agent_keys: &HashSet<PublicKey>) {
    let timing = &check.timing;
    scope.value("name", &*check.name, constraints::LOWER_CASE);
    scope.duration("interval", timing.interval, constraints::CHECK_TIME);
    scope.duration("jitter", timing.jitter, constraints::check_jitter(timing.interval));
    scope.integer("rise", timing.rise, constraints::CHECK_COUNT);
    scope.integer("fall", timing.fall, constraints::CHECK_COUNT);
    check_method(scope, &check.method);

    // An `agent` check runs on the endpoint's own machine.
    if check.method.protocol != Protocol::Agent {
        check_observers(scope, &check.from.others, check.from.own_site, agent_keys);
    }
    if let Some(quorum) = check.quorum {
        scope.integer("quorum", quorum, constraints::CHECK_COUNT);
    }
    scope.values("metric", check.metric.as_deref(), constraints::NON_EMPTY);
    scope.value("scale", &check.scale, constraints::SCALE);
}

fn check_observers(
    scope: &Scope,
    observers: &Observers,
    may_be_empty: bool,
    agent_keys: &HashSet<PublicKey>,
) {
    let scope = scope.field("from");
    if observers.is_empty() && !may_be_empty {
        scope.error("`from` is empty", "add to it, or remove it");
    }
    for key in observers.agents.iter().filter(|key| !agent_keys.contains(key)) {
        scope.error(format!("no site has the agent {key}"), "add it to a site's `agents`");
    }
}

fn check_method(scope: &Scope, method: &CheckMethod) {
    scope.duration("timeout", method.timeout, constraints::CHECK_TIME);
    if !matches!(method.protocol, Protocol::Icmp | Protocol::Agent | Protocol::Loss) {
        scope.integer("port", method.port, constraints::PORT);
    } else if method.port != 0 {
        scope.field("port").error("this type of check has no port", "set it to 0");
    }

    match &method.protocol {
        Protocol::Tcp | Protocol::Icmp | Protocol::Agent => {}
        Protocol::Http(http) => check_http(scope, http),
        Protocol::Ftp(ftp) => check_ftp(scope, ftp),
        Protocol::Rtsp(path) => scope.values("path", path.as_deref(), constraints::URL_PATH),
        Protocol::Dns(dns) => check_dns(scope, dns),
        Protocol::Snmp(snmp) => check_snmp(scope, snmp),
        Protocol::Prometheus(http, series) => {
            check_http(scope, http);
            scope.value("series", &*series.name, constraints::SERIES);
        }
        Protocol::Loss => {
            scope.field("type").error("loss is measured for sites only", "use the [loss] section");
        }
    }

    if let Some(tls) = &method.tls {
        check_tls(scope, tls, &method.protocol);
    }
}

fn check_http(scope: &Scope, http: &HttpCheck) {
    scope.value("path", &*http.path, constraints::URL_PATH);
    scope.values("host", http.host.as_deref(), constraints::URL_HOST);
    for &status in &http.statuses {
        scope.integer("status", status, constraints::HTTP_STATUS);
    }
}

fn check_tls(scope: &Scope, tls: &TlsOptions, protocol: &Protocol) {
    if !matches!(protocol, Protocol::Http(_) | Protocol::Prometheus(..)) {
        scope.field("tls").error("this type of check cannot use TLS", "remove it");
    }
    scope.values("sni", tls.server_name.as_deref(), constraints::URL_HOST);
    if tls.ca_file.as_ref().is_some_and(|(_, pem)| pem.len() > limits::CA_FILE_BYTES) {
        let message = format!("`ca_file` is larger than {} MiB", limits::CA_FILE_BYTES >> 20);
        scope.field("ca_file").error(message, "keep only the endpoints' CA in it");
    }
}

fn check_ftp(scope: &Scope, ftp: &FtpCheck) {
    let user = ftp.login.as_ref().map(|(user, _)| user);
    let password = ftp.login.as_ref().map(|(_, password)| password);
    for (key, text) in [("user", user), ("password", password), ("path", ftp.path.as_ref())] {
        // A line break would start another FTP command.
        if text.is_some_and(|text| text.contains(char::is_control)) {
            scope.field(key).error(format!("`{key}` contains a control character"), "remove it");
        }
    }
}

fn check_dns(scope: &Scope, dns: &DnsCheck) {
    if Name::parse(&dns.name).is_err() {
        scope.invalid("name", &dns.name, constraints::DOMAIN_NAME.expected);
    }
    if !DnsCheck::RECORD_TYPES.iter().any(|&(_, number)| number == dns.record_type) {
        let names = DnsCheck::RECORD_TYPES.map(|(name, _)| name).join(", ");
        scope.invalid("record", &dns.record_type, &format!("one of {names}"));
    }
}

fn check_snmp(scope: &Scope, snmp: &SnmpCheck) {
    scope.value("oid", &snmp.oid[..], constraints::OID);

    let SnmpAccess::User { name, auth, privacy } = &snmp.access else { return };
    scope.value("user", name.as_str(), constraints::NON_EMPTY);
    if let Some((_, password)) = auth {
        scope.secret("auth_password", password.as_str(), constraints::SNMP_PASSWORD);
    }
    if let Some((_, password)) = privacy {
        scope.secret("privacy_password", password.as_str(), constraints::SNMP_PASSWORD);
    }
    if privacy.is_some() && auth.is_none() {
        scope.error("privacy needs authentication", "add `auth_password`");
    }
}

fn check_meter(scope: &Scope, meter: &SiteCheck, references: &References) {
    let SiteCheck { site, check, address, observers } = meter;
    scope.reference("site", &site.name, site, &references.sites);
    scope.reference("check", &check.name, check, &references.checks);
    scope.value("address", address, constraints::ADDRESS);

    if check.method.protocol.measures_response_time() || observers.is_empty() {
        scope.invalid("check", &check.name, "the name of an snmp or prometheus check");
    } else if *observers != check.observers(address, Some(site)) {
        scope.error("the meter's observers differ from its check's", "use those of the check");
    }
}

fn check_loss_probe(
    scope: &Scope,
    probe: &SiteCheck,
    references: &References,
    agent_keys: &HashSet<PublicKey>,
) {
    let SiteCheck { site, check, address, observers } = probe;
    scope.reference("site", &site.name, site, &references.sites);
    scope.value("address", address, constraints::ADDRESS);
    check_observers(scope, observers, false, agent_keys);

    let interval = check.timing.interval;
    scope.duration("interval", interval, constraints::LOSS_INTERVAL);
    if **check != Check::of_loss(interval) {
        scope.error("a loss probe has another kind of check", "use the loss check");
    }
}
