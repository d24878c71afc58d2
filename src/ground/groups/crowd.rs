//! Many updates that would give their rows one unique key: "at most one of these is made".
//!
//! That is one threshold where the rule has an instance for every two of them. It stands only for a
//! version that is there exactly if its one update is made, and of which the head offers no change.

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::Result;
use crate::ground::Reach;
use crate::ground::frontier::Frontier;
use crate::ground::store::Store;
use crate::ids::{ChangeId, LiteralId, Literals, RowId, RuleId};
use crate::ir::shape::{FIRST, SECOND, SelfJoin};
use crate::ir::{Action, Origin, Role, Rule, Set, within_rule};
use crate::scan::groups::all_hold;
use crate::{plan, settings};

/// Fewer versions of one key are paired.
const FEWEST: usize = 16;

/// Versions of which any two violate a rule.
pub struct Crowd {
    rule: RuleId,
    versions: Vec<RowId>,
}

impl Crowd {
    /// The update of each version.
    pub fn updates<'a>(&'a self, store: &'a Store) -> impl Iterator<Item = ChangeId> + 'a {
        self.versions.iter().map(|&version| store.rows.updates(version)[0])
    }
}

/// Whether any two rows that agree on a rule's hashed keys, and pass its filters, violate it.
fn is_unique_key(set: &Set, id: RuleId) -> bool {
    let rule = &set.rules[id];
    let keys = || plan::route(set, rule, FIRST).steps[0].keys.len();

    match rule.origin {
        // A merge needs to know which rows collide.
        Origin::Unique { .. } => {
            let joins = rule.conditions.iter().filter(|own| own.literals == Literals::of(FIRST) | Literals::of(SECOND));
            let is_collision =
                |other: &Rule| matches!(other.origin, Origin::Compound(_, Role::Collide(own)) if own == id);
            joins.count() == keys() && !set.rules.iter().any(is_collision)
        }
        _ => plan::self_join(set, rule)
            .is_some_and(|shape| shape.keyed.keys.len() == keys() && pairs_all(set, rule, shape)),
    }
}

/// Whether a self-join asks no more of two rows with one key than to be two, and only updates them by their own values.
fn pairs_all(set: &Set, rule: &Rule, shape: &SelfJoin) -> bool {
    let table = set.table(&rule.literals[FIRST]);
    let is_by_key = shape.terms.iter().map(|term| term.column(table)).eq(table.key.iter().copied().map(Some));
    let is_own_update = |action: &Action| {
        let mut slots = action.values.iter().flat_map(|own| own.value.slots());
        action.op == Op::Update && slots.all(|slot| slot.literal == action.literal)
    };

    (table.has_key && is_by_key && table.key.iter().all(|column| !table.updated.contains(column)))
        && (shape.keyed.is_symmetric && shape.earlier.is_none() && !rule.revision)
        && rule.actions.iter().all(is_own_update)
}

/// Whether a row is a version that is there exactly if one update is made.
fn has_one_cause(store: &Store, rule: &Rule, row: RowId) -> bool {
    let &[update] = store.rows.updates(row) else { return false };
    let is_apart = |&other: &ChangeId| {
        let is_read = rule.literals.iter().any(|literal| store.changes.touches(other, &literal.relevant));
        !is_read || store.changes.clash(update, other)
    };
    store.changes.updates_of(store.rows.base(row)).iter().all(is_apart)
}

impl<'s> Frontier<'s> {
    /// Takes the crowds from the new rows of a literal, and returns their rows. Those need only stored partners.
    pub(in crate::ground) fn take_crowds(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        rows: &mut Vec<RowId>,
    ) -> Result<Vec<RowId>> {
        let rule = &store.set.rules[id];
        let table = rule.literals[seed].table;
        let follows_heads = self.reach() <= Reach::Circles && !self.follows_unoffered(table, Op::Delete);
        if rows.len() < FEWEST || !settings::shortcuts() || !follows_heads || !is_unique_key(store.set, id) {
            return Ok(Vec::new());
        }

        let new: FxHashSet<RowId> = rows.iter().copied().collect();
        let mut taken = Vec::new();
        for alike in by_key(store, rule)?.into_iter().filter(|alike| alike.len() >= FEWEST) {
            let (versions, others) = split(store, rule, alike, &new)?;
            if versions.len() < FEWEST {
                continue;
            }

            taken.extend(&versions);
            if seed == FIRST {
                self.pair_up(store, id, &others, &versions)?;
                self.groups.crowds.push(Crowd { rule: id, versions });
            }
        }

        let crowded: FxHashSet<RowId> = taken.iter().copied().collect();
        rows.retain(|row| !crowded.contains(row));
        Ok(taken)
    }

    /// Pairs the versions whose rows have come to have further updates.
    pub(super) fn loosen_crowds(&mut self, store: &mut Store<'s>) -> Result<()> {
        for number in 0..self.groups.crowds.len() {
            store.budget.tick()?;
            let Crowd { rule: id, versions } = &mut self.groups.crowds[number];
            let (id, rule) = (*id, &store.set.rules[*id]);

            let loose = Vec::from_iter(versions.extract_if(.., |&mut row| !has_one_cause(store, rule, row)));
            if !loose.is_empty() {
                let others = versions.clone();
                within_rule(&rule.name, || self.pair_up(store, id, &loose, &others))?;
            }
        }
        Ok(())
    }
}

/// The proposed rows and versions that can stand in a rule, by the hash of their key.
fn by_key(store: &Store, rule: &Rule) -> Result<Vec<Vec<RowId>>> {
    let step = &plan::route(store.set, rule, FIRST).steps[0];
    let mut by_hash = FxHashMap::<u64, Vec<RowId>>::default();
    for &row in store.rows.unstored(rule.literals[SECOND].table) {
        store.budget.tick()?;
        if let Some(hash) = store.fits(row, &rule.literals[SECOND]).then(|| store.own_hash(step, row)).flatten() {
            by_hash.entry(hash).or_default().push(row);
        }
    }

    let mut all = Vec::from_iter(by_hash.into_values());
    all.sort_unstable();
    Ok(all)
}

/// Those of some rows with one hash that can be a crowd, and the others.
fn split(
    store: &mut Store,
    rule: &Rule,
    alike: Vec<RowId>,
    new: &FxHashSet<RowId>,
) -> Result<(Vec<RowId>, Vec<RowId>)> {
    let (mut versions, mut others) = (Vec::new(), Vec::new());
    for row in alike {
        store.budget.tick()?;
        let mut fits = new.contains(&row) && has_one_cause(store, rule, row);
        for action in &rule.actions {
            fits = fits && store.new_cells(action, &[row, row])?.is_err();
        }

        let clash = |pair: [RowId; 2]| {
            all_hold(&store.runtime, store.rows.table(row), &rule.conditions, pair.map(|own| store.rows.values(own)))
        };
        let joins = fits && versions.first().is_none_or(|&first| clash([first, row]) || clash([row, first]));
        if joins { &mut versions } else { &mut others }.push(row);
    }
    Ok((versions, others))
}
