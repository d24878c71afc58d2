//! Documents whose values depend on the time, such as those of `UPDATE t SET closed = now()`.
//!
//! Such a document is judged by rules whose heads read the clock as it stood when it was written.
//! So it can hold only what the rules would have proposed at some one time that has passed.
//! Conditions still read the present time.

use std::collections::BTreeSet;
use std::rc::Rc;

use aic_language::document::Document;
use aic_language::{Op, pin_clock};

use super::given;
use crate::bind::{self, Depth, Set};
use crate::budget::Budget;
use crate::error::Result;
use crate::ground::Reach;
use crate::pg::query::Query;
use crate::pg::{Oid, Value, names, report, types};

/// The field of a document that says when it was written.
pub const FIELD: &str = "as_of";

/// Of the values that a document gives a column, only the latest few are taken for hints of its time.
const MOST_HINTS: usize = 3;

/// The time `t` as `to_jsonb` writes it.
const AS_TEXT: &str = "pg_catalog.to_jsonb(t) OPERATOR(pg_catalog.#>>) '{}'";

/// A value in a head that reads the clock.
struct Reading {
    column: String,
    expression: String,
}

fn readings(set: &Set) -> Result<Vec<Reading>> {
    let mut readings = Vec::new();
    for rule in set.stored.rules.iter().filter(|rule| pin_clock(&rule.definition, "").is_some()) {
        let syntax = bind::parse(&rule.definition)?;
        for value in syntax.rules.iter().flat_map(|rule| &rule.actions).flat_map(|action| &action.values) {
            let expression = value.value.of(&syntax.source);
            if pin_clock(expression, "").is_some() {
                readings.push(Reading { column: value.column.text.clone(), expression: expression.into() });
            }
        }
    }
    Ok(readings)
}

/// The value of [`FIELD`] for a document that is written now, if the set's heads read the clock.
pub fn now(set: &Set) -> Result<Option<String>> {
    let mut values = set.written().flat_map(|(_, rule)| &rule.actions).flat_map(|action| &action.values);
    if values.all(|value| value.value.is_immutable()) || readings(set)?.is_empty() {
        return Ok(None);
    }
    Ok(Query::read(&format!("SELECT {AS_TEXT} FROM pg_catalog.now() t")).value()?.text())
}

/// The set by which to judge a document, under the active snapshot. `json` is the document as it was given.
pub fn as_of(set: Rc<Set>, json: &Value, document: &Document) -> Result<Rc<Set>> {
    let times = set.run(|| times(&set, json, document))?;

    let mut first = None;
    for time in &times {
        let pinned = Rc::new(pinned(&set, time)?);
        if times.len() == 1 || pinned.run(|| proposes(&pinned, document))? {
            return Ok(pinned);
        }
        first.get_or_insert(pinned);
    }
    Ok(first.unwrap_or(set))
}

/// The times at which the document may have been written, the likeliest first.
fn times(set: &Set, json: &Value, document: &Document) -> Result<Vec<String>> {
    let readings = readings(set)?;
    if readings.is_empty() {
        return Ok(Vec::new());
    }
    let stated = format!("($1 OPERATOR(pg_catalog.->>) '{FIELD}')::pg_catalog.timestamptz");
    let stated = past_time(&stated, &[(types::JSONB, json.clone())]);

    let mut times: Vec<String> = stated.iter().cloned().collect();
    for reading in &readings {
        // An expression that only shifts the time tells it by how far its value has moved on since.
        let today = pin_clock(&reading.expression, "pg_catalog.now()").unwrap_or_default();
        let moved = format!("extract(epoch FROM ({today}\n)::timestamptz) - extract(epoch FROM $1::timestamptz)");
        let shifted = format!("now() - ({moved} || ' seconds')::interval");

        for hint in hints(document, &reading.column) {
            let hint = [(types::TEXT, Value::from_text(&hint))];
            times.extend(past_time(&shifted, &hint).or_else(|| past_time("$1::timestamptz", &hint)));
        }
    }
    if stated.is_none() {
        times.extend(now(set)?);
    }

    let mut seen = BTreeSet::new();
    times.retain(|time| seen.insert(time.clone()));
    Ok(times)
}

/// The latest of the strings that a document gives columns of this name.
fn hints(document: &Document, column: &str) -> Vec<String> {
    let cells =
        document.actions.iter().flat_map(|action| if action.op == Op::Insert { &action.row } else { &action.set });
    let values: BTreeSet<&str> = cells.filter(|cell| cell.0 == column).map(|cell| cell.1.get()).collect();
    values.into_iter().rev().filter_map(|json| serde_json::from_str(json).ok()).take(MOST_HINTS).collect()
}

/// The time that an expression gives, unless it fails or that time is yet to come.
fn past_time(expression: &str, arguments: &[(Oid, Value)]) -> Option<String> {
    // The document may have been written on a standby, whose clock is a little ahead.
    let has_passed = "isfinite(t) AND t < clock_timestamp() + interval '1 minute'";
    let sql = format!("SELECT {AS_TEXT} FROM (SELECT {expression}) given (t) WHERE {has_passed}");
    report::attempt(|| Query::read(&sql).arguments(arguments).value()).ok()?.text()
}

/// The set with the clock stopped in its heads.
fn pinned(set: &Set, time: &str) -> Result<Set> {
    let time = format!("{}::pg_catalog.timestamptz", names::quote_literal(time));
    let mut stored = set.stored.clone();

    for rule in &mut stored.rules {
        let syntax = set.run(|| bind::parse(&rule.definition))?;
        let values = syntax.rules.iter().flat_map(|rule| &rule.actions).flat_map(|action| &action.values);

        let mut text = syntax.source.clone();
        for span in values.map(|value| value.value).rev() {
            if let Some(pinned) = pin_clock(span.of(&syntax.source), &time) {
                text.replace_range(span.start..span.end, &pinned);
            }
        }
        rule.definition = text;
    }
    bind::stored(stored, Depth::Whole)
}

/// Whether the set has every change of the document.
fn proposes(set: &Set, document: &Document) -> Result<bool> {
    let reach = given::semantics(set, document).map_or(Reach::Founded, Reach::of);
    Ok(given::read(set, &Budget::new(), document, reach)?.is_ok())
}
