//! Modules that are too costly are refused by real child processes.

use windrose_compiler::{Compiler, Limits};
use windrose_harness::wasm::{FIRST, Policy, branches};
use windrose_policy::{Priority, Rejection, Role, Runtime};

fn load(limits: Limits, workers: usize, wasm: &[u8]) -> Result<(), Rejection> {
    let compiled = Compiler::new(limits).compile(wasm)?;
    let module = compiled.load(&Runtime::new(workers).unwrap(), wasm.into(), Priority::New)?;
    assert!(module.has_role(Role::Select));
    Ok(())
}

fn refusal(limits: Limits, workers: usize, wasm: &[u8]) -> String {
    let rejection = load(limits, workers, wasm).unwrap_err();
    assert!(!rejection.is_temporary(), "{rejection}");
    rejection.to_string()
}

#[test]
fn a_child_compiles_a_policy_and_says_why_something_else_is_none() {
    load(Limits::default(), 1, &FIRST.build()).unwrap();
    assert_eq!(refusal(Limits::default(), 1, b"text"), "it is not a WebAssembly file");

    let trapping = Policy { start: "(unreachable)", ..FIRST }.build();
    assert!(refusal(Limits::default(), 1, &trapping).contains("`start` trapped"));
}

#[test]
fn one_huge_function_is_refused_at_the_limit_on_memory_or_on_time() {
    let wasm = FIRST.build_with(&branches(40_000));

    let little_memory = Limits { memory_bytes: 32 << 20, ..Limits::default() };
    assert_eq!(
        refusal(little_memory, 1, &wasm),
        "compiling it takes more than the limit of 32 MiB of memory"
    );

    let little_time = Limits { cpu_seconds: 1, ..Limits::default() };
    assert_eq!(
        refusal(little_time, 1, &wasm),
        "compiling it takes more than the limit of 1 s of CPU time"
    );
}

#[test]
fn a_module_is_refused_if_its_instances_for_all_workers_are_too_large() {
    let start = "(memory.fill (i32.const 65536) (i32.const 1) (i32.const 2000000))";
    let fills_memory = Policy { start, ..FIRST }.build();
    // Globals are outside the linear memory, where only a measurement finds them.
    let many_globals = FIRST.build_with(&"(global (mut i64) (i64.const 1))".repeat(100_000));

    for wasm in [fills_memory, many_globals] {
        let compiled = Compiler::new(Limits::default()).compile(&wasm).unwrap();
        let instance = compiled.footprint().instance;
        assert!((1_500_000..2_500_000).contains(&instance), "{instance}");
        assert!(refusal(Limits::default(), 32, &wasm).contains("instances for 32 threads"));
    }
}
