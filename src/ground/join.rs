//! Extends rows of one literal to whole bindings of a rule.
//!
//! A binding has one number for each literal: a row for a positive one, and for a negated one the
//! [`Absence`] that lists its stored matches.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::lookup::{self, Want};
use super::route::{self, Step};
use super::{Grounder, RowId};
use crate::bind::Rule;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::lock::Side;

/// The values that a step reads of other literals.
type Inputs = SmallVec<[Value; 1]>;

/// The stored matches of a negated literal, when all of them may vanish. Number 0 has none.
pub type Absence = SmallVec<[RowId; 2]>;

/// The join values that a check depends on, as locks.
#[derive(Default)]
pub struct Locks {
    pub wanted: FxHashMap<u64, Side>,
    /// No more are collected than one over this.
    pub most: usize,
    /// Whether to collect the first locks only, and read no table.
    pub dry: bool,
    /// Whether the check read whole tables.
    pub whole: bool,
}

impl Grounder<'_> {
    /// The bindings in reach that have one of `seeds` at the literal `seed`, or among its matches.
    /// Without `with_stored`, the other positive literals take no stored rows.
    pub(super) fn join(&mut self, index: usize, seed: usize, seeds: &[RowId], with_stored: bool) -> Result<Vec<RowId>> {
        let rule = &self.set.rules[index];
        let mut bindings = self.join_positives(index, seed, seeds, with_stored)?;
        for literal in rule.negatives() {
            let step = route::absence(self.set, rule, literal);
            if bindings.is_empty() || !self.lock(index, step, &bindings, literal == seed)? {
                return Ok(Vec::new());
            }
            let is_unique = step
                .probe
                .as_ref()
                .is_some_and(|probe| probe.index.unique && probe.searches.len() == probe.index.columns.len());
            let is_stored =
                self.rows.place(seeds[0]).is_some() && self.set.tables[rule.literals[literal].table].heirs.is_empty();
            if literal == seed && is_unique && is_stored {
                // The vanishing row is the only match, so a cascade needs one search a row and not two.
                for binding in bindings.chunks_exact_mut(rule.literals.len()) {
                    binding[literal] = self.instances.add_absence([binding[literal]].into_iter().collect());
                }
            } else {
                self.keep_absent(rule, step, &mut bindings)?;
            }
        }
        Ok(bindings)
    }

    /// Like [`Self::join`], whatever matches the negated literals have.
    pub(super) fn join_positives(
        &mut self,
        index: usize,
        seed: usize,
        seeds: &[RowId],
        with_stored: bool,
    ) -> Result<Vec<RowId>> {
        let rule = &self.set.rules[index];
        let (route, width, negated) =
            (route::from(self.set, rule, seed), rule.literals.len(), rule.literals[seed].negated);
        if !with_stored && rule.positives().all(|literal| self.rows.unstored(rule.literals[literal].table).is_empty()) {
            return Ok(Vec::new());
        }
        let (mut bindings, mut seen) = (Vec::new(), FxHashSet::<Inputs>::default());
        for &row in seeds {
            self.budget.tick()?;
            let is_new = |seen: &mut FxHashSet<_>| {
                seen.insert(route.carried.iter().map(|&slot| self.rows.read(row, slot).clone()).collect())
            };
            if route.checks.iter().all(|check| self.runtime.holds(&check.expr, |slot| self.rows.read(row, slot)))
                && (!negated || seeds.len() == 1 || is_new(&mut seen))
            {
                bindings.extend((0..width).map(|literal| if literal == seed { row } else { 0 }));
            }
        }
        for (number, step) in route.steps.iter().enumerate() {
            // Two lost rows of one literal can make a violation together.
            if bindings.is_empty() || !self.lock(index, step, &bindings, negated && number == 0)? {
                return Ok(Vec::new());
            }
            bindings = self.extend(rule, step, &bindings, with_stored)?;
        }
        Ok(bindings)
    }

    /// Notes the locks for a step, if any are collected. False if the step is not to be taken.
    fn lock(&mut self, rule: usize, step: &Step, bindings: &[RowId], exclusive: bool) -> Result<bool> {
        let Some(locks) = &mut self.locks else { return Ok(true) };
        let side = if exclusive { Side::Both } else { step.edge.side };
        let edge = FxBuildHasher.hash_one((self.set.name(), rule, step.edge.ends));
        for binding in bindings.chunks_exact(self.set.rules[rule].literals.len()) {
            self.budget.tick()?;
            if locks.wanted.len() > locks.most {
                break;
            }
            if let Some(hash) = lookup::hash(&self.runtime, &step.edge.values, self.rows.reader(binding)) {
                locks
                    .wanted
                    .entry(FxBuildHasher.hash_one((edge, hash)))
                    .and_modify(|held| *held = held.with(side))
                    .or_insert(side);
            }
        }
        Ok(!locks.dry)
    }

    fn extend(&mut self, rule: &Rule, step: &Step, bindings: &[RowId], with_stored: bool) -> Result<Vec<RowId>> {
        let (width, mut found, mut unstored) = (rule.literals.len(), Vec::new(), Vec::new());
        if with_stored {
            self.stored(rule, step, bindings, Want::All, &mut found)?;
        }
        for (binding, number) in bindings.chunks_exact(width).zip(0..) {
            self.unstored(rule, step, binding, &mut unstored)?;
            found.extend(unstored.drain(..).map(|row| (number, Some(row))));
        }
        self.budget.reserve(found.len() * width * size_of::<RowId>())?;
        let mut extended = Vec::with_capacity(found.len() * width);
        for (number, row) in found {
            extended.extend(&bindings[number as usize * width..][..width]);
            let at = extended.len() - width + step.literal;
            extended[at] = row.unwrap_or_default();
        }
        Ok(extended)
    }

    /// Keeps the bindings in which every stored match of a negated literal may vanish.
    fn keep_absent(&mut self, rule: &Rule, step: &Step, bindings: &mut Vec<RowId>) -> Result<()> {
        let (width, mut numbers) = (rule.literals.len(), FxHashMap::<Inputs, u32>::default());
        let mut asked = Vec::new();
        for binding in bindings.chunks_exact_mut(width) {
            self.budget.tick()?;
            let next = (asked.len() / width) as u32;
            let inputs = step.inputs.iter().map(|input| self.rows.reader(binding)(input.0).clone()).collect();
            binding[step.literal] = *numbers.entry(inputs).or_insert(next);
            if binding[step.literal] == next {
                asked.extend(&*binding);
            }
        }
        let mut found = Vec::new();
        self.stored(rule, step, &asked, Want::Witness, &mut found)?;
        let mut matches = vec![Some(Absence::new()); asked.len() / width];
        for (number, row) in found {
            match (&mut matches[number as usize], row) {
                (Some(members), Some(row)) => members.push(row),
                (blocked, _) => *blocked = None,
            }
        }
        let absences: Vec<Option<u32>> =
            matches.into_iter().map(|members| members.map(|members| self.instances.add_absence(members))).collect();
        let mut kept = 0;
        for start in (0..bindings.len()).step_by(width) {
            if let Some(absence) = absences[bindings[start + step.literal] as usize] {
                bindings.copy_within(start..start + width, kept);
                bindings[kept + step.literal] = absence;
                kept += width;
            }
        }
        bindings.truncate(kept);
        Ok(())
    }
}
