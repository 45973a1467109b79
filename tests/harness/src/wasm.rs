//! Builds test policies from WebAssembly text. They implement the WIT directly, without the SDK.

/// The function bodies of a policy module, in WebAssembly text.
///
/// The module exports both roles, each with its state interface. A body can call `$count`, which
/// returns how many times it has been called in this instance.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub start: &'a str,
    pub configure: &'a str,
    pub update: &'a str,
    pub select: &'a str,
    pub ttl: &'a str,
    /// The function returns the `option` at address 32, which holds five bytes of state unless this
    /// body changes it.
    pub save: &'a str,
    pub restore: &'a str,
}

/// A policy that always picks the first endpoint, with a TTL of 77.
pub const FIRST: Policy = Policy {
    start: "",
    configure: "",
    update: "",
    select: "(i32.const 0)",
    ttl: "(i32.const 77)",
    save: "",
    restore: "",
};

/// A policy that always picks the second endpoint, with a TTL of 77.
pub const SECOND: Policy = Policy { select: "(i32.const 1)", ..FIRST };

/// Returns a `select` or `ttl` body that passes validation, and runs `body` only for real queries.
///
/// It recognises validation by the clock, which is then near zero, and returns 0.
pub fn once_live(body: &str) -> String {
    format!("(if (i64.lt_u (local.get $now) (i64.const 10)) (then (return (i32.const 0)))) {body}")
}

/// Returns a function of `count` branches, of 15 bytes each, which is slow to compile.
pub fn branches(count: usize) -> String {
    let branch =
        "(if (local.get 0) (then (local.set 1 (i32.add (local.get 1) (i32.load (local.get 0))))))";
    format!("(func (param i32) (result i32) (local i32) {} (local.get 1))", branch.repeat(count))
}

impl Policy<'_> {
    /// Assembles the module.
    pub fn build(self) -> Vec<u8> {
        self.build_with("")
    }

    /// Assembles the module with further `fields`, such as functions or data.
    pub fn build_with(self, fields: &str) -> Vec<u8> {
        let Self { start, configure, update, select, ttl, save, restore } = self;
        let role = |interface: &str, export: &str, body: &str| {
            let name = format!("windrose:policy/{interface}@1.0.0");
            let state = format!("windrose:policy/{interface}-state@1.0.0");
            format!(
                r#"(func (export "{name}#configure") (param i32 i32 i32 i32 i32 i32 i32 i32 i32 i32) (result i32)
                     {configure} (i32.const 16))
                   (func (export "{name}#update") (param i32 i32 i32 i32 i32 i32) (param $drained i32) (param i32 i32 i32)
                     (global.set $heap (i32.const 1024)) {update})
                   (func (export "{name}#{export}") (param i32 i32 i32) (param $now i64) (param i64) (result i32)
                     {body})
                   (func (export "{state}#save") (param i32 i32) (result i32) {save} (i32.const 32))
                   (func (export "{state}#restore") (param i32 i32 i32 i32 i32 i32) {restore})"#
            )
        };

        let text = format!(
            r#"(module
                 (import "windrose:policy/reply@1.0.0" "add-pick" (func $add_pick (param i32)))
                 (import "windrose:policy/reply@1.0.0" "previous-ttl" (func $previous_ttl (result i32)))
                 (import "windrose:policy/log@1.0.0" "write" (func $log (param i32 i32 i32)))
                 (memory (export "memory") 32)
                 (table $table 1 funcref)
                 (data (i32.const 64) "hello\nworld")
                 (data (i32.const 32) "\01\00\00\00" "\40\00\00\00\05\00\00\00" "\40\00\00\00\05\00\00\00")
                 (global $calls (mut i32) (i32.const 0))
                 (func $count (result i32)
                   (global.set $calls (i32.add (global.get $calls) (i32.const 1))) (global.get $calls))
                 (func $start {start}) (start $start)
                 (global $heap (mut i32) (i32.const 1024))
                 (func $recurse (call $recurse) (call $recurse))
                 (func (export "cabi_realloc") (param i32 i32 i32) (param $size i32) (result i32)
                   (global.get $heap)
                   (global.set $heap (i32.and (i32.const -8)
                     (i32.add (global.get $heap) (i32.add (local.get $size) (i32.const 7))))))
                 {} {} {fields})"#,
            role("selection", "select", select),
            role("ttl", "ttl", ttl),
        );
        wat::parse_str(text).unwrap()
    }
}
