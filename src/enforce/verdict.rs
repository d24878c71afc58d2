//! What a check makes of a violation: the repair to apply, or the message for the committing role.
//!
//! No message shows values to a role that could not read them.

use std::collections::BTreeMap;

use aic_engine::Repair;

use super::written;
use crate::apply::Applied;
use crate::error::{Error, Report, Result};
use crate::ground::Grounder;
use crate::ir::{Rule, Set};
use crate::pg::{names, session};
use crate::repair::{Solved, describe, problem};

/// The most repairs of one conflict that `keep_writes` compares.
const MOST_TIED: usize = 1024;

/// A violation that a commit must not leave.
pub struct Violation<'s> {
    set: &'s Set,
    pub rule: &'s Rule,
    /// A sentence with its rows.
    detail: String,
}

impl<'s> Violation<'s> {
    /// The first violation of a grounder that has not followed any change.
    pub fn first(grounder: &Grounder<'s>) -> Option<Self> {
        let (rule, rows) = describe::first_violation(grounder)?;
        Some(Self { set: grounder.set, rule, detail: format!("It is violated by {rows}.") })
    }

    fn error(&self, problem: &str, hint: &str) -> Error {
        let message = format!("rule \"{}\" of rule set \"{}\" is violated{problem}", self.rule.name, self.set.name());
        blame(Error::Violated(message).detail(&self.detail).hint(hint), self.set, self.rule)
    }

    /// The error of mode `reject`.
    pub fn rejected(&self, hint: &str) -> Error {
        self.error("", hint)
    }

    /// The one repair that the set's options allow.
    pub fn repair(&self, solved: &mut Solved<'_, 's>) -> Result<Repair> {
        let options = &self.set.stored.enforcement;
        let Some(mut repair) = solved.cheapest(Some(1))?.repairs.pop() else {
            return Err(self.unrepairable(solved)?);
        };
        self.require_few_actions(&repair)?;

        if options.on_tie != "first" && solved.search.tied()? {
            repair.atoms.clear();
            for conflict in 0..solved.search.conflict_count() {
                repair.atoms.extend(self.break_tie(solved, conflict)?.atoms);
            }
            repair.atoms.sort_unstable();
            self.require_few_actions(&repair)?;
        }
        Ok(repair)
    }

    fn require_few_actions(&self, repair: &Repair) -> Result<()> {
        let actions = repair.atoms.len();
        let Some(most) = self.set.stored.enforcement.max_actions.filter(|&most| actions > most) else { return Ok(()) };
        Err(self.error(
            &format!(", and its repair takes {actions} actions, more than max_actions ({most})"),
            "Call aic_apply_best in the same transaction, or raise max_actions with aic_enforce.",
        ))
    }

    fn unrepairable(&self, solved: &mut Solved<'_, 's>) -> Result<Error> {
        let conflict = solved.search.unrepairable()?.first().copied().unwrap_or(0);
        let rule = problem::stuck_rule(solved, conflict)?.unwrap_or(self.rule);
        let detail = describe::sentence(&problem::dead_end(solved, conflict)?);
        Ok(Self { set: self.set, rule, detail }.error(
            &format!(", and there is no {} repair", solved.label),
            "Change the data in the same transaction, or give the rules an action that ends the violation.",
        ))
    }

    /// Of a conflict's cheapest repairs, the only one or the one that changes the fewest rows that were just written.
    fn break_tie(&self, solved: &mut Solved<'_, 's>, conflict: usize) -> Result<Repair> {
        let keeps_writes = self.set.stored.enforcement.on_tie == "keep_writes";
        let mut wanted = 2;
        let mut tied = loop {
            let mut repairs = solved.search.cheapest_of(conflict, Some(wanted))?.repairs;
            let lowest = repairs.first().map(|first| first.cost);
            repairs.retain(|repair| Some(repair.cost) == lowest);
            if repairs.len() < wanted || !keeps_writes {
                break repairs;
            }
            if wanted >= MOST_TIED {
                return Err(self.tie(solved, conflict, &repairs[0], &repairs[1]));
            }
            wanted *= 8;
        };

        let harm = |repair: &Repair| if keeps_writes { written::own_rows_changed(solved.ground, repair) } else { 0 };
        tied.sort_by_cached_key(harm);
        match &tied[..] {
            [one, other, ..] if harm(one) == harm(other) => Err(self.tie(solved, conflict, one, other)),
            _ => tied.into_iter().next().ok_or(Error::Concurrent),
        }
    }

    fn tie(&self, solved: &mut Solved<'_, 's>, conflict: usize, one: &Repair, other: &Repair) -> Error {
        let ground = solved.ground;
        let only_in = |one: &Repair, other: &Repair| {
            let atoms: Vec<_> = one.atoms.iter().filter(|atom| other.atoms.binary_search(atom).is_err()).collect();
            describe::some(atoms.into_iter().map(|&atom| describe::atom(ground, atom)))
        };
        let detail = format!("One would {}; the other would {}.", only_in(one, other), only_in(other, one));
        let rule = solved.search.violations(conflict).into_iter().find_map(|id| ground.rule(id)).unwrap_or(self.rule);

        Self { set: self.set, rule, detail }.error(
            ", and two repairs share the lowest cost",
            "Add a COST statement that decides, or enforce the set with on_tie => 'first'.",
        )
    }
}

/// The warnings of mode `warn`: one for each violated rule.
pub fn warn(grounder: &Grounder) -> Result<()> {
    let set = grounder.set;
    let mut violated = BTreeMap::new();
    for instance in grounder.instances().iter().chain(grounder.groups().examples()) {
        grounder.budget.tick()?;
        violated.entry(instance.rule).or_insert_with(|| describe::literals(grounder, instance));
    }
    for group in &grounder.groups().removals {
        let pair = || group.pairs().next().map(|pair| describe::pair(grounder, group, pair)).unwrap_or_default();
        violated.entry(group.rule).or_insert_with(pair);
    }

    for (rule, rows) in violated {
        let violation =
            Violation { set, rule: &set.rules[rule], detail: format!("It is violated by {}.", rows.join(" and ")) };
        let mut report =
            Report::from(violation.error("", "The set is enforced in mode warn, so the commit goes through."));
        conceal(&mut report, set);
        Report { state: "01000".into(), ..report }.warn();
    }
    Ok(())
}

/// The warning of mode `warn` for a check that has failed.
pub fn warn_unchecked(set: &Set, error: Error) {
    let mut cause = Report::from(error);
    conceal(&mut cause, set);

    let warning = Report::new("01000", format!("rule set \"{}\" could not be checked", set.name()));
    let hint = "The set is enforced in mode warn, so the commit goes through.".to_owned();
    Report { detail: Some(describe::sentence(&cause.message)), hint: Some(hint), context: cause.context, ..warning }
        .warn();
}

/// The notice of a repair at commit.
pub fn announce(set: &str, applied: &Applied) {
    let counts = applied.counts.iter().zip(["deleted", "inserted", "updated"]).filter(|(count, _)| **count > 0);
    let worded = |(&count, done): (&i64, &str)| format!("{count} {} {done}", if count == 1 { "row" } else { "rows" });
    let counts: Vec<String> = counts.map(worded).collect();

    let message = format!("rule set \"{set}\" repaired this transaction: {}", counts.join(", "));
    let detail = applied.log_id.map(|id| format!("The changes are in aic_log entry {id}."));
    Report { detail, ..Report::new("00000", message) }.notice();
}

/// The error for repairs that keep setting each other off.
pub fn unsettled(set: &Set, rule: &Rule) -> Error {
    let message = format!("the repairs of rule \"{}\" of rule set \"{}\" do not settle", rule.name, set.name());
    blame(Error::Violated(message).hint("A trigger or another enforced rule set undoes each repair."), set, rule)
}

/// Takes out of an error all that could hold values, unless the role that gets it could read the set's rows anyway.
pub fn conceal(report: &mut Report, set: &Set) {
    let role = session::outer_role();
    let sees_all = || set.tables.iter().all(|table| names::shows_all_to(role, table.oid));
    if session::has_rights_of(role, set.stored.owner()) || sees_all() {
        return;
    }

    let is_plain = report.is_about_no_values();
    let names_a_rule = report.constraint.as_ref().is_some_and(|name| set.rules.iter().any(|rule| rule.name == *name));
    let is_violation = report.state == "23000" && names_a_rule;
    if !is_plain && !is_violation {
        report.message = format!("rule set \"{}\" could not be checked or repaired", set.name());
        let hint = "The cause may show rows that you cannot read. The rule set's owner sees it on doing the same.";
        report.hint = Some(hint.into());
    }
    report.detail = None;
    report.context = None;
}

/// Gives an error the fields of a constraint violation.
pub fn blame(error: Error, set: &Set, rule: &Rule) -> Error {
    let target = rule.actions.first().map(|action| action.literal).filter(|&own| !rule.literals[own].is_negated());
    let literal = target.or(rule.positives().next()).or(rule.negatives().next());
    let name = literal.map(|literal| &set.table(&rule.literals[literal]).name);

    error.edit(|report| {
        report.constraint = Some(rule.name.clone());
        report.schema = name.map(|name| name.schema.clone());
        report.table = name.map(|name| name.name.clone());
    })
}
