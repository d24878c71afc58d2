//! The rows that a followed query may read, and the states that a repair can leave them in.
//!
//! A stored row stays unchanged until a change of it comes into reach, so from one round to the next
//! rows only ever move from the unchanged to the changed.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::contexts::{Parts, QueryId, values};
use super::ranking::Ranking;
use crate::error::Result;
use crate::ground::store::{Kind, Store, Unstored};
use crate::ids::{ChangeId, RowId};
use crate::ir::Rule;
use crate::pg::Value;
use crate::plan::Step;
use crate::scan::{Found, Inputs, Scanner};
use crate::{plan, settings};

/// A row that a query may read, as one change or another leaves it.
pub struct Member {
    /// The changes that make each state, with the row that the query then sees. The first is the stored state.
    pub states: Vec<(Vec<ChangeId>, Option<RowId>)>,
}

/// The members of a context. With a ranking, they are only those that can be among the first, the best first.
pub struct Members {
    pub unchanged: Vec<RowId>,
    pub changed: Vec<Member>,
    pub ranking: Option<Ranking>,
}

/// The stored rows that match a watch's conditions for one set of their inputs.
#[derive(Default)]
struct Group {
    /// In the order of their places.
    rows: Vec<RowId>,
    /// The round for which the other fields hold.
    round: Option<u32>,
    unchanged: Option<Rc<[RowId]>>,
    /// The members, if they are the same for all contexts of the group.
    members: Option<Rc<Members>>,
}

impl Group {
    fn of(store: &Store, mut rows: Vec<RowId>) -> Self {
        rows.sort_unstable_by_key(|&row| store.rows.place(row));
        Self { rows, ..Self::default() }
    }
}

/// The groups that have been read.
#[derive(Default)]
pub struct Sources {
    groups: FxHashMap<(QueryId, Vec<Value>), Group>,
    /// What the latest join has read, for a query that is about to ask for the same rows.
    at_hand: Option<(Search, RowsByKey)>,
}

type RowsByKey = FxHashMap<Vec<Value>, Vec<RowId>>;

/// A table, one of its relations, and the columns by whose values its rows are asked for.
#[derive(PartialEq)]
pub struct Search(usize, usize, Vec<usize>);

impl Search {
    /// That of a step, if it asks for no more.
    pub fn of(rule: &Rule, step: &Step) -> Option<Self> {
        let literal = &rule.literals[step.literal];
        let columns = step.equated_columns().filter(|_| settings::shortcuts())?;
        Some(Self(literal.table, literal.relation, columns))
    }
}

fn key(store: &Store, parts: Parts, binding: &[RowId]) -> (QueryId, Vec<Value>) {
    ((parts.id, parts.literal), values(store, &parts.step.inputs, binding))
}

impl Sources {
    /// Takes note of the stored rows that a join has found for each row of its inputs.
    pub fn keep_at_hand(&mut self, search: Search, inputs: &Inputs, found: Vec<Vec<RowId>>) {
        let groups = found.into_iter().enumerate().map(|(at, rows)| (inputs.row(at).to_vec(), rows));
        self.at_hand = Some((search, groups.collect()));
    }

    /// Reads the groups of some bindings, unless they are in memory.
    pub fn load<'b>(
        &mut self,
        store: &mut Store,
        scanner: &mut Scanner,
        parts: Parts,
        bindings: impl Iterator<Item = &'b [RowId]>,
    ) -> Result<()> {
        let search = Search::of(parts.rule, parts.step);
        let mut at_hand = self.at_hand.take().filter(|own| Some(&own.0) == search.as_ref()).map(|own| own.1);

        let mut inputs = Inputs::default();
        for binding in bindings {
            self.groups.entry(key(store, parts, binding)).or_insert_with_key(|(_, values)| {
                let rows = at_hand.as_mut().and_then(|known| known.remove(values));
                if rows.is_none() {
                    inputs.add(values.iter().cloned());
                }
                Group::of(store, rows.unwrap_or_default())
            });
        }

        let mut groups = vec![Vec::new(); inputs.len()];
        scanner.lookup(parts.rule, parts.step, &inputs, plan::Want::All, |at, found| {
            groups[at]
                .extend(found.map(|Found { place, values }| store.rows.intern(parts.watch().table, place, values)));
            Ok(())
        })?;

        for (at, rows) in groups.into_iter().enumerate() {
            self.groups.insert(((parts.id, parts.literal), inputs.row(at).to_vec()), Group::of(store, rows));
        }
        Ok(())
    }

    /// The loaded group of a binding, without what earlier rounds have left in it.
    fn current(&mut self, store: &Store, parts: Parts, binding: &[RowId]) -> &mut Group {
        let group = self.groups.entry(key(store, parts, binding)).or_default();
        if group.round.replace(store.round()) != Some(store.round()) {
            (group.unchanged, group.members) = (None, None);
        }
        group
    }

    /// The rows of a binding's group that no change in reach touches. The query need not read them all.
    pub fn unchanged(&mut self, store: &Store, parts: Parts, binding: &[RowId]) -> Rc<[RowId]> {
        let Group { rows, unchanged, .. } = self.current(store, parts, binding);
        let list = || rows.iter().copied().filter(|&row| !store.may_vanish(row, parts.watch())).collect();
        unchanged.get_or_insert_with(list).clone()
    }

    /// The stored rows that a binding's query reads.
    pub fn stored(&self, store: &Store, parts: Parts, binding: &[RowId]) -> Result<Vec<RowId>> {
        let mut rows = Vec::new();
        for &row in self.groups.get(&key(store, parts, binding)).into_iter().flat_map(|group| &group.rows) {
            store.budget.tick()?;
            rows.extend(parts.reads(store, binding, row).then_some(row));
        }
        Ok(rows)
    }

    /// Like [`Self::list`], once a round for all bindings that read the same rows.
    pub fn members(
        &mut self,
        store: &Store,
        unstored: &mut Unstored,
        parts: Parts,
        binding: &[RowId],
    ) -> Result<Rc<Members>> {
        let is_shared = parts.residual().is_empty() && parts.query.inputs.len() > parts.step.inputs.len();
        if !is_shared {
            return self.list(store, unstored, parts, binding).map(Rc::new);
        }
        if let Some(members) = &self.current(store, parts, binding).members {
            return Ok(members.clone());
        }

        let members = Rc::new(self.list(store, unstored, parts, binding)?);
        self.current(store, parts, binding).members = Some(members.clone());
        Ok(members)
    }

    /// The members of a binding's query.
    pub fn list(&self, store: &Store, unstored: &mut Unstored, parts: Parts, binding: &[RowId]) -> Result<Members> {
        let mut others = Vec::new();
        unstored.find(store, parts.rule, parts.step, binding, &mut others)?;
        others.retain(|&row| parts.reads(store, binding, row));
        let (stored, unchanged): (Vec<RowId>, Vec<RowId>) =
            self.stored(store, parts, binding)?.into_iter().partition(|&row| store.may_vanish(row, parts.watch()));

        let read: FxHashSet<RowId> = stored.iter().chain(&others).copied().collect();
        let mut bases: Vec<RowId> = stored.iter().chain(&others).map(|&row| store.rows.base(row)).collect();
        bases.sort_unstable_by_key(|&row| (store.rows.place(row), row));
        bases.dedup();

        let changed = bases.into_iter().map(|base| Member::of(store, parts, base, &read)).collect();
        let members = Members { unchanged, changed, ranking: None };
        match parts.followed.top.as_ref().filter(|_| settings::shortcuts()) {
            Some(top) => Ranking::narrow(store, top, members),
            None => Ok(members),
        }
    }
}

impl Member {
    /// The states of a stored or proposed row, of which the query reads those in `read`.
    fn of(store: &Store, parts: Parts, base: RowId, read: &FxHashSet<RowId>) -> Self {
        let state = |changes: &[ChangeId], row: RowId| (changes.to_vec(), read.contains(&row).then_some(row));
        let change = store.rows.change(base).filter(|&change| store.changes[change].followed);
        let mut states = match store.rows.kind(base) {
            Kind::Proposed(_) => vec![(Vec::new(), None), state(change.as_slice(), base)],
            _ => [state(&[], base)].into_iter().chain(change.map(|deletion| (vec![deletion], None))).collect(),
        };

        let versions = store.rows.versions(base).iter().filter(|&&version| store.fits(version, parts.watch()));
        states.extend(versions.map(|&version| state(store.rows.updates(version), version)));
        Self { states }
    }

    /// Its state once these ascending changes are made.
    pub fn state_under(&self, made: &[ChangeId]) -> usize {
        let is_made = |&state: &usize| self.states[state].0.iter().all(|change| made.binary_search(change).is_ok());
        (0..self.states.len()).filter(is_made).max_by_key(|&state| self.states[state].0.len()).unwrap_or(0)
    }
}

impl Members {
    /// Each way to give the changed members one of their `choices`, or `None` if there are more than `most`.
    /// A case ends where the further members can make no difference.
    pub fn cases(&self, store: &Store, choices: &[Vec<usize>], most: usize) -> Result<Option<Vec<Vec<usize>>>> {
        let ranking = self.ranking.as_ref();
        let count = choices.iter().fold(1, |count: usize, own| count.saturating_mul(own.len()));
        if count == 0 || (count > most && ranking.is_none()) {
            return Ok((count == 0).then(Vec::new));
        }

        let mut cases = Vec::new();
        let mut pending = vec![(Vec::new(), ranking.map(Ranking::leaders))];
        while let Some((mut case, mut leaders)) = pending.pop() {
            while case.len() < choices.len() && !leaders.as_ref().is_some_and(|own| own.exclude(case.len())) {
                store.budget.tick()?;
                let member = case.len();
                for &other in &choices[member][1..] {
                    let leaders = leaders.clone().map(|own| own.with(member, other));
                    pending.push(([&case[..], &[other]].concat(), leaders));
                }
                if cases.len() + pending.len() >= most {
                    return Ok(None);
                }

                leaders = leaders.map(|own| own.with(member, choices[member][0]));
                case.push(choices[member][0]);
            }
            cases.push(case);
        }
        Ok(Some(cases))
    }

    /// The changes of a case, ascending.
    pub fn assumed(&self, case: &[usize]) -> Box<[ChangeId]> {
        let states = self.changed.iter().zip(case).map(|(member, &state)| &member.states[state].0);
        let mut changes: Vec<ChangeId> = states.flatten().copied().collect();
        changes.sort_unstable();
        changes.into()
    }

    /// The changes that a result rests on, made or not, if just these ascending ones are made.
    pub fn deciding(&self, made: &[ChangeId]) -> Vec<ChangeId> {
        let mut leaders = self.ranking.as_ref().map(Ranking::leaders);
        let mut changes = Vec::new();
        for (number, member) in self.changed.iter().enumerate() {
            if leaders.as_ref().is_some_and(|own| own.exclude(number)) {
                break;
            }
            leaders = leaders.map(|own| own.with(number, member.state_under(made)));
            changes.extend(member.states.iter().flat_map(|state| &state.0));
        }
        changes
    }
}
