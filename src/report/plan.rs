//! What the cheapest repair would change, and where a person must decide.
//!
//! The repair is the first of each conflict that has one: what `aic_apply_best` would apply with
//! `skip_unrepairable`.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use aic_engine::{Listing, Repair, Request};
use aic_language::Op;
use serde::Serialize;

use super::Verdict;
use super::audit::{Size, Sizes};
use crate::error::Result;
use crate::ground::{Ground, RowId};
use crate::ir::{Set, Table};
use crate::repair::problem::Diagnosis;
use crate::repair::{self, Fallback, Solved, describe};

/// The changes of one option of a tie that are spelt out.
const SHOWN_CHANGES: usize = 4;

/// The cheapest repair, summed up.
#[derive(Serialize)]
pub struct Plan {
    pub semantics: &'static str,
    pub cost: u128,
    /// False if the search budget ended before it was proved the cheapest.
    pub optimal: bool,
    pub conflicts: usize,
    #[serde(flatten)]
    pub counts: Counts,
    /// Those with the most deletions first.
    pub tables: Vec<TableChanges>,
    /// The gravest first.
    pub decisions: Vec<Decisions>,
}

/// Numbers of changed rows.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub deleted: i64,
    pub inserted: i64,
    pub updated: i64,
}

/// What the repair does to one table.
#[derive(Serialize)]
pub struct TableChanges {
    #[serde(flatten)]
    pub table: Size,
    #[serde(flatten)]
    pub counts: Counts,
    /// The columns that its updates set.
    pub columns: BTreeSet<String>,
    /// Whether no rule names the table, so that only foreign keys lead to it.
    pub by_foreign_key: bool,
    pub samples: Vec<String>,
}

/// Why a conflict needs a person.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    NoRepair,
    /// The search budget ended before any repair was found.
    NoAnswer,
    Tie,
    /// The search budget ended before a cheaper or equal repair was ruled out.
    Unproved,
}

/// The conflicts that raise one question about the same rules.
#[derive(Serialize)]
pub struct Decisions {
    pub kind: Question,
    pub rules: Vec<String>,
    pub conflicts: i64,
    pub samples: Vec<Decision>,
}

/// One conflict.
#[derive(Serialize)]
pub struct Decision {
    /// One of its violations or, if it has no repair, the reason.
    pub problem: String,
    /// Its first repairs.
    pub options: Vec<Choice>,
}

/// One repair of a conflict.
#[derive(Serialize)]
pub struct Choice {
    pub cost: u128,
    /// The first of its changes that the other option does not share.
    pub changes: Vec<String>,
    /// How many more it has.
    pub more: usize,
}

impl Counts {
    fn add(&mut self, op: Op) -> i64 {
        let count = match op {
            Op::Delete => &mut self.deleted,
            Op::Insert => &mut self.inserted,
            Op::Update => &mut self.updated,
        };
        *count += 1;
        *count
    }

    /// Deletions, insertions and updates together.
    pub fn total(self) -> i64 {
        self.deleted + self.inserted + self.updated
    }
}

impl Plan {
    /// The conflicts that raise a question.
    pub fn count(&self, question: Question) -> i64 {
        self.decisions.iter().filter(|decisions| decisions.kind == question).map(|decisions| decisions.conflicts).sum()
    }

    pub(super) fn verdict(&self) -> Verdict {
        match self.decisions.first().map(|decisions| decisions.kind) {
            None => Verdict::Repairable,
            Some(Question::NoRepair) => Verdict::Unrepairable,
            Some(Question::NoAnswer) => Verdict::Unknown,
            Some(Question::Tie | Question::Unproved) => Verdict::Undecided,
        }
    }
}

/// Plans the cheapest repair. The caller acts as the set's owner.
pub fn cheapest(set: &Set, request: Request, samples: usize, sizes: &mut Sizes) -> Result<Plan> {
    repair::solve(set, request, Fallback::Never, |solved| {
        let mut tally =
            Tally { set, samples, sizes, tables: BTreeMap::new(), counts: Counts::default(), updated: BTreeSet::new() };
        let mut questions = Questions { samples, diagnosis: None, all: BTreeMap::new() };
        let (mut cost, mut optimal) = (0, true);

        for conflict in 0..solved.search.conflict_count() {
            solved.ground.grounder.budget.tick()?;
            let listing = match solved.search.cheapest_of(conflict, Some(2)) {
                Err(aic_engine::Error::Budget) => Listing { repairs: Vec::new(), more: true },
                listing => listing?,
            };

            if let Some(first) = listing.repairs.first() {
                tally.add(solved.ground, first)?;
                cost += first.cost;
                optimal &= first.optimal;
            }
            questions.add(solved, conflict, &listing)?;
        }

        let mut tables: Vec<TableChanges> = tally.tables.into_values().collect();
        tables.sort_by_key(|table| (-table.counts.deleted, -table.counts.total()));

        Ok(Plan {
            semantics: solved.label,
            cost,
            optimal,
            conflicts: solved.search.conflict_count(),
            counts: tally.counts,
            tables,
            decisions: questions.all.into_values().collect(),
        })
    })
}

/// The changes so far, by table.
struct Tally<'a> {
    set: &'a Set,
    samples: usize,
    sizes: &'a mut Sizes,
    tables: BTreeMap<u32, TableChanges>,
    counts: Counts,
    /// A row counts once, however many updates it gets.
    updated: BTreeSet<RowId>,
}

impl Tally<'_> {
    fn add(&mut self, ground: &Ground, repair: &Repair) -> Result<()> {
        for &atom in &repair.atoms {
            ground.grounder.budget.tick()?;
            let change = ground.change(atom);
            let table = ground.grounder.rows.table(change.row);
            let is_new_row = change.op != Op::Update || self.updated.insert(change.row);
            if is_new_row {
                self.counts.add(change.op);
            }

            let samples = self.samples as i64;
            let changes = self.of(table)?;
            if is_new_row && changes.counts.add(change.op) <= samples {
                changes.samples.push(describe::atom(ground, atom));
            }
            if change.op == Op::Update {
                changes.columns.extend(change.cells.iter().map(|(column, _)| table.columns[*column].name.clone()));
            }
        }
        Ok(())
    }

    fn of(&mut self, table: &Table) -> Result<&mut TableChanges> {
        Ok(match self.tables.entry(table.oid.to_u32()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(TableChanges {
                table: self.sizes.of(self.set, table)?,
                counts: Counts::default(),
                columns: BTreeSet::new(),
                by_foreign_key: !table.named,
                samples: Vec::new(),
            }),
        })
    }
}

/// The decisions so far, by question and rules.
struct Questions {
    samples: usize,
    diagnosis: Option<Diagnosis>,
    all: BTreeMap<(Question, Vec<String>), Decisions>,
}

impl Questions {
    /// Notes the question that a conflict with these first two repairs raises, if any.
    fn add(&mut self, solved: &mut Solved, conflict: usize, listing: &Listing) -> Result<()> {
        let kind = match &listing.repairs[..] {
            [] if listing.more => Question::NoAnswer,
            [] => Question::NoRepair,
            [first, second, ..] if first.optimal && first.cost == second.cost => Question::Tie,
            [first, second, ..] if first.optimal && second.optimal => return Ok(()),
            [only] if only.optimal && !listing.more => return Ok(()),
            _ => Question::Unproved,
        };

        let ground = solved.ground;
        let violations = solved.search.violations(conflict);
        let names: BTreeSet<&String> =
            violations.iter().filter_map(|&id| ground.rule(id)).map(|rule| &rule.name).collect();
        let rules: Vec<String> = names.into_iter().cloned().collect();

        let new = || Decisions { kind, rules: rules.clone(), conflicts: 0, samples: Vec::new() };
        let decisions = self.all.entry((kind, rules.clone())).or_insert_with(new);
        decisions.conflicts += 1;
        if decisions.samples.len() >= self.samples {
            return Ok(());
        }

        let problem = match (kind, &mut self.diagnosis) {
            (Question::NoRepair, Some(known)) => known.problem(solved, conflict)?,
            (Question::NoRepair, none) => none.insert(Diagnosis::new(solved)?).problem(solved, conflict)?,
            _ => violations
                .first()
                .map(|&id| describe::sentence(&describe::violation(ground, id, None, "is")))
                .unwrap_or_default(),
        };
        let options = match &listing.repairs[..] {
            [first, second] if kind == Question::Tie => {
                vec![choice(ground, first, second), choice(ground, second, first)]
            }
            _ => Vec::new(),
        };
        decisions.samples.push(Decision { problem, options });
        Ok(())
    }
}

/// One of two repairs, by what sets it apart.
fn choice(ground: &Ground, repair: &Repair, other: &Repair) -> Choice {
    let own = repair.atoms.iter().filter(|atom| other.atoms.binary_search(atom).is_err());
    let changes: Vec<String> = own.take(SHOWN_CHANGES).map(|&atom| describe::atom(ground, atom)).collect();

    Choice { cost: repair.cost, more: repair.atoms.len() - changes.len(), changes }
}
