//! Changes the tables: a repair in an order that the server accepts, and its undo.

mod execute;
mod order;
mod plan;
pub mod undo;

use aic_engine::{Atom, Repair, Request};
use aic_language::document::Document;

pub use execute::{Applied, Occasion, execute};
pub use plan::Plan;

use crate::bind::Set;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::report::Report;
use crate::pg::session::Snapshot;
use crate::pg::{Oid, lock, names};
use crate::repair::{self, Fallback, Solved, describe, given, problem};

/// Makes other writers of the set's tables wait, and of those that its keys cascade to.
pub fn lock_tables(set: &Set) {
    let tables = set.tables.iter().enumerate().filter(|(index, table)| table.named || set.cascades_to(*index));
    // A table that the owner may not read fails the grounding, and must not be locked for it.
    let tables =
        tables.filter(|(_, table)| table.relations.iter().any(|own| names::may_read(set.stored.owner(), own.oid)));
    let mut relations: Vec<Oid> = tables.flat_map(|(_, table)| table.all_relations()).collect();
    relations.sort_by_key(|oid| oid.to_u32());
    relations.into_iter().for_each(lock::table_writers);
}

/// Plans under the locks, from the latest state of the tables, and carries the plan out.
fn run(set: &Set, plan: impl FnOnce() -> Result<Plan>) -> Result<Applied> {
    lock_tables(set);
    let plan = set.run(|| {
        let _snapshot = Snapshot::latest();
        plan()
    })?;
    let applied = execute(set, &plan, Occasion::Call)?;
    if plan.may_surprise {
        set.run(|| confirm(set, &plan))?;
    }
    Ok(applied)
}

/// Looks for violations that triggers, defaults or other servers have left.
fn confirm(set: &Set, plan: &Plan) -> Result<()> {
    let (_snapshot, budget) = (Snapshot::latest(), Budget::new());
    let mut grounder = Grounder::new(set, &budget, Reach::Heads);
    grounder.find_violations()?;
    let Some((rule, rows)) =
        describe::first_violation(&grounder).filter(|_| grounder.violation_count() > plan.violations_left)
    else {
        return Ok(());
    };
    let error = Error::Stale(format!("the repair left {} violated, so it was not applied", describe::rule(rule)));
    Err(error
        .detail(format!("It is violated by {rows}."))
        .hint("A trigger or a column default changed what the rules read."))
}

pub fn document(set: &Set, document: &Document) -> Result<Applied> {
    let semantics = given::semantics(set, document)?;
    run(set, || {
        let budget = Budget::new();
        let refuse = |reason: &str| given::not_a_repair(set, &document.semantics, reason);
        let given = given::read(set, &budget, document, Reach::of(semantics))?.map_err(|foreign| refuse(&foreign.0))?;
        match given.flaw(semantics, document.partial)? {
            Some(reason) => Err(refuse(&reason)),
            None => Plan::new(&given.ground, &given.atoms, Some(&document.semantics.to_lowercase())),
        }
    })
}

pub fn best(set: &Set, request: Request, skip_unrepairable: bool) -> Result<Applied> {
    if skip_unrepairable {
        repair::refuse_weak(request, "skip_unrepairable")?;
    }
    run(set, || {
        repair::solve(set, request, Fallback::Never, |solved| {
            let repair = match solved.search.cheapest(Some(1))?.repairs.pop() {
                Some(repair) => repair,
                None if skip_unrepairable => repairable_part(solved)?,
                None => return Err(problem::no_repair(solved)?),
            };
            warn_unless_optimal(&repair);
            Plan::new(solved.ground, &repair.atoms, Some(solved.label))
        })
    })
}

pub fn warn_unless_optimal(repair: &Repair) {
    if !repair.optimal {
        let hint = Some("Raise aic.search_budget to search longer.".into());
        Report {
            hint,
            ..Report::new("01000", "the repair may not be the cheapest, since aic.search_budget was reached")
        }
        .warn();
    }
}

/// The first repair of each conflict that has one, with a warning about the others.
fn repairable_part(solved: &mut Solved) -> Result<Repair> {
    let (mut atoms, mut optimal, mut skipped) = (Vec::<Atom>::new(), true, Vec::new());
    for conflict in 0..solved.search.conflict_count() {
        match solved.search.cheapest_of(conflict, Some(1))?.repairs.pop() {
            Some(part) => _ = (atoms.extend(part.atoms), optimal &= part.optimal),
            None => skipped.push(conflict),
        }
    }
    let violated =
        skipped.iter().flat_map(|&conflict| solved.search.violations(conflict)).filter_map(|id| solved.ground.rule(id));
    let rules: std::collections::BTreeSet<&str> = violated.map(|rule| rule.name.as_str()).collect();
    let conflicts =
        if skipped.len() == 1 { "1 conflict has".into() } else { format!("{} conflicts have", skipped.len()) };
    let message =
        format!("{conflicts} no {} repair; still violated: {}", solved.label, Vec::from_iter(rules).join(", "));
    let detail = skipped
        .first()
        .map(|&conflict| problem::dead_end(solved, conflict))
        .transpose()?
        .as_deref()
        .map(describe::sentence);
    Report { detail, hint: Some("aic_conflicts lists every problem.".into()), ..Report::new("01000", message) }.warn();
    atoms.sort_unstable();
    Ok(Repair { atoms, cost: 0, optimal })
}

/// The set, which nobody can change or drop until the transaction ends.
pub fn locked_set(name: &str) -> Result<std::rc::Rc<Set>> {
    crate::bind::cache::for_writer(name, |set| {
        lock_tables(set);
        Ok(())
    })
}
