//! Which kinds of change may support each other in a circle, judged from the rules alone.
//!
//! A founded repair can hold a change that no violated rule offers only if the change is on such a
//! circle, or after one. Following other unoffered changes would be wasted work.

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Action, Rule, Set};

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

/// The kinds of change that can make a rule offer an action.
fn needed(set: &Set, rule: &Rule, action: &Action) -> Vec<Node> {
    let mut nodes = Vec::new();
    for id in rule.ids() {
        let literal = &rule.literals[id];

        // No update is offered for a proposed row, or for a cell that is updated already.
        let is_target = action.op == Op::Update && action.literal == id;
        let is_set = |column: usize| is_target && action.values.iter().any(|value| value.column == column);
        if !is_target {
            nodes.push((literal.table, if literal.is_negated() { Op::Delete } else { Op::Insert }, 0));
        }

        let updated = set.table(literal).updated.iter().copied();
        let columns = updated.filter(|&column| literal.relevant.contains(&column) && !is_set(column));
        nodes.extend(columns.map(|column| (literal.table, Op::Update, column)));
    }
    nodes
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
