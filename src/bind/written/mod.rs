//! Binds the statements of rule text, and refuses those that cannot work.
//!
//! A rule's table literals are bound first, then its queries from left to right, and then its
//! conditions and its head. So a query sees every table literal, and the queries before it.

mod body;
mod head;

use aic_language::{self as syntax, Place, RuleSet, Span, TableName};

use super::binder::{Binder, SOLE};
use super::scope::{Scope, unknown_column};
use crate::error::{self, Error, Result};
use crate::ids::LiteralId;
use crate::ir::{Cost, Item, Literal, Meaning, Mention, within_rule};
use crate::pg::parse::Resolver;
use crate::pg::tree::{Arena, Tree};
use crate::pg::{Oid, names, report, session, types};

/// Binds one statement after another.
struct Writer<'a> {
    binder: &'a mut Binder,
    source: &'a str,
    /// Whether to refuse also what a later change of the tables would only make idle.
    strict: bool,
    /// For each written literal of the statement at hand, whether it goes by its table's name.
    unaliased: Vec<bool>,
}

/// Adds the rules and costs of a text to a binding.
pub fn bind(binder: &mut Binder, syntax: &RuleSet, strict: bool) -> Result<()> {
    let mut writer = Writer { binder, source: &syntax.source, strict, unaliased: Vec::new() };
    for rule in &syntax.rules {
        session::check_interrupts();
        within_rule(&rule.name, || writer.rule(rule))?;
    }
    syntax.costs.iter().try_for_each(|cost| writer.cost(cost))
}

/// Runs `work`, and shows in its errors the place in `span` that they are about.
fn at<T>(source: &str, span: Span, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| {
        if !report.detail.as_ref().is_some_and(|detail| detail.starts_with("Line ")) {
            let within = span.of(source).char_indices().nth(report.position.saturating_sub(1));
            error::point_at(report, &Place::of(source, within.map_or(span.end, |(at, _)| span.start + at)));
        }
    })
}

/// Fails for an expression that may give another value each time.
pub fn refuse_volatile(tree: Tree) -> Result<()> {
    let hint = "A rule must give the same answer each time. To read tables, write a subquery. \
                For a new value, use a column default. A function that gives the same answer can be marked STABLE.";
    let error = Error::InvalidRule("a rule cannot call a volatile function".into());
    if tree.is_volatile() { Err(error.hint(hint)) } else { Ok(()) }
}

impl Writer<'_> {
    fn scope<'s>(&'s mut self, literals: &'s [Literal], own: Option<LiteralId>) -> Scope<'s> {
        let Binder { tables, mentions, .. } = &mut *self.binder;
        Scope { tables, literals, own, text: Some((self.source, &self.unaliased)), mentions }
    }

    /// Finds a table or a view, and notes where its name stands.
    fn relation(&mut self, name: &TableName) -> Result<Oid> {
        let schema = name.schema.as_ref().map(|schema| schema.text.as_str());
        let oid = at(self.source, name.span(), || {
            names::find_table(schema, &name.name.text, false).ok_or(Error::TableChanged)
        })?;
        self.binder.mentions.push(Mention { span: name.span(), meaning: Meaning::Table(oid) });
        Ok(oid)
    }

    /// The index of a named table, and its own among that table's relations.
    fn table(&mut self, name: &TableName) -> Result<(usize, usize)> {
        let oid = self.relation(name)?;
        at(self.source, name.span(), || self.binder.usable_table(oid))
    }

    /// The column of a table that an action or a cost names.
    fn column(&mut self, table: usize, name: &syntax::Name) -> Result<usize> {
        let own = &self.binder.tables[table];
        let text = names::truncate(&name.text);
        let column =
            at(self.source, name.span, || own.column(&text).ok_or_else(|| unknown_column(&text, [own].into_iter())))?;

        self.binder
            .mentions
            .push(Mention { span: name.span, meaning: Meaning::Column(own.oid, own.columns[column].number) });
        Ok(column)
    }

    /// Runs `parse` on a piece of the text, with the names of these literals.
    fn parse<T>(
        &mut self,
        span: Span,
        literals: &[Literal],
        own: Option<LiteralId>,
        parse: impl FnOnce(&Arena, Resolver) -> Result<T>,
    ) -> Result<T> {
        let (source, arena) = (self.source, self.binder.arena.clone());
        let mut scope = self.scope(literals, own);
        let mut resolve = |names: &[String], star, offset| {
            let start = span.start + offset;
            at(source, Span { start, end: start }, || scope.resolve(names, star, start))
        };
        at(source, span, || parse(&arena, &mut resolve))
    }

    /// An expression as it is written, subqueries included.
    fn expression(&mut self, span: Span, literals: &[Literal], own: Option<LiteralId>) -> Result<Tree> {
        let text = span.of(self.source);
        let known = self.binder.mentions.len();
        let tree = self.parse(span, literals, own, |arena, resolve| arena.parse(text, resolve))?;
        at(self.source, span, || refuse_volatile(tree))?;

        match tree.has_query() {
            true => self.mention_tree(known, span, literals, tree, false),
            false => self.binder.mentions.push(Mention { span, meaning: Meaning::Expression }),
        }
        Ok(tree)
    }

    /// Has a piece of the text written from its tree, in place of the mentions after the first `known`.
    fn mention_tree(&mut self, known: usize, span: Span, literals: &[Literal], tree: Tree, is_query: bool) {
        let expr = self.binder.arena.finish(tree);
        let scope = self.scope(literals, None);
        let names = expr.slots().map(|slot| [scope.name(slot.literal), scope.column_name(slot)]).collect();

        scope.mentions.truncate(known);
        scope.mentions.push(Mention { span, meaning: Meaning::Tree { expr, is_query, names } });
    }

    fn cost(&mut self, cost: &syntax::Cost) -> Result<()> {
        let place = self.table(&cost.table)?;
        let columns = cost.columns.iter().map(|name| self.column(place.0, name)).collect::<Result<Vec<_>>>()?;

        let mut literals = vec![Literal::new(&cost.table.name.text, Item::Row, place)];
        if cost.op == syntax::Op::Update && cost.table.name.text != "new" {
            literals.push(Literal::new("new", Item::Row, place));
        }
        self.unaliased = vec![true];
        let tree = self.expression(cost.value, &literals, Some(SOLE))?;

        let Binder { arena, tables, .. } = &mut *self.binder;
        let table = &mut tables[place.0];
        at(self.source, cost.span, || {
            if place.1 != 0 {
                let error = Error::InvalidRule(format!("{} is a partition", cost.table));
                return Err(error.hint(format!("Give the cost for {}.", table.sql())));
            }
            if tree.has_query() {
                let error = Error::Unsupported("a cost cannot hold a subquery".into());
                return Err(error.hint("Put the subquery in a STABLE function."));
            }
            if table.costs.iter().any(|other| other.op == cost.op && other.columns == columns) {
                return Err(Error::InvalidRule(format!(
                    "COST {} is given twice for {}",
                    cost.op.name().to_uppercase(),
                    table.sql()
                )));
            }

            let wrong = || Error::WrongType(format!("a cost must be a number, not of type {}", tree.ty().name()));
            let value = arena.finish(arena.cast(tree, types::INT8, -1, true).ok_or_else(wrong)?);
            table.costs.push(Cost { op: cost.op, columns, value });
            Ok(())
        })
    }
}
