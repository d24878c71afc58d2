//! Which columns matter: to each literal, and to each table's rows in memory.

use aic_language::Op;

use super::binder::Binder;
use super::model::Origin;

pub fn settle(binder: &mut Binder) {
    let Binder { tables, rules, .. } = binder;
    let mut kept: Vec<Vec<usize>> = tables.iter().map(|table| [&table.key[..], &table.telling].concat()).collect();
    for rule in rules {
        let mut used: Vec<Vec<usize>> = vec![Vec::new(); rule.literals.len()];
        let values = rule.actions.iter().flat_map(|action| &action.values).map(|value| &value.value);
        for slot in rule.all_conditions().map(|condition| &condition.expr).chain(values).flat_map(|expr| expr.slots()) {
            kept[rule.literals[slot.literal].table].push(slot.column);
            used[slot.literal].extend((!slot.stored).then_some(slot.column));
        }
        for action in &rule.actions {
            let (table, written) =
                (rule.literals[action.literal].table, action.values.iter().map(|value| value.column));
            kept[table].extend(written.clone());
            if rule.origin == Origin::Written {
                tables[table].telling.extend(written.clone());
            }
            if action.op == Op::Update {
                used[action.literal].extend(written.clone());
                tables[table].updated.extend(written);
            }
        }
        for (literal, used) in rule.literals.iter_mut().zip(used) {
            let table = &mut tables[literal.table];
            if rule.origin == Origin::Written {
                table.telling.extend(&used);
            }
            literal.relevant = table.with_sources(used.into_iter().chain(literal.relevant.drain(..)));
        }
    }
    for (table, mut kept) in tables.iter_mut().zip(kept) {
        let live = table.live().len();
        kept.extend(table.costs.iter().flatten().flat_map(|cost| cost.slots()).map(|slot| slot.column));
        // A generated value that must not be NULL can rule a proposal out.
        kept.extend((0..live).filter(|&column| table.columns[column].is_generated && table.columns[column].not_null));
        table.kept = table.with_sources(kept);
        table.position =
            (0..table.columns.len()).map(|column| table.kept.binary_search(&column).unwrap_or(usize::MAX)).collect();
        table.telling.retain(|&column| column < live);
        for columns in [&mut table.telling, &mut table.updated] {
            columns.sort_unstable();
            columns.dedup();
        }
    }
}
