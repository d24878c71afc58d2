//! Rules for constraints that are declared but that old rows may break.
//!
//! Each rule has its constraint's name.

use aic_language::quote_name;

use super::link::{self, Link, Scope};
use super::schema::{Check, Column, ForeignKey, Index, Table};
use super::unique::{self, Merge};
use super::wording::{self, number};
use super::{Kind, Suggestion, figures, following};
use crate::bind;
use crate::error::Result;

/// Whether a table has a `NOT VALID` constraint or an invalid unique index.
pub fn has_any(table: &Table) -> bool {
    let has_key =
        table.foreign_keys.iter().any(|key| !key.is_valid) || table.indexes.iter().any(|index| !index.is_valid);
    table.asked && (has_key || !table.unvalidated_checks.is_empty())
}

/// Suggests a rule for each of them.
pub fn suggest(table: &Table, tables: &[Table], links: &[Link], merges: &[Merge]) -> Result<Vec<Suggestion>> {
    let mut suggestions = Vec::new();

    for (place, link) in link::declared(table, tables) {
        let key = &table.foreign_keys[place];
        if key.is_valid {
            continue;
        }

        let link = Link { scope: bind::own_rows("c", table.oid.into())?.map_or(Scope::All, Scope::Where), ..link };
        let counts = link.count()?;
        let is_full = key.is_full && key.numbers.len() > 1;
        let head = if key.cascades {
            "DELETE c".into()
        } else if is_full {
            clearing(table, &key.numbers, "c")
        } else {
            link.head(tables)
        };
        let evidence = format!("Foreign key {} is NOT VALID. {}", quote_name(&key.name), link.describe(counts));
        let rule = following::rule(&link, &head, merges);
        let own = suggestion(table, &key.name, &key.numbers, counts[1], evidence, rule);
        suggestions.push(Suggestion { other: Some(link.parent.oid), ..own });
        suggestions.extend(is_full.then(|| half_keys(table, key)).transpose()?);
    }

    for own in &table.unvalidated_checks {
        suggestions.push(check(table, own)?);
    }
    for own in table.indexes.iter().filter(|index| !index.is_valid) {
        suggestions.extend(index(table, own, links)?);
    }
    Ok(suggestions)
}

fn columns<'a>(table: &'a Table, numbers: &[i16]) -> Vec<&'a Column> {
    let places = numbers.iter().filter_map(|&number| table.places(&[number])).flatten();
    places.map(|place| &table.columns[place]).collect()
}

fn suggestion(
    table: &Table,
    name: &str,
    numbers: &[i16],
    violations: i64,
    evidence: String,
    rule: String,
) -> Suggestion {
    Suggestion {
        kind: Kind::Declared,
        table: table.oid,
        columns: columns(table, numbers).iter().map(|column| column.name.clone()).collect(),
        other: None,
        violations,
        confidence: 1.0,
        evidence,
        name: name.into(),
        rule,
    }
}

/// The head that clears all of some columns, or else deletes the row.
fn clearing(table: &Table, numbers: &[i16], alias: &str) -> String {
    let columns = columns(table, numbers);
    let assignments = Vec::from_iter(columns.iter().map(|column| format!("{} = NULL", column.sql)));
    match columns.iter().all(|column| column.can_be_cleared()) {
        true => format!("UPDATE {alias} SET {}", assignments.join(", ")),
        false => format!("DELETE {alias}"),
    }
}

/// The rule for the rows that have only a part of a `MATCH FULL` key.
fn half_keys(table: &Table, key: &ForeignKey) -> Result<Suggestion> {
    let names = columns(table, &key.numbers).into_iter().map(|column| column.name.as_str());
    let broken = bind::has_half_key("t", table.oid.into(), names)?;
    let [violations] = figures(&format!("SELECT count(*) FROM {} t WHERE {broken}", table.sql))?;

    let name = quote_name(&key.name);
    let evidence = format!("Foreign key {name} is NOT VALID. Rows with only a part of it: {}.", number(violations));
    let rule = format!("{} t WHERE {broken}\n  => {}", table.sql, clearing(table, &key.numbers, "t"));
    Ok(suggestion(table, &format!("{}_full", key.name), &key.numbers, violations, evidence, rule))
}

fn check(table: &Table, check: &Check) -> Result<Suggestion> {
    let is_false = format!("NOT ({})", check.expression);
    let own_rows = bind::own_rows("t", table.oid.into())?.filter(|_| !check.is_inherited);
    let broken = own_rows.map_or(is_false.clone(), |own| format!("{is_false} AND {own}"));
    let [rows, violations] =
        figures(&format!("SELECT count(*), count(*) FILTER (WHERE {broken}) FROM {} t", table.sql))?;

    let mut head = "DELETE t".into();
    if let [only] = columns(table, &check.numbers)[..]
        && only.can_be_cleared()
    {
        let cleared = format!("SELECT (NULL::{}).{1} AS {1}", table.row_type(), only.sql);
        if figures(&format!("SELECT count(*) FROM ({cleared}) t WHERE {is_false}"))? == [0] {
            head = format!("UPDATE t SET {} = NULL", only.sql);
        }
    }

    let passing = wording::part(rows - violations, rows);
    let evidence =
        format!("Constraint {} is NOT VALID. {passing} rows of {} meet it.", quote_name(&check.name), table.sql);
    let rule = format!("{} t WHERE {broken}\n  => {head}", table.sql);
    Ok(suggestion(table, &check.name, &check.numbers, violations, evidence, rule))
}

fn index(table: &Table, index: &Index, links: &[Link]) -> Result<Option<Suggestion>> {
    let is_twin =
        |other: &Index| other.is_valid && other.numbers == index.numbers && other.predicate == index.predicate;
    if !index.numbers.contains(&0) && table.indexes.iter().any(is_twin) {
        return Ok(None);
    }
    let Some(body) = imported_body(table, &index.name)? else { return Ok(None) };

    let keys = index.expressions.join(", ");
    let present = (!index.nulls_equal).then(|| format!("num_nulls({keys}) = 0"));
    let own_rows = bind::own_rows("t", table.oid.into())?;
    let filters = present.iter().chain(&index.predicate).chain(&own_rows);
    let filters: String = filters.map(|filter| format!(" AND ({filter})")).collect();
    let [repeats, pairs] = figures(&format!(
        "SELECT sum(n - 1)::int8, sum(n * (n - 1) / 2)::int8
         FROM (SELECT count(*) AS n FROM {} t WHERE true{filters} GROUP BY {keys}) groups",
        table.sql,
    ))?;

    let cleared =
        columns(table, &index.numbers).into_iter().rfind(|column| column.can_be_cleared() && !index.nulls_equal);
    let rule = format!("{body}\n  => {}", unique::head(table, cleared, links));
    let evidence = format!(
        "Unique index {} is invalid. Rows of {} that repeat the key of an earlier one: {}.",
        quote_name(&index.name),
        table.sql,
        number(repeats),
    );
    Ok(Some(suggestion(table, &index.name, &index.numbers, pairs, evidence, rule)))
}

/// The body that `aic_import_constraints` writes for a unique index, whose rows are `a` and `b`.
fn imported_body(table: &Table, name: &str) -> Result<Option<String>> {
    let text = bind::import(&[table.oid.into()])?;
    let rules = bind::parse(&text)?;

    let rule = rules.rules.iter().find(|rule| rule.name == name);
    let statement = rule.and_then(|rule| text.get(rule.span.start..rule.span.end));
    let unnamed = statement.and_then(|statement| statement.strip_prefix(&*quote_name(name))?.strip_prefix(':'));
    Ok(unnamed.and_then(|rule| rule.rsplit_once("=>")).map(|(body, _)| body.trim().into()))
}
