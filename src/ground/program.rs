//! Turns what is in reach into the engine's program. Atoms are numbered in the order that breaks ties.

use std::cmp::Ordering;

use aic_engine::{Atom, Lit, Program, RuleId};
use aic_language::Op;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::body::{Body, Case, Clauses};
use super::{Change, ChangeId, Grounder, Group, Head, Instance, RowId};
use crate::error::{Error, Result};
use crate::pg::session;
use crate::repair::describe;

/// What tells instances apart: the rule, the rows and the head.
type Identity = (usize, SmallVec<[RowId; 4]>, SmallVec<[Head; 2]>);

/// Where a ground rule comes from.
#[derive(Clone, Copy)]
pub enum Source {
    Instance(u32),
    Group(u32),
    /// Two changes of one row that cannot be made together.
    Exclusion,
}

pub struct Ground<'s> {
    pub grounder: Grounder<'s>,
    pub program: Program,
    change_of: Vec<ChangeId>,
    atom_of: Vec<Atom>,
    sources: Vec<Source>,
}

impl<'s> Grounder<'s> {
    /// Follows all that is in reach, and writes the program.
    pub fn finish(mut self) -> Result<Ground<'s>> {
        self.spread()?;
        self.budget.count(self.rows.len(), self.instances.len());
        let change_of = self.ranked()?;
        let mut atom_of = vec![0; change_of.len()];
        change_of.iter().zip(0..).for_each(|(&change, atom)| atom_of[change as usize] = atom);
        let program = Program::new(change_of.iter().map(|&change| self.cost(change)).collect::<Result<_>>()?);
        let mut ground = Ground { grounder: self, program, change_of, atom_of, sources: Vec::new() };
        ground.add_instances()?;
        ground.add_groups()?;
        ground.add_exclusions()?;
        // Open scans pin pages and block some commands.
        ground.grounder.lookups = Default::default();
        ground.grounder.budget.enter("searching");
        Ok(ground)
    }

    /// The changes by rule, place in the head, table and key.
    fn ranked(&self) -> Result<Vec<ChangeId>> {
        let tables = &self.set.tables;
        let table_rank: Vec<u32> =
            tables.iter().map(|table| tables.iter().filter(|other| other.name < table.name).count() as u32).collect();
        let prefix = |id: ChangeId| {
            let Change { row, rank, .. } = self.changes[id];
            let table = self.rows.table(row);
            let first = table.key.first().filter(|&&column| table.columns[column].ty.is_integer());
            let first = first.and_then(|&column| self.rows.value(row, column).int());
            ((rank.unwrap_or((u32::MAX, 0)), table_rank[self.rows.table_index(row)], first.unwrap_or(i64::MIN)), id)
        };
        self.budget.reserve(32 * self.changes.len())?;
        let mut order: Vec<_> = (0..self.changes.len() as ChangeId).map(prefix).collect();
        order.sort_unstable_by(|a, b| {
            session::check_interrupts();
            a.0.cmp(&b.0).then_with(|| self.compare(&self.changes[a.1], &self.changes[b.1]))
        });
        Ok(order.into_iter().map(|entry| entry.1).collect())
    }

    /// The order of two changes of one table.
    fn compare(&self, a: &Change, b: &Change) -> Ordering {
        let table = self.rows.table(a.row);
        let first = |mut orders: &mut dyn Iterator<Item = Ordering>| {
            Iterator::find(&mut orders, |order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        let by_column = |&column: &usize| {
            table.columns[column].compare(&self.runtime, self.rows.value(a.row, column), self.rows.value(b.row, column))
        };
        let by_cell = |(a, b): (&(usize, _), &(usize, _))| {
            a.0.cmp(&b.0).then_with(|| table.columns[a.0].compare(&self.runtime, &a.1, &b.1))
        };
        first(&mut table.key.iter().map(by_column))
            .then(a.op.cmp(&b.op))
            .then_with(|| first(&mut a.cells.iter().zip(&b.cells).map(by_cell)))
            .then_with(|| {
                (a.cells.len(), self.rows.values(a.row), self.rows.place(a.row)).cmp(&(
                    b.cells.len(),
                    self.rows.values(b.row),
                    self.rows.place(b.row),
                ))
            })
    }

    fn cost(&self, id: ChangeId) -> Result<u64> {
        self.budget.tick()?;
        let change = &self.changes[id];
        let Some(cost) = self.rows.table(change.row).cost(change.op).filter(|_| change.followed) else { return Ok(1) };
        match self.runtime.evaluate(cost, |slot| self.rows.read(change.row, slot)).int() {
            Some(cost @ 1..) => Ok(cost as u64),
            wrong => {
                let (op, cost) =
                    (change.op.name().to_uppercase(), wrong.map_or("NULL".into(), |cost| cost.to_string()));
                let error = Error::BadArgument(format!("COST {op} is {cost} for {}", describe::row(self, change.row)));
                Err(error.hint("A cost must be 1 or more. greatest(1, …) makes sure of that."))
            }
        }
    }
}

impl<'s> Ground<'s> {
    pub fn change(&self, atom: Atom) -> &Change {
        &self.grounder.changes[self.change_of[atom as usize]]
    }

    pub fn atom(&self, change: ChangeId) -> Atom {
        self.atom_of[change as usize]
    }

    pub fn source(&self, rule: RuleId) -> Source {
        self.sources[rule as usize]
    }

    pub fn instance(&self, index: u32) -> Instance<'_> {
        self.grounder.instances.get(index as usize)
    }

    pub fn instances(&self) -> &super::Instances {
        &self.grounder.instances
    }

    pub fn group(&self, index: u32) -> &Group {
        &self.grounder.groups[index as usize]
    }

    /// The rule or constraint that a ground rule is an instance of.
    pub fn rule(&self, id: RuleId) -> Option<&'s crate::bind::Rule> {
        self.rule_index(id).map(|index| &self.grounder.set.rules[index])
    }

    pub fn rule_index(&self, id: RuleId) -> Option<usize> {
        match self.source(id) {
            Source::Instance(index) => Some(self.instance(index).rule),
            Source::Group(index) => Some(self.group(index).rule),
            Source::Exclusion => None,
        }
    }

    fn add_instances(&mut self) -> Result<()> {
        let (set, mut clauses) = (self.grounder.set, Clauses::default());
        let mut versioned: FxHashMap<Identity, Vec<u32>> = FxHashMap::default();
        for index in 0..self.grounder.instances.len() as u32 {
            self.grounder.budget.tick()?;
            let Instance { rule, binding, head } = self.instance(index);
            let bases: SmallVec<_> =
                set.rules[rule].positives().map(|literal| self.grounder.rows.base(binding[literal])).collect();
            match bases.iter().all(|&row| self.grounder.changes.updates_of(row).is_empty()) {
                true => self.add_instance(&[index], &mut clauses)?,
                false => versioned.entry((rule, bases, head.into())).or_default().push(index),
            }
        }
        let mut versioned: Vec<Vec<u32>> = versioned.into_values().collect();
        versioned.sort_unstable();
        versioned.iter().try_for_each(|bindings| self.add_instance(bindings, &mut clauses))
    }

    /// Adds the instance of some bindings that differ only in the versions of their rows.
    fn add_instance(&mut self, bindings: &[u32], clauses: &mut Clauses) -> Result<()> {
        let grounder = &mut self.grounder;
        let first = grounder.instances.get(bindings[0] as usize);
        let (rule, head) = (&grounder.set.rules[first.rule], SmallVec::<[Head; 4]>::from(first.head));
        let (body, first) = (Body { atom_of: &self.atom_of, head: &head }, SmallVec::<[RowId; 4]>::from(first.binding));
        clauses.clear();
        body.present(grounder, rule, &first, clauses);
        let updates = rule.positives().flat_map(|literal| {
            body.open_updates(grounder, grounder.rows.base(first[literal]), &rule.literals[literal])
        });
        let mut open: Vec<ChangeId> = updates.collect();
        if open.is_empty() {
            body.absent(grounder, rule, &first, clauses)?;
        } else {
            open.sort_unstable();
            open.dedup();
            let mut cases = Vec::new();
            for &index in bindings {
                let binding = grounder.instances.get(index as usize).binding.to_vec();
                let mut case = Case {
                    updates: rule
                        .positives()
                        .flat_map(|literal| grounder.rows.updates(binding[literal]))
                        .copied()
                        .collect(),
                    absent: Clauses::default(),
                };
                case.updates.sort_unstable();
                case.updates.dedup();
                body.absent(grounder, rule, &binding, &mut case.absent)?;
                cases.push(case);
            }
            body.one_of(grounder, cases.iter().collect(), &open, &mut Vec::new(), clauses)?;
        }
        let (mut does, mut keeps) = (SmallVec::<[Atom; 4]>::new(), SmallVec::<[Atom; 4]>::new());
        for offer in &head {
            match *offer {
                Head::Does(change) => does.push(self.atom(change)),
                Head::Keeps(change) => keeps.push(self.atom(change)),
            }
        }
        self.program.add_rule(clauses.iter(), &does, &keeps);
        self.sources.push(Source::Instance(bindings[0]));
        Ok(())
    }

    fn add_groups(&mut self) -> Result<()> {
        let mut atoms = Vec::new();
        for (group, index) in self.grounder.groups.iter().zip(0..) {
            self.grounder.budget.tick()?;
            atoms.clear();
            atoms.extend(group.parts().flatten().map(|&change| self.atom_of[change as usize]));
            let mut rest = &atoms[..];
            self.program.add_group(group.parts().filter_map(|part| rest.split_off(..part.len())), group.offer);
            self.sources.push(Source::Group(index));
        }
        Ok(())
    }

    fn add_exclusions(&mut self) -> Result<()> {
        let Grounder { changes, rows, budget, .. } = &self.grounder;
        for row in changes.updated_rows() {
            let updates = changes.updates_of(row);
            for (at, &update) in updates.iter().enumerate() {
                let rivals = updates[..at].iter().copied().chain(rows.change(row));
                for rival in rivals.filter(|&rival| changes[rival].op == Op::Delete || changes.clash(rival, update)) {
                    budget.tick()?;
                    let both = [update, rival].map(|change| [Lit::flips(self.atom_of[change as usize])]);
                    self.program.add_rule(both.iter().map(|clause| &clause[..]), &[], &[]);
                    self.sources.push(Source::Exclusion);
                }
            }
        }
        Ok(())
    }
}
