//! The results of followed queries, under the changes in reach.
//!
//! A *context* is a query with one set of inputs. Its *members* are the rows that it may read, and a
//! *case* says which of their changes are made. The server evaluates the query over the rows of a
//! case, so any aggregate works. Each result is an outcome that remembers its case.
//!
//! A small context tries every case. A large one tries only those that [`Bounds`] leave open, and
//! a tally none at all, since its condition is a threshold on the changes.

use std::collections::BTreeMap;
use std::ops::Index;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::members::{Members, Sources};
use super::{Bounds, tally};
use crate::error::{Error, Result};
use crate::ground::describe;
use crate::ground::store::{Store, Unstored};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Condition, Followed, Literal, Query, Rule};
use crate::pg::Value;
use crate::pg::expr::Slot;
use crate::plan::{self, Step, Want};
use crate::scan::{Case, Inputs, Scanner};
use crate::settings;

/// A context with at most so many cases tries them all.
const FEW_CASES: usize = 8;

/// The most cases that are tried at once for one context.
const MOST_CASES: usize = 4096;

/// Up to so many contexts of an unchanged table are asked directly, without reading their members.
const FEW_CONTEXTS: usize = 16;

/// A followed query of a rule.
pub type QueryId = (RuleId, LiteralId);

/// A case to evaluate: the number of its context, the members, and a state for each that counts.
type Trial = (usize, Rc<Members>, Vec<usize>);

/// How a context gets its outcomes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Small,
    /// With a member that has a change, from which its bindings can be found again.
    Large(RowId),
    /// With the least and the greatest total as its outcomes.
    Tally([Option<RowId>; 2]),
}

/// A query with one set of inputs.
pub struct Context {
    query: QueryId,
    /// One of the bindings that have those inputs.
    binding: Box<[RowId]>,
    /// The round in which it was last brought up to date.
    round: Option<u32>,
    pub mode: Mode,
    /// Its members, unless it is a tally or none can change.
    pub members: Option<Rc<Members>>,
    tried: FxHashSet<Box<[ChangeId]>>,
    pub outcomes: Vec<RowId>,
    /// Whether the deletions of all its stored members are in reach.
    is_deleted: bool,
}

/// All contexts that a change has led to.
#[derive(Default)]
pub struct Contexts {
    all: Vec<Context>,
    by_inputs: FxHashMap<(QueryId, Vec<Value>), usize>,
    pub(super) sources: Sources,
    /// How many cases have been tried.
    cases: usize,
    /// While the large contexts are visited, what the program so far has decided.
    pub bounds: Option<Bounds>,
}

/// The parts of one followed query.
#[derive(Clone, Copy)]
pub struct Parts<'s> {
    pub rule: &'s Rule,
    pub id: RuleId,
    pub literal: LiteralId,
    pub query: &'s Query,
    pub followed: &'s Followed,
    /// The step to the rows of its watch.
    pub step: &'s Step,
}

impl<'s> Parts<'s> {
    /// Those of a query that is followed.
    pub fn of(store: &Store<'s>, (id, literal): QueryId) -> Self {
        let rule = &store.set.rules[id];
        let query = rule.literals[literal].query().expect("only a query has a context");
        let followed = query.followed().expect("only a followed query has a context");
        Self { rule, id, literal, query, followed, step: plan::absence(store.set, rule, followed.watch) }
    }

    fn triple(self) -> (LiteralId, &'s Query, &'s Followed) {
        (self.literal, self.query, self.followed)
    }

    /// The literal for the rows of its table.
    pub fn watch(self) -> &'s Literal {
        &self.rule.literals[self.followed.watch]
    }

    /// Its conditions on those rows beyond the literal's.
    pub fn residual(self) -> &'s [Condition] {
        self.watch().watch().map_or(&[], |watch| &watch.residual)
    }

    /// Whether a row that matches the watch's conditions meets the query's others too.
    pub fn reads(self, store: &Store, binding: &[RowId], row: RowId) -> bool {
        let read = |slot: Slot| {
            store.rows.read(if slot.literal == self.followed.watch { row } else { binding[slot.literal] }, slot)
        };
        self.residual().iter().all(|condition| store.runtime.holds(&condition.expr, read))
    }
}

/// What some inputs are in a binding.
pub fn values(store: &Store, inputs: &[(Slot, crate::pg::Type)], binding: &[RowId]) -> Vec<Value> {
    inputs.iter().map(|&(slot, _)| store.rows.read(binding[slot.literal], slot).clone()).collect()
}

impl Context {
    fn become_tally(&mut self, extremes: [Option<RowId>; 2]) {
        self.mode = Mode::Tally(extremes);
        for outcome in extremes.into_iter().flatten() {
            if !self.outcomes.contains(&outcome) {
                self.outcomes.push(outcome);
            }
        }
    }
}

impl Index<usize> for Contexts {
    type Output = Context;

    fn index(&self, number: usize) -> &Context {
        &self.all[number]
    }
}

impl Contexts {
    /// The number of a binding's context, if any change has led to it.
    pub fn find(&self, store: &Store, query: QueryId, binding: &[RowId]) -> Option<usize> {
        let inputs = &store.set.rules[query.0].literals[query.1].query()?.inputs;
        self.by_inputs.get(&(query, values(store, inputs, binding))).copied()
    }

    /// How many cases have been tried.
    pub(super) fn cases(&self) -> usize {
        self.cases
    }

    /// For each watch with large contexts, a row that leads to each of them.
    pub(super) fn large(&self, store: &Store) -> BTreeMap<(RuleId, LiteralId), Vec<RowId>> {
        let mut seeds = BTreeMap::<_, Vec<RowId>>::new();
        for context in &self.all {
            if let Mode::Large(row) = context.mode {
                seeds.entry((context.query.0, Parts::of(store, context.query).followed.watch)).or_default().push(row);
            }
        }
        seeds
    }

    fn open(&mut self, store: &Store, query: QueryId, binding: &[RowId]) -> usize {
        let inputs = values(store, &Parts::of(store, query).query.inputs, binding);
        *self.by_inputs.entry((query, inputs)).or_insert_with(|| {
            self.all.push(Context {
                query,
                binding: binding.into(),
                round: None,
                mode: Mode::Small,
                members: None,
                tried: FxHashSet::default(),
                outcomes: Vec::new(),
                is_deleted: false,
            });
            self.all.len() - 1
        })
    }

    /// Brings the context of each binding up to date, and returns their numbers.
    pub(super) fn visit(
        &mut self,
        store: &mut Store,
        scanner: &mut Scanner,
        unstored: &mut Unstored,
        query: QueryId,
        bindings: &[RowId],
    ) -> Result<Vec<usize>> {
        let parts = Parts::of(store, query);
        let numbers: Vec<usize> =
            bindings.chunks_exact(parts.rule.literals.len()).map(|own| self.open(store, query, own)).collect();
        let round = Some(store.round());
        let stale: Vec<usize> = numbers
            .iter()
            .copied()
            .filter(|&own| std::mem::replace(&mut self.all[own].round, round) != round)
            .collect();

        let table = parts.rule.literals[parts.followed.watch].table;
        if !store.changes.any_in(table) && store.rows.unstored(table).is_empty() {
            let new: Vec<usize> = stale.iter().copied().filter(|&number| self.all[number].tried.is_empty()).collect();
            if new.len() <= FEW_CONTEXTS || scanner.is_indexed(parts.rule, parts.step, Want::All)? {
                self.ask_table(store, scanner, parts, &new)?;
                return Ok(numbers);
            }
        }

        self.sources.load(store, scanner, parts, stale.iter().map(|&number| &*self.all[number].binding))?;
        let mut cases = Vec::new();
        for number in stale {
            cases.extend(self.update(store, unstored, number)?);
        }
        self.evaluate(store, scanner, parts, &cases)?;
        Ok(numbers)
    }

    /// Gives contexts their results over the table as it is.
    fn ask_table(&mut self, store: &mut Store, scanner: &mut Scanner, parts: Parts, numbers: &[usize]) -> Result<()> {
        let mut inputs = Inputs::default();
        for &number in numbers {
            self.all[number].tried.insert(Box::default());
            inputs.add(values(store, &parts.query.inputs, &self.all[number].binding));
        }
        if numbers.is_empty() {
            return Ok(());
        }

        scanner.stored_results(parts.rule, parts.triple(), &inputs, |at, outputs| {
            self.all[numbers[at]].outcomes.push(store.add_result(
                &parts.rule.literals[parts.literal],
                outputs,
                Some(&[]),
            ));
            Ok(())
        })
    }

    /// Brings a context whose group is loaded up to date. It returns its members with the cases that it has yet to try.
    fn update(&mut self, store: &mut Store, unstored: &mut Unstored, number: usize) -> Result<Vec<Trial>> {
        let context = &mut self.all[number];
        let parts = Parts::of(store, context.query);
        if let Some(outcome) = tally::decided(store, parts, &context.binding, &mut self.sources)? {
            context.become_tally([outcome; 2]);
            return Ok(Vec::new());
        }

        let members = self.sources.members(store, unstored, parts, &context.binding)?;
        if let Some(extremes) = tally::extremes(store, parts, &context.binding, &members) {
            context.become_tally(extremes);
            return Ok(Vec::new());
        }

        let mut choices = Vec::from_iter(members.changed.iter().map(|member| Vec::from_iter(0..member.states.len())));
        context.mode = Mode::Small;
        if settings::shortcuts() && members.cases(store, &choices, FEW_CASES)?.is_none() {
            let mut rows = members.changed.iter().flat_map(|member| &member.states).filter_map(|state| state.1);
            context.mode = rows.next().map_or(Mode::Small, Mode::Large);
            choices = match &self.bounds {
                Some(bounds) => members.changed.iter().map(|member| bounds.open_states(member)).collect(),
                None => vec![vec![0]; choices.len()],
            };
        }
        let Some(open) = members.cases(store, &choices, MOST_CASES)? else {
            return Err(too_many_cases(store, parts, &context.binding, &choices));
        };

        let mut cases = Vec::from_iter([vec![0; choices.len()]].into_iter().chain(open));
        cases.retain(|case| context.tried.insert(members.assumed(case)));
        self.cases += cases.len();
        context.members = Some(members.clone());
        Ok(cases.into_iter().map(|case| (number, members.clone(), case)).collect())
    }

    /// The members of a context that has been visited.
    pub(super) fn members(&self, store: &Store, unstored: &mut Unstored, number: usize) -> Result<Members> {
        let Context { query, binding, .. } = &self.all[number];
        self.sources.list(store, unstored, Parts::of(store, *query), binding)
    }

    /// Has the server evaluate a query in some cases of its contexts.
    fn evaluate(&mut self, store: &mut Store, scanner: &mut Scanner, parts: Parts, cases: &[Trial]) -> Result<()> {
        let columns = &parts.rule.literals[parts.followed.watch].relevant;
        let reading: &Store = store;
        let case = |(number, members, states): &Trial| {
            let changed = members.changed.iter().zip(states).filter_map(|(member, &state)| member.states[state].1);
            let row = |row: RowId| columns.iter().map(|&column| reading.rows.value(row, column).clone()).collect();
            let rows = members.unchanged.iter().copied().chain(changed).map(row).collect();
            Case { inputs: values(reading, &parts.query.inputs, &self.all[*number].binding), rows }
        };

        let mut results = Vec::new();
        scanner.suppose(parts.rule, parts.triple(), cases.iter().map(case), |at, outputs| {
            results.push((at, outputs.to_vec()));
            Ok(())
        })?;

        for (at, mut outputs) in results {
            let (number, members, states) = &cases[at];
            let outcome =
                store.add_result(&parts.rule.literals[parts.literal], &mut outputs, Some(&members.assumed(states)));
            self.all[*number].outcomes.push(outcome);
        }
        Ok(())
    }

    /// Brings the deletion of each stored member of a binding's context into reach.
    pub(super) fn delete_members(
        &mut self,
        store: &mut Store,
        scanner: &mut Scanner,
        query: QueryId,
        binding: &[RowId],
    ) -> Result<()> {
        let number = self.open(store, query, binding);
        if std::mem::replace(&mut self.all[number].is_deleted, true) {
            return Ok(());
        }

        let parts = Parts::of(store, query);
        self.sources.load(store, scanner, parts, [binding].into_iter())?;
        for row in self.sources.stored(store, parts, binding)? {
            store.deletion(row, true);
        }
        Ok(())
    }
}

fn too_many_cases(store: &Store, parts: Parts, binding: &[RowId], choices: &[Vec<usize>]) -> Error {
    let needed = parts.rule.positives().filter(|&literal| parts.query.needs().has(literal));
    let rows: Vec<String> = needed.map(|literal| describe::row(store, binding[literal])).collect();
    let group = if rows.is_empty() { "It".into() } else { format!("For {}, it", rows.join(" and ")) };
    let open = choices.iter().filter(|own| own.len() > 1).count();

    let error = Error::TooLarge(format!("a subquery of rule \"{}\" has too many possible results", parts.rule.name));
    error.detail(format!("{group} reads {open} rows that a repair may or may not change.")).hint(
        "Repair those rows first, in a set of their own, or write the query as a STORED literal to read them as \
         they stand. EXISTS has no such limit, nor has a count or an exact sum that is only compared by < or >.",
    )
}
