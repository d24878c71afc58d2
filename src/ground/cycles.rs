//! Which kinds of change may support each other in a circle, judged from the rules alone.
//!
//! A founded repair can hold a change that no violated rule offers only if the change is on such a
//! circle, or after one. Following other unoffered changes would be wasted work.

use aic_language::Op;
use rustc_hash::FxHashMap;

use crate::bind::{Action, Rule, Set};

/// A table, a kind of change, and for an update one of its columns.
pub type Node = (usize, Op, usize);

/// The kinds of change that an action makes.
pub fn offered<'a>(rule: &Rule, action: &'a Action) -> impl Iterator<Item = Node> + use<'a> {
    let (table, op) = (rule.literals[action.literal].table, action.op);
    let columns = action.values.iter().map(|value| value.column).filter(move |_| op == Op::Update);
    columns.chain((op != Op::Update).then_some(0)).map(move |column| (table, op, column))
}

/// The kinds of change that can make a rule offer an action.
fn needed<'a>(set: &'a Set, rule: &'a Rule, action: &'a Action) -> impl Iterator<Item = Node> + 'a {
    rule.literals.iter().enumerate().flat_map(move |(index, literal)| {
        // No update is offered for a proposed row, or for a cell that is updated already.
        let is_target = action.op == Op::Update && action.literal == index;
        let is_open = move |column: &&usize| !is_target || action.values.iter().all(|value| value.column != **column);
        let columns =
            set.tables[literal.table].updated.iter().filter(|column| literal.relevant.contains(column)).filter(is_open);
        let whole = (!is_target).then_some((literal.table, if literal.negated { Op::Delete } else { Op::Insert }, 0));
        columns.map(|&column| (literal.table, Op::Update, column)).chain(whole)
    })
}

/// The nodes on a circle or after one, each with the number of edges that lead to it from such nodes.
pub fn circular(set: &Set) -> FxHashMap<Node, usize> {
    let (mut edges, mut incoming) = (FxHashMap::<Node, Vec<Node>>::default(), FxHashMap::<Node, usize>::default());
    for (rule, action) in set.rules.iter().flat_map(|rule| rule.actions.iter().map(move |action| (rule, action))) {
        for (need, offer) in
            needed(set, rule, action).flat_map(|need| offered(rule, action).map(move |offer| (need, offer)))
        {
            edges.entry(need).or_default().push(offer);
            *incoming.entry(offer).or_default() += 1;
        }
    }
    let mut sources: Vec<Node> = edges.keys().copied().filter(|node| !incoming.contains_key(node)).collect();
    while let Some(source) = sources.pop() {
        for next in edges.remove(&source).unwrap_or_default() {
            if *incoming.entry(next).and_modify(|count| *count -= 1).or_default() == 0 {
                incoming.remove(&next);
                sources.push(next);
            }
        }
    }
    incoming
}
