//! Recognises the queries whose result need not be tried for every subset of their rows.

use super::binder::Binder;
use super::queries::{Undecided, Watched};
use crate::ids::{LiteralId, Literals};
use crate::ir::{Condition, Form, Tally, Top, Total};
use crate::pg::expr::{Expr, Slot};
use crate::pg::names;
use crate::pg::runtime::{self, Method};
use crate::pg::select::Select;
use crate::pg::summary::{self, SortKey};
use crate::pg::tree::{Operands, Tree};

/// An expression of a query as one on the row of its watch, if it reads no other table.
fn on_row(binder: &Binder, query: &Undecided, watched: &Watched, tree: Tree) -> Option<Expr> {
    let literals = &binder.rules[query.rule].literals;
    let resolve = |number| binder.reference(literals, watched.literal, watched.read.relation, number);
    binder.arena.on_table(tree, watched.read.place?, &resolve).map(|tree| binder.arena.finish(tree))
}

/// What a query adds up, if the rule only compares that with a bound.
pub fn tally(binder: &Binder, query: &Undecided) -> Option<Tally> {
    let rule = &binder.rules[query.rule];
    let own = rule.literals[query.literal].query()?;
    let [watched] = &query.watches[..] else { return None };
    let is_whole = !watched.read.only || binder.tables[rule.literals[watched.literal].table].heirs.is_empty();
    let (total, filter) = query.select.total(query.is_exists).filter(|_| watched.is_complete && is_whole)?;
    if own.form != Form::NoRows && !rule.literals[query.literal].conditions.is_empty() {
        return None;
    }

    let optional = |tree: Option<Tree>| tree.map_or(Some(None), |tree| on_row(binder, query, watched, tree).map(Some));
    let mut total = match total {
        summary::Total::Exists => Total::Exists,
        summary::Total::Count(value) => Total::Count(optional(value)?),
        summary::Total::Sum(value, or_zero) => Total::Sum { value: on_row(binder, query, watched, value)?, or_zero },
    };
    let watch = watched.literal;
    if own.form == Form::NoRows {
        return Some(Tally { watch, total, filter: None, bound: None });
    }

    let uses = |expr: &&Expr| expr.literals().has(query.literal);
    let bound = rule.conditions.iter().find(|condition| uses(&&condition.expr))?;
    let is_plain = query.is_exists || own.columns[0].1.oid == query.select.columns().first()?.1.oid;
    let takes_zero = monotony(bound, query.literal, &total)?;
    if let Total::Sum { or_zero, .. } = &mut total {
        *or_zero |= takes_zero;
    }

    let fits = is_plain && rule.expressions().filter(uses).count() == 1;
    fits.then_some(Tally { watch, total, filter: optional(filter)?, bound: Some(bound.expr.clone()) })
}

/// If a condition on a total changes once at most as the total grows: whether it takes NULL as 0.
fn monotony(condition: &Condition, query: LiteralId, total: &Total) -> Option<bool> {
    if matches!(total, Total::Exists) {
        return Some(false);
    }
    let (operation, own) = condition.oriented(query)?;
    let [total_side, bound] = [own, 1 - own].map(|side| operation.sides[side].text(|_: Slot| "$".into()));

    let operator = names::operator(operation.operator);
    let is = |wanted: &[&str]| wanted.iter().any(|name| operator == format!("OPERATOR(pg_catalog.{name})"));
    let is_against_none = matches!(total, Total::Count(_)) && (&total_side[..], &bound[..]) == ("($)", "(0)");
    let is_ordered = is(&["<", "<=", ">", ">="]) || (is_against_none && is(&["=", "<>"]));
    operation.sides[own].monotony().filter(|_| is_ordered)
}

/// The order in which only the first rows of a query count, if it has one.
pub fn top(binder: &Binder, query: &Undecided, watched: &Watched) -> Option<Top> {
    let first = query.select.first().filter(|_| watched.is_complete)?;
    let key = |key: SortKey<Tree>| {
        let value = on_row(binder, query, watched, key.value)?;
        let order = Method::order(&value.ty).filter(|_| value.literals() == Literals::of(watched.literal))?;
        Some((SortKey { value, descending: key.descending, nulls_first: key.nulls_first }, order))
    };

    let listed = listed(binder, query, watched).filter(|_| first.lists_all);
    let keys = first.keys.into_iter().map(key).collect::<Option<_>>()?;
    Some(Top { keys, count: first.count, tells_ties_apart: first.tells_ties_apart, listed })
}

/// The two columns of `value IN (SELECT column …)`, under their type's own equality.
fn listed(binder: &Binder, query: &Undecided, watched: &Watched) -> Option<[Slot; 2]> {
    let Operands { operator, sides: [value, output], .. } = query.select.any_test()?.operands()?;
    let column = *query.select.targets().get(Select::tested_output(output)?)?;

    let column = on_row(binder, query, watched, column).filter(|own| runtime::is_equality_of(operator, &own.ty))?;
    Some([value.slot()?, column.column?])
}
