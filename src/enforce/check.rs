//! The check at commit: find the violations of the written rows, then reject them or repair them.

use std::rc::Rc;

use aic_engine::Repair;
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::journal::{Checking, Entry};
use super::locks::{self, Held};
use super::verdict::{self, Violation};
use super::written;
use crate::apply::{self, Applied, Occasion, Plan};
use crate::bind::{Depth, cache};
use crate::budget::Budget;
use crate::catalog::sets::Mode;
use crate::error::{Error, Limit, Report, Result};
use crate::ground::{Aim, Ground, Grounder, Locks, Reach};
use crate::ir::{Rule, Set};
use crate::pg::expr::Expr;
use crate::pg::lock::{self, Side};
use crate::pg::session::{self, Deadline, Snapshot};
use crate::pg::versions::Versions;
use crate::pg::{Place, report};
use crate::repair::{self, Solved};
use crate::settings;

pub use super::verdict::{blame, conceal};

/// Repairs that follow from one another, beyond which they count as never settling.
const MOST_REPAIRS: usize = 1000;

/// A write of this many values for each lock allowed is not worth sorting into join values.
const BULK: usize = 128;

/// The entries of one set, and what the session's own settings make of a violation.
#[derive(Clone, Copy)]
struct Check<'a> {
    entries: &'a [Entry],
    mode: Mode,
    /// For a rejection.
    hint: &'static str,
}

/// Checks all that the transaction has written since the last check.
pub fn run() -> Result<()> {
    let Some(checking) = Checking::start() else { return Ok(()) };
    let deadline = Deadline::after(settings::COMMIT_TIMEOUT.get());

    let check_all = || {
        let mut repaired: Vec<(String, Applied)> = Vec::new();
        while let Some(entries) = checking.take() {
            let applied = check_set(&checking, &entries, &deadline)?;
            repaired.extend(applied.map(|applied| (entries[0].set.to_string(), applied)));
        }
        repaired.iter().for_each(|(set, applied)| verdict::announce(set, applied));
        Ok(())
    };
    report::amend(check_all, |report| {
        if deadline.expired() && report.state == "57014" {
            *report = Report { context: report.context.take(), ..Error::Limit(Limit::CommitTimeout).into() };
        }
    })
}

/// Checks the entries of one set, and applies the repair if one is needed.
fn check_set(checking: &Checking, entries: &[Entry], deadline: &Deadline) -> Result<Option<Applied>> {
    loop {
        let Some(set) = enforced_set(entries)? else { return Ok(None) };
        let check = Check { mode: set.stored.enforcement.mode_now(), hint: super::rejection_hint(), entries };
        if check.mode == Mode::Warn {
            return only_warn(&set, check, deadline).map(|()| None);
        }

        let settle = || {
            let budget = Budget::new();
            let Some((plan, rule)) = set.run(|| examine_guarded(&set, &budget, check))? else { return Ok(Some(None)) };

            // A key that was added meanwhile would cascade unplanned.
            if !hold_for_writing(&set, &plan) {
                return Ok(None);
            }
            if checking.count_repair() > MOST_REPAIRS {
                return Err(verdict::unsettled(&set, rule));
            }
            apply::execute(&set, &plan, Occasion::Commit).map(|applied| Some(Some(applied)))
        };
        if let Some(outcome) = report::amend(settle, |report| verdict::conceal(report, &set))? {
            return Ok(outcome);
        }
    }
}

/// Checks a set in mode `warn`, in which not even a rule that fails or takes too long stops the commit.
fn only_warn(set: &Set, check: Check, deadline: &Deadline) -> Result<()> {
    let work = || set.run(|| examine_guarded(set, &Budget::new(), check).map(drop));
    match report::attempt_even_if_cancelled(work) {
        Ok(()) => {}
        Err(error) if error.state() == "57014" && deadline.expired() => {
            deadline.restart(settings::COMMIT_TIMEOUT.get());
            verdict::warn_unchecked(set, Error::Limit(Limit::CommitTimeout));
        }
        Err(error) if error.state().starts_with("57") => return Err(error),
        Err(error) => verdict::warn_unchecked(set, error),
    }
    Ok(())
}

/// The set of some entries, with the definitions locked of those tables that they lead to.
fn enforced_set(entries: &[Entry]) -> Result<Option<Rc<Set>>> {
    let bind = || cache::get(&entries[0].set, Depth::Whole, |_| Ok(()));
    let lock = |set: &Set| {
        written::woken_tables(set, entries).into_iter().for_each(lock::table_definition);
        Ok(())
    };
    Ok(cache::until_stable(bind, lock)?.filter(|set| set.stored.is_enforced()))
}

/// Locks the tables that a plan writes as its statements would. False if the set must be bound again.
fn hold_for_writing(set: &Set, plan: &Plan) -> bool {
    plan.tables().for_each(|table| lock::table_for_writing(set.tables[table].oid));
    cache::is_current(set)
}

/// Like [`examine`], where a rule may fail on a value that was written and has been replaced since.
fn examine_guarded<'s>(set: &'s Set, budget: &'s Budget, check: Check) -> Result<Option<(Plan, &'s Rule)>> {
    let size = written::size(set, check.entries)?;
    let may_fail = set.written().any(|(_, rule)| rule.body().any(Expr::is_partial));
    if !may_fail || size.is_none() || !set.stored.enforcement.validate {
        return examine(set, budget, check, size);
    }

    // The tables hold only what is to be committed.
    match report::attempt(|| examine(set, budget, check, size)) {
        Err(error) if error.state().starts_with("22") => examine(set, budget, check, None),
        outcome => outcome,
    }
}

/// Finds the repair for so many written values, or else for whole tables, with a rule that they violate.
///
/// A pass counts only if it took no new lock, since then its snapshot is later than all of them.
fn examine<'s>(
    set: &'s Set,
    budget: &'s Budget,
    check: Check,
    size: Option<usize>,
) -> Result<Option<(Plan, &'s Rule)>> {
    let Check { mode, hint, entries } = check;
    let request = repair::parse_request(&set.stored.enforcement.semantics)?;
    let reach = if mode == Mode::Repair { repair::reach(&repair::candidates(set, request)?) } else { Reach::Heads };

    let mut held = Held::new(set);
    let mut locked_rows = FxHashSet::default();
    if mode != Mode::Warn && size.is_none_or(|size| size > BULK * locks::most()) {
        held.take_whole();
    }

    loop {
        let mut grounder = Grounder::new(set, budget, reach);
        grounder.aim_at(if set.stored.enforcement.on_tie == "first" { Aim::First } else { Aim::All });
        *grounder.locks() = held.collector().filter(|_| mode != Mode::Warn);
        let _snapshot = grounder.locks().as_ref().is_none_or(|locks| !locks.dry).then(Snapshot::latest);
        match size {
            Some(_) => written::find_violations(&mut grounder, entries)?,
            None => grounder.find_violations()?,
        }
        if grounder.locks().take().is_some_and(|wanted| held.take(wanted)) {
            continue;
        }

        let Some(violation) = Violation::first(&grounder) else { return Ok(None) };
        match mode {
            Mode::Repair => {}
            Mode::Warn => return verdict::warn(&grounder).map(|()| None),
            _ => return Err(violation.rejected(hint)),
        }

        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, request)?;
        let repair = violation.repair(&mut solved)?;
        if claim(&ground, &repair, &mut held, &mut locked_rows)? {
            apply::warn_unless_optimal(&repair);
            return Ok(Some((Plan::new(&ground, &repair.atoms, Some(solved.label))?, violation.rule)));
        }
    }
}

/// Locks the rows that a repair changes or adds. False if they must be looked at again.
fn claim(ground: &Ground, repair: &Repair, held: &mut Held, locked: &mut FxHashSet<Place>) -> Result<bool> {
    let rows = &ground.grounder.rows;
    let mut new_rows = Locks::default();
    let mut places = Vec::new();
    for change in repair.atoms.iter().map(|&atom| ground.change(atom)) {
        if change.op == Op::Insert {
            let hash = ground.grounder.insertion_hash(rows.table_index(change.row), rows.values(change.row));
            new_rows.wanted.insert(hash, Side::Both);
        } else if rows.table(change.row).has_places() {
            places.extend(rows.place(change.row));
        }
    }
    if held.take(new_rows) {
        return Ok(false);
    }

    // Whoever has locked a row meanwhile may have given it a child.
    places.sort_unstable();
    let mut versions = Versions::default();
    let touched = places.iter().filter(|&&place| locked.insert(place) && !versions.is_untouched(place)).count();
    drop(versions);

    match places.into_iter().all(lock::row) {
        false if session::keeps_snapshot() => Err(Error::Concurrent),
        is_unchanged => Ok(is_unchanged && touched == 0),
    }
}
