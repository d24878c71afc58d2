//! Groups whose literals have different filters, and whose head changes one row by its own values.
//!
//! All instances that change a row then have the same head. If one of its partners can neither go
//! nor change, the instance with that *anchor* holds whenever another does, and stands for them all.
//! Once an anchor can change after all, the other pairs of its key become instances too.

use aic_language::Op;

use super::removal::{Key, parts};
use crate::error::Result;
use crate::ground::frontier::Frontier;
use crate::ground::store::Store;
use crate::ground::{Head, Reach};
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::shape::{FIRST, SECOND, SelfJoin};
use crate::ir::{Action, within_rule};
use crate::plan;
use crate::scan::groups::{Scope, all_hold};

/// The rows of one key, and the instances that stand for their pairs.
pub struct Star {
    rule: RuleId,
    rows: Vec<RowId>,
    instances: Vec<u32>,
}

/// A row that the head changes.
struct Target {
    row: RowId,
    part: usize,
    /// How many rows it is a violation with.
    partners: u64,
}

/// The other literal of a self-join.
fn other(literal: LiteralId) -> LiteralId {
    if literal == FIRST { SECOND } else { FIRST }
}

impl<'s> Frontier<'s> {
    /// Finds the violations of a rule by anchors. False if it has another shape or head.
    pub(super) fn find_stars(&mut self, store: &mut Store<'s>, id: RuleId) -> Result<bool> {
        let rule = &store.set.rules[id];
        let Some(shape) = plan::self_join(store.set, rule) else { return Ok(false) };
        let changed = rule.actions.first().map_or(SECOND, |action| action.literal);
        let is_own = |action: &Action| {
            let reads_own_row =
                action.values.iter().flat_map(|own| own.value.slots()).all(|slot| slot.literal == changed);
            action.literal == changed && action.merges_into.is_none() && reads_own_row
        };

        let follows_all =
            self.reach() > Reach::Founded || self.follows_unoffered(rule.literals[FIRST].table, Op::Delete);
        let fits = !rule.revision && shape.earlier.is_none() && rule.actions.iter().all(is_own);
        if !fits || follows_all || self.has_latent_updates(store.set, rule) {
            return Ok(false);
        }
        if self.scanner().has_selective_side(rule, shape)? {
            return Ok(false);
        }

        for key in self.keys(store, rule, shape, Scope::Disputed)? {
            self.pair_up(store, id, &key.irregular, &key.sorted)?;
            let Some(anchored) = anchored(store, shape, changed, &key)? else {
                self.pair_up(store, id, &key.sorted, &[])?;
                continue;
            };

            let mut star = Star { rule: id, rows: key.sorted, instances: Vec::new() };
            for (target, anchor) in anchored {
                let number = self.instances.len() as u32;
                self.record_new(
                    store,
                    id,
                    &if changed == FIRST { [target.row, anchor] } else { [anchor, target.row] },
                )?;
                self.groups.weights.insert(number, target.partners);
                star.instances.push(number);
            }
            self.groups.stars.push(star);
        }
        Ok(true)
    }

    /// Records all pairs of the keys in which an anchor can change, or a target can in another way than by its head.
    pub(super) fn loosen_stars(&mut self, store: &mut Store<'s>) -> Result<()> {
        for star in std::mem::take(&mut self.groups.stars) {
            store.budget.tick()?;
            if star.instances.iter().all(|&number| self.is_anchored(store, number)) {
                self.groups.stars.push(star);
                continue;
            }

            star.instances.iter().for_each(|number| _ = self.groups.weights.remove(number));
            within_rule(&store.set.rules[star.rule].name, || self.pair_up(store, star.rule, &star.rows, &[]))?;
        }
        Ok(())
    }

    fn is_anchored(&self, store: &Store, number: u32) -> bool {
        let instance = self.instances.get(number as usize);
        let rule = &store.set.rules[instance.rule];
        let anchor = instance.binding[other(rule.actions.first().map_or(SECOND, |action| action.literal))];
        let is_foreign = |update| {
            let is_read = rule.literals.iter().any(|literal| store.changes.touches(update, &literal.relevant));
            is_read && !instance.head.contains(&Head::Does(update))
        };

        !store.rows.change(anchor).is_some_and(|deletion| store.changes[deletion].followed)
            && !instance.binding.iter().flat_map(|&row| store.changes.updates_of(row)).any(|&update| is_foreign(update))
    }
}

/// Each row that the head changes with a partner that it does not change, unless one of them has none.
fn anchored(store: &Store, shape: &SelfJoin, changed: LiteralId, key: &Key) -> Result<Option<Vec<(Target, RowId)>>> {
    let can_be = |literal: LiteralId, row: RowId| {
        all_hold(&store.runtime, store.rows.table(row), &shape.keyed.filters[literal], [store.rows.values(row); 2])
    };
    let is_partner = |row: &&RowId| can_be(other(changed), **row);
    let counts =
        Vec::from_iter(parts(&key.sorted, &key.ends).map(|part| part.iter().filter(is_partner).count() as u64));
    let has_smaller = shape.orders().any(|order| order.1 == changed);
    let has_greater = shape.orders().any(|order| order.0 == changed);

    let mut targets = Vec::new();
    let mut anchors = Vec::new();
    let mut smaller = 0;
    let mut greater: u64 = counts.iter().sum();
    for (part, rows) in parts(&key.sorted, &key.ends).enumerate() {
        greater -= counts[part];
        let partners = u64::from(has_smaller) * smaller + u64::from(has_greater) * greater;
        for row in rows {
            store.budget.tick()?;
            if partners > 0 && can_be(changed, *row) {
                targets.push(Target { row: *row, part, partners });
            } else if is_partner(&row) {
                anchors.push((part, *row));
            }
        }
        smaller += counts[part];
    }

    let with_anchor = |target: Target| {
        let smallest = anchors.first().filter(|anchor| has_smaller && anchor.0 < target.part);
        let greatest = anchors.last().filter(|anchor| has_greater && anchor.0 > target.part);
        smallest.or(greatest).map(|anchor| (target, anchor.1))
    };
    Ok(targets.into_iter().map(with_anchor).collect())
}
