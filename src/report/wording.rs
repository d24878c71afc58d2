//! The sentences that the text and the page share.

use super::audit::RuleFindings;
use super::numbers::{counted, number, percent};
use super::plan::{Choice, Counts, Decisions, Question, TableChanges};
use super::{Findings, Verdict};
use crate::pg::names::quote_literal;
use crate::repair::describe;

/// The share of a table from which its deletions are pointed out in the verdict.
const HEAVY_LOSS: f64 = 0.1;

/// What a report on no set says.
pub const NO_SETS: &str =
    "There is no rule set that this role may use. aic_suggest proposes rules, and aic_define makes a set.";

/// `a`, `a and b`, or `a, b and c`.
fn listed(items: &[String]) -> String {
    match items {
        [start @ .., last] if !start.is_empty() => format!("{} and {last}", start.join(", ")),
        _ => items.concat(),
    }
}

/// How many of some things are left out, if any are shown.
fn rest(all: i64, shown: usize) -> Option<String> {
    (shown > 0 && all > shown as i64).then(|| format!("and {} more", number(all - shown as i64)))
}

impl Findings {
    /// The rules that are violated, the most violations first.
    pub fn violated(&self) -> Vec<&RuleFindings> {
        let mut rules: Vec<&RuleFindings> = self.rules.iter().filter(|rule| rule.violations > 0).collect();
        rules.sort_by_key(|rule| -rule.violations);
        rules
    }

    /// The other rules, in their order.
    pub fn holding(&self) -> Vec<&RuleFindings> {
        self.rules.iter().filter(|rule| rule.violations == 0).collect()
    }

    /// The verdict in a few words.
    pub fn headline(&self) -> &'static str {
        match self.verdict {
            Verdict::Clean => "Nothing to repair",
            Verdict::Repairable => "Ready to repair",
            Verdict::Undecided => "The repair needs a decision",
            Verdict::Unrepairable => "Not everything can be repaired",
            Verdict::Unknown => "No whole repair was found",
        }
    }

    /// What is wrong and what the repair would do.
    pub fn summary(&self) -> String {
        let rules = counted(self.rules.len() as i64, "rule");
        let audit = match (self.violations, self.rules.len()) {
            (0, 0) => "The set has no rules.".into(),
            (0, 1) => "The rule holds.".into(),
            (0, _) => format!("All {rules} hold."),
            (violations, 1) => format!("The rule has {}.", counted(violations, "violation")),
            (violations, _) => format!("{} in {} of {rules}.", counted(violations, "violation"), self.violated().len()),
        };

        match self.repair.as_ref().filter(|plan| plan.counts.total() > 0) {
            None => audit,
            Some(plan) => {
                let subject = match self.verdict {
                    Verdict::Unrepairable | Verdict::Unknown => "Repairing what can be repaired",
                    _ if plan.optimal => "The cheapest repair",
                    _ => "The best repair that was found",
                };
                format!(
                    "{audit} {subject} would {}, in {}.",
                    plan.counts.deeds(),
                    counted(plan.tables.len() as i64, "table")
                )
            }
        }
    }

    /// What the reader must not miss.
    pub fn cautions(&self) -> Vec<String> {
        if let Some(failure) = &self.failure {
            let hint = failure.hint.as_ref().map(|hint| format!(" {hint}")).unwrap_or_default();
            return vec![format!(
                "The audit is complete, but the search for a repair stopped: {}.{hint}",
                failure.message
            )];
        }
        let Some(plan) = &self.repair else { return Vec::new() };

        let questions = [Question::NoRepair, Question::NoAnswer, Question::Tie, Question::Unproved];
        let raised = questions.into_iter().filter(|&question| plan.count(question) > 0);
        let mut cautions: Vec<String> =
            raised.map(|question| describe::sentence(&question.tally(plan.count(question)))).collect();

        for TableChanges { table, counts, .. } in &plan.tables {
            if counts.deleted > 0 && counts.deleted as f64 >= HEAVY_LOSS * table.rows as f64 {
                cautions.push(format!(
                    "The repair deletes {} of the rows of {}.",
                    percent(counts.deleted, table.rows),
                    table.name
                ));
            }
        }
        cautions
    }

    /// The statement that applies the repair, if there is one.
    pub fn command(&self) -> Option<String> {
        let plan = self.repair.as_ref().filter(|plan| plan.counts.total() > 0 && self.verdict != Verdict::Unknown)?;

        let mut arguments = vec![quote_literal(&self.rule_set)];
        if plan.semantics != "justified" {
            arguments.push(quote_literal(plan.semantics));
        }
        if self.verdict == Verdict::Unrepairable {
            arguments.push("skip_unrepairable => true".into());
        }
        Some(format!("SELECT * FROM aic_apply_best({});", arguments.join(", ")))
    }
}

/// What to know before running [`Findings::command`].
pub const ABOUT_APPLYING: &str =
    "It repairs the data as it is by then, and logs the old rows, so that aic_undo can restore them.";

impl RuleFindings {
    /// Its text without the label, and without the margin that it had in its script.
    pub fn text(&self) -> String {
        let label = aic_language::name_chain(&self.definition, 0).into_iter().next();
        let rest = label.and_then(|label| self.definition[label.span.end..].trim_start().strip_prefix(':'));
        let text = rest.unwrap_or(&self.definition).trim();

        let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t']).len();
        let margin = text.lines().skip(1).filter(|line| !line.trim().is_empty()).map(indent).min().unwrap_or(0);
        let later = text.lines().skip(1).map(|line| format!("\n  {}", line.get(margin..).unwrap_or_default()));
        text.lines().take(1).map(String::from).chain(later).collect()
    }

    /// The violations as a share of its first table's rows, unless there are more violations.
    pub fn share(&self) -> Option<f64> {
        let table = self.table.as_ref().filter(|table| self.violations <= table.rows)?;
        Some(self.violations as f64 / table.rows as f64)
    }

    /// That share in words.
    pub fn extent(&self) -> String {
        match (&self.table, self.share()) {
            (Some(table), Some(_)) => {
                format!("{} of {} in {}", percent(self.violations, table.rows), counted(table.rows, "row"), table.name)
            }
            (Some(table), None) => format!("among {} in {}", counted(table.rows, "row"), table.name),
            (None, _) => "a row is missing".into(),
        }
    }

    /// How many violations the samples leave out, if they show any.
    pub fn rest(&self) -> Option<String> {
        rest(self.violations, self.samples.len())
    }
}

impl Counts {
    /// Such as `delete 4 rows and update 2`.
    pub fn deeds(self) -> String {
        let all = [("delete", self.deleted), ("insert", self.inserted), ("update", self.updated)];
        let deed = |(at, (verb, count)): (usize, (&str, i64))| {
            format!("{verb} {}", if at == 0 { counted(count, "row") } else { number(count) })
        };
        listed(&all.into_iter().filter(|(_, count)| *count > 0).enumerate().map(deed).collect::<Vec<_>>())
    }
}

impl TableChanges {
    /// The columns that are set, and how a table that no rule names comes to change.
    pub fn remarks(&self) -> String {
        let columns: Vec<String> = self.columns.iter().cloned().collect();
        let sets = (!columns.is_empty()).then(|| format!("sets {}", listed(&columns)));
        let cause = self.by_foreign_key.then(|| "follows from a foreign key".into());

        sets.into_iter().chain(cause).collect::<Vec<_>>().join("; ")
    }

    /// How many changes the samples leave out, if they show any.
    pub fn rest(&self) -> Option<String> {
        rest(self.counts.total(), self.samples.len())
    }
}

impl Question {
    /// That so many conflicts raise it.
    pub fn tally(self, conflicts: i64) -> String {
        let has = if conflicts == 1 { "has" } else { "have" };
        let what = match self {
            Self::NoRepair => "no repair",
            Self::NoAnswer => "no repair within aic.search_budget",
            Self::Tie => "more than one cheapest repair",
            Self::Unproved => "a repair that aic.search_budget did not suffice to compare with all others",
        };
        format!("{} {has} {what}", counted(conflicts, "conflict"))
    }

    /// What the reader can do about it.
    pub fn advice(self) -> &'static str {
        match self {
            Self::NoRepair => "Mend these rows by hand, or offer another action in the rule's head.",
            Self::NoAnswer => "Raise aic.search_budget, or repair by fewer rules at a time.",
            Self::Tie => {
                "The repair takes the first option. A COST statement can prefer another, and aic_conflicts lists all."
            }
            Self::Unproved => "The repair is a true one. Raise aic.search_budget to look for a cheaper one.",
        }
    }
}

impl Decisions {
    /// The question, with the rules that raise it.
    pub fn title(&self) -> String {
        format!("{}: {}", self.kind.tally(self.conflicts), describe::some(self.rules.iter().cloned()))
    }

    /// How many conflicts the samples leave out, if they show any.
    pub fn rest(&self) -> Option<String> {
        rest(self.conflicts, self.samples.len())
    }
}

impl Choice {
    /// Its changes, a line each.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let more = (self.more > 0).then(|| format!("and {}", counted(self.more as i64, "more change")));
        self.changes.iter().cloned().chain(more)
    }
}
