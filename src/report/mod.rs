//! A report for the person who must approve a repair.
//!
//! The facts are gathered once into plain structs, which are the JSON format. The text and the page
//! are worded from those alone, so the three always agree. All fixed text is ASCII, which every
//! database encoding can hold.

mod audit;
mod html;
pub mod numbers;
mod plan;
mod text;
mod wording;

use aic_engine::Request;
use serde::Serialize;

use crate::error::{Error, Result};
use crate::ir::Set;
use crate::pg::query::Query;
use audit::{RuleFindings, Sizes};
use plan::Plan;

/// A `text` holds less than 1 GB, and another encoding may need more bytes than ours.
const LONGEST_REPORT: usize = 256 << 20;

/// How a report is written.
#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Json,
    Html,
}

impl Format {
    /// Reads its name, in any letter case.
    pub fn parse(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            "html" => Ok(Self::Html),
            _ => {
                let shown: String = name.chars().take(64).collect();
                Err(Error::BadArgument(format!("unknown format \"{shown}\"")).hint("Use text, json or html."))
            }
        }
    }
}

/// What a rule set asks of its reader, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    /// Every rule holds.
    Clean,
    /// There is one cheapest repair.
    Repairable,
    /// There is a repair, but another may be as cheap.
    Undecided,
    /// Some conflict has no repair.
    Unrepairable,
    /// The search for a repair did not finish.
    Unknown,
}

/// Why there is no plan.
#[derive(Serialize)]
struct Failure {
    sqlstate: String,
    message: String,
    hint: Option<String>,
}

/// The findings for one rule set.
#[derive(Serialize)]
struct Findings {
    rule_set: String,
    verdict: Verdict,
    violations: i64,
    rules: Vec<RuleFindings>,
    /// `None` if there is nothing to repair, or if there is a `failure`.
    repair: Option<Plan>,
    failure: Option<Failure>,
}

/// The findings for some rule sets of a database.
#[derive(Serialize)]
pub struct Report {
    database: String,
    created_at: String,
    rule_sets: Vec<Findings>,
}

impl Report {
    /// A report on no set yet.
    pub fn new() -> Result<Self> {
        let text = |sql: &str| Query::read(sql).value().map(|value| value.text().unwrap_or_default());
        let now =
            "SELECT pg_catalog.to_char(pg_catalog.timezone('UTC', pg_catalog.now()), 'YYYY-MM-DD HH24:MI \"UTC\"')";

        Ok(Self {
            database: text("SELECT pg_catalog.current_database()::pg_catalog.text")?,
            created_at: text(now)?,
            rule_sets: Vec::new(),
        })
    }

    /// Audits a set and plans its repair, with up to `samples` examples of each thing.
    pub fn add(&mut self, set: &Set, request: Request, samples: usize) -> Result<()> {
        let mut sizes = Sizes::default();
        let rules = set.run(|| audit::rules(set, samples, &mut sizes))?;
        let violations = rules.iter().fold(0, |sum: i64, rule| sum.saturating_add(rule.violations));

        let mut findings = Findings {
            rule_set: set.name().into(),
            verdict: Verdict::Clean,
            violations,
            rules,
            repair: None,
            failure: None,
        };

        if violations > 0 {
            // The audit is worth having whatever becomes of the search.
            match crate::pg::report::attempt(|| set.run(|| plan::cheapest(set, request, samples, &mut sizes))) {
                Ok(plan) => (findings.verdict, findings.repair) = (plan.verdict(), Some(plan)),
                Err(error) => {
                    (findings.verdict, findings.failure) = (Verdict::Unknown, Some(Failure::new(error, samples)))
                }
            }
        }
        self.rule_sets.push(findings);
        Ok(())
    }

    /// The whole report as one text.
    pub fn write(&self, format: Format) -> Result<String> {
        let written = match format {
            Format::Text => text::write(self),
            Format::Html => html::write(self),
            Format::Json => serde_json::to_string_pretty(self).map_err(std::io::Error::from)?,
        };

        match written.len() <= LONGEST_REPORT {
            true => Ok(written),
            false => Err(Error::TooLarge("the report is too long".into()).hint("Ask for fewer samples.")),
        }
    }
}

impl Failure {
    /// Without samples it leaves out a message that may quote values.
    fn new(error: Error, samples: usize) -> Self {
        let mut report = crate::pg::report::Report::from(error);
        if samples == 0 && !report.is_about_no_values() {
            report.message = format!("error {}", report.state);
            report.hint = Some("Its message may quote values, so only a report with samples has it.".into());
        }
        Self { sqlstate: report.state, message: report.message, hint: report.hint }
    }
}
