//! From rule text to typed rules, against the live catalog.

mod binder;
pub mod cache;
mod columns;
mod import;
mod model;
mod native;
mod scope;
mod table;
mod text;
mod useful;
mod written;

use std::hash::BuildHasher;

use aic_language::{RuleSet, Span};
use rustc_hash::FxBuildHasher;

pub use import::import;
pub use model::{Action, Assigned, Condition, Literal, Operation, Origin, Rule, Set, within_rule};
pub use scope::unknown_column;
pub use table::{Column, Fallback, Table};
pub use text::{Statements, statements};

use crate::catalog::sets::Stored;
use crate::error::Result;
use crate::pg::{Oid, session};
use binder::Binder;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// The written rules' names and types. It locks no table, and the result cannot be grounded.
    Outline,
    Whole,
}

/// A piece of rule text that depends on the names of the schema.
#[derive(Clone)]
pub struct Mention {
    pub span: Span,
    pub meaning: Meaning,
}

#[derive(Clone)]
pub enum Meaning {
    Table(Oid),
    /// A table's bare name, standing for its literal.
    Alias(Oid),
    Column(Oid, i16),
    /// The empty place before a column of the literal with this name.
    Unqualified(String),
    /// An expression, which may name functions and types with their schemas.
    Expression,
}

pub fn parse(text: &str) -> Result<RuleSet> {
    Ok(aic_language::parse(text, &session::check_interrupts)?)
}

/// Binds a stored set.
pub fn stored(stored: Stored, depth: Depth) -> Result<Set> {
    let text = stored.source();
    with_text(stored, &text, depth, false).map(|(set, _)| set)
}

/// Binds new rule text. It also refuses rules that a later change of the tables would only make idle.
pub fn new(draft: Stored, text: &str) -> Result<(Set, RuleSet)> {
    with_text(draft, text, Depth::Whole, true)
}

fn with_text(stored: Stored, text: &str, depth: Depth, strict: bool) -> Result<(Set, RuleSet)> {
    build(stored, depth, |binder| {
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
    build(stored, Depth::Whole, fill).map(|(set, ())| set)
}

fn build<T>(stored: Stored, depth: Depth, fill: impl FnOnce(&mut Binder) -> Result<T>) -> Result<(Set, T)> {
    let path = stored.path_setting();
    let _owner = stored.act(&path, true);
    let mut binder = Binder::new(depth);
    let result = model::within_set(&stored.name, || {
        let result = fill(&mut binder)?;
        if depth == Depth::Whole {
            native::bind(&mut binder)?;
        }
        columns::settle(&mut binder);
        Ok(result)
    })?;
    let Binder { tables, rules, mentions, .. } = binder;
    let relations = tables.iter().flat_map(|table| table.all_relations()).collect();
    let columns = |table: &Table| {
        (table.oid, table.kept_columns().map(|column| (column.number, column.ty.oid)).collect::<Vec<_>>())
    };
    let layout = FxBuildHasher.hash_one(tables.iter().filter(|table| table.named).map(columns).collect::<Vec<_>>());
    Ok((Set { stored, tables, rules, mentions, layout, path, relations }, result))
}
