//! The report as plain text, for a terminal or a mail.

use super::audit::{Row, RuleFindings};
use super::numbers::counted;
use super::plan::{Decisions, Plan};
use super::{Findings, Report, wording};

/// Lines of text, each at some depth.
#[derive(Default)]
struct Page(Vec<String>);

impl Page {
    fn add(&mut self, depth: usize, text: &str) {
        self.0.extend(text.lines().map(|line| format!("{}{}", "  ".repeat(depth), line.trim_end())));
    }

    fn add_all(&mut self, depth: usize, lines: impl IntoIterator<Item = String>) {
        lines.into_iter().for_each(|line| self.add(depth, &line));
    }

    fn heading(&mut self, text: &str) {
        self.0.extend([String::new(), text.into()]);
    }
}

/// The whole report.
pub fn write(report: &Report) -> String {
    let sets: Vec<String> = report.rule_sets.iter().map(rule_set).collect();
    if sets.is_empty() { wording::NO_SETS.into() } else { sets.join("\n\n\n") }
}

fn rule_set(findings: &Findings) -> String {
    let mut page = Page::default();
    page.add(0, &format!("Rule set {}: {}", findings.rule_set, findings.headline().to_lowercase()));
    page.add_all(1, findings.summary().split_inclusive(". ").map(String::from));
    page.add_all(1, findings.cautions());

    let violated = findings.violated();
    if !violated.is_empty() {
        page.heading("Violated rules");
        violated.into_iter().for_each(|own| rule(&mut page, own));
    }

    if let Some(plan) = &findings.repair {
        changes(&mut page, plan);
        if !plan.decisions.is_empty() {
            page.heading("Decisions");
            plan.decisions.iter().for_each(|own| decisions(&mut page, own));
        }
    }

    let holding = findings.holding();
    if !holding.is_empty() {
        page.heading("Rules that hold");
        for own in holding {
            page.add(1, &own.name);
            page.add(2, &own.text());
        }
    }

    if let Some(command) = findings.command() {
        page.heading("To apply it");
        page.add(1, &command);
    }
    page.0.join("\n")
}

fn rule(page: &mut Page, rule: &RuleFindings) {
    page.add(1, &format!("{}: {}, {}", rule.name, counted(rule.violations, "violation"), rule.extent()));
    page.add(2, &rule.text());

    for sample in &rule.samples {
        let bullets = ["- "].into_iter().chain(std::iter::repeat("  "));
        page.add_all(2, bullets.zip(sample).map(|(bullet, own)| format!("{bullet}{}", row(own))));
    }
    page.add_all(2, rule.rest());
}

fn row(row: &Row) -> String {
    let cells = row.cells.iter().map(|cell| match &cell.value {
        Some(value) if cell.is_string => format!("{} = '{}'", cell.column, value.replace('\'', "''")),
        value => format!("{} = {}", cell.column, value.as_deref().unwrap_or("NULL")),
    });
    format!("{}({})", row.table, cells.collect::<Vec<_>>().join(", "))
}

fn changes(page: &mut Page, plan: &Plan) {
    if !plan.tables.is_empty() {
        page.heading("What would change");
    }

    for changes in &plan.tables {
        let remarks = Some(changes.remarks()).filter(|remarks| !remarks.is_empty());
        let remarks = remarks.map(|remarks| format!("; {remarks}")).unwrap_or_default();
        let size = counted(changes.table.rows, "row");

        page.add(1, &format!("{} ({size}): {}{remarks}", changes.table.name, changes.counts.deeds()));
        page.add_all(2, changes.samples.iter().map(|sample| format!("- {sample}")).chain(changes.rest()));
    }
}

fn decisions(page: &mut Page, decisions: &Decisions) {
    page.add(1, &decisions.title());
    page.add(2, decisions.kind.advice());

    for sample in &decisions.samples {
        page.add(2, &format!("- {}", sample.problem));
        for (word, option) in ["either", "or"].into_iter().zip(&sample.options) {
            page.add(3, &format!("{word} {}", option.lines().collect::<Vec<_>>().join(", ")));
        }
    }
    page.add_all(2, decisions.rest());
}
