//! Binds a rule's literals and conditions.

use aic_language::{self as syntax, Source, Span};

use super::{Writer, at, refuse_volatile};
use crate::bind::conditions::{Draft, Part};
use crate::bind::queries::{self, Written};
use crate::error::{Error, Result};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Form, Item, Literal, Meaning, Mention, Origin, Rule};
use crate::pg::expr::Slot;
use crate::pg::select::Select;
use crate::pg::tree::Tree;
use crate::pg::{Oid, catalog, names};

/// A rule that is being bound.
pub struct Unfinished {
    pub id: RuleId,
    pub rule: Rule,
    conditions: Draft,
    queries: Vec<Written>,
}

/// The `column = value` pairs of a literal that a new row can take.
pub type Pairs = Vec<(usize, Tree)>;

impl Writer<'_> {
    pub(super) fn rule(&mut self, written: &syntax::Rule) -> Result<()> {
        self.unaliased = written.literals.iter().map(|literal| literal.alias.is_none()).collect();
        let (literals, views): (Vec<_>, Vec<_>) =
            written.literals.iter().map(|own| self.literal(own)).collect::<Result<_>>()?;
        let mut draft = Unfinished {
            id: RuleId::new(self.binder.rules.len()),
            rule: Rule::new(&written.name, Origin::Written, literals),
            conditions: Draft::default(),
            queries: Vec::new(),
        };
        draft.rule.revision = written.revision;

        let all = || (0..).map(LiteralId::new).zip(&written.literals);
        for ((id, literal), view) in all().zip(views) {
            if view.is_some() || literal.source != Source::Table {
                self.query_literal(&mut draft, id, literal, view)?;
            }
        }

        let matched =
            all().map(|(id, literal)| self.matches(&mut draft, id, literal)).collect::<Result<Vec<Pairs>>>()?;
        if let Some(span) = written.condition {
            self.condition(&mut draft, span, None)?;
        }
        for action in &written.actions {
            at(self.source, action.span, || self.action(&mut draft, action, &matched[action.literal]))?;
        }

        let Unfinished { id, mut rule, conditions, queries } = draft;
        let matches = conditions.finish(&self.binder.arena, &mut rule);
        for query in queries {
            let own: Vec<Tree> = matches.iter().filter(|own| own.0 == query.literal).map(|own| own.1).collect();
            at(self.source, query.span, || queries::watch(self.binder, id, &mut rule, query, &own))?;
        }

        for (action, written) in rule.actions.iter().zip(&written.actions).filter(|_| self.strict) {
            let table = &self.binder.tables[rule.literals[action.literal].table];
            at(self.source, written.span, || crate::bind::useful::require(table, &rule, action))?;
        }
        self.binder.add(rule)
    }

    /// A table's literal, or one that nothing can see yet. With it comes the view that it names.
    fn literal(&mut self, written: &syntax::Literal) -> Result<(Literal, Option<Oid>)> {
        let relation = (written.source == Source::Table).then(|| self.relation(&written.table)).transpose()?;
        let view = relation.filter(|&relation| catalog::is_view(relation));

        let (item, place) = match relation.filter(|_| view.is_none()) {
            Some(table) => {
                let place = at(self.source, written.table.span(), || self.binder.usable_table(table))?;
                self.binder.tables[place.0].named = true;
                (if written.negated { Item::Absence } else { Item::Row }, place)
            }
            None => (Item::Absence, queries::NO_TABLE),
        };
        let literal = Literal::new(&names::truncate(written.name()), item, place);
        Ok((Literal { in_head: written.in_head, is_fixed: written.stored, ..literal }, view))
    }

    fn query_literal(
        &mut self,
        draft: &mut Unfinished,
        id: LiteralId,
        written: &syntax::Literal,
        view: Option<Oid>,
    ) -> Result<()> {
        let (source, literals) = (self.source, &draft.rule.literals);
        let columns = written.columns.map_or("", |columns| columns.of(source));
        let alias = names::quote(&literals[id].name);
        let known = self.binder.mentions.len();

        let (span, prefix, text) = match written.source {
            Source::Query(span) => (span, "", span.of(source).to_owned()),
            Source::Call(span) => (span, "SELECT * FROM ", format!("{}\n{alias} {columns}", span.of(source))),
            Source::Table => {
                let name = view.and_then(names::table_name).ok_or(Error::TableChanged)?;
                (written.table.span(), "SELECT * FROM ", name.to_string())
            }
        };
        let select = self.parse(span, literals, None, |arena, resolve| arena.parse_query(prefix, &text, resolve))?;
        at(source, span, || refuse_volatile(select.tree()))?;
        match written.source {
            Source::Query(_) => self.mention_tree(known, span, literals, select.tree(), true),
            Source::Call(_) => {
                self.binder.mentions.push(Mention { span: call_span(source, span), meaning: Meaning::Expression })
            }
            Source::Table => {}
        }

        let form = if written.negated { Form::NoRows } else { Form::Rows };
        let mut query = queries::new(&self.binder.arena, select, form);
        query.named_view = view;
        query.is_call = matches!(written.source, Source::Call(_));
        query.is_stored = written.stored;
        if let (Source::Query(_), Some(span)) = (written.source, written.columns) {
            at(source, span, || queries::rename_columns(&self.binder.arena, &mut query, columns))?;
        }

        draft.rule.literals[id].item = Item::Query(Box::new(query));
        draft.queries.push(Written { literal: id, select, span, is_condition: false });
        Ok(())
    }

    /// An expression in which each subquery has become a column of a literal of its own.
    pub(super) fn value(&mut self, draft: &mut Unfinished, span: Span, own: Option<LiteralId>) -> Result<Tree> {
        let tree = self.expression(span, &draft.rule.literals, own)?;
        if !tree.has_query() {
            return Ok(tree);
        }

        // Where a subquery is a whole condition, NULL is as good as false.
        let arena = self.binder.arena.clone();
        let is_boolean = tree.ty().oid == crate::pg::types::BOOL;
        let conditions: Vec<Select> =
            is_boolean.then(|| arena.conjuncts(tree)).into_iter().flatten().filter_map(Select::of).collect();
        let mut lift = |select: Select| {
            let is_condition = conditions.iter().any(|own| own.is_same(select));
            lift(&arena, draft, Written { literal: LiteralId::new(0), select, span, is_condition })
        };
        at(self.source, span, || Ok(arena.lift(tree, &mut lift)))
    }

    fn condition(&mut self, draft: &mut Unfinished, span: Span, own: Option<LiteralId>) -> Result<()> {
        let tree = self.value(draft, span, own)?;
        at(self.source, span, || {
            draft.conditions.add(&self.binder.arena, own, Part::Filter, tree);
            Ok(())
        })
    }

    /// Binds what is in a literal's parentheses.
    fn matches(&mut self, draft: &mut Unfinished, id: LiteralId, written: &syntax::Literal) -> Result<Pairs> {
        let source = self.source;
        let mut pairs = Pairs::new();
        for assignment in &written.matches {
            let name = &assignment.column;
            let mut scope = self.scope(&draft.rule.literals, None);
            let (slot, ty) = at(source, name.span, || scope.column(id, &names::truncate(&name.text)))?;
            scope.mention_column(slot, name.span);

            let value = self.value(draft, assignment.value, None)?;
            let arena = &self.binder.arena;
            at(source, name.span, || {
                draft.conditions.add(arena, Some(id), Part::Match, arena.equals(arena.column(slot, &ty), value));
                if written.negated {
                    draft.conditions.add(arena, None, Part::Presence, arena.null_test(value, false));
                }
                Ok(())
            })?;

            if self.can_be_given(&draft.rule, slot) && pairs.iter().all(|pair| pair.0 != slot.column) {
                pairs.push((slot.column, value));
            }
        }
        if let Some(span) = written.filter {
            self.condition(draft, span, Some(id))?;
        }

        let literal = &mut draft.rule.literals[id];
        if literal.is_negated() && !literal.is_fixed && self.binder.tables[literal.table].is_writable() {
            literal.given = self.given(literal.table, &pairs).ok();
        }
        Ok(pairs)
    }

    fn can_be_given(&self, rule: &Rule, slot: Slot) -> bool {
        let column = self.binder.tables.get(rule.literals[slot.literal].table).map(|table| &table.columns[slot.column]);
        column.is_some_and(|column| column.number > 0 && !column.is_generated)
    }
}

/// The column for a subquery inside an expression. Equal subqueries share one.
fn lift(arena: &crate::pg::tree::Arena, draft: &mut Unfinished, mut written: Written) -> Result<Tree> {
    let literals = &mut draft.rule.literals;
    let needs = written.select.tree().literals();
    let has_no_row =
        |literal: &Literal| literal.is_negated() || literal.query().is_some_and(|query| query.form == Form::NoRows);
    if literals.iter().zip((0..).map(LiteralId::new)).any(|(literal, id)| needs.has(id) && has_no_row(literal)) {
        let error = Error::Unsupported("a subquery cannot read the row of a negated literal".into());
        return Err(error.hint("Write the whole literal as NOT EXISTS (SELECT ...)."));
    }

    let is_scalar =
        |known: &&mut Written| literals[known.literal].query().is_some_and(|query| query.form == Form::Scalar);
    let twin = draft.queries.iter_mut().filter(is_scalar).find(|known| known.select.is_same(written.select));
    let ty = written.select.tree().ty();
    if let Some(twin) = twin {
        twin.is_condition &= written.is_condition;
        return Ok(arena.column(Slot::new(twin.literal, 0), &ty));
    }

    let query = queries::new(arena, written.select, Form::Scalar);
    written.literal =
        queries::add_literal(literals, Literal::new("", Item::Query(Box::new(query)), queries::NO_TABLE))?;
    let column = arena.column(Slot::new(written.literal, 0), &ty);
    draft.queries.push(written);
    Ok(column)
}

/// A call without its `WITH ORDINALITY`.
fn call_span(source: &str, span: Span) -> Span {
    Span { start: span.start, end: span.of(source).rfind(')').map_or(span.end, |last| span.start + last + 1) }
}
