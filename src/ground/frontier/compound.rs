//! The instances that `DELETE … INTO` and `MERGE` add to those of their rules.
//!
//! They are made once the joins have nothing left to find, since where a merged row's referrers may go
//! depends on every merge in reach. What such an instance asks beyond its rows are its [`Need`]s.

use std::collections::BTreeMap;

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Frontier, Head, Instance};
use crate::error::Result;
use crate::ground::store::{Kind, Rows, Store};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Assigned, Origin, Role, Set, within_rule};

const SUBJECT: LiteralId = LiteralId::new(0);
const SECOND: LiteralId = LiteralId::new(1);

/// A condition on a repair.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Need {
    Made(ChangeId),
    /// That this stored or proposed row is there afterwards.
    Kept(RowId),
}

/// A row that another can be merged into.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Target {
    /// The written rule.
    rule: RuleId,
    pub row: RowId,
    /// Beside the deletion of the one and the presence of the other.
    pub needs: Vec<Need>,
}

/// An update that makes a row refer to what `from` is merged into.
struct Move {
    from: RowId,
    target: Target,
}

/// What the compound actions of a grounding have come to.
#[derive(Default)]
pub struct Compounds {
    /// How many instances have been looked at.
    examined: usize,
    /// For each stored row, those that one action merges it into.
    direct: BTreeMap<RowId, Vec<Target>>,
    seen_direct: FxHashSet<(RowId, Target)>,
    /// The same with those that they are merged into in turn.
    targets: FxHashMap<RowId, Vec<Target>>,
    /// For a rule that moves rows and a merged row, the rows that refer to it.
    referrers: FxHashMap<(RuleId, RowId), Vec<RowId>>,
    moves: FxHashMap<ChangeId, Vec<Move>>,
    /// The rule and the rows of each instance so far.
    made: FxHashSet<(RuleId, Vec<RowId>, Vec<Need>)>,
    /// By the number of an instance.
    needs: FxHashMap<usize, Vec<Need>>,
}

impl Compounds {
    /// What an instance asks beside its rows.
    pub fn needs(&self, instance: usize) -> Option<&[Need]> {
        self.needs.get(&instance).map(Vec::as_slice)
    }

    /// The rows that a stored row can end up merged into.
    pub fn targets(&self, row: RowId) -> &[Target] {
        self.targets.get(&row).map_or(&[], Vec::as_slice)
    }

    fn add_direct(&mut self, from: RowId, target: Target) {
        if self.seen_direct.insert((from, target.clone())) {
            self.direct.entry(from).or_default().push(target);
        }
    }

    /// The direct targets of a row, then those that only a chain of merges leads to.
    fn closure(&self, store: &Store, from: RowId) -> Result<Vec<Target>> {
        let mut targets = self.direct.get(&from).cloned().unwrap_or_default();
        let mut reached: FxHashSet<RowId> =
            targets.iter().map(|target| store.rows.base(target.row)).chain([from]).collect();
        let mut next = 0;
        while let Some(between) = targets.get(next).cloned() {
            next += 1;
            let row = store.rows.base(between.row);
            for further in self.direct.get(&row).into_iter().flatten() {
                store.budget.tick()?;
                if reached.insert(store.rows.base(further.row)) {
                    let needs = between
                        .needs
                        .iter()
                        .chain(&further.needs)
                        .copied()
                        .chain(store.rows.change(row).map(Need::Made));
                    targets.push(Target { needs: needs.collect(), ..further.clone() });
                }
            }
        }
        Ok(targets)
    }
}

/// The parts of a set's compound actions.
fn parts(set: &Set) -> impl Iterator<Item = (RuleId, RuleId, Role)> {
    set.all_rules().filter_map(|(id, rule)| match rule.origin {
        Origin::Compound(written, role) => Some((id, written, role)),
        _ => None,
    })
}

/// The deletion of a stored row, if a repair can make it.
fn deletion(store: &Store, row: RowId) -> Option<ChangeId> {
    let is_stored = matches!(store.rows.kind(row), Kind::Stored(_));
    store.rows.change(row).filter(|&change| is_stored && store.changes[change].followed)
}

impl<'s> Frontier<'s> {
    /// Adds what follows from the compound actions of the instances so far. True if that is anything.
    pub(super) fn follow_compounds(&mut self, store: &mut Store<'s>) -> Result<bool> {
        if parts(self.set).next().is_none() {
            return Ok(false);
        }

        let known = self.instances.len();
        for number in std::mem::replace(&mut self.compounds.examined, known)..known {
            store.budget.tick()?;
            let Instance { rule, binding, head } = self.instances.get(number);
            let (binding, head) = (binding.to_vec(), head.to_vec());
            match self.set.rules[rule].origin {
                Origin::Written => self.note_actions(store, rule, &binding, &head)?,
                Origin::Unique { .. } => self.note_collision(store, rule, &binding)?,
                _ => {}
            }
        }
        self.note_groups(store)?;
        self.move_referrers(store)?;
        Ok(self.instances.len() > known)
    }

    fn note_actions(&mut self, store: &mut Store<'s>, id: RuleId, binding: &[RowId], head: &[Head]) -> Result<()> {
        let rule = &self.set.rules[id];
        for (place, action) in rule.actions.iter().enumerate().filter(|own| own.1.op == Op::Delete) {
            let from = store.rows.base(binding[action.literal]);
            if !deletion(store, from).is_some_and(|deletion| head.contains(&Head::Does(deletion))) {
                continue;
            }
            self.archive(store, id, place, from)?;

            // The two rows make a violation only with the changes that their binding rests on.
            let Some(into) = action.merges_into.filter(|&into| store.rows.base(binding[into]) != from) else {
                continue;
            };
            let others = rule.valued().filter(|&literal| literal != into && literal != action.literal);
            let needs =
                others.flat_map(|literal| store.rows.assumed(binding[literal])).map(|&change| Need::Made(change));
            let updates = store.rows.updates(binding[into]).iter().map(|&update| Need::Made(update));
            let needs = needs.chain(updates).collect();
            self.compounds.add_direct(from, Target { rule: id, row: binding[into], needs });
        }
        Ok(())
    }

    /// Does for the groups what [`Self::note_actions`] does for an instance.
    fn note_groups(&mut self, store: &mut Store<'s>) -> Result<()> {
        let has_parts = |written: RuleId| parts(self.set).any(|part| part.1 == written);
        let removals = &self.groups.removals;
        let numbers: Vec<usize> = (0..removals.len()).filter(|&number| has_parts(removals[number].rule)).collect();
        for number in numbers {
            let group = &self.groups.removals[number];
            let (id, earlier) = (group.rule, group.earlier);
            let rows = |part: &[ChangeId]| part.iter().map(|&change| store.changes[change].row).collect::<Vec<_>>();
            let parts: Vec<Vec<RowId>> = group.parts().map(rows).collect();

            // Where a row can never go, no other part can stay.
            let winner = parts.iter().position(|part| part.iter().any(|&row| deletion(store, row).is_none()));
            let twice = group.twice;
            for (place, action) in self.set.rules[id].actions.iter().enumerate() {
                for (at, part) in parts.iter().enumerate() {
                    let is_rival =
                        |&other: &usize| other != at && (twice || (other > at) == (action.literal == earlier));
                    let has_rival = (0..parts.len()).any(|other| is_rival(&other));
                    let staying = winner.map_or(0..parts.len(), |winner| winner..winner + 1);
                    let targets: Vec<RowId> = staying
                        .filter(|_| action.merges_into.is_some())
                        .filter(is_rival)
                        .flat_map(|other| parts[other].clone())
                        .collect();

                    for &from in part.iter().filter(|_| has_rival) {
                        self.archive(store, id, place, from)?;
                        for &row in &targets {
                            store.budget.tick()?;
                            self.compounds.add_direct(from, Target { rule: id, row, needs: Vec::new() });
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// Has a row copied whenever it is deleted, if the action at this place of a head archives.
    fn archive(&mut self, store: &mut Store<'s>, written: RuleId, place: usize, row: RowId) -> Result<()> {
        let Some((id, ..)) = parts(self.set).find(|part| (part.1, part.2) == (written, Role::Archive(place))) else {
            return Ok(());
        };
        let Some(deletion) = deletion(store, row) else { return Ok(()) };
        let rule = &self.set.rules[id];
        let archive = rule.literals[SECOND].table;

        // Two rules with one archive make one copy, but two equal rows make two.
        let is_same_archive = |part: &(RuleId, RuleId, Role)| {
            matches!(part.2, Role::Archive(_)) && self.set.rules[part.0].literals[SECOND].table == archive
        };
        let first = parts(self.set).find(is_same_archive).map_or(id, |part| part.0);
        if !self.compounds.made.insert((first, vec![row], Vec::new())) {
            return Ok(());
        }

        let binding = [row, Rows::NONE];
        let mut head = Vec::new();
        if store.meets_all(&rule.conditions, &binding)?
            && let Ok(cells) = store.cells(&self.set.tables[archive], &rule.actions[0].values, &binding)?
            && let Some(values) = store.complete(&self.set.tables[archive], &cells)?
        {
            let insertion = store.add_insertion(archive, cells.clone(), values, 0);
            store.changes.offer(insertion, (id, 0), cells);
            head.push(Head::Does(insertion));
        }
        self.compounds.needs.insert(self.instances.len(), vec![Need::Made(deletion)]);
        self.instances.add(id, &binding, &head);
        Ok(())
    }

    /// Records an instance that asks for `needs` too, unless it is known.
    fn record_with(&mut self, store: &mut Store<'s>, id: RuleId, binding: &[RowId], needs: Vec<Need>) -> Result<bool> {
        if !self.compounds.made.insert((id, binding.to_vec(), needs.clone())) {
            return Ok(false);
        }
        self.compounds.needs.insert(self.instances.len(), needs);

        // No row can refer to a key that is NULL.
        let rule = &self.set.rules[id];
        let is_null = |own: &Assigned| store.runtime.evaluate(&own.value, store.rows.reader(binding)).is_null();
        match rule.actions.iter().flat_map(|action| &action.values).any(is_null) {
            true => self.instances.add(id, binding, &[]),
            false => self.record(store, id, binding)?,
        }
        Ok(true)
    }

    /// Has each row that refers to a merged one refer to each of its targets instead.
    fn move_referrers(&mut self, store: &mut Store<'s>) -> Result<()> {
        let merged: Vec<RowId> = self.compounds.direct.keys().copied().collect();
        for &from in &merged {
            let targets = self.compounds.closure(store, from)?;
            self.compounds.targets.insert(from, targets);
        }

        for (id, written, _) in parts(self.set).filter(|part| part.2 == Role::Move) {
            let rule = &self.set.rules[id];
            let own: Vec<RowId> = merged
                .iter()
                .copied()
                .filter(|&row| store.rows.table_index(row) == rule.literals[SECOND].table)
                .collect();
            within_rule(&rule.name, || self.find_referrers(store, id, &own))?;

            for from in own {
                let targets: Vec<Target> =
                    self.compounds.targets(from).iter().filter(|own| own.rule == written).cloned().collect();
                for referrer in self.compounds.referrers[&(id, from)].clone() {
                    targets.iter().try_for_each(|target| self.record_move(store, id, [referrer, from], target))?;
                }
            }
        }
        Ok(())
    }

    fn find_referrers(&mut self, store: &mut Store<'s>, id: RuleId, merged: &[RowId]) -> Result<()> {
        let rule = &self.set.rules[id];
        let referrers = &mut self.compounds.referrers;
        let new: Vec<RowId> = merged.iter().copied().filter(|&row| !referrers.contains_key(&(id, row))).collect();
        referrers.extend(new.iter().map(|&row| ((id, row), Vec::new())));

        for binding in self.joiner.first_step(store, rule, SECOND, &new)?.chunks_exact(rule.literals.len()) {
            referrers.entry((id, binding[SECOND])).or_default().push(binding[SUBJECT]);
        }
        Ok(())
    }

    fn record_move(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        [referrer, from]: [RowId; 2],
        target: &Target,
    ) -> Result<()> {
        // The row that stays is read as it is stored, unless its key may change.
        let literal = &self.set.rules[id].literals[2];
        let into = if store.fits(target.row, literal) { target.row } else { store.rows.base(target.row) };
        let needs = target.needs.iter().copied().chain(deletion(store, from).map(Need::Made)).collect();

        if self.record_with(store, id, &[referrer, from, into], needs)?
            && let [Head::Does(update)] = *self.instances.get(self.instances.len() - 1).head
        {
            self.compounds.moves.entry(update).or_default().push(Move { from, target: target.clone() });
        }
        Ok(())
    }

    /// Merges each of two rows that clash under a unique key into the other, if it is a move that makes it clash.
    fn note_collision(&mut self, store: &mut Store<'s>, unique: RuleId, binding: &[RowId]) -> Result<()> {
        for (id, written, _) in parts(self.set).filter(|part| part.2 == Role::Collide(unique)) {
            for (moved, other) in [(binding[0], binding[1]), (binding[1], binding[0])] {
                let from = store.rows.base(moved);
                for needs in self.moving_needs(store, id, written, moved) {
                    if self.record_with(store, id, &[from, other], needs.clone())? {
                        let updates = store.rows.updates(other).iter().map(|&update| Need::Made(update));
                        self.compounds.add_direct(
                            from,
                            Target { rule: written, row: other, needs: needs.into_iter().chain(updates).collect() },
                        );
                    }
                }
            }
        }
        Ok(())
    }

    /// The ways in which the merges of a rule would move a row to this version, as far as a unique key can tell.
    fn moving_needs(&self, store: &Store, collide: RuleId, written: RuleId, version: RowId) -> Vec<Vec<Need>> {
        let moves = |update: &ChangeId| {
            self.compounds.moves.get(update).into_iter().flatten().filter(|own| own.target.rule == written)
        };
        let made = store.rows.updates(version);
        if made.iter().all(|update| moves(update).next().is_none()) {
            return Vec::new();
        }

        // Its other references in the key stay as they are.
        let columns = &self.set.rules[collide].literals[SUBJECT].relevant;
        let is_other = |&&update: &&ChangeId| {
            store.changes.touches(update, columns) && made.iter().all(|&own| !store.changes.clash(own, update))
        };
        let others = store.changes.updates_of(store.rows.base(version)).iter().filter(is_other);
        let mut ways = vec![others.flat_map(moves).map(|own| Need::Kept(own.from)).collect::<Vec<_>>()];

        for update in made {
            let needs_of = |own: &Move| {
                let rows = deletion(store, own.from)
                    .map(Need::Made)
                    .into_iter()
                    .chain([Need::Kept(store.rows.base(own.target.row))]);
                rows.chain(own.target.needs.iter().copied()).collect::<Vec<_>>()
            };
            let mut options: Vec<Vec<Need>> = moves(update).map(needs_of).collect();
            if options.is_empty() {
                options.push(vec![Need::Made(*update)]);
            }
            ways = ways.iter().flat_map(|way| options.iter().map(move |option| [&way[..], option].concat())).collect();
        }
        ways
    }
}
