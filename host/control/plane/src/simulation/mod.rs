//! A seeded simulation of the control plane, which checks three of the rules in
//! `docs/reliability.md` after every step:
//!
//! 1. What we could not measure changes no answer.
//! 2. The server starts and answers whenever it can read its configuration.
//! 4. What was acknowledged is kept, and what was refused changed nothing.
//!
//! One to three nodes run the real subsystems, each on a virtual clock of its own. The endpoints,
//! the disks' faults and the broker are fakes. The fake broker passes drains and check results
//! between the same functions as the fleet crate does, which itself is tested against real NATS.
//!
//! `SEEDS=0..250` in the environment runs other seeds than the usual ones. Keep each seed that
//! has failed as a test. It repeats its run only for as long as `steps.rs` picks the same steps.

mod broker;
mod machine;
mod node;
mod rules;
mod steps;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use self::node::SharedParts;
use self::steps::{NodeStep, Step};
use self::world::{START_UNIX_MS, World};

const USUAL_SEEDS: Range<u64> = 0..40;
const STEPS: usize = 40;

/// Runs one seed. If a rule is broken, it prints the steps that led there and returns `false`.
fn run(seed: u64, shared: &SharedParts) -> bool {
    fastrand::seed(seed);
    let mut world = World::new(seed, shared);
    let result = catch_unwind(AssertUnwindSafe(|| {
        world.start();
        for _ in 0..STEPS {
            let step = world.pick_step();
            world.take(step);
        }
        world.take(Step::Settle);
    }));

    if result.is_err() {
        eprintln!("seed {seed} has failed, with {} nodes, after:", world.nodes.len());
        world.log.iter().for_each(|line| eprintln!("  {line}"));
    }
    result.is_ok()
}

fn assert_seeds_pass(seeds: impl IntoIterator<Item = u64>) {
    let shared = SharedParts::new();
    let failed: Vec<_> = seeds.into_iter().filter(|&seed| !run(seed, &shared)).collect();
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
}

#[test]
fn the_rules_hold_after_every_step() {
    let parse = |text: String| {
        let (first, end) = text.split_once("..").expect("SEEDS is a range, such as 0..100");
        first.parse().unwrap()..end.parse().unwrap()
    };
    assert_seeds_pass(std::env::var("SEEDS").map_or(USUAL_SEEDS, parse));
}

#[test]
fn a_node_that_cannot_check_keeps_an_endpoint_up_when_the_others_fall_silent() {
    assert_seeds_pass([61]);
}

#[test]
fn an_endpoint_that_nobody_has_reported_on_is_not_down_before_the_backup_probe() {
    assert_seeds_pass([111]);
}

#[test]
fn a_jump_of_the_clock_before_the_historys_first_write_is_not_believed() {
    let mut world = World::new(0, &SharedParts::new());
    world.start();
    let day_ms = 86_400_000;
    world.take(Step::On(0, NodeStep::JumpClock(730 * day_ms)));
    world.take(Step::Settle);

    let wall = world.nodes[0].machine.unix_ms.get() / 1000;
    let believed = world.nodes[0].run(async |subsystems, _| {
        subsystems.recorder.with_store(|store| store.time_for_pruning(wall, Duration::ZERO))
    });
    assert!(believed.unwrap() < START_UNIX_MS / 1000 + 60);
}

#[test]
fn the_first_report_on_one_endpoint_is_published_for_the_silent_others() {
    assert_seeds_pass([177]);
}

#[test]
fn an_edited_check_that_cannot_run_has_the_results_that_came_during_the_reload() {
    assert_seeds_pass([972, 1001, 1189, 1321, 1580, 5247, 5533, 5637, 7111, 7327]);
}

#[test]
fn an_edited_check_keeps_an_endpoint_up_that_was_up_without_votes() {
    assert_seeds_pass([593, 764, 8343]);
}

#[test]
fn two_pauses_in_a_row_fail_no_check() {
    assert_seeds_pass([8256]);
}

#[test]
fn an_edited_check_does_not_forget_that_an_endpoint_is_down() {
    assert_seeds_pass([1978, 2032, 3656]);
}
