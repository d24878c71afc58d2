//! Binds the statements of rule text, and refuses those that cannot work.

use aic_language::{self as syntax, Assignment, Op, Place, RuleSet, Span, TableName};

use super::binder::Binder;
use super::conditions::{Draft, Part};
use super::scope::{Scope, unknown_column};
use crate::error::{self, Error, Result};
use crate::ids::LiteralId;
use crate::ir::{Action, Assigned, Item, Literal, Meaning, Mention, Origin, Rule, within_rule};
use crate::pg::expr::Slot;
use crate::pg::tree::Tree;
use crate::pg::{names, report, session, types};

struct Writer<'a> {
    binder: &'a mut Binder,
    source: &'a str,
    strict: bool,
    /// For each literal of the statement at hand, whether it goes by its table's name.
    unaliased: Vec<bool>,
}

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

impl Writer<'_> {
    fn table(&mut self, name: &TableName) -> Result<(usize, usize)> {
        at(self.source, name.span(), || {
            let schema = name.schema.as_ref().map(|schema| schema.text.as_str());
            let oid = names::find_table(schema, &name.name.text, false).ok_or(Error::TableChanged)?;
            let (table, relation) = self.binder.table(oid)?;
            let facts = &self.binder.facts[table].relations[relation];
            let own = &self.binder.tables[table];
            if !"rpfm".contains(facts.kind) {
                let kind = if facts.kind == 'v' { "a view" } else { "not a table" };
                return Err(Error::Unsupported(format!("a rule cannot use {name}, which is {kind}"))
                    .hint("Write the rule over the tables themselves."));
            }
            if facts.temporary || ["pg_catalog", crate::catalog::SCHEMA].contains(&own.name.schema.as_str()) {
                return Err(Error::Unsupported(format!("a rule cannot use the temporary or system table {name}")));
            }
            if let Some(other) = self
                .binder
                .tables
                .iter()
                .find(|other| other.named && (other.heirs.contains(&oid) || own.heirs.contains(&other.oid)))
            {
                return Err(Error::Unsupported(format!(
                    "a rule set cannot use both {} and {}, since one inherits from the other",
                    own.sql(),
                    other.sql()
                )));
            }
            self.binder.mentions.push(Mention { span: name.span(), meaning: Meaning::Table(oid) });
            Ok((table, relation))
        })
    }

    fn expression(&mut self, span: Span, literals: &[Literal], own: Option<LiteralId>) -> Result<Tree> {
        let Binder { arena, tables, mentions, .. } = &mut *self.binder;
        let source = self.source;
        mentions.push(Mention { span, meaning: Meaning::Expression });
        let mut scope = Scope { tables, literals, own, text: Some((source, &self.unaliased)), mentions };
        at(source, span, || {
            let tree = arena.parse(span.of(source), &mut |names, star, offset| {
                let start = span.start + offset;
                at(source, Span { start, end: start }, || scope.resolve(names, star, start))
            })?;
            if tree.is_volatile() {
                let hint = "A rule must give the same answer each time. Mark the function STABLE if it does, or leave the value to a column default.";
                return Err(Error::InvalidRule("a rule cannot call a volatile function".into()).hint(hint));
            }
            Ok(tree)
        })
    }

    fn condition(&mut self, rule: &Rule, draft: &mut Draft, span: Span, own: Option<LiteralId>) -> Result<()> {
        let tree = self.expression(span, &rule.literals, own)?;
        at(self.source, span, || {
            draft.add(&self.binder.arena, own, Part::Filter, tree);
            Ok(())
        })
    }

    fn column(&mut self, table: usize, assignment: &Assignment) -> Result<usize> {
        let (own, name) = (&self.binder.tables[table], names::truncate(&assignment.column.text));
        let column = at(self.source, assignment.column.span, || {
            own.column(&name).ok_or_else(|| unknown_column(&name, [own].into_iter()))
        })?;
        self.binder.mentions.push(Mention {
            span: assignment.column.span,
            meaning: Meaning::Column(own.oid, own.columns[column].number),
        });
        Ok(column)
    }

    fn rule(&mut self, written: &syntax::Rule) -> Result<()> {
        let mut literals = Vec::new();
        for literal in &written.literals {
            let place = self.table(&literal.table)?;
            let item = if literal.negated { Item::Absence } else { Item::Row };
            self.binder.tables[place.0].named = true;
            literals.push(Literal {
                in_head: literal.in_head,
                ..Literal::new(&names::truncate(literal.name()), item, place)
            });
        }
        self.unaliased = written.literals.iter().map(|literal| literal.alias.is_none()).collect();
        let mut rule = Rule::new(&written.name, Origin::Written, literals);
        rule.revision = written.revision;

        let mut draft = Draft::default();
        let mut matched = Vec::new();
        for (id, literal) in rule.ids().zip(&written.literals) {
            matched.push(self.matches(&mut rule, &mut draft, id, literal)?);
        }
        if let Some(span) = written.condition {
            self.condition(&rule, &mut draft, span, None)?;
        }
        draft.finish(&self.binder.arena, &mut rule);

        for action in &written.actions {
            let bound = at(self.source, action.span, || self.action(&rule, action, &matched[action.literal]))?;
            rule.actions.push(bound);
        }
        self.binder.add(rule)
    }

    /// Binds what is in a literal's parentheses, and returns its `column = value` pairs.
    fn matches(
        &mut self,
        rule: &mut Rule,
        draft: &mut Draft,
        id: LiteralId,
        literal: &syntax::Literal,
    ) -> Result<Vec<(usize, Tree)>> {
        let table = rule.literals[id].table;
        let mut pairs = Vec::new();
        for assignment in &literal.matches {
            let column = self.column(table, assignment)?;
            let value = self.expression(assignment.value, &rule.literals, None)?;

            let binder = &*self.binder;
            at(self.source, assignment.column.span, || {
                let own = binder.column(&rule.literals, Slot::new(id, column));
                draft.add(&binder.arena, Some(id), Part::Match, binder.arena.equals(own, value));
                if literal.negated {
                    draft.add(&binder.arena, None, Part::Presence, binder.arena.null_test(value, false));
                }
                Ok(())
            })?;

            let own = &binder.tables[table].columns[column];
            if own.number > 0 && !own.is_generated && pairs.iter().all(|pair: &(usize, Tree)| pair.0 != column) {
                pairs.push((column, value));
            }
        }

        if let Some(span) = literal.filter {
            self.condition(rule, draft, span, Some(id))?;
        }
        if literal.negated && self.binder.tables[table].is_writable() {
            rule.literals[id].given = self.given(table, &pairs).ok();
        }
        Ok(pairs)
    }

    fn given(&self, table: usize, pairs: &[(usize, Tree)]) -> Result<Vec<Assigned>> {
        let mut values = pairs
            .iter()
            .map(|&(column, value)| self.binder.assign(table, column, value))
            .collect::<Result<Vec<_>>>()?;
        values.sort_by_key(|value| value.column);
        Ok(values)
    }

    fn action(&mut self, rule: &Rule, action: &syntax::Action, matched: &[(usize, Tree)]) -> Result<Action> {
        let literal = &rule.literals[action.literal];
        let own = &self.binder.tables[literal.table];
        if !own.is_writable() {
            return Err(Error::InvalidRule(format!("an action cannot change the materialized view {}", own.sql())));
        }
        if let Some(name) = &action.reference {
            let relation = own.relations[literal.relation].oid;
            let meaning = if name.schema.is_some() { Meaning::Table(relation) } else { Meaning::Alias(relation) };
            self.binder.mentions.push(Mention { span: name.span(), meaning });
        }
        let mut pairs = if action.op == Op::Insert { matched.to_vec() } else { Vec::new() };
        for assignment in &action.values {
            let column = self.column(literal.table, assignment)?;
            let own = &self.binder.tables[literal.table].columns[column];
            let problem = match () {
                () if pairs.iter().any(|pair| pair.0 == column) => Some("already has a value"),
                () if own.number < 0 => Some("is a system column"),
                () if own.is_generated || (own.is_always_identity && action.op == Op::Update) => {
                    Some("is generated, so it cannot be set")
                }
                () => None,
            };
            if let Some(problem) = problem {
                return at(self.source, assignment.column.span, || {
                    Err(Error::InvalidRule(format!("column \"{}\" {problem}", own.name)))
                });
            }
            pairs.push((column, self.expression(assignment.value, &rule.literals, None)?));
        }
        let bound = Action {
            op: action.op,
            literal: LiteralId::new(action.literal),
            values: self.given(literal.table, &pairs)?,
        };
        if self.strict {
            super::useful::require(&self.binder.tables[literal.table], rule, &bound)?;
        }
        Ok(bound)
    }

    fn cost(&mut self, cost: &syntax::Cost) -> Result<()> {
        let place = self.table(&cost.table)?;
        self.unaliased = vec![true];
        let tree = self.expression(
            cost.value,
            &[Literal::new(&cost.table.name.text, Item::Row, place)],
            Some(LiteralId::new(0)),
        )?;
        let Binder { arena, tables, .. } = &mut *self.binder;
        at(self.source, cost.span, || {
            let (table, op) = (&mut tables[place.0], cost.op.name().to_uppercase());
            if place.1 != 0 {
                return Err(Error::InvalidRule(format!("{} is a partition", cost.table))
                    .hint(format!("Give the cost for {}.", table.sql())));
            }
            let wrong = || Error::WrongType(format!("a cost must be a number, not of type {}", tree.ty().name()));
            let value = arena.finish(arena.cast(tree, types::INT8, -1, true).ok_or_else(wrong)?);
            match table.costs[cost.op as usize].replace(value) {
                Some(_) => Err(Error::InvalidRule(format!("COST {op} is given twice for {}", table.sql()))),
                None => Ok(()),
            }
        })
    }
}
