//! Makes references follow the rows that a `unique` rule merges.
//!
//! A merge deletes a parent, and a plain rule for a reference would then offer to clear or delete its
//! children, which may be as cheap as moving them. So no rule here offers that for a merged parent.

use super::link::Link;
use super::schema::Column;
use super::unique::{self, Merge};
use super::{Kind, Suggestion};

/// The literal `merged`, whose `key` is that of the first row that the child's parent repeats, or NULL.
/// With it comes the referring column.
fn survivor<'a>(link: &Link<'a>, merges: &[Merge]) -> Option<(String, &'a Column)> {
    let [(own, key)] = link.pairs[..] else { return None };
    let (own, key) = (&link.child.columns[own], &link.parent.columns[key].sql);

    let clashes: Vec<String> =
        merges.iter().filter(|merge| merge.table.oid == link.parent.oid).map(Merge::clash).collect();
    let clash = match &clashes[..] {
        _ if own.is_array || own.is_generated => return None,
        [] => return None,
        [only] => only.clone(),
        _ => format!("({})", clashes.join("\n      OR ")),
    };

    let first = format!("(array_agg(a.{key} ORDER BY {}))[1]", unique::order(link.parent, "a"));
    let rows = format!("{0} a, {0} b\n    WHERE b.{key} = c.{1} AND {clash}", link.parent.sql, own.sql);
    Some((format!(",\n  STORED (SELECT {first} AS key FROM {rows}) merged"), own))
}

/// Whether a head does nothing but clear the column, so that one update can either clear or move it.
fn only_clears(head: &str, column: &Column) -> bool {
    head == format!("UPDATE c SET {} = NULL", column.sql)
}

/// The rule that ends a link's broken references by `head`.
pub fn rule(link: &Link, head: &str, merges: &[Merge]) -> String {
    match survivor(link, merges) {
        None => format!("{}\n  => {head}", link.body("", None)),
        Some((merged, column)) if only_clears(head, column) => moving(link, &merged, column, None),
        Some((merged, _)) => format!("{}\n  => {head}", link.body(&merged, Some("merged.key IS NULL"))),
    }
}

fn moving(link: &Link, merged: &str, column: &Column, condition: Option<&str>) -> String {
    format!("{}\n  => UPDATE c SET {} = merged.key", link.body(merged, condition), column.sql)
}

/// The rule that moves the children of an undeclared link, where [`rule`] cannot. `MERGE` moves only declared ones.
pub fn companion(link: &Link, head: &str, merges: &[Merge]) -> Option<Suggestion> {
    let (merged, column) = survivor(link, merges).filter(|(_, column)| !only_clears(head, column))?;
    let own = merges.iter().filter(|merge| merge.table.oid == link.parent.oid);

    Some(Suggestion {
        kind: Kind::Unique,
        table: link.child.oid,
        columns: link.column_names(),
        other: Some(link.parent.oid),
        violations: 0,
        confidence: own.map(|merge| merge.confidence).fold(0.0, f64::max),
        evidence: format!(
            "{}.{} has no foreign key, so this rule makes it follow the duplicates that are merged in {}.",
            link.child.sql, column.sql, link.parent.sql,
        ),
        name: format!("{}_follow_merged_{}", link.child.name, link.parent.name),
        rule: moving(link, &merged, column, Some("merged.key IS NOT NULL")),
    })
}
