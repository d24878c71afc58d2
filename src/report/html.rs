//! The report as one page, which runs no script and fetches nothing.
//!
//! The templates escape all that they are given. Only the style sheet goes in as it is.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::audit::RuleFindings;
use super::numbers::{counted, number, percent};
use super::plan::{Decisions, Plan, Question, TableChanges};
use super::{Findings, Report, Verdict, wording};

/// Of a longer list, only the first few items start unfolded.
const MOST_UNFOLDED: usize = 6;
const FIRST_FEW: usize = 2;

fn is_unfolded(place: usize, items: usize) -> bool {
    items <= MOST_UNFOLDED || place < FIRST_FEW
}

/// The whole page.
pub fn write(report: &Report) -> String {
    let names: Vec<&str> = report.rule_sets.iter().map(|findings| findings.rule_set.as_str()).collect();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Integrity report on " (report.database) ": " (names.join(", ")) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { "Integrity report on " strong { (report.database) } }
                    p { (report.created_at) ", by pg_aic. No data was changed." }
                }
                main {
                    @if report.rule_sets.is_empty() { p { (wording::NO_SETS) } }
                    @if report.rule_sets.len() > 1 { (contents(report)) }
                    @for (place, findings) in report.rule_sets.iter().enumerate() { (rule_set(findings, place)) }
                }
            }
        }
    };
    as_ascii(&page.into_string())
}

/// Writes other characters as references, so that the page survives any client encoding.
fn as_ascii(page: &str) -> String {
    let mut ascii = String::with_capacity(page.len());
    for letter in page.chars() {
        match letter.is_ascii() {
            true => ascii.push(letter),
            false => ascii.push_str(&format!("&#{};", u32::from(letter))),
        }
    }
    ascii
}

fn tone(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Clean => "good",
        Verdict::Repairable => "ready",
        Verdict::Undecided | Verdict::Unknown => "doubt",
        Verdict::Unrepairable => "bad",
    }
}

/// Every set's verdict, ahead of the first one's details.
fn contents(report: &Report) -> Markup {
    html! {
        nav .card .contents {
            @for (place, findings) in report.rule_sets.iter().enumerate() {
                a .(tone(findings.verdict)) href={ "#set-" (place) } {
                    span .name { (findings.rule_set) } " " strong { (findings.headline()) }
                }
            }
        }
    }
}

fn rule_set(findings: &Findings, place: usize) -> Markup {
    let id = format!("set-{place}");
    let plan = findings.repair.as_ref();

    html! {
        article id=(id) {
            (verdict(findings, &id))
            (rules(findings, &id))
            @if let Some(plan) = plan.filter(|plan| !plan.tables.is_empty()) { (changes(plan, &id)) }
            @if let Some(plan) = plan.filter(|plan| !plan.decisions.is_empty()) {
                section id={ (id) "-decisions" } {
                    h3 { "Decisions" }
                    @for (place, own) in plan.decisions.iter().enumerate() {
                        (decisions(own, is_unfolded(place, plan.decisions.len())))
                    }
                }
            }
            @if let Some(command) = findings.command() {
                section {
                    h3 { "To apply it" }
                    div .card .padded { pre { (command) } p .note { (wording::ABOUT_APPLYING) } }
                }
            }
        }
    }
}

fn verdict(findings: &Findings, id: &str) -> Markup {
    let cautions = findings.cautions();
    let figure = |count: i64, label: &str, section: &str| {
        html! {
            a .none[count == 0] href=[(count > 0).then(|| format!("#{id}-{section}"))] {
                strong { (number(count)) } " " span { (label) }
            }
        }
    };

    html! {
        section .card .verdict .(tone(findings.verdict)) {
            p .note { "Rule set " span .name { (findings.rule_set) } }
            h2 { (findings.headline()) }
            p { (findings.summary()) }
            @if !cautions.is_empty() { ul { @for caution in &cautions { li { (caution) } } } }
            @if let Some(plan) = &findings.repair {
                nav .figures {
                    (figure(findings.violations, if findings.violations == 1 { "violation" } else { "violations" }, "rules"))
                    (figure(plan.counts.deleted, "to delete", "changes"))
                    (figure(plan.counts.inserted, "to insert", "changes"))
                    (figure(plan.counts.updated, "to update", "changes"))
                    (figure(plan.decisions.iter().map(|own| own.conflicts).sum(), "to decide", "decisions"))
                }
            }
        }
    }
}

fn rules(findings: &Findings, id: &str) -> Markup {
    let (violated, holding) = (findings.violated(), findings.holding());

    html! {
        section id={ (id) "-rules" } {
            h3 { "Rules" }
            div .card {
                @for (place, own) in violated.iter().enumerate() { (rule(own, is_unfolded(place, violated.len()))) }
                @if !holding.is_empty() {
                    details .good open[violated.is_empty()] {
                        summary {
                            strong .toned {
                                (counted(holding.len() as i64, "rule")) @if holding.len() == 1 { " holds" } @else { " hold" }
                            }
                        }
                        dl { @for own in &holding { dt .name { (own.name) } dd { pre { (own.text()) } } } }
                    }
                }
            }
        }
    }
}

/// A bar that is as full as `share`, and never looks empty.
fn bar(share: f64) -> Markup {
    html! { span .bar aria-hidden="true" { span style={ "width:" (format!("{:.1}", 100.0 * share)) "%" } {} } }
}

fn rule(rule: &RuleFindings, is_unfolded: bool) -> Markup {
    html! {
        details .bad open[is_unfolded] {
            summary {
                span .name { (rule.name) }
                strong .toned { (counted(rule.violations, "violation")) }
                span .extent { (bar(rule.share().unwrap_or(1.0))) (rule.extent()) }
            }
            pre { (rule.text()) }
            (samples(rule))
            @if let Some(rest) = rule.rest() { p .note { (rest) } }
        }
    }
}

/// A line for each violation, with the rows of its literals side by side.
fn samples(rule: &RuleFindings) -> Markup {
    let Some(first) = rule.samples.first() else { return html! {} };

    html! {
        div .scroll tabindex="0" {
            table {
                thead {
                    @if first.len() > 1 {
                        tr { @for row in first { th .edge colspan=(row.cells.len()) { (row.table) " " (row.alias) } } }
                    }
                    tr {
                        @for (place, cell) in first.iter().flat_map(|row| row.cells.iter().enumerate()) {
                            th .edge[place == 0] .named[cell.is_named] scope="col" { (cell.column) }
                        }
                    }
                }
                tbody {
                    @for sample in &rule.samples {
                        tr {
                            @for (place, cell) in sample.iter().flat_map(|row| row.cells.iter().enumerate()) {
                                td .edge[place == 0] .named[cell.is_named] {
                                    @match &cell.value { Some(value) => (value), None => i { "NULL" } }
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn changes(plan: &Plan, id: &str) -> Markup {
    html! {
        section id={ (id) "-changes" } {
            h3 { "What would change" }
            div .card {
                @for (place, own) in plan.tables.iter().enumerate() { (table(own, is_unfolded(place, plan.tables.len()))) }
            }
        }
    }
}

fn table(changes: &TableChanges, is_unfolded: bool) -> Markup {
    let TableChanges { table, counts, .. } = changes;
    let touched = counts.total().min(table.rows);
    let remarks = changes.remarks();

    html! {
        details .(if counts.deleted > 0 { "bad" } else { "ready" }) open[is_unfolded && !changes.samples.is_empty()] {
            summary {
                span .name { (table.name) }
                strong .toned { (counts.deeds()) }
                span .extent {
                    (bar(touched as f64 / table.rows.max(1) as f64))
                    @if table.rows == 0 { "empty now" } @else { (percent(counts.total(), table.rows)) " of " (counted(table.rows, "row")) }
                    @if !remarks.is_empty() { "; " (remarks) }
                }
            }
            ul .changes { @for sample in &changes.samples { li { (sample) } } }
            @if let Some(rest) = changes.rest() { p .note { (rest) } }
        }
    }
}

fn decisions(decisions: &Decisions, is_unfolded: bool) -> Markup {
    html! {
        details .card .(if decisions.kind == Question::NoRepair { "bad" } else { "doubt" }) open[is_unfolded] {
            summary { strong .toned .wide { (decisions.title()) } }
            p { (decisions.kind.advice()) }
            @for sample in &decisions.samples {
                div .decision {
                    p { (sample.problem) }
                    @if !sample.options.is_empty() {
                        div .options {
                            @for (word, option) in ["Planned", "Just as cheap"].into_iter().zip(&sample.options) {
                                div {
                                    p .note { (word) ", at cost " (option.cost) }
                                    ul .changes { @for line in option.lines() { li { (line) } } }
                                }
                            }
                        }
                    }
                }
            }
            @if let Some(rest) = decisions.rest() { p .note { (rest) } }
        }
    }
}
