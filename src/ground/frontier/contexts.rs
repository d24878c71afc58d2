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

use super::{Bounds, tally};
use crate::error::{Error, Result};
use crate::ground::describe;
use crate::ground::store::{Kind, Store, Unstored};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Followed, Query, Rule};
use crate::pg::Value;
use crate::pg::expr::Slot;
use crate::plan::{self, Step, Want};
use crate::scan::{Case, Found, Inputs, Scanner};
use crate::settings;

/// A context with at most so many cases tries them all.
const FEW_CASES: usize = 8;

/// The most cases that are tried at once for one context.
const MOST_CASES: usize = 4096;

/// Up to so many contexts of an unchanged table are asked directly, without reading their members.
const FEW_CONTEXTS: usize = 16;

/// A followed query of a rule.
pub type QueryId = (RuleId, LiteralId);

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
    /// The changes of its members, ascending. A tally does not list them.
    pub changes: Vec<ChangeId>,
    tried: FxHashSet<Box<[ChangeId]>>,
    pub outcomes: Vec<RowId>,
    /// Whether the deletions of all its stored members are in reach.
    is_deleted: bool,
}

/// A row that a query may read, as one change or another leaves it.
pub struct Member {
    /// The changes that make each state, with the row that the query then sees. The first is the stored state.
    pub states: Vec<(Vec<ChangeId>, Option<RowId>)>,
}

/// The members of a context.
pub struct Members {
    pub unchanged: Vec<RowId>,
    pub changed: Vec<Member>,
}

/// All contexts that a change has led to.
#[derive(Default)]
pub struct Contexts {
    all: Vec<Context>,
    by_inputs: FxHashMap<(QueryId, Vec<Value>), usize>,
    /// The stored rows that match a watch's conditions, in the order of their places.
    groups: FxHashMap<(QueryId, Vec<Value>), Rc<[RowId]>>,
    /// How many cases have been tried.
    cases: usize,
    /// While the large contexts are visited, what the program so far has decided.
    pub bounds: Option<Bounds>,
}

/// The parts of one followed query.
#[derive(Clone, Copy)]
pub struct Parts<'s> {
    pub rule: &'s Rule,
    pub literal: LiteralId,
    pub query: &'s Query,
    pub followed: &'s Followed,
    /// The step to the rows of its watch.
    step: &'s Step,
}

impl<'s> Parts<'s> {
    /// Those of a query that is followed.
    pub fn of(store: &Store<'s>, (id, literal): QueryId) -> Self {
        let rule = &store.set.rules[id];
        let query = rule.literals[literal].query().expect("only a query has a context");
        let followed = query.followed().expect("only a followed query has a context");
        Self { rule, literal, query, followed, step: plan::absence(store.set, rule, followed.watch) }
    }

    fn triple(self) -> (LiteralId, &'s Query, &'s Followed) {
        (self.literal, self.query, self.followed)
    }

    /// Whether a row that matches the watch's conditions meets the query's others too.
    fn reads(self, store: &Store, binding: &[RowId], row: RowId) -> bool {
        let residual = self.rule.literals[self.followed.watch].watch().into_iter().flat_map(|watch| &watch.residual);
        let read = |slot: Slot| {
            store.rows.read(if slot.literal == self.followed.watch { row } else { binding[slot.literal] }, slot)
        };
        residual.into_iter().all(|condition| store.runtime.holds(&condition.expr, read))
    }
}

fn values(store: &Store, inputs: &[(Slot, crate::pg::Type)], binding: &[RowId]) -> Vec<Value> {
    inputs.iter().map(|&(slot, _)| store.rows.read(binding[slot.literal], slot).clone()).collect()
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
                changes: Vec::new(),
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

        self.load(store, scanner, query, &stale)?;
        let mut cases = Vec::new();
        for number in stale {
            let members = Rc::new(self.members(store, unstored, number)?);
            cases.extend(self.update(store, number, &members)?.into_iter().map(|case| (number, members.clone(), case)));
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

    /// Reads the stored rows of the groups of some contexts, unless they are in memory.
    fn load(&mut self, store: &mut Store, scanner: &mut Scanner, query: QueryId, numbers: &[usize]) -> Result<()> {
        let parts = Parts::of(store, query);
        let mut inputs = Inputs::default();
        for &number in numbers {
            let key = values(store, &parts.step.inputs, &self.all[number].binding);
            self.groups.entry((query, key)).or_insert_with_key(|(_, key)| {
                inputs.add(key.iter().cloned());
                Rc::default()
            });
        }

        let table = parts.rule.literals[parts.followed.watch].table;
        let mut groups = vec![Vec::new(); inputs.len()];
        scanner.lookup(parts.rule, parts.step, &inputs, Want::All, |at, found| {
            groups[at].extend(found.map(|Found { place, values }| store.rows.intern(table, place, values)));
            Ok(())
        })?;

        for (at, mut rows) in groups.into_iter().enumerate() {
            rows.sort_unstable_by_key(|&row| store.rows.place(row));
            self.groups.insert((query, inputs.row(at).to_vec()), rows.into());
        }
        Ok(())
    }

    /// The stored rows that a context reads, once its group is loaded.
    fn stored_members(&self, store: &Store, number: usize) -> Result<Vec<RowId>> {
        let Context { query, binding, .. } = &self.all[number];
        let parts = Parts::of(store, *query);

        let mut rows = Vec::new();
        for &row in self
            .groups
            .get(&(*query, values(store, &parts.step.inputs, binding)))
            .into_iter()
            .flat_map(|group| &**group)
        {
            store.budget.tick()?;
            rows.extend(parts.reads(store, binding, row).then_some(row));
        }
        Ok(rows)
    }

    /// The members of a context whose group is loaded.
    pub fn members(&self, store: &Store, unstored: &mut Unstored, number: usize) -> Result<Members> {
        let Context { query, binding, .. } = &self.all[number];
        let parts = Parts::of(store, *query);
        let watch = &parts.rule.literals[parts.followed.watch];

        let mut others = Vec::new();
        unstored.find(store, parts.rule, parts.step, binding, &mut others)?;
        others.retain(|&row| parts.reads(store, binding, row));
        let (stored, unchanged): (Vec<RowId>, Vec<RowId>) =
            self.stored_members(store, number)?.into_iter().partition(|&row| store.may_vanish(row, watch));

        let seen: FxHashSet<RowId> = stored.iter().chain(&others).copied().collect();
        let mut bases: Vec<RowId> = stored.iter().chain(&others).map(|&row| store.rows.base(row)).collect();
        bases.sort_unstable_by_key(|&row| (store.rows.place(row), row));
        bases.dedup();

        let member = |base: RowId| {
            let state = |changes: &[ChangeId], row: RowId| (changes.to_vec(), seen.contains(&row).then_some(row));
            let change = store.rows.change(base).filter(|&change| store.changes[change].followed);
            let mut states = match store.rows.kind(base) {
                Kind::Proposed(_) => vec![(Vec::new(), None), state(change.as_slice(), base)],
                _ => [state(&[], base)].into_iter().chain(change.map(|deletion| (vec![deletion], None))).collect(),
            };
            let versions = store.rows.versions(base).iter().filter(|&&version| store.fits(version, watch));
            states.extend(versions.map(|&version| state(store.rows.updates(version), version)));
            Member { states }
        };
        Ok(Members { unchanged, changed: bases.into_iter().map(member).collect() })
    }

    /// Notes a context's members, and returns the cases that it has yet to try: a state for each changed member.
    fn update(&mut self, store: &mut Store, number: usize, members: &Members) -> Result<Vec<Vec<usize>>> {
        let context = &mut self.all[number];
        let parts = Parts::of(store, context.query);
        if let Some(extremes) =
            tally::extremes(store, parts, &context.binding, members).filter(|_| settings::shortcuts())
        {
            context.mode = Mode::Tally(extremes);
            let new: Vec<RowId> =
                extremes.into_iter().flatten().filter(|row| !context.outcomes.contains(row)).collect();
            context.outcomes.extend(new);
            context.outcomes.dedup();
            return Ok(Vec::new());
        }

        context.changes =
            members.changed.iter().flat_map(|member| &member.states).flat_map(|state| state.0.clone()).collect();
        context.changes.sort_unstable();
        context.changes.dedup();

        let mut choices: Vec<Vec<usize>> =
            members.changed.iter().map(|member| (0..member.states.len()).collect()).collect();
        let count =
            |choices: &[Vec<usize>]| choices.iter().fold(1, |count: usize, own| count.saturating_mul(own.len()));
        let mut cases = vec![vec![0; choices.len()]];
        context.mode = Mode::Small;
        if count(&choices) > FEW_CASES && settings::shortcuts() {
            let mut rows = members.changed.iter().flat_map(|member| &member.states).filter_map(|state| state.1);
            context.mode = rows.next().map_or(Mode::Small, Mode::Large);
            choices = match &self.bounds {
                Some(bounds) => members.changed.iter().map(|member| bounds.open_states(member)).collect(),
                None => vec![vec![0]; choices.len()],
            };
        }
        if count(&choices) > MOST_CASES {
            return Err(too_many_cases(store, parts, &context.binding, &choices));
        }

        cases.extend(product(&choices));
        cases.retain(|case| context.tried.insert(assumed(members, case)));
        self.cases += cases.len();
        Ok(cases)
    }

    /// Has the server evaluate a query in some cases of its contexts.
    fn evaluate(
        &mut self,
        store: &mut Store,
        scanner: &mut Scanner,
        parts: Parts,
        cases: &[(usize, Rc<Members>, Vec<usize>)],
    ) -> Result<()> {
        let columns = &parts.rule.literals[parts.followed.watch].relevant;
        let reading: &Store = store;
        let case = |(number, members, states): &(usize, Rc<Members>, Vec<usize>)| {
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
                store.add_result(&parts.rule.literals[parts.literal], &mut outputs, Some(&assumed(members, states)));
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

        self.load(store, scanner, query, &[number])?;
        for row in self.stored_members(store, number)? {
            store.deletion(row, true);
        }
        Ok(())
    }
}

/// Each way to take one of each list.
fn product(choices: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut all = vec![Vec::with_capacity(choices.len())];
    for own in choices {
        match own[..] {
            [only] => all.iter_mut().for_each(|case: &mut Vec<usize>| case.push(only)),
            _ => {
                all =
                    all.iter().flat_map(|case| own.iter().map(move |&choice| [&case[..], &[choice]].concat())).collect()
            }
        }
    }
    all
}

/// The changes of a case, ascending.
fn assumed(members: &Members, case: &[usize]) -> Box<[ChangeId]> {
    let states = members.changed.iter().zip(case).map(|(member, &state)| &member.states[state].0);
    let mut changes: Vec<ChangeId> = states.flatten().copied().collect();
    changes.sort_unstable();
    changes.into()
}

fn too_many_cases(store: &Store, parts: Parts, binding: &[RowId], choices: &[Vec<usize>]) -> Error {
    let needed = parts.rule.positives().filter(|&literal| parts.query.needs().has(literal));
    let rows: Vec<String> = needed.map(|literal| describe::row(store, binding[literal])).collect();
    let group = if rows.is_empty() { "It".into() } else { format!("For {}, it", rows.join(" and ")) };
    let open = choices.iter().filter(|own| own.len() > 1).count();

    let error = Error::TooLarge(format!("a subquery of rule \"{}\" has too many possible results", parts.rule.name));
    error.detail(format!("{group} reads {open} rows that a repair may or may not change.")).hint(
        "Repair those rows with a rule set of their own first, or give their rules one action each. \
         A count, a sum or EXISTS that is only compared with a bound has no such limit.",
    )
}
