//! The check at commit: find the violations of the written rows, then reject them or repair them.

use std::rc::Rc;

use aic_engine::Repair;
use aic_language::Op;

use super::journal::{Checking, Entry};
use super::locks::{self, Held};
use super::verdict::{self, Violation};
use super::written;
use crate::apply::{self, Applied, Occasion, Plan};
use crate::bind::{Depth, cache};
use crate::budget::Budget;
use crate::catalog::sets::Mode;
use crate::error::{Error, Limit, Report, Result};
use crate::ground::{Ground, Grounder, Locks, Reach};
use crate::ir::{Rule, Set};
use crate::pg::lock::{self, Side};
use crate::pg::report;
use crate::pg::session::{self, Deadline, Snapshot};
use crate::repair::{self, Solved};
use crate::settings;

pub use super::verdict::blame;

/// Repairs that follow from one another, beyond which they count as never settling.
const MOST_REPAIRS: usize = 1000;

/// A write of this many values for each lock allowed is not worth sorting into join values.
const BULK: usize = 128;

/// Checks all that the transaction has written since the last check.
pub fn run() -> Result<()> {
    let Some(checking) = Checking::start() else { return Ok(()) };
    let deadline = Deadline::after(settings::COMMIT_TIMEOUT.get());

    let check_all = || {
        let mut repaired: Vec<(String, Applied)> = Vec::new();
        while let Some(entries) = checking.take() {
            repaired.extend(check_set(&checking, &entries)?.map(|applied| (entries[0].set.to_string(), applied)));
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
fn check_set(checking: &Checking, entries: &[Entry]) -> Result<Option<Applied>> {
    loop {
        let Some(set) = enforced_set(entries)? else { return Ok(None) };
        if set.stored.enforcement.mode_now() == Mode::Warn {
            only_warn(&set, entries);
            return Ok(None);
        }

        let settle = || {
            let budget = Budget::new();
            let Some((plan, rule)) = set.run(|| examine(&set, &budget, entries))? else { return Ok(Some(None)) };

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

/// Checks a set in mode `warn`, in which not even a rule that fails stops the commit.
fn only_warn(set: &Set, entries: &[Entry]) {
    let check = || set.run(|| examine(set, &Budget::new(), entries).map(drop));
    if let Err(error) = report::attempt(check) {
        verdict::warn_unchecked(set, error);
    }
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

/// Finds the repair for the written rows, with a rule that they violate.
///
/// A pass counts only if it took no new lock, since then its snapshot is later than all of them.
fn examine<'s>(set: &'s Set, budget: &'s Budget, entries: &[Entry]) -> Result<Option<(Plan, &'s Rule)>> {
    let mode = set.stored.enforcement.mode_now();
    let request = repair::parse_request(&set.stored.enforcement.semantics)?;
    let reach = if mode == Mode::Repair { repair::reach(&repair::candidates(set, request)?) } else { Reach::Heads };

    let size = written::size(set, entries)?;
    let mut held = Held::new(set);
    if mode != Mode::Warn && size.is_none_or(|size| size > BULK * locks::most()) {
        held.take_whole();
    }

    loop {
        let mut grounder = Grounder::new(set, budget, reach);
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
            _ => return Err(violation.rejected()),
        }

        let ground = grounder.finish()?;
        let mut solved = Solved::new(&ground, request)?;
        let repair = violation.repair(&mut solved)?;
        if claim(&ground, &repair, &mut held)? {
            apply::warn_unless_optimal(&repair);
            return Ok(Some((Plan::new(&ground, &repair.atoms, Some(solved.label))?, violation.rule)));
        }
    }
}

/// Locks the rows that a repair changes or adds. False if they must be looked at again.
fn claim(ground: &Ground, repair: &Repair, held: &mut Held) -> Result<bool> {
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

    places.sort_unstable();
    match places.into_iter().all(lock::row) {
        false if session::keeps_snapshot() => Err(Error::Concurrent),
        is_unchanged => Ok(is_unchanged),
    }
}
