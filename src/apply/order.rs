//! An order of a repair's changes that the constraints accept.
//!
//! Foreign keys are checked at the end of a statement, so steps share one: deletions, then updates,
//! then insertions. Unique keys are checked at once, so an update waits for the one that frees its
//! value. A row that comes to refer to a key that changes hands waits for a later statement, or
//! else the key's own action would hit it.

use aic_engine::{Atom, Lit, RuleView};
use rustc_hash::FxHashMap;

use crate::error::{Error, Result};
use crate::ground::{ChangeId, Ground, Instance, Kind, RowId, Source, Store};
use crate::ir::{Literal, Origin, Set};
use crate::repair::describe;

/// The chosen changes of a grounding.
pub struct Choice<'a, 's> {
    ground: &'a Ground<'s>,
    chosen: Vec<bool>,
}

/// For each table, how long a chain of references leads away from it. Users' triggers expect parents first.
pub fn depths(set: &Set) -> Vec<isize> {
    let mut depths = vec![0; set.tables.len()];
    for _ in 0..set.tables.len().min(32) {
        for rule in &set.rules {
            for (child, parent) in
                rule.positives().flat_map(|child| rule.negatives().map(move |parent| (child, parent)))
            {
                let (child, parent) = (rule.literals[child].table, rule.literals[parent].table);
                depths[child] = depths[child].max(depths[parent] + isize::from(child != parent));
            }
        }
    }
    depths
}

impl<'a, 's> Choice<'a, 's> {
    pub fn new(ground: &'a Ground<'s>, atoms: &[Atom]) -> Self {
        let mut chosen = vec![false; ground.program.atom_count()];
        atoms.iter().for_each(|&atom| chosen[atom as usize] = true);
        Self { ground, chosen }
    }

    fn has(&self, change: ChangeId) -> bool {
        self.chosen[self.ground.atom(change) as usize]
    }

    fn is_updated(&self, row: RowId) -> bool {
        self.ground.grounder.changes.updates_of(row).iter().any(|&update| self.has(update))
    }

    /// Whether the repair makes this proposed row or version, as far as a literal can tell.
    fn makes(&self, instance: Instance, literal: usize) -> bool {
        let (grounder, row) = (&self.ground.grounder, instance.binding[literal]);
        let relevant = &grounder.set.rules[instance.rule].literals[literal].relevant;
        match grounder.rows.kind(row) {
            Kind::Proposed(_) => grounder.rows.change(row).is_some_and(|insertion| self.has(insertion)),
            Kind::Version(base, _) => {
                let made = grounder
                    .changes
                    .updates_of(base)
                    .iter()
                    .filter(|&&update| self.has(update) && grounder.changes.touches(update, relevant));
                made.eq(grounder.rows.updates(row))
            }
            _ => false,
        }
    }

    /// For the updated rows that must wait for others, how long the line before them is.
    pub fn levels(&self) -> Result<FxHashMap<RowId, isize>> {
        let grounder = &self.ground.grounder;
        let (mut waits, mut frees) = (FxHashMap::<RowId, usize>::default(), FxHashMap::<RowId, Vec<RowId>>::default());
        for instance in self
            .ground
            .grounder
            .instances()
            .iter()
            .filter(|instance| grounder.set.rules[instance.rule].origin == Origin::Unique { deferrable: false })
        {
            let (taker, holder) = (instance.binding[0], instance.binding[1]);
            if matches!(grounder.rows.kind(taker), Kind::Version(..))
                && self.makes(instance, 0)
                && self.is_updated(holder)
            {
                *waits.entry(grounder.rows.base(taker)).or_default() += 1;
                frees.entry(holder).or_default().push(grounder.rows.base(taker));
            }
        }
        let (mut levels, mut ready): (FxHashMap<RowId, isize>, Vec<RowId>) =
            (FxHashMap::default(), frees.keys().copied().filter(|row| !waits.contains_key(row)).collect());
        while let Some(holder) = ready.pop() {
            let next = levels.get(&holder).copied().unwrap_or(0) + 1;
            for taker in frees.remove(&holder).unwrap_or_default() {
                levels.entry(taker).and_modify(|level| *level = next.max(*level)).or_insert(next);
                let left = waits.entry(taker).or_default();
                *left -= 1;
                ready.extend((*left == 0).then_some(taker));
            }
        }
        let Some(&stuck) = frees.keys().min() else { return Ok(levels) };
        let error =
            Error::Stale("no order of the repair's actions works, since rows swap the values of a unique key".into());
        Err(error
            .detail(format!("One of them is {}.", describe::row(grounder, stuck)))
            .hint("Make the constraint DEFERRABLE."))
    }

    fn is_changed(&self, row: RowId, literal: &Literal) -> bool {
        let Store { rows, changes, .. } = &*self.ground.grounder;
        let is_relevant = |&update: &ChangeId| self.has(update) && changes.touches(update, &literal.relevant);
        rows.change(row).is_some_and(|change| self.has(change)) || changes.updates_of(row).iter().any(is_relevant)
    }

    /// Pairs of a row that gives up a key with an action, and a row that comes to refer to that key.
    fn handovers(&self) -> Vec<(RowId, RowId)> {
        let (grounder, mut pairs) = (&self.ground.grounder, Vec::new());
        for instance in grounder.instances().iter() {
            let rule = &grounder.set.rules[instance.rule];
            if let Origin::ForeignKey { on_delete, on_update } = rule.origin
                && self.makes(instance, 0)
            {
                let is_deleted = |row: RowId| grounder.rows.change(row).is_some_and(|deletion| self.has(deletion));
                let acts = |&&parent: &&RowId| {
                    if is_deleted(parent) { on_delete } else { on_update && self.is_changed(parent, &rule.literals[1]) }
                };
                let child = grounder.rows.base(instance.binding[0]);
                let parents = grounder.rows.members(instance.binding[1]).iter().filter(acts);
                pairs.extend(parents.filter(|&&parent| parent != child).map(|&parent| (parent, child)));
            }
        }
        pairs
    }

    /// Pairs of rows of which the second must not change in an earlier statement than the first.
    fn precedences(&self) -> Vec<(RowId, RowId)> {
        let (ground, grounder, mut pairs) = (self.ground, &self.ground.grounder, Vec::new());
        for instance in grounder.instances().iter() {
            let (rule, row) =
                (&grounder.set.rules[instance.rule], |literal: usize| grounder.rows.base(instance.binding[literal]));
            let leaves = || {
                matches!(grounder.rows.kind(instance.binding[0]), Kind::Stored(_))
                    && self.is_changed(row(0), &rule.literals[0])
            };
            match rule.origin {
                // A value is freed before it is taken.
                Origin::Unique { deferrable: false } if self.makes(instance, 0) => pairs.push((row(1), row(0))),
                // A child leaves a parent no later than the parent changes.
                Origin::OnUpdate { .. } if leaves() && self.makes(instance, 1) => pairs.push((row(0), row(1))),
                Origin::OnDelete | Origin::ForeignKey { .. } if leaves() => {
                    pairs.extend(grounder.rows.members(instance.binding[1]).iter().map(|&parent| (row(0), parent)));
                }
                _ => {}
            }
        }
        for id in 0..ground.program.rule_count() as u32 {
            if let (Source::Instance(index), RuleView::Rule { when, .. }) = (ground.source(id), ground.program.rule(id))
                && ground.rule(id).is_some_and(|rule| matches!(rule.origin, Origin::ForeignKey { .. }))
                && self.makes(ground.instance(index), 0)
            {
                // A change that ends the key's violation gives the child its parent.
                let parents =
                    when.concat().into_iter().filter(|lit| !lit.is_flip() && self.chosen[lit.atom() as usize]);
                pairs.extend(
                    parents.map(|lit| {
                        (ground.change(lit.atom()).row, grounder.rows.base(ground.instance(index).binding[0]))
                    }),
                );
            }
        }
        pairs
    }

    /// For the rows that cannot change in the first statement, the number of theirs.
    pub fn statements(&self) -> Result<FxHashMap<RowId, usize>> {
        let (handovers, mut numbers) = (self.handovers(), FxHashMap::<RowId, usize>::default());
        if handovers.is_empty() {
            return Ok(numbers);
        }
        let mut later = FxHashMap::<RowId, Vec<(RowId, usize)>>::default();
        handovers.iter().for_each(|&(first, second)| later.entry(first).or_default().push((second, 1)));
        self.precedences().into_iter().for_each(|(first, second)| later.entry(first).or_default().push((second, 0)));
        let mut pending: Vec<RowId> = handovers.iter().map(|pair| pair.0).collect();
        while let Some(first) = pending.pop() {
            for &(second, gap) in later.get(&first).into_iter().flatten() {
                self.ground.grounder.budget.tick()?;
                let least = numbers.get(&first).copied().unwrap_or(0) + gap;
                if least > handovers.len() {
                    let error = Error::Stale(
                        "no order of the changes works, since the action of a foreign key would undo one".into(),
                    );
                    return Err(error.detail(format!("It would hit {}.", describe::row(&self.ground.grounder, second))));
                }
                if least > numbers.get(&second).copied().unwrap_or(0) {
                    numbers.insert(second, least);
                    pending.push(second);
                }
            }
        }
        Ok(numbers)
    }

    /// The violations that the changes leave.
    pub fn violations_left(&self) -> u64 {
        let stays = |atom: &Atom| !self.chosen[*atom as usize];
        let count = |id| match (self.ground.program.rule(id), self.ground.source(id)) {
            (RuleView::Group { parts, .. }, Source::Group(index)) => {
                let sizes = parts.iter().map(|part| part.iter().filter(|atom| stays(atom)).count() as u64);
                sizes.fold((0, 0), |(pairs, seen), size| (pairs + seen * size, seen + size)).0
                    << u32::from(self.ground.group(index).twice)
            }
            (RuleView::Rule { when, does, keeps }, _) => {
                let holds = |lit: &Lit| lit.is_flip() != stays(&lit.atom());
                u64::from(
                    when.iter().all(|clause| clause.iter().any(holds))
                        && does.iter().all(stays)
                        && !keeps.iter().any(stays),
                )
            }
            _ => 0,
        };
        (0..self.ground.program.rule_count() as u32).map(count).sum()
    }
}
