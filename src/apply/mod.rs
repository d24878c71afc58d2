//! Changes the tables: a repair in an order that the server accepts, and its undo.
//!
//! A call locks first, then plans from the latest rows, and changes exactly the planned rows or none.

mod confirm;
mod execute;
mod locks;
mod order;
mod plan;
mod pruning;
mod schedule;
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
use crate::pg::report::Report;
use crate::pg::session::Snapshot;
use crate::repair::{self, Fallback, Solved, describe, given, problem};

/// Applies a document, if it is a repair. The set is one of [`locked_set`].
pub fn document(set: &Set, document: &Document) -> Result<Applied> {
    let semantics = given::semantics(set, document)?;
    let refuse = |reason: &str| given::not_a_repair(set, &document.semantics, reason);

    run(set, || {
        let budget = Budget::new();
        let given = given::read(set, &budget, document, Reach::of(semantics))?.map_err(|foreign| refuse(&foreign.0))?;
        match given.flaw(semantics, document.partial)? {
            Some(reason) => Err(refuse(&reason)),
            None => Plan::new(&given.ground, &given.atoms, Some(&document.semantics.to_lowercase())),
        }
    })
}

/// Applies the first repair. The set is one of [`locked_set`].
pub fn best(set: &Set, request: Request, skip_unrepairable: bool) -> Result<Applied> {
    if skip_unrepairable {
        repair::refuse_weak(request, "skip_unrepairable")?;
    }

    let plan = |solved: &mut Solved| {
        let repair = match solved.search.cheapest(Some(1))?.repairs.pop() {
            Some(repair) => repair,
            None if skip_unrepairable => {
                let mut skipped = Skipped::default();
                let repair = skipped.repair_the_rest(solved)?;
                skipped.warn();
                repair
            }
            None => return Err(problem::no_repair(solved)?),
        };
        warn_unless_optimal(&repair);
        Plan::new(solved.ground, &repair.atoms, Some(solved.label))
    };
    run(set, || repair::solve(set, request, Fallback::Never, plan))
}

/// Plans from the latest state of the tables, carries the plan out, and checks the result.
fn run(set: &Set, plan: impl FnOnce() -> Result<Plan>) -> Result<Applied> {
    let _snapshot = Snapshot::latest();
    let plan = set.run(plan)?;
    locks::lock_unguarded_rows(set, &plan)?;

    let applied = execute(set, &plan, Occasion::Call)?;
    let Some(entry) = applied.log_id else { return Ok(applied) };

    if plan.may_surprise || applied.is_disturbed || set.reads_unseen() {
        set.run(|| confirm::confirm(set, &plan))?;
    }
    if let Some(warning) = undo::rehearse(set, &plan, entry)? {
        warning.warn();
    }
    Ok(applied)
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
    /// Returns the first repair of each conflict that has one, and notes the others.
    fn repair_the_rest(&mut self, solved: &mut Solved) -> Result<Repair> {
        let mut repair = Repair { atoms: Vec::new(), cost: 0, optimal: true };
        for conflict in 0..solved.search.conflict_count() {
            let Some(part) = solved.search.cheapest_of(conflict, Some(1))?.repairs.pop() else {
                self.add(solved, conflict)?;
                continue;
            };
            repair.atoms.extend(part.atoms);
            repair.optimal &= part.optimal;
        }

        repair.atoms.sort_unstable();
        Ok(repair)
    }

    fn add(&mut self, solved: &mut Solved, conflict: usize) -> Result<()> {
        let violated = solved.search.violations(conflict).into_iter().filter_map(|id| solved.ground.rule(id));
        self.rules.extend(violated.map(|rule| rule.name.clone()));
        self.conflicts += 1;
        self.semantics = solved.label;

        if self.problem.is_none() {
            self.problem = Some(describe::sentence(&problem::dead_end(solved, conflict)?));
        }
        Ok(())
    }

    fn warn(self) {
        let conflicts = match self.conflicts {
            0 => return,
            1 => "1 conflict has".into(),
            count => format!("{count} conflicts have"),
        };
        let rules = Vec::from_iter(self.rules).join(", ");

        let warning =
            Report::new("01000", format!("{conflicts} no {} repair; still violated: {rules}", self.semantics));
        Report { detail: self.problem, hint: Some("aic_conflicts lists every problem.".into()), ..warning }.warn();
    }
}
