//! Real modules against the limits on time, memory and parameters.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use windrose_clients::{Client, ClientDb};
use windrose_harness::wasm::{FIRST, Policy};
use windrose_model::limits::PARAMETER_BYTES;
use windrose_policy::*;

thread_local! {
    static CPU_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static STEP: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static READINGS: Cell<u32> = const { Cell::new(0) };
}

/// A clock by which everything takes `STEP`.
fn clock() -> Duration {
    READINGS.set(READINGS.get() + 1);
    CPU_TIME.replace(CPU_TIME.get() + STEP.get())
}

fn new_runtime() -> Runtime {
    Runtime::new(1).unwrap().with_clock(clock, 1)
}

fn pool() -> Pool {
    let endpoint = |id: u32| Endpoint {
        key: id.into(),
        address: format!("192.0.2.{id}"),
        site: Some(Site { id, name: format!("s{id}"), location: None }),
        weight: 1,
        capacity: None,
        load: 1.0,
        loss: None,
        cost: 0.0,
        utilisation: None,
        alarm: false,
        assigned_demand: None,
        metrics: Vec::new(),
    };
    let endpoints = (0..2).map(endpoint).collect();
    Pool { endpoints, down: 0, changing: 0, drained: 0, all_down: false, metrics: Vec::new() }
}

/// Binds a selection policy, and validates it by itself, as `policy load` does.
fn load(module: &Arc<Module>, parameters: &str) -> Result<Arc<Binding>, Rejection> {
    let settings = Settings {
        service: "www.example.com".into(),
        parameters: parameters.into(),
        min_ttl: None,
        max_ttl: None,
        cores: 1,
    };
    let binding = Binding::new(Arc::clone(module), Role::Select, "test".into(), settings, None)?;
    Validator::default().validate(&binding, Family::Ipv4, &pool(), 1)?;
    Ok(binding)
}

struct Worker {
    runner: Runner,
    pool: Pool,
    client_db: Arc<ClientDb>,
}

impl Worker {
    fn new(runtime: &Runtime) -> Self {
        let runner = runtime.runner();
        Self { runner, pool: pool(), client_db: Arc::default() }
    }

    fn select(&mut self, binding: &Arc<Binding>, version: u64, now: u64) -> Option<u16> {
        let decision = Decision {
            family: Family::Ipv4,
            pool: &self.pool,
            version,
            now,
            client: Client::from_ecs([10, 1, 2, 0].into()),
            client_db: &self.client_db,
            is_real_query: true,
            salt: 0,
        };
        let mut picks = Picks::new();
        self.runner.select(binding, &decision, 1, 0, &mut picks)?;
        self.runner.finish(Family::Ipv4, 30);
        Some(picks[0])
    }
}

fn start(policy: Policy) -> (Runtime, Arc<Binding>, Worker) {
    let runtime = new_runtime();
    let binding = load(&runtime.compile(&policy.build()).unwrap(), "{}").unwrap();
    let worker = Worker::new(&runtime);
    (runtime, binding, worker)
}

#[test]
fn a_slow_policy_faults_whatever_its_fuel_and_its_module_serves_on() {
    let (runtime, slow, mut worker) = start(FIRST);
    let other = load(slow.module(), "{}").unwrap();

    STEP.set(Duration::from_micros(250));
    let answered = (0..5_000).take_while(|call| worker.select(&slow, 1, call / 5).is_some());
    assert!(answered.count() < 1_000);
    assert_eq!((slow.faults(FaultKind::Time), slow.total_faults()), (1, 1));
    let Some(Event::Fault { fault, .. }) = runtime.next_event() else { panic!("no fault") };
    assert_eq!(fault.to_string(), "it took more than its share of a worker's time");

    assert_eq!(worker.select(&other, 1, 1_000), Some(0));
    assert_eq!(worker.select(&slow, 1, 1_000), None);
    assert_eq!(worker.select(&slow, 1, 3_000), Some(0));
}

#[test]
fn slow_updates_count_against_the_budget() {
    let (_runtime, binding, mut worker) = start(FIRST);
    STEP.set(Duration::from_millis(20));
    let answered = (1..100).take_while(|&change| worker.select(&binding, change, change).is_some());
    assert!(answered.count() < 4);
    assert_eq!(binding.faults(FaultKind::Time), 1);
}

#[test]
fn a_quick_policy_is_seldom_measured_and_never_faults() {
    let (_runtime, binding, mut worker) = start(FIRST);
    STEP.set(Duration::from_micros(2));
    assert!((0..10_000).all(|call| worker.select(&binding, 1, call / 500).is_some()));
    assert!((100..500).contains(&READINGS.get()), "{}", READINGS.get());
}

#[test]
fn a_single_call_is_ended_at_its_deadline() {
    let update =
        "(if (local.get $drained) (then (loop (drop (memory.grow (i32.const 0))) (br 0))))";
    let (runtime, binding, mut worker) = start(Policy { update, ..FIRST });
    // The fuel for a large pool outlasts the deadline, however late the ticks are.
    worker.pool.endpoints = vec![pool().endpoints.remove(0); 5_000];
    worker.pool.drained = 1;
    STEP.set(Duration::from_secs(1));

    let is_done = AtomicBool::new(false);
    let ticker = runtime.ticker();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && ticker.tick() {
                std::thread::yield_now()
            }
        });
        worker.select(&binding, 1, 100);
        is_done.store(true, Relaxed);
    });
    let Some(Event::Fault { fault, .. }) = runtime.next_event() else { panic!("no fault") };
    assert_eq!(fault.to_string(), "`update` took longer than one call may");
    assert_eq!(fault.kind(), FaultKind::Time);
}

#[test]
fn every_nan_has_the_same_bits() {
    // Memory hides the operands from the compiler. Processors differ in the sign of 0 / 0, and in
    // whether they keep the payload of an operand.
    let zero = "(f32.load (i32.const 512))";
    let payload =
        "(f32.reinterpret_i32 (i32.or (i32.load (i32.const 512)) (i32.const 0xffc01234)))";
    let results = [
        format!("(f32.div {zero} {zero})"),
        format!("(f32.add {payload} {zero})"),
        format!("(f32x4.extract_lane 0 (f32x4.div (f32x4.splat {zero}) (f32x4.splat {zero})))"),
        format!(
            "(f32x4.extract_lane 0 (f32x4.relaxed_madd (f32x4.splat {payload}) \
             (f32x4.splat {zero}) (f32x4.splat {zero})))"
        ),
    ];
    for nan in results {
        let select = &format!("(i32.eq (i32.reinterpret_f32 {nan}) (i32.const 0x7fc00000))");
        let (_runtime, binding, mut worker) = start(Policy { select, ..FIRST });
        assert_eq!(worker.select(&binding, 1, 100), Some(1), "{nan}");
    }
}

/// Returns parameters for `geo-map` with as many of the entries as fit in the limit.
fn geo_map(entries: impl Iterator<Item = String>) -> String {
    let mut table = String::new();
    for entry in entries {
        if table.len() + entry.len() + 12 > PARAMETER_BYTES {
            break;
        }
        table += &format!("{entry},");
    }
    format!(r#"{{"asn":{{{}}}}}"#, table.trim_end_matches(','))
}

#[test]
fn geo_map_takes_tables_up_to_the_limit_on_parameters_and_on_many_services() {
    let runtime = new_runtime();
    let module = runtime.compile(bundled::find("geo-map").unwrap().wasm).unwrap();
    let mut worker = Worker::new(&runtime);
    let same_list = |asn| format!(r#""{asn}":"a""#);
    let own_list = |asn| format!(r#""{asn}":"{asn:x}""#);
    let long_lists = |asn| format!(r#""{asn}":[{}"{asn}"]"#, r#""","#.repeat(200));

    let largest = [same_list, own_list, long_lists].map(|entry| geo_map((1..).map(entry)));
    assert!(largest.iter().all(|table| table.len() > PARAMETER_BYTES - 1000));
    let medium = geo_map((1..=1000).map(own_list));

    let tables = largest.iter().chain([&medium; 200]);
    let bindings: Vec<_> = tables.map(|table| load(&module, table).unwrap()).collect();
    assert!(bindings.iter().all(|binding| worker.select(binding, 1, 100).is_some()));
}

#[test]
fn services_that_would_not_fit_in_one_instance_are_refused_at_the_load() {
    let runtime = new_runtime();
    let configure = "(drop (memory.grow (i32.const 8)))";
    let module = runtime.compile(&Policy { configure, ..FIRST }.build()).unwrap();

    let mut bindings: Vec<_> = (0..200).map_while(|_| load(&module, "{}").ok()).collect();
    assert!((55..65).contains(&bindings.len()), "{}", bindings.len());
    let refusal = load(&module, "{}").err().unwrap().to_string();
    assert!(refusal.contains("together with the other services"), "{refusal}");

    let mut worker = Worker::new(&runtime);
    assert!(bindings.iter().all(|binding| worker.select(binding, 1, 100).is_some()));

    bindings.pop();
    assert!(load(&module, "{}").is_ok());
}

#[test]
fn new_modules_and_trials_leave_room_for_those_that_were_accepted() {
    let runtime = Runtime::new(4).unwrap().with_capacity(50);
    let wasm = FIRST.build();
    let bytes = runtime.precompile(&wasm).unwrap();
    let add = |priority| {
        #[allow(unsafe_code)]
        // SAFETY: the bytes have just come from `precompile`.
        let code = unsafe { runtime.deserialize(&bytes) }.unwrap();
        runtime.load(wasm.as_slice().into(), code, Footprint::default(), priority)
    };

    // Each has eight instances for the workers and one to validate, and its code counts as one.
    let mut modules: Vec<_> = (0..9).map_while(|_| add(Priority::New).ok()).collect();
    assert_eq!((modules.len(), runtime.capacity_used()), (4, 1.0));

    let binding = load(&modules[0], "{}").unwrap();
    assert!(binding.isolate(Priority::New).unwrap_err().is_temporary());
    binding.isolate(Priority::Accepted).unwrap();
    assert!(add(Priority::Accepted).is_err());
    assert!(add(Priority::Bundled).is_ok());

    drop(binding);
    modules.pop();
    assert!(add(Priority::New).is_ok());
}
