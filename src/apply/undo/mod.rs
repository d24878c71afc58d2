//! Takes a log entry back. Its reversed changes go through the same checks and order as a repair's.
//!
//! The one constraint that they may break is a foreign key that is still `NOT VALID`: for its
//! table's owner, and no more often than it was broken before the repair.

mod reversal;
mod rows;

use std::rc::Rc;

use aic_engine::Atom;
use aic_language::Op;

pub use rows::old_rows;

use super::choice::Choice;
use super::execute::execute_stamping;
use super::writer::Stampable;
use super::{Applied, Occasion, Plan, locks};
use crate::bind::{self, Depth, Set, cache};
use crate::budget::Budget;
use crate::catalog::log::{self, Header};
use crate::catalog::unvalidated::{self, Key};
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Reach};
use crate::ir::{Origin, Rule};
use crate::pg::report::{self, Report};
use crate::pg::session::{self, Snapshot};
use crate::pg::types::Shape;
use crate::pg::{Oid, lock, names};
use crate::repair::{describe, given};

/// A log entry with its tables bound.
struct Bound {
    header: Header,
    /// For each name in the header.
    tables: Vec<Oid>,
    /// It has the tables' constraints, and no written rules.
    set: Rc<Set>,
}

/// How to take an entry back.
struct Way {
    plan: Plan,
    /// The columns that triggers stamped when the entry was made.
    stampable: Stampable,
    /// The keys that get orphans back.
    keys: Vec<Key>,
    orphans: u64,
}

/// Restores the rows of a log entry.
pub fn undo(id: i64) -> Result<Applied> {
    let bound = Bound::under_locks(id)?;
    if let Some(later) = bound.header.undone_by {
        return Err(refusal(id, &format!("log entry {later} has undone it already")));
    }

    let _snapshot = Snapshot::latest();
    let mut way = bound.way_back()?;
    way.stampable.extend(bound.stampable_in_old_rows());
    locks::lock_unguarded_rows(&bound.set, &way.plan)?;

    // This keeps a key from being validated meanwhile.
    way.keys.iter().for_each(|key| lock::table_writers(key.child()));
    unvalidated::suspending(&way.keys, || execute_stamping(&bound.set, &way.plan, Occasion::Call, &way.stampable))
}

/// Plans the undo of an entry that was just written, if its old rows may break a constraint.
/// Returns the warning to give if it would be refused.
pub(super) fn rehearse(set: &Set, plan: &Plan, id: i64) -> Result<Option<Report>> {
    let mut tables: Vec<usize> = plan.tables().collect();
    tables.sort_unstable();
    tables.dedup();
    if !unvalidated::any_on(tables.into_iter().flat_map(|table| set.tables[table].all_relations()))? {
        return Ok(None);
    }

    let rehearsal = report::attempt(|| {
        let _snapshot = Snapshot::latest();
        Ok(Bound::new(id, bind_tables(id)?)?.way_back()?.orphans)
    });
    match rehearsal.map_err(Report::from) {
        Ok(orphans) => log::set_orphans(id, orphans).map(|()| None),
        Err(refusal) if refusal.state == "55000" => {
            let message = "this repair cannot be undone, since its old rows break a constraint";
            let hint = format!(
                "The old rows are in log entry {id}. aic_undo can restore them once the constraint is dropped."
            );
            Ok(Some(Report { detail: refusal.detail, hint: Some(hint), ..Report::new("01000", message) }))
        }
        // A limit or a missing right need not be there when it is undone.
        Err(_) => Ok(None),
    }
}

fn refusal(id: i64, reason: &str) -> Error {
    Error::Stale(format!("log entry {id} cannot be undone")).detail(describe::sentence(reason))
}

/// The tables that an entry names.
fn tables_of(header: &Header) -> Result<Vec<Oid>> {
    let find = |name: &String| {
        given::find_table(name)?.ok_or_else(|| refusal(header.id, &format!("table {name} no longer exists")))
    };
    header.tables.iter().map(find).collect()
}

fn bind_tables(id: i64) -> Result<Rc<Set>> {
    let header = log::header(id)?;
    let stored = header.set()?;
    let tables = tables_of(&header)?;

    tables.iter().for_each(|&table| lock::table_definition(table));
    bind::tables(stored, &tables).map(Rc::new)
}

impl Bound {
    fn new(id: i64, set: Rc<Set>) -> Result<Self> {
        let header = log::header(id)?;
        Ok(Self { tables: tables_of(&header)?, header, set })
    }

    fn under_locks(id: i64) -> Result<Self> {
        let lock = |set: &Set| {
            locks::lock_tables(set);
            set.tables.iter().flat_map(|table| table.all_relations()).for_each(lock::table_definition);
            Ok(())
        };
        let set = cache::until_stable(|| bind_tables(id).map(Some), lock)?;
        Self::new(id, set.ok_or(Error::TableChanged)?)
    }

    /// The index in the set of a table that the entry names.
    fn table(&self, name: &str) -> Result<usize> {
        let at = self.header.tables.iter().position(|own| own == name).ok_or(Error::TableChanged)?;
        let itself = self.set.tables.iter().position(|own| own.oid == self.tables[at]);
        itself.or_else(|| self.set.table_of(self.tables[at])).ok_or(Error::TableChanged)
    }

    fn way_back(&self) -> Result<Way> {
        let keys = self.own_unvalidated_keys()?;

        self.set.run(|| {
            let budget = Budget::new();
            let mut grounder = Grounder::new(&self.set, &budget, Reach::Heads);
            let reversed = reversal::reverse(self, &mut grounder)?;
            let ground = grounder.finish()?;

            let mut atoms: Vec<Atom> = reversed.changes.into_iter().map(|change| ground.atom(change)).collect();
            atoms.sort_unstable();
            let (keys, orphans) = self.broken_keys(&ground, &atoms, keys)?;

            let mut plan = Plan::new(&ground, &atoms, None)?;
            plan.steps.values_mut().flatten().for_each(|item| item.rule = None);
            plan.undoes = Some(self.header.id);
            Ok(Way { plan, stampable: reversed.stampable, keys, orphans })
        })
    }

    /// The keys that are `NOT VALID`, of the tables that the caller owns.
    fn own_unvalidated_keys(&self) -> Result<Vec<Key>> {
        let mut keys = unvalidated::keys_of(self.set.tables.iter().flat_map(|table| table.all_relations()))?;
        keys.retain(|key| names::owns(session::current_role(), key.child()));
        Ok(keys)
    }

    /// Those of `keys` that the changes break, and how often. Fails if they break any other constraint.
    fn broken_keys(&self, ground: &Ground, atoms: &[Atom], keys: Vec<Key>) -> Result<(Vec<Key>, u64)> {
        let mut is_broken = vec![false; keys.len()];
        let mut orphans = 0;

        for id in Choice::new(ground, atoms).violated() {
            let key = ground.rule(id).and_then(|rule| keys.iter().position(|key| self.is_rule_of(key, rule)));
            let Some(key) = key else {
                return Err(refusal(self.header.id, &describe::violation(ground, id, None, "would be")));
            };
            is_broken[key] = true;
            orphans += 1;

            if self.header.orphans.is_some_and(|most| orphans > most) {
                let reason = format!("constraint \"{}\" would get orphans that it did not have", keys[key].name);
                return Err(refusal(self.header.id, &reason));
            }
        }

        let broken = keys.into_iter().zip(is_broken).filter_map(|(key, is_broken)| is_broken.then_some(key));
        Ok((broken.collect(), orphans))
    }

    fn is_rule_of(&self, key: &Key, rule: &Rule) -> bool {
        let is_of_a_key = matches!(rule.origin, Origin::ForeignKey { .. } | Origin::OnDelete | Origin::OnUpdate { .. });
        let child = &self.set.tables[rule.literals[0].table];
        is_of_a_key && rule.name == key.name && child.all_relations().any(|own| own == key.child())
    }

    /// The columns that a trigger may stamp in a deleted row that comes back: not those of the primary key,
    /// and of those that the rules read only dates and times.
    fn stampable_in_old_rows(&self) -> Stampable {
        let mut stampable = Stampable::default();
        if !self.set.tables.iter().any(|table| table.has_triggers) {
            return stampable;
        }

        let rules = report::attempt(|| cache::get(self.set.name(), Depth::Whole, |set| set.require_rights()));
        let rules = rules.ok().flatten();
        for (index, table) in self.set.tables.iter().enumerate() {
            let theirs = rules.iter().flat_map(|rules| &rules.tables).find(|own| own.oid == table.oid);
            for (at, column) in table.live().iter().enumerate() {
                let is_key = table.has_key && table.key.contains(&at);
                let is_read = theirs.is_some_and(|theirs| theirs.telling.contains(&at));
                if !is_key && (!is_read || matches!(column.ty.shape(), Shape::DateTime)) {
                    stampable.insert((Op::Insert, index, at));
                }
            }
        }
        stampable
    }
}
