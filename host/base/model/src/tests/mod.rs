//! Tests of whole models, and the builders that they share.

mod apply;
mod properties;
mod validate;

use std::sync::Arc;

use windrose_dns::Name;

use crate::*;

fn name(text: &str) -> Name {
    Name::parse(text).unwrap()
}

fn endpoint(address: &str) -> Endpoint {
    Endpoint::new(address.parse().unwrap())
}

fn with_spare(address: &str, spare: &str) -> Endpoint {
    Endpoint { spares: [spare.parse().unwrap()].into(), ..endpoint(address) }
}

fn zone(apex: &str) -> Zone {
    let algorithm = DnssecAlgorithm::EcdsaP256;
    Zone {
        name: name(apex),
        file: Some("zone".into()),
        secondary: None,
        is_signed: false,
        algorithm,
        publishes_cds: true,
    }
}

/// Returns a service with the check `tcp`.
fn service(owner: &str, endpoints: Vec<Endpoint>) -> Service {
    let mut service = Service::new(name(owner), endpoints);
    Arc::make_mut(&mut service.pool).checks.push(Arc::new(Check::reference("tcp")));
    service
}

fn put_service(service: Service) -> Change {
    Change::PutService(Arc::new(service))
}

fn put_endpoint(service: &str, endpoint: Endpoint) -> Change {
    Change::PutEndpoint { pool: PoolId::of_service(&name(service)), endpoint }
}

fn remove_endpoint(service: &str, address: &str) -> Change {
    let pool = PoolId::of_service(&name(service));
    Change::RemoveEndpoint { pool, address: address.parse().unwrap() }
}

/// Returns settings with the site `fra` and the check `tcp`.
fn settings() -> Settings {
    let listen = vec!["192.0.2.53:53".parse().unwrap()];
    let server = Server { public: listen.clone(), listen, ..Server::new("state".into()) };

    let template = Check::of_loss(std::time::Duration::from_secs(1));
    let method =
        CheckMethod { port: 80, protocol: Protocol::Tcp, ..CheckMethod::clone(&template.method) };
    let from = ObserverSpec { own_site: true, ..ObserverSpec::default() };
    let check = Check { name: "tcp".into(), method: Arc::new(method), from, ..template };

    Settings {
        sites: vec![Arc::new(Site::reference("fra"))],
        checks: vec![Arc::new(check)],
        ..Settings::new(server)
    }
}

/// Returns a model of the zone `example`. The endpoint of `a.example` has a spare address, and that
/// of `b.example` is at a site.
fn model() -> Model {
    let at_site =
        Endpoint { site: Some(Arc::new(Site::reference("fra"))), ..endpoint("192.0.2.2") };
    let changes = [
        Change::PutZone(zone("example")),
        put_service(service("a.example", vec![with_spare("192.0.2.1", "192.0.2.101")])),
        put_service(service("b.example", vec![at_site])),
    ];
    Model::new(Arc::new(settings())).apply(&changes.into_iter().collect()).unwrap()
}

fn apply(
    model: &Model,
    changes: impl IntoIterator<Item = Change>,
) -> Result<Model, Vec<Violation>> {
    model.apply(&changes.into_iter().collect())
}

/// Returns the paths of the violations, which are none if the changes are accepted.
fn refused(model: &Model, changes: impl IntoIterator<Item = Change>) -> Vec<String> {
    let violations = apply(model, changes).err().unwrap_or_default();
    violations.iter().map(|violation| violation.path.to_string()).collect()
}
