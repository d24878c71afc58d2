//! The violations of each rule, counted and sampled by the audit's own queries.

use std::collections::HashMap;

use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ir::{Column, Rule, Set, Table, within_rule};
use crate::pg::query::Query;
use crate::pg::{Oid, names};
use crate::plan::sql;
use crate::scan::{self, Scanner};

/// A row shows its key and the columns that its rule names, and others up to this many in all.
const SHOWN_COLUMNS: usize = 6;
const LONGEST_VALUE: usize = 60;

/// One written rule.
#[derive(Serialize)]
pub struct RuleFindings {
    pub name: String,
    pub definition: String,
    pub violations: i64,
    /// The table of its first literal, if it is violated and has one.
    pub table: Option<Size>,
    /// The rows of some violations.
    pub samples: Vec<Vec<Row>>,
}

/// A table with its number of rows.
#[derive(Serialize)]
pub struct Size {
    pub name: String,
    pub rows: i64,
}

/// The row that a literal stands for.
#[derive(Serialize)]
pub struct Row {
    pub alias: String,
    pub table: String,
    row: Box<RawValue>,
    /// What the text and the page show of it.
    #[serde(skip)]
    pub cells: Vec<Cell>,
}

/// A value of a sampled row.
pub struct Cell {
    pub column: String,
    /// `None` for NULL.
    pub value: Option<String>,
    pub is_string: bool,
    /// Whether the rule names the column.
    pub is_named: bool,
}

/// The numbers of rows of the tables that were counted so far.
#[derive(Default)]
pub struct Sizes(FxHashMap<Oid, i64>);

impl Sizes {
    /// Counts a table, as the set's owner.
    pub fn of(&mut self, set: &Set, table: &Table) -> Result<Size> {
        let rows = match self.0.get(&table.oid) {
            Some(&rows) => rows,
            None => {
                Query::read(&format!("SELECT pg_catalog.count(*) FROM {}", table.sql())).value()?.int().unwrap_or(0)
            }
        };

        self.0.insert(table.oid, rows);
        Ok(Size { name: table_name(set, table), rows })
    }
}

/// A table's name, with its schema unless the rules' search path starts there.
fn table_name(set: &Set, table: &Table) -> String {
    match set.stored.search_path.first() == Some(&table.name.schema) {
        true => names::quote(&table.name.name),
        false => table.sql().into(),
    }
}

/// Audits each written rule. The caller acts as the set's owner.
pub fn rules(set: &Set, samples: usize, sizes: &mut Sizes) -> Result<Vec<RuleFindings>> {
    let budget = Budget::new();
    let mut all = Vec::new();

    for (((_, rule), stored), violations) in set.written().zip(&set.stored.rules).zip(scan::count_all(set)?) {
        let (name, definition) = (rule.name.clone(), stored.definition.clone());
        let mut findings = RuleFindings { name, definition, violations, table: None, samples: Vec::new() };

        if violations > 0 {
            let first = rule.positives().next().map(|literal| &set.tables[rule.literals[literal].table]);
            findings.table = first.map(|table| sizes.of(set, table)).transpose()?;
            findings.samples = within_rule(&rule.name, || sample(set, rule, &stored.definition, samples, &budget))?;
        }
        all.push(findings);
    }
    Ok(all)
}

/// The rows of the first violations.
fn sample(set: &Set, rule: &Rule, definition: &str, most: usize, budget: &Budget) -> Result<Vec<Vec<Row>>> {
    let as_json = |literal| format!("pg_catalog.to_json({}.*)::pg_catalog.text", sql::alias(literal));
    let columns: Vec<String> = rule.positives().map(as_json).collect();
    let mut samples = Vec::new();
    if columns.is_empty() {
        return Ok(samples);
    }

    Scanner::new(set, budget).select(rule, &columns.join(", "), &[], &format!(" LIMIT {most}"), |values| {
        budget.tick()?;
        let mut rows = Vec::new();

        for (literal, json) in rule.positives().map(|literal| &rule.literals[literal]).zip(values) {
            let table = &set.tables[literal.table];
            let row = RawValue::from_string(json.text().unwrap_or_default()).map_err(|_| Error::TableChanged)?;
            let cells = cells(table, &literal.name, &row, definition);
            rows.push(Row { alias: literal.name.clone(), table: table_name(set, table), row, cells });
        }
        samples.push(rows);
        Ok(())
    })?;
    Ok(samples)
}

/// The values of a row that are worth showing, in the order of its columns.
fn cells(table: &Table, alias: &str, row: &RawValue, definition: &str) -> Vec<Cell> {
    let values: HashMap<String, &RawValue> = serde_json::from_str(row.get()).unwrap_or_default();
    let columns = table.live();

    // Every table may have an `id`, so a key counts only under the literal's own alias.
    let is_key = |place: usize| table.has_key && table.key.contains(&place);
    let is_named = |(place, column): (usize, &Column)| match is_key(place) {
        true => mentions(definition, &format!("{alias}.{}", column.quoted)),
        false => mentions(definition, &column.name),
    };
    let named: Vec<bool> = columns.iter().enumerate().map(is_named).collect();

    let is_needed = |place: usize| named[place] || is_key(place);
    let mut room = SHOWN_COLUMNS.saturating_sub((0..columns.len()).filter(|&place| is_needed(place)).count());

    let mut cells = Vec::new();
    for (place, column) in columns.iter().enumerate() {
        if !is_needed(place) {
            let Some(left) = room.checked_sub(1) else { continue };
            room = left;
        }

        let json = values.get(&column.name).map_or("null", |json| json.get());
        let (value, is_string) = (shown(json), json.starts_with('"'));
        cells.push(Cell { column: column.name.clone(), value, is_string, is_named: named[place] });
    }
    cells
}

/// Whether a name stands in a rule's text as a word of its own.
fn mentions(definition: &str, name: &str) -> bool {
    let is_part = |letter: char| letter.is_alphanumeric() || letter == '_';

    definition
        .match_indices(name)
        .any(|(at, _)| !definition[..at].ends_with(is_part) && !definition[at + name.len()..].starts_with(is_part))
}

/// A JSON value as one short line, without the quotes of a string.
fn shown(json: &str) -> Option<String> {
    let whole: String = serde_json::from_str(json).unwrap_or_else(|_| json.into());
    let mut text: String = whole.chars().take(LONGEST_VALUE).map(|c| if c.is_control() { ' ' } else { c }).collect();

    if whole.chars().nth(LONGEST_VALUE).is_some() {
        text.push_str("...");
    }
    (json != "null").then_some(text)
}
