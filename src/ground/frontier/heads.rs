//! Records bindings with their heads, and brings the changes that could end them into reach.

use aic_language::Op;
use smallvec::SmallVec;

use super::join::Joiner;
use super::{Frontier, Head};
use crate::error::{Error, Limit, Result};
use crate::ground::store::{Cells, Kind, Store, is_unknown};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Action, Assigned, Origin, Role, Rule, Set};
use crate::pg::Value;
use crate::{plan, settings};

/// What an insertion comes to.
enum Proposal {
    /// Its given cells, and all of its kept values.
    New(Cells, Vec<Value>),
    /// The row is stored already, so to insert it is to keep it.
    Stored(RowId),
}

/// An action for one binding, with the values that it gives.
type Offer = (Head, Cells);

impl<'s> Frontier<'s> {
    /// Records those of some bindings that are not known yet.
    pub fn record_new(&mut self, store: &mut Store<'s>, id: RuleId, bindings: &[RowId]) -> Result<()> {
        let rule = &self.set.rules[id];
        for binding in bindings.chunks_exact(rule.literals.len()) {
            if self.instances.knows(id, rule, binding) || !is_possible(store, rule, binding)? {
                continue;
            }

            if rule.actions.iter().any(|action| self.lineage.is_circular(store, action, binding)) {
                self.lineage.park(id, binding);
            } else {
                self.record(store, id, binding)?;
                self.instances.remember_last(rule);
            }
        }
        Ok(())
    }

    /// Records a binding, and offers its head.
    pub(super) fn record(&mut self, store: &mut Store<'s>, id: RuleId, binding: &[RowId]) -> Result<()> {
        store.budget.tick()?;
        let rule = &self.set.rules[id];

        let mut head = SmallVec::<[Head; 4]>::new();
        for (action, place) in rule.actions.iter().zip(0..) {
            let offer = match action.op {
                Op::Delete => offer_deletion(store, rule, action, binding),
                Op::Insert => self.offer_insertion(store, rule, action, binding)?,
                Op::Update if shares_columns(self.set, rule) => offer_move(store, action, binding)?,
                Op::Update => self.offer_update(store, action, binding)?,
            };
            let Some((offer, cells)) = offer else { continue };
            if let Head::Does(change) = offer {
                store.changes.offer(change, (id, place), cells);
            }
            head.push(offer);
        }
        head.sort_unstable();
        head.dedup();

        self.instances.add(id, binding, &head);
        self.follow_ends(store, id, binding)
    }

    /// Records the parked bindings whose values no longer follow from their own cells, or else all. True if there were any.
    pub(super) fn release_parked(&mut self, store: &mut Store<'s>) -> Result<bool> {
        let parked = self.lineage.take_parked();
        let known = self.instances.len();
        for (id, binding) in &parked {
            self.record_new(store, *id, binding)?;
        }

        if self.instances.len() == known {
            for (id, binding) in self.lineage.take_parked() {
                self.record(store, id, &binding)?;
                self.instances.remember_last(&self.set.rules[id]);
            }
        }
        Ok(!parked.is_empty())
    }

    /// Proposes an action's update, unless something stands in its way.
    pub(super) fn offer_update(
        &mut self,
        store: &mut Store,
        action: &Action,
        binding: &[RowId],
    ) -> Result<Option<Offer>> {
        let Ok(cells) = store.new_cells(action, binding)? else { return Ok(None) };
        let row = store.rows.base(binding[action.literal]);
        if store.find_update(row, &cells).is_none() && self.lineage.is_circular(store, action, binding) {
            return Ok(None);
        }

        let Some(update) = store.update(row, &cells)? else { return Ok(None) };
        self.lineage.note(store, update, action, binding);
        Ok(Some((Head::Does(update), cells)))
    }

    /// Brings into reach what would end an instance although its head does not say so.
    fn follow_ends(&mut self, store: &mut Store, id: RuleId, binding: &[RowId]) -> Result<()> {
        let rule = &self.set.rules[id];
        for (query, followed) in rule.followed() {
            if self.follows_unoffered(rule.literals[followed.watch].table, Op::Delete) {
                let Joiner { contexts, scanner, .. } = &mut self.joiner;
                contexts.delete_members(store, scanner, (id, query), binding)?;
            }
        }

        for literal in rule.live_positives() {
            let row = store.rows.base(binding[literal]);
            if self.follows_unoffered(rule.literals[literal].table, Op::Delete) && store.rows.place(row).is_some() {
                store.deletion(row, true);
            }
        }

        for literal in rule.negatives().filter(|&literal| rule.actions.iter().all(|action| action.literal != literal)) {
            if let Some(given) = &rule.literals[literal].given
                && self.follows_unoffered(rule.literals[literal].table, Op::Insert)
            {
                propose(store, rule, literal, given, binding)?;
            }
        }
        Ok(())
    }

    fn offer_insertion(
        &self,
        store: &mut Store,
        rule: &Rule,
        action: &Action,
        binding: &[RowId],
    ) -> Result<Option<Offer>> {
        let index = rule.literals[action.literal].table;
        let mut contradicting = revision_body(rule, rule.negatives(), index);

        match proposal(store, rule, action.literal, &action.values, binding)? {
            None => Ok(None),
            Some(Proposal::Stored(row)) => {
                let is_dropped = contradicting.any(|literal| store.rows.members(binding[literal]).contains(&row));
                Ok(store.rows.change(row).filter(|_| !is_dropped).map(|deletion| (Head::Keeps(deletion), Vec::new())))
            }
            Some(Proposal::New(cells, values)) => {
                let table = &self.set.tables[index];
                let is_dropped = contradicting
                    .any(|literal| store.would_match(table, plan::absence(self.set, rule, literal), binding, &values));
                if is_dropped && !self.follows_unoffered(index, Op::Insert) {
                    return Ok(None);
                }

                let insertion = insertion(store, rule, action.literal, binding, &cells, values)?;
                Ok((!is_dropped).then_some((Head::Does(insertion), cells)))
            }
        }
    }
}

/// Those of some literals that stand in a revision rule's body, on one table. The head drops what they contradict.
fn revision_body(
    rule: &Rule,
    literals: impl Iterator<Item = LiteralId>,
    table: usize,
) -> impl Iterator<Item = LiteralId> {
    literals.filter(move |&literal| {
        rule.revision && !rule.literals[literal].in_head && rule.literals[literal].table == table
    })
}

/// Whether a rule moves the rows of a foreign key that has a column in common with another such key.
fn shares_columns(set: &Set, rule: &Rule) -> bool {
    let is_move = |rule: &Rule| matches!(rule.origin, Origin::Compound(_, Role::Move));
    let sets = |rule: &Rule, column: usize| rule.actions[0].values.iter().any(|value| value.column == column);
    let overlaps = |other: &Rule| {
        let is_another_key = other.literals[1].table != rule.literals[1].table;
        is_another_key
            && other.literals[0].table == rule.literals[0].table
            && other.actions[0].values.iter().any(|value| sets(rule, value.column))
    };
    is_move(rule) && set.rules.iter().any(|other| is_move(other) && overlaps(other))
}

/// Sets only the columns that change, so that two keys which move a row to one place offer one update.
fn offer_move(store: &mut Store, action: &Action, binding: &[RowId]) -> Result<Option<Offer>> {
    let Ok(mut cells) = store.new_cells(action, binding)? else { return Ok(None) };
    let row = store.rows.base(binding[action.literal]);
    cells.retain(|cell| !store.has_cells(row, std::slice::from_ref(cell)));
    Ok(store.update(row, &cells)?.map(|update| (Head::Does(update), cells)))
}

fn offer_deletion(store: &mut Store, rule: &Rule, action: &Action, binding: &[RowId]) -> Option<Offer> {
    let row = store.rows.base(binding[action.literal]);
    let mut contradicting = revision_body(rule, rule.positives(), rule.literals[action.literal].table);
    if contradicting.any(|literal| store.rows.base(binding[literal]) == row) {
        return None;
    }

    let head = match store.rows.place(row) {
        Some(_) => Head::Does(store.deletion(row, true)),
        None => Head::Keeps(store.rows.change(row)?),
    };
    Some((head, Vec::new()))
}

/// Proposes a row for a negated literal, without offering it.
pub fn propose(
    store: &mut Store,
    rule: &Rule,
    literal: LiteralId,
    given: &[Assigned],
    binding: &[RowId],
) -> Result<()> {
    if let Some(Proposal::New(cells, values)) = proposal(store, rule, literal, given, binding)? {
        insertion(store, rule, literal, binding, &cells, values)?;
    }
    Ok(())
}

/// The row with these values, if it can be stored and would match its literal.
fn proposal(
    store: &Store,
    rule: &Rule,
    literal: LiteralId,
    given: &[Assigned],
    binding: &[RowId],
) -> Result<Option<Proposal>> {
    let table = store.set.table(&rule.literals[literal]);
    let Ok(cells) = store.cells(table, given, binding)? else { return Ok(None) };
    let Some(values) = store.complete(table, &cells)? else { return Ok(None) };
    if !store.would_match(table, plan::absence(store.set, rule, literal), binding, &values) {
        return Ok(None);
    }

    let members = if table.updated.is_empty() { store.rows.members(binding[literal]) } else { &[] };
    let agreeing = members.iter().copied().filter(|&member| store.agrees(member, &values));
    let stored = agreeing.min_by_key(|&member| store.rows.values(member));
    Ok(Some(stored.map_or(Proposal::New(cells, values), Proposal::Stored)))
}

fn insertion(
    store: &mut Store,
    rule: &Rule,
    literal: LiteralId,
    binding: &[RowId],
    cells: &Cells,
    values: Vec<Value>,
) -> Result<ChangeId> {
    let table = rule.literals[literal].table;
    if let Some(change) = store.find_insertion(table, &values) {
        return Ok(change);
    }

    let depth_after = |literal: LiteralId| match store.rows.kind(binding[literal]) {
        Kind::Proposed(depth) => depth + 1,
        _ => 0,
    };
    let depth = rule.positives().map(depth_after).max().unwrap_or(0);
    if depth >= settings::MAX_INSERT_DEPTH.get().max(1) as u32 {
        let (rule, table) = (&rule.name, store.set.tables[table].sql());
        let detail = format!("Rule \"{rule}\" keeps proposing rows for {table} that follow from proposed rows.");
        return Err(Error::Limit(Limit::InsertDepth).detail(detail));
    }
    Ok(store.add_insertion(table, cells.clone(), values, depth))
}

/// Whether the rows of a binding can be there together, and mean something to the rule.
fn is_possible(store: &Store, rule: &Rule, binding: &[RowId]) -> Result<bool> {
    // The server judges a constraint on values that only it will know.
    let has_unknown = |literal: LiteralId| {
        let row = binding[literal];
        let (Kind::Proposed(_), Some(insertion)) = (store.rows.kind(row), store.rows.change(row)) else { return false };
        let is_unknown = |&column: &usize| is_unknown(store.rows.table(row), &store.changes[insertion].cells, column);
        rule.literals[literal].relevant.iter().any(is_unknown)
    };
    if rule.origin != Origin::Written && rule.positives().any(has_unknown) {
        return Ok(false);
    }

    let applies = match (rule.origin, &rule.actions[..]) {
        // Only a row that had a parent can lose it.
        (Origin::OnDelete, _) => rule.negatives().any(|parent| !store.rows.members(binding[parent]).is_empty()),
        // A key that is only spelt anew still matches the child that has taken it.
        (Origin::OnUpdate { cascades: true }, [action]) => {
            let child = binding[action.literal];
            let cells = store.cells(store.rows.table(child), &action.values, binding)?;
            !cells.is_ok_and(|cells| store.has_cells(child, &cells))
        }
        _ => true,
    };
    Ok(applies && can_coexist(store, rule, binding))
}

/// Whether the literals that have one stored row see it in versions that agree.
pub fn can_coexist(store: &Store, rule: &Rule, binding: &[RowId]) -> bool {
    let agree = |one: LiteralId, other: LiteralId| {
        let theirs = store.rows.updates(binding[other]);
        let is_unseen = |update: ChangeId| {
            !store.changes.touches(update, &rule.literals[other].relevant)
                && theirs.iter().all(|&their| !store.changes.clash(update, their))
        };
        store.rows.updates(binding[one]).iter().all(|update| theirs.contains(update) || is_unseen(*update))
    };

    let is_unique = matches!(rule.origin, Origin::Unique { .. });
    let rows_agree = rule.live_positives().all(|one| {
        let is_twin =
            |&other: &LiteralId| other != one && store.rows.base(binding[one]) == store.rows.base(binding[other]);
        rule.live_positives().filter(is_twin).all(|other| !is_unique && agree(one, other))
    });

    // A query's result must not rest on a change that contradicts one of the rows.
    let contradicts = |change: ChangeId, literal: LiteralId| {
        let (own, row) = (&store.changes[change], binding[literal]);
        let is_missed = || {
            store.changes.touches(change, &rule.literals[literal].relevant)
                && !store.rows.updates(row).contains(&change)
        };
        own.row == store.rows.base(row) && (own.op == Op::Delete || (own.op == Op::Update && is_missed()))
    };
    let mut assumed = rule.followed().flat_map(|(query, _)| store.rows.assumed(binding[query]));
    rows_agree && !assumed.any(|&change| rule.live_positives().any(|literal| contradicts(change, literal)))
}
