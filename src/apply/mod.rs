//! Changes the tables: a repair in an order that the server accepts, and its undo.
//!
//! A call locks first, then plans from the latest rows, and changes exactly the planned rows or none.

pub mod batches;
mod choice;
mod confirm;
mod execute;
mod locks;
mod order;
mod plan;
mod pruning;
mod reliance;
mod schedule;
mod script;
mod statement;
pub mod undo;
mod writer;

use std::collections::BTreeSet;

use aic_engine::{Repair, Request};
use aic_language::document::Document;

pub use execute::{Applied, Occasion, execute};
pub use locks::locked_set;
pub use plan::Plan;

use crate::bind::Set;
use crate::budget::Budget;
use crate::error::Result;
use crate::ground::Reach;
use crate::pg::report::{self, Report};
use crate::pg::session::Snapshot;
use crate::repair::given::{self, Start};
use crate::repair::{self, Fallback, Solved, describe, problem};
use choice::Choice;

/// A search that starts from some rows may take this much memory, and so much more for each of them.
/// Beyond that it has met a large group, which a search of the whole tables handles better.
const LOCAL_MEMORY: usize = 8 << 20;
const LOCAL_MEMORY_A_ROW: usize = 16 << 10;

fn local_budget(rows: usize) -> Budget {
    Budget::at_most(LOCAL_MEMORY.saturating_add(rows.saturating_mul(LOCAL_MEMORY_A_ROW)))
}

/// Applies a document, if it is a repair. The set is one of [`locked_set`].
pub fn document(set: &Set, document: &Document) -> Result<Applied> {
    run(set, || with_plan(set, document, |_, plan| Ok(plan)))
}

/// A `DO` statement with the changes of a document, if it is a repair.
pub fn script(set: &Set, document: &Document) -> Result<String> {
    set.run(|| with_plan(set, document, |choice, plan| script::write(choice, &plan)))
}

/// Hands `work` the plan of a document, or fails if it is no repair.
fn with_plan<T>(set: &Set, document: &Document, work: impl Fn(&Choice, Plan) -> Result<T>) -> Result<T> {
    let semantics = given::semantics(set, document)?;
    let label = document.semantics.to_lowercase();
    let refuse = |reason: &str| given::not_a_repair(set, &label, reason);

    let judge = |budget: Budget, start: Start| {
        let given = given::read_from(set, &budget, document, Reach::of(semantics), start)?;
        let given = given.map_err(|foreign| refuse(&foreign.0))?;
        if let Some(reason) = given.flaw(semantics, document.partial)? {
            return Err(refuse(&reason));
        }

        let plan = match document.partial {
            true => Plan::of_part(&given.ground, &given.atoms, &label)?,
            false => Plan::new(&given.ground, &given.atoms, Some(&label))?,
        };
        work(&Choice::new(&given.ground, &given.atoms), plan)
    };
    if !document.partial || semantics.is_weak() {
        return judge(Budget::new(), Start::Everywhere);
    }

    // What is a repair among the violations of its own rows is one among all. The converse can fail,
    // where a change that no head calls for is only proposed by a violation that is left alone.
    let local = |budget: Budget| report::attempt(|| judge(budget, Start::AtActions));
    let near = match local(local_budget(document.actions.len())) {
        Err(error) if ["54000", "55000"].contains(&error.state()) => error,
        result => return result,
    };
    match report::attempt(|| judge(Budget::new(), Start::Everywhere)) {
        Err(error) if error.state() == "54000" && near.state() == "54000" => local(Budget::new()),
        Err(error) if error.state() == "54000" => Err(near),
        result => result,
    }
}

/// Applies the first repair. The set is one of [`locked_set`].
pub fn best(set: &Set, request: Request, skip_unrepairable: bool) -> Result<Applied> {
    if skip_unrepairable {
        repair::refuse_weak(request, "skip_unrepairable")?;
    }

    let plan = |solved: &mut Solved| {
        if let Some(repair) = solved.cheapest(Some(1))?.repairs.pop() {
            warn_unless_optimal(&repair);
            return Plan::new(solved.ground, &repair.atoms, Some(solved.label));
        }
        if !skip_unrepairable {
            return Err(problem::no_repair(solved)?);
        }

        let (repair, unrepairable) = repairable_part(solved, 0..solved.search.conflict_count())?;
        let mut skipped = Skipped::default();
        skipped.add(solved, &unrepairable)?;
        skipped.warn();
        warn_unless_optimal(&repair);
        Plan::of_part(solved.ground, &repair.atoms, solved.label)
    };
    run(set, || repair::solve_for(set, request, Fallback::Never, Some(1), plan))
}

/// Plans from the latest state of the tables, and carries the plan out.
fn run(set: &Set, plan: impl FnOnce() -> Result<Plan>) -> Result<Applied> {
    let _snapshot = Snapshot::latest();
    let plan = set.run(plan)?;
    locks::lock_unguarded_rows(set, &plan)?;

    let (applied, warning) = carry_out(set, &plan)?;
    warning.iter().for_each(Report::warn);
    Ok(applied)
}

/// Applies a plan that was made under the active snapshot, and checks the result.
/// Also returns the warning to give if it cannot be undone.
fn carry_out(set: &Set, plan: &Plan) -> Result<(Applied, Option<Report>)> {
    let applied = execute(set, plan, Occasion::Call)?;
    let Some(entry) = applied.log_id else { return Ok((applied, None)) };

    confirm::confirm(set, plan, &applied)?;
    Ok((applied, undo::rehearse(set, plan, entry)?))
}

/// The first repair of each of these conflicts that has one, and the others.
fn repairable_part(solved: &mut Solved, conflicts: impl Iterator<Item = usize>) -> Result<(Repair, Vec<usize>)> {
    let mut repair = Repair { atoms: Vec::new(), cost: 0, optimal: solved.ground.grounder.groups().is_proved() };
    let mut unrepairable = Vec::new();

    for conflict in conflicts {
        let Some(part) = solved.search.cheapest_of(conflict, Some(1))?.repairs.pop() else {
            unrepairable.push(conflict);
            continue;
        };
        repair.atoms.extend(part.atoms);
        repair.optimal &= part.optimal;
    }

    repair.atoms.sort_unstable();
    Ok((repair, unrepairable))
}

/// Warns if the search budget ended before the repair was proved the cheapest.
pub fn warn_unless_optimal(repair: &Repair) {
    if !repair.optimal {
        let warning = Report::new("01000", "the repair may not be the cheapest, since aic.search_budget was reached");
        Report { hint: Some("Raise aic.search_budget to search longer.".into()), ..warning }.warn();
    }
}

/// The conflicts that were left alone because they have no repair.
#[derive(Default)]
struct Skipped {
    conflicts: usize,
    semantics: &'static str,
    rules: BTreeSet<String>,
    /// Why the first has none.
    problem: Option<String>,
}

impl Skipped {
    fn add(&mut self, solved: &mut Solved, conflicts: &[usize]) -> Result<()> {
        for &conflict in conflicts {
            let violated = solved.search.violations(conflict).into_iter().filter_map(|id| solved.ground.rule(id));
            self.rules.extend(violated.map(|rule| rule.name.clone()));

            if self.problem.is_none() {
                self.problem = Some(describe::sentence(&problem::dead_end(solved, conflict)?));
                self.semantics = solved.label;
            }
        }
        self.conflicts += conflicts.len();
        Ok(())
    }

    fn merge(&mut self, other: Self) {
        self.conflicts += other.conflicts;
        self.rules.extend(other.rules);
        if self.problem.is_none() {
            self.problem = other.problem;
            self.semantics = other.semantics;
        }
    }

    /// What to say of them, if there are any.
    fn report(self, state: &str) -> Option<Report> {
        let conflicts = match self.conflicts {
            0 => return None,
            1 => "1 conflict has".into(),
            count => format!("{count} conflicts have"),
        };
        let rules = Vec::from_iter(self.rules).join(", ");

        let report = Report::new(state, format!("{conflicts} no {} repair; still violated: {rules}", self.semantics));
        Some(Report { detail: self.problem, hint: Some("aic_conflicts lists every problem.".into()), ..report })
    }

    fn warn(self) {
        self.report("01000").iter().for_each(Report::warn);
    }
}
