//! Turns what is in reach into the engine's program. It reads no table and adds no change.
//!
//! Each change is one atom. Each instance is one rule, however many versions of its rows violate it.

mod body;
mod bundles;
mod formula;
mod queries;
mod rank;

use aic_engine::{Atom, Lit, Program};
use aic_language::Op;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::frontier::Frontier;
use super::groups::Pair;
use super::store::{Change, Store, Unstored};
use super::{Grounder, Group, Groups, Head, Instance};
use crate::error::Result;
use crate::ids::{ChangeId, RowId, RuleId};
use crate::ir::{Origin, Rule};
use body::{Body, Case, Clauses};
use queries::Thresholds;

/// What tells instances apart: the rule, the rows and the head.
type Identity = (RuleId, SmallVec<[RowId; 4]>, SmallVec<[Head; 2]>);

/// Where a ground rule comes from.
#[derive(Clone, Copy)]
pub enum Source {
    Instance(u32),
    Group(u32),
    /// Two rows of a dependency that is grounded by group.
    Pair(u32),
    /// Instances that share one threshold.
    Bundle(u32),
    /// Two changes of one row that cannot be made together.
    Exclusion,
}

/// A finished grounding: the engine's program, and what its atoms and rules stand for.
pub struct Ground<'s> {
    pub grounder: Grounder<'s>,
    pub program: Program,
    change_of: Vec<ChangeId>,
    atom_of: Vec<Atom>,
    sources: Vec<Source>,
    pairs: Vec<Pair>,
    bundles: Vec<Vec<u32>>,
}

/// A program, with what its atoms and rules stand for.
pub struct Encoded {
    pub program: Program,
    pub change_of: Vec<ChangeId>,
    pub atom_of: Vec<Atom>,
    pub sources: Vec<Source>,
    pairs: Vec<Pair>,
    pub bundles: Vec<Vec<u32>>,
}

/// The program so far.
struct Encoder<'a, 's> {
    store: &'a Store<'s>,
    frontier: &'a Frontier<'s>,
    atom_of: &'a [Atom],
    change_of: &'a [ChangeId],
    unstored: Unstored,
    /// The body at hand.
    clauses: Clauses,
    thresholds: Thresholds,
    program: Program,
    sources: Vec<Source>,
    pairs: Vec<Pair>,
    bundles: Vec<Vec<u32>>,
}

/// Writes the program of a grounding that has nothing left to follow.
pub fn encode(grounder: Grounder) -> Result<Ground> {
    let Encoded { program, change_of, atom_of, sources, pairs, bundles } =
        program(&grounder.store, &grounder.frontier)?;
    grounder.budget.enter("searching");
    Ok(Ground { grounder, program, change_of, atom_of, sources, pairs, bundles })
}

/// Writes the program of what is in reach so far.
pub fn program<'s>(store: &Store<'s>, frontier: &Frontier<'s>) -> Result<Encoded> {
    let change_of = rank::ranked(store)?;
    let mut atom_of = vec![0; change_of.len()];
    for (&change, atom) in change_of.iter().zip(0..) {
        atom_of[change] = atom;
    }

    let costs = change_of.iter().map(|&change| rank::cost(store, change)).collect::<Result<_>>()?;
    let mut encoder = Encoder {
        store,
        frontier,
        atom_of: &atom_of,
        change_of: &change_of,
        unstored: Unstored::default(),
        clauses: Clauses::default(),
        thresholds: Thresholds::default(),
        program: Program::new(costs),
        sources: Vec::new(),
        pairs: Vec::new(),
        bundles: Vec::new(),
    };
    encoder.add_instances()?;
    encoder.add_thresholds()?;
    encoder.add_groups(&frontier.groups.removals)?;
    encoder.add_systems(&frontier.groups)?;
    encoder.add_exclusions()?;

    let Encoder { program, sources, pairs, bundles, .. } = encoder;
    Ok(Encoded { program, change_of, atom_of, sources, pairs, bundles })
}

impl<'s> Ground<'s> {
    /// The change that an atom stands for.
    pub fn change(&self, atom: Atom) -> &Change {
        &self.grounder.changes[self.change_of[atom as usize]]
    }

    /// The atom that stands for a change.
    pub fn atom(&self, change: ChangeId) -> Atom {
        self.atom_of[change]
    }

    /// Where a ground rule comes from.
    pub fn source(&self, rule: aic_engine::RuleId) -> Source {
        self.sources[rule as usize]
    }

    /// The instance of a [`Source::Instance`].
    pub fn instance(&self, number: u32) -> Instance<'_> {
        self.grounder.instances().get(number as usize)
    }

    /// The group of a [`Source::Group`].
    pub fn group(&self, number: u32) -> &Group {
        &self.grounder.groups().removals[number as usize]
    }

    /// The instances that a ground rule names. A group and an exclusion name none.
    pub fn instances_of(&self, id: aic_engine::RuleId) -> impl Iterator<Item = Instance<'_>> {
        let (one, numbers) = match self.source(id) {
            Source::Instance(number) => (Some(self.instance(number)), &[][..]),
            Source::Pair(number) => (Some(self.pairs[number as usize].instance()), &[][..]),
            Source::Bundle(number) => (None, &self.bundles[number as usize][..]),
            _ => (None, &[][..]),
        };
        one.into_iter().chain(numbers.iter().map(|&number| self.instance(number)))
    }

    /// One of [`Self::instances_of`], which offers `atom` if any does.
    pub fn example(&self, id: aic_engine::RuleId, atom: Option<Atom>) -> Option<Instance<'_>> {
        let offer = atom.map(|atom| Head::Does(self.change_of[atom as usize]));
        let offering = offer.and_then(|offer| self.instances_of(id).find(|instance| instance.head.contains(&offer)));
        offering.or_else(|| self.instances_of(id).next())
    }

    /// How many violations a ground rule stands for, if it is violated at first.
    pub fn violations(&self, id: aic_engine::RuleId) -> u64 {
        match self.source(id) {
            Source::Group(number) => self.group(number).violations(),
            Source::Pair(number) => self.pairs[number as usize].violations,
            Source::Bundle(number) => self.bundles[number as usize].len() as u64,
            Source::Instance(number) => self.grounder.groups().weight(number),
            _ => 1,
        }
    }

    /// The rule or constraint that a ground rule is an instance of.
    pub fn rule(&self, id: aic_engine::RuleId) -> Option<&'s Rule> {
        self.rule_id(id).map(|id| &self.grounder.set.rules[id])
    }

    /// The place of [`Self::rule`] in its set.
    pub fn rule_id(&self, id: aic_engine::RuleId) -> Option<RuleId> {
        match self.source(id) {
            Source::Instance(number) => Some(self.instance(number).rule),
            Source::Group(number) => Some(self.group(number).rule),
            Source::Pair(_) | Source::Bundle(_) => self.example(id, None).map(|instance| instance.rule),
            Source::Exclusion => None,
        }
    }
}

impl Encoder<'_, '_> {
    fn add_instances(&mut self) -> Result<()> {
        let store = self.store;
        let mut varied: FxHashMap<Identity, Vec<u32>> = FxHashMap::default();
        let bundled = self.add_bundles()?;
        let instances = self.frontier.instances.iter().zip(0..);
        for (Instance { rule: id, binding, head }, number) in instances.filter(|own| !bundled.contains(&own.1)) {
            store.budget.tick()?;
            let rule = &store.set.rules[id];
            let is_followed = |literal| rule.followed().any(|own| own.0 == literal);
            let rows: SmallVec<_> =
                rule.valued().filter(|&own| !is_followed(own)).map(|own| store.rows.base(binding[own])).collect();

            let has_versions =
                rule.live_positives().any(|own| !store.changes.updates_of(store.rows.base(binding[own])).is_empty());
            let is_compound = matches!(rule.origin, Origin::Compound(..));
            if rule.followed().next().is_some() || (has_versions && !is_compound) {
                varied.entry((id, rows, head.into())).or_default().push(number);
            } else {
                self.add_instance(&[number])?;
            }
        }

        let mut varied: Vec<(Vec<u32>, RuleId)> =
            varied.into_iter().map(|(identity, numbers)| (numbers, identity.0)).collect();
        varied.sort_unstable();
        varied.iter().try_for_each(|(bindings, id)| match store.set.rules[*id].followed().next() {
            Some(_) => self.add_followed(bindings),
            None => self.add_instance(bindings),
        })
    }

    /// The atoms that a head offers to flip, and those that it offers to leave.
    fn head_atoms(&self, head: &[Head]) -> (SmallVec<[Atom; 4]>, SmallVec<[Atom; 4]>) {
        let (mut does, mut keeps) = (SmallVec::new(), SmallVec::new());
        for offer in head {
            match *offer {
                Head::Does(change) => does.push(self.atom_of[change]),
                Head::Keeps(change) => keeps.push(self.atom_of[change]),
            }
        }
        (does, keeps)
    }

    /// Adds the instance of some bindings that differ only in the versions of their rows.
    fn add_instance(&mut self, bindings: &[u32]) -> Result<()> {
        let instances = &self.frontier.instances;
        let first = instances.get(bindings[0] as usize);
        let rule = &self.store.set.rules[first.rule];
        let body = Body { store: self.store, rule, atom_of: self.atom_of, head: first.head };

        self.clauses.clear();
        body.present(first.binding, &mut self.clauses);
        body.compound(&self.frontier.compounds, bindings[0] as usize, first.binding, &mut self.clauses);
        let open = body.open_changes(first.binding);
        if open.is_empty() {
            body.absent(&mut self.unstored, first.binding, &mut self.clauses)?;
        } else {
            let case = |&number: &u32| body.case(&mut self.unstored, instances.get(number as usize).binding);
            let cases: Vec<Case> = bindings.iter().map(case).collect::<Result<_>>()?;
            body.one_of(cases.iter().collect(), &open, &mut Vec::new(), &mut self.clauses)?;
        }

        let (does, keeps) = self.head_atoms(first.head);
        self.program.add_rule(self.clauses.iter(), &does, &keeps);
        self.sources.push(Source::Instance(bindings[0]));
        Ok(())
    }

    fn add_groups(&mut self, groups: &[Group]) -> Result<()> {
        let mut atoms = Vec::new();
        for (group, number) in groups.iter().zip(0..) {
            self.store.budget.tick()?;
            atoms.clear();
            atoms.extend(group.parts().flatten().map(|&change| self.atom_of[change]));

            let mut rest = &atoms[..];
            self.program.add_group(group.parts().filter_map(|part| rest.split_off(..part.len())), group.offer);
            self.sources.push(Source::Group(number));
        }
        Ok(())
    }

    fn add_systems(&mut self, groups: &Groups) -> Result<()> {
        for system in &groups.systems {
            system.encode(self.store, &groups.aim, self.atom_of, &mut self.program, |pair| {
                self.sources.push(Source::Pair(self.pairs.len() as u32));
                self.pairs.push(pair);
            })?;
        }
        Ok(())
    }

    /// Says that a crowd has one update at most, a cell one change, and that an updated row is not deleted.
    fn add_exclusions(&mut self) -> Result<()> {
        for crowd in &self.frontier.groups.crowds {
            let terms = Vec::from_iter(crowd.updates(self.store).map(|update| (Lit::flips(self.atom_of[update]), 1)));
            self.program.add_threshold([], &terms, 2, &[&[]]);
            self.sources.push(Source::Exclusion);
        }

        let Store { changes, rows, budget, .. } = self.store;
        for row in changes.updated_rows() {
            let updates = changes.updates_of(row);
            let is_crowded = self.add_crowded_cells(updates);
            for (at, &update) in updates.iter().enumerate() {
                let rivals = updates[..if is_crowded { 0 } else { at }].iter().copied().chain(rows.change(row));
                for rival in rivals.filter(|&rival| changes[rival].op == Op::Delete || changes.clash(rival, update)) {
                    budget.tick()?;
                    let both = [update, rival].map(|change| [Lit::flips(self.atom_of[change])]);
                    self.program.add_rule(both.iter().map(|clause| &clause[..]), &[], &[]);
                    self.sources.push(Source::Exclusion);
                }
            }
        }
        Ok(())
    }
}
