//! Tests of the rules that the TOML reader cannot break, and so does not test.

use std::time::Duration;

use super::*;

/// An edit of a valid value, and the path of the one violation that it causes.
type Case<T> = (fn(&mut T), &'static str);

fn pool(service: &mut Service) -> &mut Pool {
    Arc::make_mut(&mut service.pool)
}

fn steering(service: &mut Service) -> &mut Steering {
    Arc::make_mut(&mut service.steering)
}

fn check(settings: &mut Settings) -> &mut Check {
    Arc::make_mut(&mut settings.checks[0])
}

fn method(settings: &mut Settings) -> &mut CheckMethod {
    Arc::make_mut(&mut check(settings).method)
}

#[test]
fn a_faulty_service_is_refused_at_its_field() {
    let cases: [Case<Service>; 16] = [
        (|service| pool(service).id = PoolId::of_service(&name("a.example")), ""),
        (|service| pool(service).endpoints[0].weight = u32::MAX, r#".endpoints["::1"].weight"#),
        (|service| pool(service).endpoints[0].cost = f64::NAN, r#".endpoints["::1"].cost"#),
        (
            |service| pool(service).endpoints[0].capacity = Some(0.0),
            r#".endpoints["::1"].capacity"#,
        ),
        (
            |service| pool(service).endpoints[0].address = Address::Host(name("www")),
            r#".endpoints["www"].address"#,
        ),
        (
            |service| pool(service).endpoints[0].site = Some(Arc::new(Site::reference("iad"))),
            r#".endpoints["::1"].site"#,
        ),
        (
            |service| pool(service).endpoints[0] = with_spare("::1", "192.0.2.9"),
            r#".endpoints["::1"].spare"#,
        ),
        (|service| pool(service).endpoints.push(endpoint("::1")), ".endpoints[1]"),
        (
            |service| {
                pool(service).endpoints.insert(0, Endpoint { fallback: true, ..endpoint("::2") })
            },
            ".endpoints",
        ),
        (
            |service| pool(service).endpoints.push(Endpoint { fallback: true, ..endpoint("::2") }),
            ".all_down",
        ),
        (|service| pool(service).all_down = AllDown::Fallback, ".all_down.fallback"),
        (|service| pool(service).checks.push(Arc::new(Check::reference("web"))), ".check"),
        (|service| steering(service).rules[0] = SteeringRule::Constant(1), ".select"),
        (|service| steering(service).rules[1] = SteeringRule::Constant(u32::MAX), ".ttl"),
        (|service| steering(service).persist = Some(Persist { idle: 2, max: 1 }), ".persist.max"),
        (|service| service.alias = Some(name("c.near.example")), ".via"),
    ];
    for (edit, field) in cases {
        let mut service = service("c.example", vec![endpoint("::1")]);
        edit(&mut service);
        assert_eq!(
            refused(&model(), [put_service(service)]),
            [format!(r#"service["c.example"]{field}"#)]
        );
    }
}

#[test]
fn faulty_settings_are_refused_at_their_field() {
    let cases: [Case<Settings>; 14] = [
        (|settings| settings.server.threads = 0, "server.threads"),
        (|settings| settings.server.site = Some("iad".into()), "server.site"),
        (|settings| settings.logs.audit.size = 0, "log.audit.size"),
        (|settings| settings.history.retention[2] = Duration::MAX, "history.days"),
        (
            |settings| settings.cookies = Some(Cookies { secrets: vec![Secret(vec![0])] }),
            "cookies.secret",
        ),
        (|settings| settings.latency.methods.clear(), "latency.methods"),
        (|settings| settings.demand.window = Duration::ZERO, "demand.window"),
        (|settings| Arc::make_mut(&mut settings.sites[0]).id = 1, "site"),
        (|settings| settings.sites.clear(), r#"service["b.example"].endpoints["192.0.2.2"].site"#),
        (
            |settings| {
                let networks = vec!["10.0.0.0/8".parse().unwrap()];
                settings.clients.push(ClientRule {
                    networks,
                    site: Some(1),
                    ..ClientRule::default()
                });
            },
            "client[0].site",
        ),
        (|settings| check(settings).timing.jitter = Duration::MAX, r#"check["tcp"].jitter"#),
        (|settings| check(settings).from.own_site = false, r#"check["tcp"].from"#),
        (|settings| method(settings).port = 0, r#"check["tcp"].port"#),
        (
            |settings| method(settings).protocol = Protocol::Rtsp(Some("/\r\n".into())),
            r#"check["tcp"].path"#,
        ),
    ];
    for (edit, path) in cases {
        let mut settings = settings();
        edit(&mut settings);
        assert_eq!(refused(&model(), [Change::SetSettings(Arc::new(settings))]), [path]);
    }
}

#[test]
fn a_service_must_stay_in_a_zone() {
    let outside = put_service(service("c.other", vec![endpoint("::1")]));
    assert_eq!(refused(&model(), [outside.clone()]), [r#"service["c.other"]"#]);

    let two_zones = apply(&model(), [outside, Change::PutZone(zone("other"))]).unwrap();
    assert_eq!(refused(&two_zones, [Change::RemoveZone(name("other"))]), [r#"service["c.other"]"#]);
}

#[test]
fn a_change_cannot_give_another_services_spare_a_second_use() {
    let at_a = [r#"service["a.example"]"#];
    let at_b = [r#"service["b.example"]"#];
    let put_in_b = |endpoint| [put_endpoint("b.example", endpoint)];
    assert_eq!(refused(&model(), put_in_b(endpoint("192.0.2.101"))), at_a);
    assert_eq!(refused(&model(), put_in_b(with_spare("192.0.2.3", "192.0.2.101"))), at_b);
    assert_eq!(refused(&model(), put_in_b(with_spare("192.0.2.3", "192.0.2.1"))), at_b);

    let move_spare = [
        put_endpoint("b.example", with_spare("192.0.2.3", "192.0.2.101")),
        put_endpoint("a.example", endpoint("192.0.2.1")),
    ];
    let moved = apply(&model(), move_spare).unwrap();
    assert_eq!(refused(&moved, [put_endpoint("a.example", endpoint("192.0.2.101"))]), at_b);
}

#[test]
fn a_change_cannot_break_a_subzone() {
    let subzone = Subzone { name: name("near.example"), servers: name("b.example"), ttl: 60 };
    let steered = |owner| {
        let alias = subzone.alias_for(&name(owner));
        put_service(Service { alias, ..service(owner, vec![endpoint("::1")]) })
    };
    let settings = Settings { subzones: vec![subzone.clone()], ..settings() };
    let model =
        apply(&model(), [Change::SetSettings(Arc::new(settings)), steered("*.example")]).unwrap();

    let at_subzone = [r#"subzone["near.example"]"#];
    assert_eq!(refused(&model, [Change::RemoveService(name("b.example"))]), at_subzone);
    assert_eq!(refused(&model, [put_endpoint("b.example", endpoint("ns.other"))]), at_subzone);
    assert_eq!(refused(&model, [Change::PutZone(zone("c.near.example"))]), at_subzone);
    assert_eq!(refused(&model, [steered("wildcard.example")]), [r#"service["wildcard.example"]"#]);

    let inside = put_service(service("c.near.example", vec![endpoint("::1")]));
    assert_eq!(refused(&model, [inside]), [r#"service["c.near.example"]"#]);
}

#[test]
fn salvage_drops_only_what_is_unusable() {
    let valid = model();
    let repeated = Arc::clone(&valid.services[0]);
    let outside = Arc::new(Service::new(name("c.other"), vec![endpoint("::1")]));
    let faulty = Model {
        settings: Arc::clone(&valid.settings),
        zones: Arc::new(vec![zone("example"), zone("example")]),
        services: valid.services.iter().cloned().chain([repeated, outside]).collect(),
    };

    let (salvaged, findings) = faulty.salvage();
    let paths: Vec<_> =
        findings.errors.iter().map(|violation| violation.path.to_string()).collect();
    assert_eq!(paths, ["zone[1]", "service[2]", r#"service["c.other"]"#]);
    assert_eq!(salvaged, valid);
}
