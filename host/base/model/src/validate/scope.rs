//! Tracks which field is being checked, and collects what is wrong with it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use windrose_dns::Name;

use crate::address::Address;
use crate::constraints::{Durations, Integers, Predicate, describe_durations, describe_integers};
use crate::path::{FieldPath, Segment};
use crate::references::is_equal;
use crate::service::Service;
use crate::violation::Violation;

/// The most segments in the path of a field.
const MAX_DEPTH: usize = 8;
/// No more errors than this are kept, and no more warnings, because each takes hundreds of bytes.
const MAX_FINDINGS: usize = 100_000;

/// What validation found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// The rules that are broken.
    pub errors: Vec<Violation>,
    /// What is allowed, but is probably a mistake.
    pub warnings: Vec<Violation>,
}

impl Findings {
    /// Runs rules from the root of a model, and returns their result with what they found.
    pub(super) fn collect<T>(rules: impl FnOnce(&Scope) -> T) -> (T, Self) {
        let findings = RefCell::default();
        let error_count = Cell::new(0);
        let result = rules(&Scope {
            findings: &findings,
            error_count: &error_count,
            steps: ArrayVec::new(),
        });
        (result, findings.into_inner())
    }
}

/// A [`Segment`] that borrows its id.
#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    Field(&'static str),
    Name(&'a Name),
    Key(&'a str),
    Address(&'a Address),
    Index(usize),
}

/// A field that is being checked. It allocates nothing until a rule is broken.
pub(super) struct Scope<'a> {
    findings: &'a RefCell<Findings>,
    /// The errors so far, including those that were not kept.
    error_count: &'a Cell<usize>,
    steps: ArrayVec<Step<'a>, MAX_DEPTH>,
}

impl<'a> Scope<'a> {
    pub(super) fn join<'b>(&self, step: Step<'b>) -> Scope<'b>
    where
        'a: 'b,
    {
        let mut steps: ArrayVec<Step<'b>, MAX_DEPTH> = self.steps.clone();
        steps.push(step);
        Scope { findings: self.findings, error_count: self.error_count, steps }
    }

    pub(super) fn field(&self, key: &'static str) -> Self {
        self.join(Step::Field(key))
    }

    pub(super) fn index(&self, index: usize) -> Self {
        self.join(Step::Index(index))
    }

    /// Returns the scope of a service, given the root.
    pub(super) fn service<'b>(&self, service: &'b Service) -> Scope<'b>
    where
        'a: 'b,
    {
        self.field("service").join(Step::Name(&service.name))
    }

    /// Returns the number of errors so far in the whole model.
    pub(super) fn error_count(&self) -> usize {
        self.error_count.get()
    }

    pub(super) fn report(&self, violation: Violation) {
        self.error_count.update(|count| count + 1);
        if self.error_count() <= MAX_FINDINGS {
            self.findings.borrow_mut().errors.push(violation);
        }
    }

    pub(super) fn error(&self, message: impl Display, fix: impl Display) {
        self.report(Violation::new(self.path(), message, fix));
    }

    /// Reports that this field repeats the `first`.
    pub(super) fn duplicate(&self, first: &Scope, message: impl Display, fix: impl Display) {
        let repeats = Some(first.path());
        self.report(Violation { repeats, ..Violation::new(self.path(), message, fix) });
    }

    pub(super) fn warn(&self, message: impl Display, fix: impl Display) {
        let warnings = &mut self.findings.borrow_mut().warnings;
        if warnings.len() < MAX_FINDINGS {
            warnings.push(Violation::new(self.path(), message, fix));
        }
    }

    /// Reports that the field `key` is missing, with `example` as its value in the fix.
    pub(super) fn missing(&self, key: &'static str, example: &str) {
        self.field(key).error(format!("`{key}` is missing"), format!("add {key} = {example}"));
    }

    /// Checks that the list in the field `key` has an item.
    pub(super) fn non_empty<T>(&self, key: &'static str, list: &[T], fix: &str) {
        if list.is_empty() {
            self.field(key).error(format!("`{key}` is empty"), fix);
        }
    }

    /// Checks that the field `key` is within a range.
    pub(super) fn integer<T>(&self, key: &'static str, value: T, range: Integers)
    where
        T: Copy + Debug + TryInto<u32>,
    {
        if !value.try_into().is_ok_and(|value| range.contains(&value)) {
            self.invalid(key, &value, &describe_integers(&range));
        }
    }

    /// Checks that the field `key` is within a range.
    pub(super) fn duration(&self, key: &'static str, value: Duration, range: Durations) {
        if !range.contains(&value) {
            self.invalid(key, &value, &describe_durations(&range));
        }
    }

    /// Checks the field `key`, which is an optional value or a list.
    pub(super) fn values<'v, T: Debug + ?Sized + 'v>(
        &self,
        key: &'static str,
        values: impl IntoIterator<Item = &'v T>,
        predicate: Predicate<T>,
    ) {
        for value in values.into_iter().filter(|value| !predicate.allows(value)) {
            self.invalid(key, &value, predicate.expected);
        }
    }

    /// Checks the field `key`.
    pub(super) fn value<T: Debug + ?Sized>(
        &self,
        key: &'static str,
        value: &T,
        predicate: Predicate<T>,
    ) {
        self.values(key, [value], predicate);
    }

    /// Checks the field `key`, and keeps its value out of the message.
    pub(super) fn secret<T: ?Sized>(&self, key: &'static str, value: &T, predicate: Predicate<T>) {
        if !predicate.allows(value) {
            let fix = format!("write {}", predicate.expected);
            self.field(key).error(format!("`{key}` has the wrong form"), fix);
        }
    }

    /// Checks that the site or check in the field `key` is the model's own of that name.
    pub(super) fn reference<T: PartialEq>(
        &self,
        key: &'static str,
        name: &str,
        target: &Arc<T>,
        defined: &HashMap<&str, &Arc<T>>,
    ) {
        match defined.get(name) {
            Some(own) if is_equal(own, target) => {}
            Some(_) => self.field(key).error(
                format!("this {key} differs from the {key} named \"{name}\""),
                format!("refer to the {key} in the settings"),
            ),
            None => self.undefined(key, name),
        }
    }

    /// Reports that the field `key` names a site or check that does not exist.
    pub(super) fn undefined(&self, key: &'static str, name: &str) {
        let message = format!("there is no {key} named \"{name}\"");
        self.field(key).error(message, format!("add a [{key}.{name}] section"));
    }

    /// Reports that the field `key` is not what it should be.
    pub(super) fn invalid(&self, key: &'static str, value: &dyn Debug, expected: &str) {
        self.field(key).error(format!("`{key}` cannot be {value:?}"), format!("write {expected}"));
    }

    fn path(&self) -> FieldPath {
        let segments = self.steps.iter().map(|&step| match step {
            Step::Field(key) => Segment::Field(key),
            Step::Name(name) => Segment::Name(name.clone()),
            Step::Key(key) => Segment::Key(key.into()),
            Step::Address(address) => Segment::Address(address.clone()),
            Step::Index(index) => Segment::Index(index),
        });
        segments.fold(FieldPath::default(), FieldPath::join)
    }
}
