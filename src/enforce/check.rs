//! The check at commit: find the violations of the written rows, then reject them or repair them.

use aic_engine::Repair;
use aic_language::Op;

use super::journal::{Checking, Entry};
use super::locks::{self, Held};
use super::written;
use crate::apply::{self, Applied, Occasion, Plan};
use crate::bind::cache;
use crate::bind::{Rule, Set};
use crate::budget::Budget;
use crate::catalog::sets::Mode;
use crate::error::{Error, Limit, Result};
use crate::ground::{Ground, Grounder, Locks};
use crate::pg::lock::{self, Side};
use crate::pg::names;
use crate::pg::report::{self, Report};
use crate::pg::session::{self, Deadline, Snapshot};
use crate::repair::{self, Solved, describe, problem};
use crate::settings;

/// Repairs that follow from one another, beyond which they count as never settling.
const MOST_REPAIRS: usize = 1000;

/// A write of this many values for each lock allowed is not worth sorting into join values.
const BULK: usize = 128;

pub fn run() -> Result<()> {
    let Some(checking) = Checking::start() else { return Ok(()) };
    let deadline = Deadline::after(settings::COMMIT_TIMEOUT.get());
    let work = || {
        let mut repaired: Vec<(String, Applied)> = Vec::new();
        while let Some(entries) = checking.take() {
            let Some(set) = cache::locked(&entries[0].set, |_| Ok(()))?.filter(|set| set.stored.is_enforced()) else {
                continue;
            };
            let outcome = report::amend(
                || settle(&checking, &set, &entries),
                |report| {
                    if !may_see_rows(&set) {
                        conceal(report, &set);
                    }
                },
            );
            if let Some(applied) = outcome? {
                repaired.push((set.name().into(), applied));
            }
        }
        repaired.iter().for_each(|(set, applied)| announce(set, applied));
        Ok(())
    };
    report::amend(work, |report| {
        if deadline.expired() && report.state == "57014" {
            *report = Report { context: report.context.take(), ..Error::Limit(Limit::CommitTimeout).into() };
        }
    })
}

fn announce(set: &str, applied: &Applied) {
    let counts = applied.counts.iter().zip(["deleted", "inserted", "updated"]).filter(|(count, _)| **count > 0);
    let counts: Vec<String> =
        counts.map(|(count, done)| format!("{count} {} {done}", if *count == 1 { "row" } else { "rows" })).collect();
    let detail = applied.log_id.map(|id| format!("The changes are in aic_log entry {id}."));
    Report {
        detail,
        ..Report::new("00000", format!("rule set \"{set}\" repaired this transaction: {}", counts.join(", ")))
    }
    .notice();
}

/// Whether the role that will get the messages could read the set's rows anyway.
fn may_see_rows(set: &Set) -> bool {
    let role = session::outer_role();
    session::has_rights_of(role, set.stored.owner())
        || set.tables.iter().all(|table| names::shows_all_to(role, table.oid))
}

/// Takes out of an error all that could hold values.
fn conceal(report: &mut Report, set: &Set) {
    // These classes are about locks, resources and cancellation.
    let is_plain =
        ["40", "53", "54", "57"].contains(&&report.state[..2]) || ["55P03", "42501"].contains(&report.state.as_str());
    let is_ours = report.state == "23000"
        && report.constraint.as_ref().is_some_and(|name| set.rules.iter().any(|rule| rule.name == *name));
    if !is_plain && !is_ours {
        report.message = format!("rule set \"{}\" could not be checked or repaired", set.name());
        report.hint = Some(
            "The cause may show rows that you cannot read. The rule set's owner sees it on making the same change."
                .into(),
        );
    }
    (report.detail, report.context) = (None, None);
}

/// Gives an error the fields of a constraint violation.
pub fn blame(error: Error, set: &Set, rule: &Rule) -> Error {
    let literal = rule
        .actions
        .first()
        .map(|action| action.literal)
        .filter(|&literal| !rule.literals[literal].negated)
        .or(rule.positives().next())
        .unwrap_or(0);
    let name = &set.tables[rule.literals[literal].table].name;
    error.edit(|report| {
        (report.constraint, report.schema, report.table) =
            (Some(rule.name.clone()), Some(name.schema.clone()), Some(name.name.clone()))
    })
}

/// Checks one set, and applies the repair if one is needed.
fn settle(checking: &Checking, set: &Set, entries: &[Entry]) -> Result<Option<Applied>> {
    let budget = Budget::new();
    let Some((plan, rule)) = set.run(|| examine(set, &budget, entries))? else { return Ok(None) };
    if checking.count_repair() > MOST_REPAIRS {
        let error = Error::Violated(format!(
            "the repairs of rule \"{}\" of rule set \"{}\" do not settle",
            rule.name,
            set.name()
        ));
        return Err(blame(error.hint("A trigger or another enforced rule set undoes each repair."), set, rule));
    }
    apply::execute(set, &plan, Occasion::Commit).map(Some)
}

/// Finds the repair for the written rows, with a rule that they violate.
///
/// A pass counts only if it took no new lock, since then its snapshot is later than all of them.
fn examine<'s>(set: &'s Set, budget: &'s Budget, entries: &[Entry]) -> Result<Option<(Plan, &'s Rule)>> {
    let (size, mut held) = (written::size(set, entries)?, Held::new(set));
    let request = repair::parse_request(&set.stored.enforcement.semantics)?;
    let reach = if set.stored.enforcement.mode == Mode::Reject {
        crate::ground::Reach::Heads
    } else {
        repair::reach(&repair::candidates(set, request)?)
    };
    if size.is_none_or(|size| size > BULK * locks::most()) {
        held.take_whole();
    }
    loop {
        let mut grounder = Grounder::new(set, budget, reach);
        grounder.locks = held.collector();
        let _snapshot = grounder.locks.as_ref().is_none_or(|locks| !locks.dry).then(Snapshot::latest);
        match size {
            Some(_) => written::find_violations(&mut grounder, entries)?,
            None => grounder.find_violations()?,
        }
        if grounder.locks.take().is_some_and(|wanted| held.take(wanted)) {
            continue;
        }
        let Some((rule, rows)) = describe::first_violation(&grounder) else { return Ok(None) };
        let violation = |rule: &Rule, problem: &str, detail: String, hint: &str| {
            let error =
                Error::Violated(format!("rule \"{}\" of rule set \"{}\" is violated{problem}", rule.name, set.name()));
            blame(error.detail(detail).hint(hint), set, rule)
        };
        let detail = format!("It is violated by {rows}.");
        if set.stored.enforcement.mode == Mode::Reject {
            return Err(violation(
                rule,
                "",
                detail,
                "Change the data in the same transaction so that the rule holds, or enforce the set in mode repair.",
            ));
        }
        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, request)?;
        let Some(repair) = solved.search.cheapest(Some(1))?.repairs.pop() else {
            let conflict = solved.search.unrepairable()?.first().copied().unwrap_or(0);
            let (rule, detail) = (
                problem::stuck_rule(&mut solved, conflict)?.unwrap_or(rule),
                describe::sentence(&problem::dead_end(&mut solved, conflict)?),
            );
            return Err(violation(
                rule,
                &format!(", and there is no {} repair", solved.label),
                detail,
                "Change the data in the same transaction, or give the rules an action that ends the violation.",
            ));
        };
        if let Some(most) = set.stored.enforcement.max_actions.filter(|&most| repair.atoms.len() > most) {
            let problem =
                format!(", and its repair takes {} actions, more than max_actions ({most})", repair.atoms.len());
            return Err(violation(
                rule,
                &problem,
                detail,
                "Call aic_apply_best in the same transaction, or raise max_actions with aic_enforce.",
            ));
        }
        if set.stored.enforcement.on_tie == "error" && solved.search.tied()? {
            let (rule, detail) = tie(&mut solved)?.unwrap_or((rule, detail));
            return Err(violation(
                rule,
                ", and two repairs share the lowest cost",
                detail,
                "Add a COST statement that decides, or enforce the set with on_tie => 'first'.",
            ));
        }
        if claim(&ground, &repair, &mut held)? {
            apply::warn_unless_optimal(&repair);
            return Ok(Some((Plan::new(&ground, &repair.atoms, Some(solved.label))?, rule)));
        }
    }
}

/// A violated rule of a conflict whose first two repairs cost the same, and how they differ.
fn tie<'s>(solved: &mut Solved<'_, 's>) -> Result<Option<(&'s Rule, String)>> {
    for conflict in 0..solved.search.conflict_count() {
        if let [one, other] = &solved.search.cheapest_of(conflict, Some(2))?.repairs[..]
            && one.cost == other.cost
        {
            let own = |one: &Repair, other: &Repair| {
                let atoms: Vec<_> = one.atoms.iter().filter(|atom| other.atoms.binary_search(atom).is_err()).collect();
                describe::some(atoms.into_iter().map(|&atom| describe::atom(solved.ground, atom)))
            };
            let detail = format!("One would {}; the other would {}.", own(one, other), own(other, one));
            return Ok(solved
                .search
                .violations(conflict)
                .into_iter()
                .find_map(|id| solved.ground.rule(id))
                .map(|rule| (rule, detail)));
        }
    }
    Ok(None)
}

/// Locks the rows that a repair changes or adds. False if they must be looked at again.
fn claim(ground: &Ground, repair: &Repair, held: &mut Held) -> Result<bool> {
    let (mut new_rows, mut places) = (Locks::default(), Vec::new());
    for change in repair.atoms.iter().map(|&atom| ground.change(atom)) {
        let rows = &ground.grounder.rows;
        match change.op {
            Op::Insert => {
                _ = new_rows.wanted.insert(
                    ground.grounder.insertion_hash(rows.table_index(change.row), rows.values(change.row)),
                    Side::Both,
                )
            }
            _ => places.extend(rows.place(change.row).filter(|_| !rows.table(change.row).is_foreign)),
        }
    }
    places.sort_unstable();
    match !held.take(new_rows) {
        true if places.into_iter().all(lock::row) => Ok(true),
        true if session::keeps_snapshot() => Err(Error::Concurrent),
        _ => Ok(false),
    }
}
