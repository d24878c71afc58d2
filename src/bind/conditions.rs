//! Puts a rule's conditions in an order in which a guard runs before what it guards.
//!
//! In this process they run as listed. The planner orders those of a scan by cost, so a cast whose
//! guard costs as much as it does gets that guard as a `CASE`. Others stay bare, for indexes to serve.

use crate::ids::{LiteralId, Literals};
use crate::ir::{Condition, Form, Item, Operation, Rule};
use crate::pg::runtime::Method;
use crate::pg::tree::{Arena, Risk, Tree};

/// Where a condition was written. The earlier ones guard the later.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// In a `WHERE`.
    Filter,
    /// As `column = value`.
    Match,
    /// Nowhere: it says that a negated literal's value is not NULL.
    Presence,
}

struct Entry {
    own: Option<LiteralId>,
    order: (Risk, Part),
    tree: Tree,
}

/// The conditions of a rule that is being bound.
#[derive(Default)]
pub struct Draft(Vec<Entry>);

impl Draft {
    /// Adds a condition that stands in the parentheses of the literal `own`, or else in the rule.
    pub fn add(&mut self, arena: &Arena, own: Option<LiteralId>, part: Part, condition: Tree) {
        let entries =
            arena.conjuncts(condition).into_iter().map(|tree| Entry { own, order: (tree.risk(), part), tree });
        self.0.extend(entries);
    }

    /// Hands each condition to the literal that it belongs to, or else to the rule. Returns those of queries.
    pub fn finish(mut self, arena: &Arena, rule: &mut Rule) -> Vec<(LiteralId, Tree)> {
        self.0.sort_by_key(|entry| entry.order);
        for entry in &mut self.0 {
            entry.own.take_if(|&mut own| !stays_with(rule, own, entry.tree));
        }

        let mut guards = Vec::new();
        let mut of_queries = Vec::new();
        for Entry { own, order, tree } in self.0 {
            let guarded = if order.0 == Risk::Partial { guard(arena, tree, own, &guards) } else { tree };
            if order.0 < Risk::Partial {
                guards.push((own, tree));
            }
            of_queries.extend(own.filter(|&own| rule.literals[own].query().is_some()).map(|own| (own, guarded)));
            rule_or_literal(rule, own).push(condition(arena, guarded));
        }
        of_queries
    }
}

/// Whether a condition in a literal's parentheses says what matches it, and not what the rule asks.
fn stays_with(rule: &Rule, own: LiteralId, condition: Tree) -> bool {
    match &rule.literals[own].item {
        Item::Row => false,
        // A query cannot wait for a later one, which may be waiting for it.
        Item::Query(query) if query.form == Form::Rows => {
            rule.queries().all(|(other, _)| other <= own || !condition.literals().has(other))
        }
        _ => true,
    }
}

/// The conditions of the literal `own` if it has such, or else those of the rule.
pub fn rule_or_literal(rule: &mut Rule, own: Option<LiteralId>) -> &mut Vec<Condition> {
    match own.filter(|&own| !matches!(rule.literals[own].item, Item::Row)) {
        Some(own) => &mut rule.literals[own].conditions,
        None => &mut rule.conditions,
    }
}

/// Wraps what may fail in those of `guards` that the planner could run after it.
fn guard(arena: &Arena, condition: Tree, own: Option<LiteralId>, guards: &[(Option<LiteralId>, Tree)]) -> Tree {
    let wrap = |value: Tree| {
        let applies = |&&(of, guard): &&(Option<LiteralId>, Tree)| {
            let reads = guard.literals();
            (of.is_none() || of == own) && reads != Literals::NONE && reads.is_within(value.literals())
        };
        let late: Vec<Tree> = guards
            .iter()
            .filter(applies)
            .map(|guard| guard.1)
            .filter(|guard| guard.cost() >= condition.cost())
            .collect();
        if late.is_empty() || value.risk() < Risk::Partial { value } else { arena.guarded(arena.all(late), value) }
    };

    // Wrapping just the side keeps an equality fit for a hash join.
    match condition.operands() {
        Some(operands) => arena.with_operands(condition, operands.sides.map(wrap)),
        None => wrap(condition),
    }
}

/// The conditions that a tree joins by `AND`.
pub fn split(arena: &Arena, tree: Tree) -> Vec<Condition> {
    arena.conjuncts(tree).into_iter().map(|part| condition(arena, part)).collect()
}

fn condition(arena: &Arena, tree: Tree) -> Condition {
    let operation = tree.operands().map(|operands| {
        let sides = operands.sides.map(|side| arena.finish(side));
        let hashings = Method::hashings(operands.operator, operands.collation, &sides[0].ty, &sides[1].ty);
        Operation { operator: operands.operator, collation: operands.collation, sides, hashings }
    });
    let expr = arena.finish(tree);
    Condition { literals: expr.literals(), expr, implied: false, operation }
}
