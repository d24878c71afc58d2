//! Groups whose rows can be taken out, by deletion or by an update such as `SET archived = true`.
//!
//! Each row of a [`Group`] has one change that ends all of its pairs, and nothing else ends any. A row
//! for which that stops being true is taken from its group, and its pairs become instances.

use aic_engine::Offer;
use aic_language::Op;

use crate::error::Result;
use crate::ground::frontier::Frontier;
use crate::ground::store::Store;
use crate::ground::{Cells, Reach};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::shape::{FIRST, Nulls, SECOND, SelfJoin};
use crate::ir::{Action, Literal, Rule, Set, within_rule};
use crate::plan;
use crate::scan::groups::{Member, Scope, all_hold, evaluate};

/// The violations of one key: each pair of rows from different parts.
pub struct Group {
    pub rule: RuleId,
    pub offer: Offer,
    /// The literal that stands for the earlier part of each pair.
    pub earlier: LiteralId,
    /// Whether each pair is a violation in both orders.
    pub twice: bool,
    /// The changes that take out its rows, part after part.
    removals: Box<[ChangeId]>,
    /// Where each part ends.
    ends: Box<[u32]>,
}

impl Group {
    /// The changes of each part, in the order of the compared value.
    pub fn parts(&self) -> impl Iterator<Item = &[ChangeId]> + Clone {
        parts(&self.removals, &self.ends)
    }

    /// Each pair, the earlier row first.
    pub fn pairs(&self) -> impl Iterator<Item = (ChangeId, ChangeId)> {
        self.parts().zip(&self.ends).flat_map(move |(part, &end)| {
            part.iter().flat_map(move |&one| self.removals[end as usize..].iter().map(move |&other| (one, other)))
        })
    }

    /// How many violations it stands for.
    pub fn violations(&self) -> u64 {
        let later =
            |(part, &end): (&[ChangeId], &u32)| part.len() as u64 * (self.removals.len() as u64 - u64::from(end));
        self.parts().zip(&self.ends).map(later).sum::<u64>() << u32::from(self.twice)
    }

    /// Takes out the rows that are loose, and returns them.
    fn loosen(&mut self, store: &Store, is_loose: impl Fn(ChangeId) -> bool) -> Vec<RowId> {
        let mut loose = Vec::new();
        if !self.removals.iter().any(|&removal| is_loose(removal)) {
            return loose;
        }

        let mut removals = Vec::new();
        let mut ends = Vec::new();
        for part in self.parts() {
            loose.extend(part.iter().filter(|&&own| is_loose(own)).map(|&own| store.changes[own].row));
            removals.extend(part.iter().filter(|&&own| !is_loose(own)));
            ends.push(removals.len() as u32);
        }
        self.removals = removals.into();
        self.ends = ends.into();
        loose
    }
}

pub(super) fn parts<'a, T>(items: &'a [T], ends: &'a [u32]) -> impl Iterator<Item = &'a [T]> + Clone {
    [0].iter().chain(ends).zip(ends).map(|(&start, &end)| &items[start as usize..end as usize])
}

/// The rows of one key, as [`crate::scan::groups::Members`] has them.
pub(super) struct Key {
    pub sorted: Vec<RowId>,
    pub ends: Vec<u32>,
    pub irregular: Vec<RowId>,
}

/// A rule whose head can take rows out of their groups.
#[derive(Clone, Copy)]
struct Removing<'s> {
    id: RuleId,
    rule: &'s Rule,
    shape: &'s SelfJoin,
}

impl<'s> Frontier<'s> {
    fn removing(&self, store: &Store<'s>, id: RuleId) -> Option<Removing<'s>> {
        let rule = &store.set.rules[id];
        let shape = plan::self_join(store.set, rule)?;
        let on = |literal| rule.actions.iter().filter(|action| action.literal == literal).count();
        let reads_own_row = |action: &Action| {
            action.values.iter().flat_map(|assigned| assigned.value.slots()).all(|slot| slot.literal == action.literal)
        };

        // Where any row may be deleted, an update is never a row's only way out.
        let only_deletes = rule.actions.iter().all(|action| action.op == Op::Delete);
        let has_one_way = only_deletes || !self.follows_unoffered(rule.literals[FIRST].table, Op::Delete);

        let fits_head = on(FIRST) <= 1 && on(SECOND) <= 1 && (shape.earlier.is_none() || on(FIRST) == on(SECOND));
        let fits = fits_head && has_one_way && shape.keyed.is_symmetric && !rule.revision;
        (fits && rule.actions.iter().all(reads_own_row) && !self.has_latent_updates(store.set, rule))
            .then_some(Removing { id, rule, shape })
    }

    /// Whether satisfied instances may propose updates that a self-join reads. Those are only looked for from the
    /// rows of instances.
    pub(super) fn has_latent_updates(&self, set: &Set, rule: &Rule) -> bool {
        let is_read = |other: &Rule, action: &Action| {
            let reads = |own: &Literal| action.values.iter().any(|assigned| own.relevant.contains(&assigned.column));
            let is_own_table = other.literals[action.literal].table == rule.literals[FIRST].table;
            action.op == Op::Update && is_own_table && rule.literals.iter().any(reads)
        };
        let is_latent =
            |other: &Rule| other.negatives().next().is_some() && other.actions.iter().any(|own| is_read(other, own));
        self.reach() >= Reach::Founded && set.rules.iter().any(is_latent)
    }

    /// Brings the rows of some keys into the store. Heads may need subtransactions, which must wait until the query's
    /// parallel workers are done.
    pub(super) fn keys(&mut self, store: &mut Store, rule: &Rule, shape: &SelfJoin, scope: Scope) -> Result<Vec<Key>> {
        let mut keys = Vec::new();
        self.scanner().each_group(rule, shape, scope, |members| {
            let mut intern =
                |mut own: Member| store.rows.intern(rule.literals[FIRST].table, own.place, &mut own.values);
            let sorted = members.sorted.into_iter().map(&mut intern).collect();
            let irregular = members.irregular.into_iter().map(intern).collect();
            keys.push(Key { sorted, ends: members.ends, irregular });
            Ok(())
        })?;
        Ok(keys)
    }

    /// Whether a rule's violations can be found by [`Self::find_removals`].
    pub(super) fn is_removing(&self, store: &Store<'s>, id: RuleId) -> bool {
        self.removing(store, id).is_some()
    }

    /// Finds the violations of a rule in some keys. False if its head does not take rows out of their groups.
    pub(super) fn find_removals(&mut self, store: &mut Store<'s>, id: RuleId, scope: Scope) -> Result<bool> {
        let Some(removing) = self.removing(store, id) else { return Ok(false) };
        let table = removing.rule.literals[FIRST].table;

        let follows_all = self.follows_unoffered(table, Op::Delete);
        for mut key in self.keys(store, removing.rule, removing.shape, scope)? {
            let mut loose = std::mem::take(&mut key.irregular);
            let mut removals = Vec::with_capacity(key.sorted.len());
            let mut ends = Vec::with_capacity(key.ends.len());
            let mut roles = removing.roles(store, &key).into_iter();
            for part in parts(&key.sorted, &key.ends) {
                for (&row, can_be) in part.iter().zip(&mut roles) {
                    match removing.removal(store, row, can_be, follows_all)? {
                        Some(removal) => removals.push(removal),
                        None => loose.push(row),
                    }
                }
                ends.push(removals.len() as u32);
            }

            let others: Vec<RowId> = removals.iter().map(|&removal| store.changes[removal].row).collect();
            self.pair_up(store, id, &loose, &others)?;
            self.groups.removals.extend(removing.groups(&removals, &ends));
        }
        Ok(true)
    }

    /// Takes the rows that have come to have another way out from their groups.
    pub(super) fn loosen_removals(&mut self, store: &mut Store<'s>) -> Result<()> {
        for number in 0..self.groups.removals.len() {
            store.budget.tick()?;
            let group = &mut self.groups.removals[number];
            let (id, rule) = (group.rule, &store.set.rules[group.rule]);
            if store.set.table(&rule.literals[FIRST]).updated.is_empty() {
                continue;
            }

            let Store { rows, changes, .. } = &*store;
            let is_read = |update: ChangeId| rule.literals.iter().any(|own| changes.touches(update, &own.relevant));
            let is_loose = |removal: ChangeId| {
                let row = changes[removal].row;
                rows.change(row).is_some_and(|deletion| deletion != removal && changes[deletion].followed)
                    || changes.updates_of(row).iter().any(|&update| update != removal && is_read(update))
            };
            let loose = group.loosen(store, is_loose);
            if !loose.is_empty() {
                let others: Vec<RowId> = group.removals.iter().map(|&removal| changes[removal].row).collect();
                within_rule(&rule.name, || self.pair_up(store, id, &loose, &others))?;
            }
        }
        Ok(())
    }

    /// Records the violations that loose rows have with each other, and with the other rows of their key.
    pub(super) fn pair_up(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        loose: &[RowId],
        others: &[RowId],
    ) -> Result<()> {
        let rule = &store.set.rules[id];
        let table = store.set.table(&rule.literals[FIRST]);
        for (at, &one) in loose.iter().enumerate() {
            store.budget.work_on(id);
            for binding in others.iter().chain(&loose[..at]).flat_map(|&other| [[one, other], [other, one]]) {
                store.budget.tick()?;
                if all_hold(&store.runtime, table, &rule.conditions, binding.map(|row| store.rows.values(row))) {
                    self.record_new(store, id, &binding)?;
                }
            }
        }
        Ok(())
    }
}

impl Removing<'_> {
    fn place_in_head(self, literal: LiteralId) -> Option<usize> {
        self.rule.actions.iter().position(|action| action.literal == literal)
    }

    /// For each sorted row of a key, whether it stands for each literal in some pair with another.
    fn roles(self, store: &Store, key: &Key) -> Vec<[bool; 2]> {
        let count = key.ends.len();
        let part_of =
            Vec::from_iter(parts(&key.sorted, &key.ends).zip(0..).flat_map(|(part, at)| part.iter().map(move |_| at)));
        let by_literal = |low: LiteralId, is_low: bool, is_high: bool| {
            if low == FIRST { [is_low, is_high] } else { [is_high, is_low] }
        };

        let Some(earlier) = self.shape.earlier else {
            let roles = |&part: &usize| match self.shape.smaller {
                Some(smaller) => by_literal(smaller, part + 1 < count, part > 0),
                None => [count > 1; 2],
            };
            return part_of.iter().map(roles).collect();
        };

        // A row has a later one in another part unless it is among the last, which are all of one part.
        let mut order = Vec::from_iter(0..key.sorted.len());
        order.sort_by(|&a, &b| store.compare_keys(key.sorted[a], key.sorted[b]));
        let runs = Vec::from_iter(order.chunk_by(|&a, &b| part_of[a] == part_of[b]));
        let mut roles = vec![[false; 2]; order.len()];
        for (at, run) in runs.iter().enumerate() {
            run.iter().for_each(|&member| roles[member] = by_literal(earlier, at + 1 < runs.len(), at > 0));
        }
        roles
    }

    /// The one change that takes a row out, offered if the row can be at a literal that the head names.
    fn removal(self, store: &mut Store, row: RowId, can_be: [bool; 2], follows_all: bool) -> Result<Option<ChangeId>> {
        store.budget.tick()?;
        let mut removal = None;
        for (action, place) in self.rule.actions.iter().zip(0..).filter(|(action, _)| can_be[action.literal]) {
            let offer = match action.op {
                Op::Update => self.update(store, action, row)?,
                _ => Some((store.deletion(row, true), Vec::new())),
            };
            let Some((change, cells)) = offer else { return Ok(None) };

            store.changes.offer(change, (self.id, place), cells);
            if removal.replace(change).is_some_and(|other| other != change) {
                return Ok(None);
            }
        }
        Ok(removal.or_else(|| Some(store.deletion(row, follows_all && can_be.contains(&true)))))
    }

    /// The update that an action makes of a row, if that takes the row out of its group.
    fn update(self, store: &mut Store, action: &Action, row: RowId) -> Result<Option<(ChangeId, Cells)>> {
        let table = store.rows.table(row);
        let Ok(cells) = store.new_cells(action, &[row, row])? else { return Ok(None) };
        let Some(new) = store.updated(table, store.rows.values(row), &cells)? else { return Ok(None) };

        let SelfJoin { keyed, terms, .. } = self.shape;
        let value = |expr, values| evaluate(&store.runtime, table, expr, values);
        let old = store.rows.values(row);
        let stays = all_hold(&store.runtime, table, &keyed.filters[FIRST], [&new, &new])
            && keyed
                .keys
                .iter()
                .all(|key| store.runtime.equal(key.equality, &value(&key.expr, old), &value(&key.expr, &new)))
            && terms.iter().all(|term| term.nulls != Nulls::Inert || !value(&term.expr, &new).is_null());
        if stays {
            return Ok(None);
        }
        Ok(store.update(row, &cells)?.map(|update| (update, cells)))
    }

    /// The groups for the parts of one key.
    fn groups(self, removals: &[ChangeId], ends: &[u32]) -> impl Iterator<Item = Group> {
        // Where values need only differ, a head on one literal offers each row of a pair by a rule of its own.
        let is_even = self.place_in_head(FIRST).is_some() == self.place_in_head(SECOND).is_some();
        let twice = is_even && self.shape.orders().count() == 2;
        let has_pairs = parts(removals, ends).filter(|part| !part.is_empty()).nth(1).is_some();

        let orders = self.shape.orders().take(if twice { 1 } else { 2 }).filter(move |_| has_pairs);
        orders.map(move |(earlier, later)| {
            let offer = match (self.place_in_head(earlier), self.place_in_head(later)) {
                (None, None) => Offer::Neither,
                (Some(_), None) => Offer::Earlier,
                (None, Some(_)) => Offer::Later,
                (Some(_), Some(_)) => Offer::Both,
            };
            Group { rule: self.id, offer, earlier, twice, removals: removals.into(), ends: ends.into() }
        })
    }
}
