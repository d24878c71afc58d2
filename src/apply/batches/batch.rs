//! One batch: the conflicts of some seeds, repaired as the data now stands, under row locks.
//!
//! A pass counts only if nobody has touched the rows that it changes or relies on between its
//! snapshot and its locks. From then on they stay as it saw them.

use std::collections::BTreeMap;

use aic_engine::{Atom, Request};
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::locks::Locks;
use super::seeds::{self, Cluster, Seed};
use crate::apply::choice::Choice;
use crate::apply::{self, Applied, Plan, Skipped, reliance};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Aim, Grounder, RowId};
use crate::ir::{Changed, Set};
use crate::pg::Value;
use crate::pg::report::Report;
use crate::pg::session::Snapshot;
use crate::pg::versions::{Strength, Versions};
use crate::repair::{self, Solved};

/// After so many passes that met changed rows, the batch steps back.
const MOST_PASSES: usize = 10;

/// How the conflicts of the seeds are found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// From the seeds, within a budget in proportion to them.
    Near,
    /// Among all conflicts. That costs a search, but handles large groups.
    Everywhere,
    /// From the seeds, within `aic.memory_limit`.
    Far,
}

/// What to try.
pub struct Batch<'a> {
    pub set: &'a Set,
    pub request: Request,
    pub method: Method,
    pub clusters: &'a [Cluster],
    /// The most actions, unless there is only one cluster.
    pub most_actions: usize,
}

/// What a batch came to.
pub enum Outcome {
    /// It would have had so many actions. Nothing was changed.
    TooLarge(usize),
    Done(Box<Done>),
}

/// A batch that is ready to commit.
#[derive(Default)]
pub struct Done {
    pub applied: Applied,
    /// The warning to give if it cannot be undone.
    pub warning: Option<Report>,
    pub is_unproven: bool,
    /// The clusters with a row that another transaction holds.
    pub busy: Vec<Cluster>,
    /// The conflicts that have no repair.
    pub stuck: Vec<Cluster>,
    pub skipped: Skipped,
    /// Whether a violation may have got away from its seed, as a row without a key does by any update.
    pub has_lost_track: bool,
}

/// The result of a pass.
enum Pass {
    Again,
    TooLarge(usize),
    Planned(Plan),
}

impl Batch<'_> {
    /// Applies the repair. After an error the caller rolls back, which gives up the locks.
    pub fn run(&self) -> Result<Outcome> {
        let mut locks = Locks::new(self.set);

        for _ in 0..MOST_PASSES {
            let _snapshot = Snapshot::latest();
            let mut done = Done::default();
            let plan = match self.set.run(|| self.pass(&mut locks, &mut done))? {
                Pass::Again => continue,
                Pass::TooLarge(actions) => return Ok(Outcome::TooLarge(actions)),
                Pass::Planned(plan) => plan,
            };

            (done.applied, done.warning) = apply::carry_out(self.set, &plan)?;
            done.has_lost_track |= self.changes_keys(&plan);
            return Ok(Outcome::Done(Box::new(done)));
        }
        Err(Error::Concurrent)
    }

    /// Finds the repair under the active snapshot, and locks its rows.
    fn pass(&self, locks: &mut Locks, done: &mut Done) -> Result<Pass> {
        let size = self.clusters.iter().map(Vec::len).sum();
        let budget = if self.method == Method::Near { apply::local_budget(size) } else { Budget::new() };
        let reach = repair::reach(&repair::candidates(self.set, self.request)?);
        let mut grounder = Grounder::new(self.set, &budget, reach);
        grounder.aim_at(Aim::First);

        locks.is_outrun = false;
        let (seeds, rows) = self.claim(&mut grounder, locks, done)?;
        if locks.is_outrun {
            return Ok(Pass::Again);
        }

        match self.method {
            Method::Everywhere if !seeds.is_empty() => grounder.find_violations()?,
            _ => find_conflicts(&mut grounder, &seeds, rows)?,
        }
        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, self.request)?;

        let mut conflicts = self.conflicts(&solved, &seeds)?;
        let (repair, unrepairable) = apply::repairable_part(&mut solved, conflicts.iter().copied())?;
        if repair.atoms.len() > self.most_actions && self.clusters.len() > 1 {
            return Ok(Pass::TooLarge(repair.atoms.len()));
        }

        conflicts.retain(|conflict| unrepairable.binary_search(conflict).is_err());
        lock_rows(locks, &solved, &conflicts, &repair.atoms)?;
        if locks.is_outrun {
            return Ok(Pass::Again);
        }

        done.is_unproven = !repair.optimal;
        done.skipped.add(&mut solved, &unrepairable)?;
        done.stuck = unrepairable.into_iter().map(|own| seeds::of_conflict(&solved, own)).collect::<Result<_>>()?;
        Plan::of_part(&ground, &repair.atoms, solved.label).map(Pass::Planned)
    }

    /// Locks the rows of the seeds without waiting. Returns the seeds of the clusters that are free, and their rows.
    fn claim(&self, grounder: &mut Grounder, locks: &mut Locks, done: &mut Done) -> Result<(Vec<&Seed>, Vec<RowId>)> {
        let seeds: Vec<&Seed> = self.clusters.iter().flatten().collect();
        let mut found = rows_of(grounder, &seeds)?.into_iter();
        let strengths: Vec<Strength> = (0..self.set.tables.len()).map(|table| self.likely_strength(table)).collect();

        let mut free = (Vec::new(), Vec::new());
        let mut versions = Versions::default();
        for cluster in self.clusters {
            let mut rows = Vec::new();
            for (seed, own) in cluster.iter().zip(found.by_ref()) {
                let is_keyless = matches!(*seed, Seed::Row(table, _) if !self.set.tables[table].has_key);
                done.has_lost_track |= is_keyless && own.is_empty();
                rows.extend(own);
            }

            let take =
                |&row: &RowId| locks.try_take(&mut versions, grounder, row, strengths[grounder.rows.table_index(row)]);
            if rows.iter().all(take) {
                free.0.extend(cluster);
                free.1.extend(rows);
            } else {
                done.busy.push(cluster.clone());
            }
        }
        Ok(free)
    }

    /// The lock that a violating row of a table will probably need. A stronger one can be taken later.
    fn likely_strength(&self, table: usize) -> Strength {
        let only_actions = self.set.written().filter_map(|(_, rule)| match &rule.actions[..] {
            [action] if action.op != Op::Insert && rule.literals[action.literal].table == table => Some(action.op),
            _ => None,
        });
        only_actions.map(strength_for).min().unwrap_or(Strength::Share)
    }

    /// The conflicts of the grounding that are this batch's.
    fn conflicts(&self, solved: &Solved, seeds: &[&Seed]) -> Result<Vec<usize>> {
        let all = 0..solved.search.conflict_count();
        if self.method != Method::Everywhere {
            return Ok(all.collect());
        }

        let seeds: std::collections::BTreeSet<&Seed> = seeds.iter().copied().collect();
        let mut conflicts = Vec::new();
        for conflict in all {
            if seeds::of_conflict(solved, conflict)?.iter().any(|seed| seeds.contains(seed)) {
                conflicts.push(conflict);
            }
        }
        Ok(conflicts)
    }

    /// Whether the plan changes what seeds name their rows by.
    fn changes_keys(&self, plan: &Plan) -> bool {
        let mut updates = plan.steps.keys().filter(|step| step.op == Op::Update);
        updates.any(|step| {
            let table = &self.set.tables[step.table];
            table.has_key && step.columns.iter().any(|column| table.key.contains(column))
        })
    }
}

/// For each seed, the stored rows that it names now.
fn rows_of(grounder: &mut Grounder, seeds: &[&Seed]) -> Result<Vec<Vec<RowId>>> {
    let mut by_table = BTreeMap::<usize, (Vec<usize>, Vec<Vec<Value>>)>::new();
    for (number, seed) in seeds.iter().enumerate() {
        if let Seed::Row(table, key) = seed {
            let (numbers, keys) = by_table.entry(*table).or_default();
            numbers.push(number);
            keys.push(key.clone());
        }
    }

    let mut found = vec![Vec::new(); seeds.len()];
    for (table, (numbers, keys)) in by_table {
        for (number, rows) in numbers.into_iter().zip(grounder.resolve(table, &keys)?) {
            found[number] = rows;
        }
    }
    Ok(found)
}

/// Starts from the violations of the seeds, and adds those that share a change or a row with what they lead to.
fn find_conflicts(grounder: &mut Grounder, seeds: &[&Seed], mut rows: Vec<RowId>) -> Result<()> {
    let set = grounder.set;
    for seed in seeds {
        if let Seed::Rule(rule) = seed {
            grounder.find_violations_of_rule(*rule)?;
        }
    }

    let mut examined = FxHashSet::<RowId>::default();
    let mut proposals_seen = vec![0; set.tables.len()];
    let mut changes_seen = 0;
    loop {
        rows.retain(|&row| examined.insert(row));
        grounder.find_violations_around(&rows)?;
        rows.clear();

        for table in (0..set.tables.len()).filter(|&table| set.has_literal(table, true)) {
            // The violations that a new row would end are those that it would start if it were lost.
            let proposals = &grounder.rows.unstored(table)[proposals_seen[table]..];
            let values = proposals
                .iter()
                .flat_map(|&row| grounder.rows.values(row).iter().cloned().chain([Changed::ROW.into()]));
            let values: Vec<Value> = values.collect();
            proposals_seen[table] += proposals.len();

            if !values.is_empty() {
                grounder.find_violations_of(table, true, &values)?;
            }
        }

        // A row that only stands in the way of a change may have a violation of its own, which takes it away.
        let violations = grounder.instances().len();
        grounder.spread()?;
        for instance in grounder.instances().iter().skip(violations) {
            rows.extend(
                set.rules[instance.rule].positives().map(|literal| grounder.rows.base(instance.binding[literal])),
            );
        }

        let changes = grounder.changes.ids().len();
        rows.extend(grounder.changes.ids().skip(changes_seen).map(|change| grounder.changes[change].row));
        rows.retain(|&row| grounder.rows.place(row).is_some());
        if std::mem::replace(&mut changes_seen, changes) == changes && rows.iter().all(|row| examined.contains(row)) {
            return Ok(());
        }
    }
}

/// Locks the rows that a repair changes, and those that it relies on: of the violations that it
/// ends, of the instances that have one of its rows, and what their queries read.
fn lock_rows(locks: &mut Locks, solved: &Solved, conflicts: &[usize], atoms: &[Atom]) -> Result<()> {
    let ground = solved.ground;
    let grounder = &ground.grounder;
    let choice = Choice::new(ground, atoms);

    let violations = Vec::from_iter(conflicts.iter().flat_map(|&conflict| solved.search.violations(conflict)));
    let mut relied_on = Vec::from_iter(violations.iter().flat_map(|&id| seeds::rows_of_violation(ground, id)));
    let mut instances = Vec::from_iter(violations.iter().flat_map(|&id| ground.instances_of(id)));

    for instance in grounder.instances().iter() {
        let rule = &grounder.set.rules[instance.rule];
        let positives = rule.positives().map(|literal| grounder.rows.base(instance.binding[literal]));
        let matches = rule.negatives().flat_map(|literal| grounder.rows.members(instance.binding[literal]));

        let rows = positives.chain(matches.copied());
        if rows.clone().any(|row| choice.comes_or_goes(row) || choice.is_updated(row)) {
            relied_on.extend(rows);
            instances.push(instance);
        }
    }

    let changes = atoms.iter().map(|&atom| ground.change(atom));
    let changed = changes.map(|change| (change.row, strength_for(change.op)));
    let rows = relied_on.into_iter().map(|row| (row, Strength::Share)).chain(changed);
    locks.take(grounder, rows, &reliance::queried(grounder, instances.into_iter()))
}

fn strength_for(op: Op) -> Strength {
    if op == Op::Delete { Strength::Delete } else { Strength::Update }
}
