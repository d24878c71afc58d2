//! From rule text to typed rules, against the live catalog.

mod binder;
pub mod cache;
mod columns;
mod compound;
mod conditions;
mod functions;
mod import;
mod native;
mod queries;
mod scope;
mod summary;
mod text;
mod useful;
mod written;

use aic_language::{RuleSet, TableName};

pub use crate::ir::{Column, Set, Table};
pub use import::{has_half_key, import, own_rows};
pub use scope::unknown_column;
pub use text::{Statements, statements};

use crate::catalog::sets::Stored;
use crate::error::Result;
use crate::ir::{self, Condition, Item, Literal};
use crate::pg::{Oid, names, session};
use binder::Binder;

/// How much of a set is bound.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// The written rules' names and types. It locks no table, and the result cannot be grounded.
    Outline,
    Whole,
}

/// Reads rule text. Its names are looked up only to tell a table from a function or a keyword.
pub fn parse(text: &str) -> Result<RuleSet> {
    let is_relation = |name: &TableName| {
        let schema = name.schema.as_ref().map(|schema| names::find_schema(&names::truncate(&schema.text)));
        let table = names::truncate(&name.name.text);
        schema.map_or_else(|| names::find_table(None, &table, true), |schema| names::table_in(schema, &table)).is_some()
    };
    Ok(aic_language::parse_with(text, &session::check_interrupts, &is_relation)?)
}

/// Binds a stored set.
pub fn stored(stored: Stored, depth: Depth) -> Result<Set> {
    let text = stored.source();
    with_text(stored, &text, depth, false).map(|(set, _)| set)
}

/// Binds new rule text. It also refuses rules that a later change of the tables would only make idle.
pub fn new(draft: Stored, text: &str) -> Result<(Set, RuleSet)> {
    let (set, syntax) = with_text(draft, text, Depth::Whole, true)?;
    functions::warn_of_stale_reads(&set);
    Ok((set, syntax))
}

fn with_text(stored: Stored, text: &str, depth: Depth, strict: bool) -> Result<(Set, RuleSet)> {
    build(stored, depth, strict, |binder| {
        let syntax = parse(text)?;
        written::bind(binder, &syntax, strict)?;
        Ok(syntax)
    })
}

/// A set with no written rules, in which any change to these tables can be tried against their constraints.
pub fn tables(stored: Stored, tables: &[Oid]) -> Result<Set> {
    let fill = |binder: &mut Binder| {
        for &oid in tables {
            let (table, _) = binder.table(oid)?;
            binder.open_to_all_changes(table);
        }
        Ok(())
    };
    build(stored, Depth::Whole, false, fill).map(|(set, ())| set)
}

/// What puts a row of `table` in one of its partitions. The conditions read the row as literal 0.
pub fn partition_bound(table: Oid, partition: Oid) -> Result<Vec<Condition>> {
    let mut binder = Binder::new(Depth::Whole);
    binder.table(table)?;
    let literals = [Literal::new("", Item::Row, binder.table(partition)?)];
    let bound = binder.bound(&literals, ir::shape::FIRST, partition);
    Ok(bound.map(|bound| conditions::split(&binder.arena, bound)).unwrap_or_default())
}

fn build<T>(
    stored: Stored,
    depth: Depth,
    strict: bool,
    fill: impl FnOnce(&mut Binder) -> Result<T>,
) -> Result<(Set, T)> {
    let path = stored.path_setting();
    let _owner = stored.act(&path, true);

    let mut binder = Binder::new(depth);
    let result = ir::within_set(&stored.name, || {
        let result = fill(&mut binder)?;
        if depth == Depth::Whole {
            compound::moves(&mut binder)?;
            native::bind(&mut binder)?;
            compound::collisions(&mut binder);
        }
        columns::settle(&mut binder);
        queries::decide(&mut binder, strict)?;
        Ok(result)
    })?;
    Ok((Set::new(stored, binder.tables, binder.rules, binder.mentions), result))
}
