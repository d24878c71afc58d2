//! Which kinds of change may support each other in a circle, judged from the rules alone.
//!
//! A founded repair can hold a change that no violated rule offers only if the change is on such a
//! circle, or after one. Following other unoffered changes would be wasted work.

use aic_language::Op;

use crate::bind::Set;

/// By table and [`Op`].
pub fn circular(set: &Set) -> Vec<[bool; 3]> {
    let node = |table: usize, op: Op| 3 * table + op as usize;
    let mut offers: Vec<Vec<usize>> = vec![Vec::new(); 3 * set.tables.len()];
    let mut incoming = vec![0; offers.len()];
    for rule in &set.rules {
        for literal in &rule.literals {
            let updated = set.tables[literal.table].updated.iter().any(|column| literal.relevant.contains(column));
            let needs = [if literal.negated { Op::Delete } else { Op::Insert }]
                .into_iter()
                .chain(updated.then_some(Op::Update));
            for (need, action) in needs.flat_map(|need| rule.actions.iter().map(move |action| (need, action))) {
                let offered = node(rule.literals[action.literal].table, action.op);
                offers[node(literal.table, need)].push(offered);
                incoming[offered] += 1;
            }
        }
    }
    let mut sources: Vec<usize> = (0..offers.len()).filter(|&node| incoming[node] == 0).collect();
    while let Some(source) = sources.pop() {
        for &next in &offers[source] {
            incoming[next] -= 1;
            sources.extend((incoming[next] == 0).then_some(next));
        }
    }
    (0..set.tables.len()).map(|table| Op::ALL.map(|op| incoming[node(table, op)] > 0)).collect()
}
