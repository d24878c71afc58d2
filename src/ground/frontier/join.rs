//! Extends rows of one literal to whole bindings of a rule, along its planned route.
//!
//! Bindings travel one after the other in one vector. Stored rows come from the scanner, a batch at
//! a time, and the others from memory. Both are judged by the same conditions.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Locks;
use super::contexts::Contexts;
use super::members::Search;
use crate::budget::Budget;
use crate::error::Result;
use crate::ground::store::{Rows, Store, Unstored};
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::{Origin, Query, Rule, Set};
use crate::pg::Value;
use crate::plan::{self, FEW, Route, Step, Want};
use crate::scan::{Found, Inputs, Scanner};

/// Which rows the other positive literals may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Partners {
    All,
    /// Proposed rows and versions only.
    Unstored,
    /// Stored rows only.
    Stored,
}

/// The stored matches of a negated literal, or `None` if one of them cannot vanish.
type Matches = Option<SmallVec<[RowId; 2]>>;

/// The state of all joins of one grounding.
pub struct Joiner<'s> {
    set: &'s Set,
    pub scanner: Scanner<'s>,
    pub locks: Option<Locks>,
    pub unstored: Unstored,
    pub contexts: Contexts,
}

impl<'s> Joiner<'s> {
    pub fn new(set: &'s Set, budget: &'s Budget) -> Self {
        Self {
            set,
            scanner: Scanner::new(set, budget),
            locks: None,
            unstored: Unstored::default(),
            contexts: Contexts::default(),
        }
    }

    /// The bindings in reach that have one of `rows` at the literal `seed`, or among its matches.
    pub fn join(
        &mut self,
        store: &mut Store,
        id: RuleId,
        seed: LiteralId,
        rows: &[RowId],
        partners: Partners,
    ) -> Result<Vec<RowId>> {
        let rule = &self.set.rules[id];
        let mut bindings = self.join_positives(store, id, seed, rows, partners)?;
        for literal in rule.negatives() {
            if bindings.is_empty() {
                break;
            }

            let step = plan::absence(self.set, rule, literal);
            if !self.lock(store, id, step, &bindings)? {
                return Ok(Vec::new());
            }
            self.keep_absent(store, rule, step, &mut bindings)?;
        }
        Ok(bindings)
    }

    /// Like [`Self::join`], whatever matches the negated literals have.
    pub fn join_positives(
        &mut self,
        store: &mut Store,
        id: RuleId,
        seed: LiteralId,
        rows: &[RowId],
        partners: Partners,
    ) -> Result<Vec<RowId>> {
        let rule = &self.set.rules[id];
        let has_unstored = |literal: LiteralId| !store.rows.unstored(rule.literals[literal].table).is_empty();
        if rows.is_empty() || (partners == Partners::Unstored && !rule.positives().any(has_unstored)) {
            return Ok(Vec::new());
        }

        let route = plan::route(self.set, rule, seed);
        let mut bindings = first_bindings(store, rule, route, seed, rows)?;
        if let (Some(locks), Some(stem)) = (&mut self.locks, &route.stem) {
            // Two writes to the rows behind one literal can make a violation together.
            locks.want(store, id, stem, &bindings, true)?;
        }

        for step in &route.steps {
            if bindings.is_empty() || !self.lock(store, id, step, &bindings)? {
                return Ok(Vec::new());
            }
            bindings = match rule.literals[step.literal].query() {
                Some(query) => self.extend_by_query(store, id, step, query, &bindings)?,
                None => self.extend(store, rule, step, &bindings, partners)?,
            };
        }
        Ok(bindings)
    }

    /// The bindings of `rows` at the literal `seed` with the stored rows of the first step from there.
    pub fn first_step(
        &mut self,
        store: &mut Store,
        rule: &Rule,
        seed: LiteralId,
        rows: &[RowId],
    ) -> Result<Vec<RowId>> {
        let route = plan::route(self.set, rule, seed);
        let bindings = first_bindings(store, rule, route, seed, rows)?;
        self.extend(store, rule, &route.steps[0], &bindings, Partners::Stored)
    }

    /// Whether this pass only collects the first locks.
    pub fn is_dry(&self) -> bool {
        self.locks.as_ref().is_some_and(|locks| locks.dry)
    }

    /// Notes the locks for a step, if any are collected. False if the step is not to be taken.
    fn lock(&mut self, store: &Store, rule: RuleId, step: &Step, bindings: &[RowId]) -> Result<bool> {
        if let Some(locks) = &mut self.locks {
            step.edges.iter().try_for_each(|edge| locks.want(store, rule, edge, bindings, false))?;
        }
        Ok(!self.is_dry())
    }

    /// Gives each binding each row that matches it at the step's literal.
    fn extend(
        &mut self,
        store: &mut Store,
        rule: &Rule,
        step: &Step,
        bindings: &[RowId],
        partners: Partners,
    ) -> Result<Vec<RowId>> {
        let width = rule.literals.len();
        let literal = &rule.literals[step.literal];
        let mut extended = Vec::new();
        let mut add = |number: usize, row: RowId| {
            let start = extended.len();
            extended.extend_from_slice(&bindings[number * width..][..width]);
            extended[start + step.literal.index()] = row;
        };

        if partners != Partners::Unstored && literal.rewritten.is_empty() {
            let mut inputs = Inputs::default();
            for binding in bindings.chunks_exact(width) {
                inputs.add(input_values(store, step, binding));
            }

            // A followed query often reads the very rows that lead to it.
            let search = rule.followed().next().and_then(|_| Search::of(rule, step));
            let mut groups = vec![Vec::new(); if search.is_some() { inputs.len() } else { 0 }];

            // Through a query, a row comes once for each of its results.
            let mut seen = FxHashSet::default();
            self.scanner.lookup(rule, step, &inputs, Want::All, |number, found| {
                let row = found.map(|Found { place, values }| store.rows.intern(literal.table, place, values));
                if let Some(row) = row.filter(|&row| step.through.is_none() || seen.insert((number, row))) {
                    add(number, row);
                    groups.get_mut(number).into_iter().for_each(|group| group.push(row));
                }
                Ok(())
            })?;
            if let Some(search) = search {
                self.contexts.sources.keep_at_hand(search, &inputs, groups);
            }
        }

        let mut unstored = Vec::new();
        for (number, binding) in bindings.chunks_exact(width).enumerate().filter(|_| partners != Partners::Stored) {
            self.unstored.find(store, rule, step, binding, &mut unstored)?;
            unstored.drain(..).for_each(|row| add(number, row));
        }
        store.budget.tick()?;
        Ok(extended)
    }

    /// Gives each binding each result of the step's query that meets its checks.
    fn extend_by_query(
        &mut self,
        store: &mut Store,
        id: RuleId,
        step: &Step,
        query: &Query,
        bindings: &[RowId],
    ) -> Result<Vec<RowId>> {
        let rule = &self.set.rules[id];
        let width = rule.literals.len();
        let mut extended = Vec::new();
        let mut add = |binding: &[RowId], row: RowId| {
            let start = extended.len();
            extended.extend_from_slice(binding);
            extended[start + step.literal.index()] = row;
        };

        if query.followed().is_some() {
            let numbers =
                self.contexts.visit(store, &mut self.scanner, &mut self.unstored, (id, step.literal), bindings)?;
            for (binding, number) in bindings.chunks_exact(width).zip(numbers) {
                for &row in &self.contexts[number].outcomes {
                    store.budget.tick()?;
                    if store.matches(step, binding, row) {
                        add(binding, row);
                    }
                }
            }
            return Ok(extended);
        }

        let (inputs, numbers) = distinct_inputs(store, step, bindings.chunks_exact(width))?;
        let mut results = vec![SmallVec::<[RowId; 2]>::new(); inputs.len()];
        self.scanner.results(rule, step, &inputs, |number, outputs| {
            results[number].push(store.add_result(&rule.literals[step.literal], outputs, Some(&[])));
            Ok(())
        })?;

        for (binding, number) in bindings.chunks_exact(width).zip(numbers) {
            store.budget.tick()?;
            results[number].iter().for_each(|&row| add(binding, row));
        }
        Ok(extended)
    }

    /// Keeps the bindings in which every stored match of a negated literal may vanish, and gives each its absence.
    pub fn keep_absent(
        &mut self,
        store: &mut Store,
        rule: &Rule,
        step: &Step,
        bindings: &mut Vec<RowId>,
    ) -> Result<()> {
        let width = rule.literals.len();
        let (inputs, numbers) = distinct_inputs(store, step, bindings.chunks_exact(width))?;

        let matches = self.vanishing_matches(store, rule, step, &inputs)?;
        let absences: Vec<Option<RowId>> =
            matches.iter().map(|own| Some(store.rows.add_absence(own.as_ref()?))).collect();

        let mut kept = 0;
        for (at, number) in numbers.into_iter().enumerate() {
            if let Some(absence) = absences[number] {
                bindings.copy_within(at * width..(at + 1) * width, kept);
                bindings[kept + step.literal.index()] = absence;
                kept += width;
            }
        }
        bindings.truncate(kept);
        Ok(())
    }

    /// The matches of each row of `inputs`. Most are blocked by their first, so not all are listed at once.
    fn vanishing_matches(&mut self, store: &Store, rule: &Rule, step: &Step, inputs: &Inputs) -> Result<Vec<Matches>> {
        let literal = &rule.literals[step.literal];
        let want = if literal.is_fixed || !store.changes.any_in(literal.table) {
            Want::Any
        } else if self.scanner.favours_few(rule, step, inputs.len())? {
            Want::Few
        } else {
            Want::All
        };
        let mut matches = self.matches(store, rule, step, inputs, want)?;
        if want != Want::Few {
            return Ok(matches);
        }

        let is_open = |&number: &usize| matches[number].as_ref().is_some_and(|rows| rows.len() == FEW);
        let open: Vec<usize> = (0..inputs.len()).filter(is_open).collect();
        let mut rest = Inputs::default();
        for &number in &open {
            rest.add(inputs.row(number).iter().cloned());
        }
        for (number, all) in open.into_iter().zip(self.matches(store, rule, step, &rest, Want::All)?) {
            matches[number] = all;
        }
        Ok(matches)
    }

    fn matches(
        &mut self,
        store: &Store,
        rule: &Rule,
        step: &Step,
        inputs: &Inputs,
        want: Want,
    ) -> Result<Vec<Matches>> {
        let literal = &rule.literals[step.literal];
        let mut matches: Vec<Matches> = vec![Some(SmallVec::new()); inputs.len()];
        self.scanner.lookup(rule, step, inputs, want, |number, found| {
            let row = found.and_then(|found| store.rows.find(literal.table, found.place, found.values));
            match (&mut matches[number], row.filter(|&row| store.may_vanish(row, literal))) {
                (Some(members), Some(row)) => members.push(row),
                (blocked, _) => *blocked = None,
            }
            Ok(())
        })?;
        Ok(matches)
    }
}

/// What a step reads of a binding.
fn input_values<'a>(store: &'a Store, step: &'a Step, binding: &'a [RowId]) -> impl Iterator<Item = Value> + 'a {
    step.inputs.iter().map(|&(slot, _)| store.rows.read(binding[slot.literal], slot).clone())
}

/// What a step reads of some bindings, each such row once, and the number of each binding's.
fn distinct_inputs<'b>(
    store: &Store,
    step: &Step,
    bindings: impl Iterator<Item = &'b [RowId]>,
) -> Result<(Inputs, Vec<usize>)> {
    let (mut inputs, mut numbers) = (Inputs::default(), Vec::new());
    let mut known = FxHashMap::<SmallVec<[Value; 1]>, usize>::default();
    for binding in bindings {
        store.budget.tick()?;
        let entry = known.entry(input_values(store, step, binding).collect());
        numbers.push(*entry.or_insert_with_key(|values| inputs.add(values.iter().cloned())));
    }
    Ok((inputs, numbers))
}

/// A binding for each of `rows` that meets the conditions on it alone.
fn first_bindings(store: &Store, rule: &Rule, route: &Route, seed: LiteralId, rows: &[RowId]) -> Result<Vec<RowId>> {
    let mut bindings = Vec::new();
    let mut seen = FxHashSet::<SmallVec<[Value; 1]>>::default();
    for &row in rows {
        store.budget.tick()?;
        if !passes(store, rule, route, row)? {
            continue;
        }

        // A match is no part of the binding, so those with the same join values lead to the same ones.
        let carried = || route.carried.iter().map(|&slot| store.rows.read(row, slot).clone()).collect();
        if route.stem.is_none() || rows.len() == 1 || seen.insert(carried()) {
            bindings.extend(rule.ids().map(|literal| if literal == seed { row } else { Rows::NONE }));
        }
    }
    Ok(bindings)
}

fn passes(store: &Store, rule: &Rule, route: &Route, row: RowId) -> Result<bool> {
    let read = |slot| store.rows.read(row, slot);
    for check in &route.checks {
        let holds = match rule.origin {
            Origin::Check { .. } => store.runtime.attempt(&check.expr, read)?.is_none_or(|value| value.is_true()),
            _ => store.runtime.holds(&check.expr, read),
        };
        if !holds {
            return Ok(false);
        }
    }
    Ok(true)
}
