//! One batch: the conflicts of some seeds, repaired as the data now stands, under row locks.
//!
//! A pass counts only if it has locked no further row. Then its snapshot is later than the locks
//! on all the rows that it changes or relies on, and they stay as it saw them.

use std::collections::BTreeMap;

use aic_engine::Request;
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::seeds::{self, Cluster, Seed};
use crate::apply::{self, Applied, Plan, Skipped};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Reach, RowId};
use crate::ir::{Changed, Set};
use crate::pg::report::Report;
use crate::pg::session::Snapshot;
use crate::pg::versions::{Strength, Versions};
use crate::pg::{Place, Value, writes};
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
        let mut locks = Locks::default();
        let mut done = Done::default();
        let seeds = self.set.run(|| self.claim(&mut locks, &mut done))?;

        for _ in 0..MOST_PASSES {
            let _snapshot = Snapshot::latest();
            let plan = match self.set.run(|| self.pass(&seeds, &mut locks, &mut done))? {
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

    /// Locks the rows of the seeds without waiting, and returns the seeds of the clusters that are free.
    fn claim(&self, locks: &mut Locks, done: &mut Done) -> Result<Vec<&Seed>> {
        let _snapshot = Snapshot::latest();
        let budget = Budget::new();
        let mut grounder = Grounder::new(self.set, &budget, Reach::Heads);
        let seeds: Vec<&Seed> = self.clusters.iter().flatten().collect();
        let mut found = rows_of(&mut grounder, &seeds)?.into_iter();

        let mut free = Vec::new();
        let mut versions = Versions::default();
        for cluster in self.clusters {
            let mut is_free = true;
            for (seed, rows) in cluster.iter().zip(found.by_ref()) {
                let Seed::Row(table, _) = *seed else { continue };
                done.has_lost_track |= rows.is_empty() && !self.set.tables[table].has_key;

                let strength = self.likely_strength(table);
                for place in rows.into_iter().filter_map(|row| locks.place_of(&grounder, row)).collect::<Vec<_>>() {
                    match versions.try_lock(place, strength) {
                        Some(true) => _ = locks.held.insert(place, strength),
                        Some(false) => {}
                        None => is_free = false,
                    }
                }
            }
            if is_free { free.extend(cluster) } else { done.busy.push(cluster.clone()) }
        }
        Ok(free)
    }

    /// The lock that a violating row of a table will probably need. A stronger one can be taken later.
    fn likely_strength(&self, table: usize) -> Strength {
        let strength = |op: Op| if op == Op::Delete { Strength::Delete } else { Strength::Update };
        let rules = self.set.written().map(|(_, rule)| rule);
        let only_actions = rules.filter_map(|rule| match &rule.actions[..] {
            [action] if action.op != Op::Insert && rule.literals[action.literal].table == table => Some(action.op),
            _ => None,
        });
        only_actions.map(strength).min().unwrap_or(Strength::Share)
    }

    fn pass(&self, seeds: &[&Seed], locks: &mut Locks, done: &mut Done) -> Result<Pass> {
        let budget = if self.method == Method::Near { apply::local_budget(seeds.len()) } else { Budget::new() };
        let reach = repair::reach(&repair::candidates(self.set, self.request)?);
        let mut grounder = Grounder::new(self.set, &budget, reach);
        match self.method {
            Method::Everywhere if !seeds.is_empty() => grounder.find_violations()?,
            _ => find_conflicts(&mut grounder, seeds)?,
        }
        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, self.request)?;

        let conflicts = self.conflicts(&solved, seeds)?;
        let (repair, unrepairable) = apply::repairable_part(&mut solved, conflicts.iter().copied())?;
        if repair.atoms.len() > self.most_actions && self.clusters.len() > 1 {
            return Ok(Pass::TooLarge(repair.atoms.len()));
        }

        let plan = Plan::of_part(&ground, &repair.atoms, solved.label)?;
        let relied_on = match self.method {
            Method::Everywhere => rows_of_conflicts(&mut solved, &conflicts)?,
            _ => rows_in_reach(&ground.grounder),
        };
        if locks.take(&ground, &plan, relied_on) {
            return Ok(Pass::Again);
        }

        done.is_unproven = !repair.optimal;
        done.skipped.add(&mut solved, &unrepairable)?;
        done.stuck = unrepairable.into_iter().map(|own| seeds::of_conflict(&solved, own)).collect::<Result<_>>()?;
        Ok(Pass::Planned(plan))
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
fn find_conflicts(grounder: &mut Grounder, seeds: &[&Seed]) -> Result<()> {
    let set = grounder.set;
    let mut rows = rows_of(grounder, seeds)?.concat();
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

/// The rows of all instances, with the matches of their negated literals.
fn rows_in_reach(grounder: &Grounder) -> Vec<RowId> {
    let mut rows = Vec::new();
    for instance in grounder.instances().iter() {
        let rule = &grounder.set.rules[instance.rule];
        rows.extend(rule.positives().map(|literal| instance.binding[literal]));
        rows.extend(rule.negatives().flat_map(|literal| grounder.rows.members(instance.binding[literal])));
    }
    rows.extend(grounder.changes.ids().map(|change| grounder.changes[change].row));
    rows
}

/// The rows of some conflicts' violations.
fn rows_of_conflicts(solved: &mut Solved, conflicts: &[usize]) -> Result<Vec<RowId>> {
    let mut rows = Vec::new();
    for &conflict in conflicts {
        for id in solved.search.violations(conflict) {
            solved.ground.grounder.budget.tick()?;
            rows.extend(seeds::rows_of_violation(solved.ground, id));
        }
    }
    Ok(rows)
}

/// The row locks of a batch.
#[derive(Default)]
struct Locks {
    held: FxHashMap<Place, Strength>,
    /// For each table, whether its rows are locked. The owner must have a right that would let it.
    lockable: FxHashMap<usize, bool>,
}

impl Locks {
    /// Where a row is to be locked, if it is.
    fn place_of(&mut self, grounder: &Grounder, row: RowId) -> Option<Place> {
        let table = grounder.rows.table(row);
        let is_lockable = self.lockable.entry(grounder.rows.table_index(row)).or_insert_with(|| {
            table.is_writable() && !table.is_foreign && writes::may_lock_rows(grounder.set.stored.owner(), table.oid)
        });
        grounder.rows.place(row).filter(|_| *is_lockable)
    }

    /// Locks the rows of a plan and those that it relies on. True if one of them was not held before.
    fn take(&mut self, ground: &Ground, plan: &Plan, relied_on: Vec<RowId>) -> bool {
        if plan.steps.is_empty() {
            return false;
        }

        let mut rows: Vec<(RowId, Strength)> = relied_on.into_iter().map(|row| (row, Strength::Share)).collect();
        for (step, items) in &plan.steps {
            let strength = if step.op == Op::Delete { Strength::Delete } else { Strength::Update };
            rows.extend(items.iter().map(|item| (item.row, strength)));
        }

        let placed = |(row, strength)| Some((self.place_of(&ground.grounder, row)?, strength));
        let mut wanted: Vec<(Place, Strength)> = rows.into_iter().filter_map(placed).collect();
        wanted.sort_unstable_by_key(|&(place, strength)| (place, std::cmp::Reverse(strength)));
        wanted.dedup_by_key(|lock| lock.0);

        let mut versions = Versions::default();
        let mut is_any_new = false;
        for (place, strength) in wanted {
            let held = self.held.get(&place).copied();
            is_any_new |= held.is_none();

            if held.is_none_or(|held| held < strength) && versions.lock(place, strength) {
                self.held.insert(place, strength);
            }
        }
        is_any_new
    }
}
