//! Properties that hold for all models. The models draw on few names and addresses, so that they
//! often overlap.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::*;

const ZONES: &[&str] = &["a.example", "other", "third"];
const SERVICES: &[&str] = &["a.example", "b.example", "c.example", "d.example"];
const ADDRESSES: &[&str] = &["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"];

fn any_order(
    items: &'static [&'static str],
    least: usize,
) -> impl Strategy<Value = Vec<&'static str>> {
    subsequence(items, least..=items.len()).prop_shuffle()
}

fn any_endpoints(least: usize, fallback: bool) -> impl Strategy<Value = Vec<Endpoint>> {
    let options = vec((1..3u32, any::<bool>()), ADDRESSES.len());
    (any_order(ADDRESSES, least), options).prop_map(move |(addresses, options)| {
        let build = |(address, (weight, has_site)): (&str, (u32, bool))| {
            let site = has_site.then(|| Arc::new(Site::reference("fra")));
            Endpoint { weight, site, fallback, ..endpoint(address) }
        };
        addresses.into_iter().zip(options).map(build).collect()
    })
}

fn any_model() -> impl Strategy<Value = Model> {
    let pools = vec((any_endpoints(1, false), any_endpoints(0, true)), SERVICES.len());
    let parts = (any::<bool>(), any_order(ZONES, 0), any_order(SERVICES, 0), pools);
    parts.prop_map(|(has_location, zones, owners, pools)| {
        let site = Site { location: has_location.then_some([50.0, 8.0]), ..Site::reference("fra") };
        let settings = Settings { sites: vec![Arc::new(site)], ..settings() };

        let zones = zones.into_iter().chain(["example"]).map(|apex| Change::PutZone(zone(apex)));
        let services = owners.into_iter().zip(pools).map(|(owner, (regular, fallback))| {
            let all_down = if fallback.is_empty() { AllDown::All } else { AllDown::Fallback };
            let mut service = service(owner, [regular, fallback].concat());
            Arc::make_mut(&mut service.pool).all_down = all_down;
            put_service(service)
        });
        apply(&Model::new(Arc::new(settings)), zones.chain(services)).unwrap()
    })
}

fn any_change() -> impl Strategy<Value = Change> {
    let any_endpoint = || {
        let plain = select(ADDRESSES).prop_map(endpoint);
        let spare = select(&["192.0.2.1", "192.0.2.101", "192.0.2.102"][..]);
        prop_oneof![
            plain,
            Just(endpoint("192.0.2.101")),
            (select(ADDRESSES), spare).prop_map(|(address, spare)| with_spare(address, spare)),
        ]
    };
    let owner = || select(&["a.example", "b.example", "c.other"][..]);
    prop_oneof![
        select(ZONES).prop_map(|apex| Change::PutZone(zone(apex))),
        select(ZONES).prop_map(|apex| Change::RemoveZone(name(apex))),
        (owner(), any_endpoint())
            .prop_map(|(owner, endpoint)| put_service(service(owner, vec![endpoint]))),
        owner().prop_map(|owner| Change::RemoveService(name(owner))),
        (owner(), any_endpoint()).prop_map(|(owner, endpoint)| put_endpoint(owner, endpoint)),
        (owner(), select(ADDRESSES)).prop_map(|(owner, address)| remove_endpoint(owner, address)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn applying_a_diff_gives_its_target(before in any_model(), after in any_model()) {
        prop_assert!(after.diff(&after.clone()).is_empty());

        let changes = before.diff(&after);
        prop_assert_eq!(before.apply(&changes), Ok(after.clone()));

        let json = serde_json::to_string(&changes).unwrap();
        prop_assert_eq!(before.apply(&serde_json::from_str(&json).unwrap()), Ok(after));
    }

    #[test]
    fn apply_accepts_only_what_full_validation_accepts(sets in vec(vec(any_change(), 1..3), 30)) {
        let mut model = model();
        for changes in sets {
            model = apply(&model, changes).unwrap_or(model);
            prop_assert_eq!(model.validate(), []);
        }
    }
}
