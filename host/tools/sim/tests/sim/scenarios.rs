//! Runs the scenario files that come with the bundled policies.

use std::path::Path;

use windrose_policy::{Runtime, bundled};
use windrose_sim::{TestedPolicy, run_scenario};
use windrose_source::Problems;

const POLICIES_DIR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../policies");

#[test]
fn the_bundled_policies_pass_their_scenarios() {
    let mut tested = 0;
    for policy in bundled::ALL.iter() {
        let path = Path::new(POLICIES_DIR).join(policy.name).join("scenarios/basic.toml");
        if !path.exists() {
            continue;
        }

        let runtime = Runtime::new(1).unwrap();
        let module = runtime.compile(policy.wasm).unwrap();
        let subject = TestedPolicy { runtime: &runtime, module, name: policy.name };
        let mut problems = Problems::default();
        let report = run_scenario(&subject, &path, &mut problems);
        assert_eq!(problems.errors, 0, "{problems}");

        for step in report.unwrap().steps {
            assert!(
                step.failures.is_empty(),
                "{}, {}: {:?}",
                policy.name,
                step.name,
                step.failures
            );
        }
        tested += 1;
    }
    assert!(tested >= 10, "{tested}");
}
