//! Which kinds of change may support each other in a circle, judged from the rules alone.
//!
//! A founded repair can hold a change that no violated rule offers only if the change is on such a
//! circle, or after one. Following other unoffered changes would be wasted work.

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Action, Item, Literal, Origin, Role, Rule, Set};

/// A kind of change: a table, an operation, and for an update one of its columns.
pub type Node = (usize, Op, usize);

/// The kinds of change that an action makes.
pub fn offered(rule: &Rule, action: &Action) -> Vec<Node> {
    let table = rule.literals[action.literal].table;
    match action.op {
        Op::Update => action.values.iter().map(|value| (table, Op::Update, value.column)).collect(),
        op => vec![(table, op, 0)],
    }
}

/// The kinds of change that a literal can see.
pub fn seen(set: &Set, literal: &Literal) -> Vec<Node> {
    if literal.is_fixed || literal.query().is_some() {
        return Vec::new();
    }

    let updated = set.table(literal).updated.iter().filter(|column| literal.relevant.contains(column));
    let whole = [Op::Delete, Op::Insert].map(|op| (literal.table, op, 0));
    updated.map(|&column| (literal.table, Op::Update, column)).chain(whole).collect()
}

/// The kinds of change that can make a rule offer an action.
fn needed(set: &Set, rule: &Rule, action: &Action) -> Vec<Node> {
    let mut nodes = Vec::new();
    for id in rule.ids() {
        let literal = &rule.literals[id];

        // No update is offered for a proposed row, or for a cell that is updated already.
        let is_target = action.op == Op::Update && action.literal == id;
        let can_start = |&(_, op, column): &Node| match (op, &literal.item) {
            (Op::Update, _) => !is_target || action.values.iter().all(|value| value.column != column),
            (Op::Insert, Item::Row) => !is_target,
            (Op::Delete, Item::Row) | (Op::Insert, Item::Absence) => false,
            _ => true,
        };
        nodes.extend(seen(set, literal).into_iter().filter(can_start));
    }

    // A part of a compound action follows from a deletion, and a collision from the updates that move rows.
    if let Origin::Compound(_, role) = rule.origin {
        let cause = &rule.literals[if matches!(role, Role::Archive(_)) { 0 } else { 1 }];
        nodes.push((cause.table, Op::Delete, 0));
        let moved = set.table(cause).updated.iter().filter(|_| matches!(role, Role::Collide(_)));
        nodes.extend(moved.map(|&column| (cause.table, Op::Update, column)));
    }
    nodes
}

/// The kinds of change that the result of a followed query can lead to.
pub fn after_queries(set: &Set) -> FxHashSet<Node> {
    let mut nodes = FxHashSet::default();
    loop {
        let known = nodes.len();
        for (rule, action) in set.rules.iter().flat_map(|rule| rule.actions.iter().map(move |action| (rule, action))) {
            if rule.followed().next().is_some() || needed(set, rule, action).iter().any(|node| nodes.contains(node)) {
                nodes.extend(offered(rule, action));
            }
        }
        if nodes.len() == known {
            return nodes;
        }
    }
}

/// The kinds of change that are on a circle or after one.
pub fn circular(set: &Set) -> FxHashSet<Node> {
    let mut edges = FxHashMap::<Node, Vec<Node>>::default();
    let mut incoming = FxHashMap::<Node, usize>::default();
    for rule in &set.rules {
        for action in &rule.actions {
            let offers = offered(rule, action);
            for need in needed(set, rule, action) {
                edges.entry(need).or_default().extend(&offers);
                offers.iter().for_each(|&offer| *incoming.entry(offer).or_default() += 1);
            }
        }
    }

    // What is left once all that no circle leads to is peeled off.
    let mut sources: Vec<Node> = edges.keys().copied().filter(|node| !incoming.contains_key(node)).collect();
    while let Some(source) = sources.pop() {
        for next in edges.remove(&source).unwrap_or_default() {
            if *incoming.entry(next).and_modify(|count| *count -= 1).or_default() == 0 {
                incoming.remove(&next);
                sources.push(next);
            }
        }
    }
    incoming.into_keys().collect()
}
