//! Where the violations were at the time of the search: enough to find them again, kept on disk.
//!
//! A seed is only a hint. What a batch changes follows from the data of its own moment.

use std::collections::VecDeque;
use std::ops::Range;

use aic_engine::Request;
use aic_language::Op;

use crate::apply::Skipped;
use crate::budget::Budget;
use crate::error::Result;
use crate::ground::{Ground, RowId, Source};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Item, Rule, Set, within_rule};
use crate::pg::Value;
use crate::pg::report::{self, Report};
use crate::pg::spill::Spill;
use crate::repair::{self, Fallback, Solved, problem};
use crate::scan;

/// The values that are written or read at a time.
const CHUNK: usize = 4096;

/// A place to look for violations.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seed {
    /// A row, by its table and key.
    Row(usize, Vec<Value>),
    /// A rule whose violations have no rows.
    Rule(RuleId),
}

/// Seeds that go into one batch together.
pub type Cluster = Vec<Seed>;

/// Clusters in their order. Only the first and the last few are in memory.
#[derive(Default)]
pub struct Queue {
    front: VecDeque<Cluster>,
    file: Option<Spill>,
    chunks: VecDeque<Range<u64>>,
    /// Each cluster as the number of its seeds, and each seed as a number, the length of its key and the key.
    back: Vec<Value>,
    seeds: usize,
}

impl Queue {
    /// The number of seeds.
    pub fn len(&self) -> usize {
        self.seeds
    }

    /// Adds a cluster at the end.
    pub fn push(&mut self, cluster: Cluster) -> Result<()> {
        let number = |number: usize| Value::from_int(number as i64);
        self.seeds += cluster.len();
        self.back.push(number(cluster.len()));

        for seed in cluster {
            match seed {
                Seed::Row(table, key) => self.back.extend([number(table), number(key.len())].into_iter().chain(key)),
                Seed::Rule(rule) => self.back.extend([number(rule.index()), Value::Null]),
            }
        }
        if self.back.len() >= CHUNK {
            self.chunks.push_back(self.file.get_or_insert_with(Spill::lasting).write(&self.back)?);
            self.back.clear();
        }
        Ok(())
    }

    /// Takes the first cluster, and as many more as have no more than `most` seeds together.
    pub fn take(&mut self, most: usize) -> Result<Vec<Cluster>> {
        let mut clusters = Vec::new();
        let mut seeds = 0;

        while seeds < most && self.refill()? {
            let fits = |next: &mut Cluster| seeds == 0 || seeds + next.len() <= most;
            let Some(cluster) = self.front.pop_front_if(fits) else { break };
            seeds += cluster.len();
            clusters.push(cluster);
        }
        self.seeds -= seeds;
        Ok(clusters)
    }

    /// Puts clusters back where they were taken.
    pub fn put_back(&mut self, clusters: Vec<Cluster>) {
        for cluster in clusters.into_iter().rev() {
            self.seeds += cluster.len();
            self.front.push_front(cluster);
        }
    }

    /// Whether there is a cluster at the front, after reading more if need be.
    fn refill(&mut self) -> Result<bool> {
        if !self.front.is_empty() {
            return Ok(true);
        }
        let values = match (&self.file, self.chunks.pop_front()) {
            (Some(file), Some(mut chunk)) => file.read(&mut chunk, usize::MAX)?,
            _ => std::mem::take(&mut self.back),
        };

        let mut values = values.into_iter();
        let number = |value: Option<Value>| value?.int().map(|number| number as usize);
        while let Some(seeds) = number(values.next()) {
            let mut cluster = Cluster::new();
            for _ in 0..seeds {
                let index = number(values.next()).unwrap_or_default();
                cluster.push(match number(values.next()) {
                    Some(length) => Seed::Row(index, values.by_ref().take(length).collect()),
                    None => Seed::Rule(RuleId::new(index)),
                });
            }
            self.front.push_back(cluster);
        }
        Ok(!self.front.is_empty())
    }
}

/// What one search of the whole tables has found.
pub struct Search {
    pub queue: Queue,
    /// The semantics to use. Of `strictest` it is the one that applies, where that is known.
    pub request: Request,
    /// The conflicts that are known to have no repair. They are not in the queue.
    pub skipped: Skipped,
}

/// Searches as the set's owner. Each cluster is a whole conflict, where that matters and memory allows.
pub fn search(set: &Set, request: Request, skip_unrepairable: bool) -> Result<Search> {
    if !only_prunes(set) {
        let by_conflict = |solved: &mut Solved| by_conflict(solved, skip_unrepairable);
        match report::attempt(|| repair::solve_for(set, request, Fallback::Never, Some(1), by_conflict)) {
            Err(error) if error.state() == "54000" => {
                let notice = Report::new("00000", "the conflicts are too many to hold, so each batch finds its own");
                let detail = "A batch may then make a change that the repair of a later one would have spared.";
                let hint = Report::from(error).hint;
                Report { detail: Some(detail.into()), hint, ..notice }.notice();
            }
            result => return result,
        }
    }
    Ok(Search { queue: by_violation(set)?, request, skipped: Skipped::default() })
}

/// Whether each rule deletes its one row where others are missing. No deletion then spares another,
/// so the violations can be taken in any order, and need not be held.
fn only_prunes(set: &Set) -> bool {
    let is_pruning = |rule: &Rule| {
        let others_are_absent =
            rule.literals.iter().filter(|literal| !matches!(literal.item, Item::Absence)).count() == 1;
        others_are_absent && matches!(&rule.actions[..], [action] if action.op == Op::Delete)
    };
    set.written().all(|(_, rule)| is_pruning(rule)) && set.tables.iter().all(|table| table.updated.is_empty())
}

fn by_conflict(solved: &mut Solved, skip_unrepairable: bool) -> Result<Search> {
    let unrepairable = solved.search.unrepairable()?;
    if !unrepairable.is_empty() && !skip_unrepairable {
        return Err(problem::no_repair(solved)?);
    }
    let mut skipped = Skipped::default();
    skipped.add(solved, &unrepairable)?;

    let mut queue = Queue::default();
    for conflict in (0..solved.search.conflict_count()).filter(|own| unrepairable.binary_search(own).is_err()) {
        queue.push(of_conflict(solved, conflict)?)?;
    }
    Ok(Search { queue, request: repair::parse_request(solved.label)?, skipped })
}

fn by_violation(set: &Set) -> Result<Queue> {
    let budget = Budget::new();
    let mut queue = Queue::default();

    for (id, rule) in set.written() {
        let anchor = anchor(rule);
        let position = rule.positives().position(|literal| Some(literal) == anchor);
        let note = |rows: &mut [scan::Found]| {
            let seed = anchor.zip(position).map_or(Seed::Rule(id), |(anchor, position)| {
                let table = set.table(&rule.literals[anchor]);
                let key = table.key.iter().map(|&column| rows[position].values[table.position[column]].clone());
                Seed::Row(rule.literals[anchor].table, key.collect())
            });
            queue.push(vec![seed])?;
            budget.tick()
        };
        within_rule(&rule.name, || scan::each_violation(set, rule, note))?;
    }
    Ok(queue)
}

/// The literal whose row stands for a violation: one that the head changes, since another may be in very many.
fn anchor(rule: &Rule) -> Option<LiteralId> {
    let is_changed = |literal: &LiteralId| rule.actions.iter().any(|action| action.literal == *literal);
    rule.positives().find(is_changed).or_else(|| rule.positives().next())
}

/// The seeds of a conflict's violations, ascending.
pub fn of_conflict(solved: &Solved, conflict: usize) -> Result<Cluster> {
    let ground = solved.ground;
    let mut cluster = Cluster::new();

    for id in solved.search.violations(conflict) {
        ground.grounder.budget.tick()?;
        let Some(rule) = ground.rule_id(id) else { continue };
        let anchor = anchor(&ground.grounder.set.rules[rule]);

        match (ground.source(id), anchor, rows_of_violation(ground, id)) {
            (Source::Instance(number), Some(anchor), _) => {
                cluster.push(of_row(ground, ground.instance(number).binding[anchor]));
            }
            (_, _, rows) if !rows.is_empty() => cluster.extend(rows.into_iter().map(|row| of_row(ground, row))),
            _ => cluster.push(Seed::Rule(rule)),
        }
    }

    cluster.sort_unstable();
    cluster.dedup();
    Ok(cluster)
}

/// The rows of a ground rule that is violated.
pub fn rows_of_violation(ground: &Ground, id: aic_engine::RuleId) -> Vec<RowId> {
    let mut rows = Vec::new();
    for instance in ground.instances_of(id) {
        rows.extend(ground.grounder.set.rules[instance.rule].positives().map(|literal| instance.binding[literal]));
    }
    if let Source::Group(number) = ground.source(id) {
        rows.extend(ground.group(number).parts().flatten().map(|&change| ground.grounder.changes[change].row));
    }
    rows
}

fn of_row(ground: &Ground, row: RowId) -> Seed {
    let rows = &ground.grounder.rows;
    let key = rows.table(row).key.iter().map(|&column| rows.value(rows.base(row), column).clone());
    Seed::Row(rows.table_index(row), key.collect())
}
