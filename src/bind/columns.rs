//! Which columns matter: to each literal, and to each table's rows in memory.

use aic_language::Op;

use super::binder::{Binder, SOLE};
use crate::ir::{Form, Origin, Rule, Table};

/// Works out the columns of every table and literal, once all rules are bound.
pub fn settle(binder: &mut Binder) {
    let Binder { tables, rules, .. } = binder;
    let mut kept: Vec<Vec<usize>> = tables.iter().map(|table| [&table.key[..], &table.telling].concat()).collect();
    for rule in rules.iter_mut() {
        settle_rule(rule, tables, &mut kept);
    }
    for (table, kept) in tables.iter_mut().zip(kept) {
        settle_table(table, kept);
    }

    let rechecks: Vec<Rule> = rules.iter().flat_map(|rule| rechecks(rule, tables)).collect();
    rules.extend(rechecks);
}

fn settle_rule(rule: &mut Rule, tables: &mut [Table], kept: &mut [Vec<usize>]) {
    let mut used: Vec<Vec<usize>> =
        rule.literals.iter().map(|literal| [&literal.relevant[..], &literal.rewritten].concat()).collect();
    for slot in rule.expressions().flat_map(|expr| expr.slots()) {
        kept.get_mut(rule.literals[slot.literal].table).into_iter().for_each(|kept| kept.push(slot.column));
        used[slot.literal].extend((!slot.stored).then_some(slot.column));
    }

    for action in &rule.actions {
        let table = rule.literals[action.literal].table;
        let written: Vec<usize> = action.values.iter().map(|value| value.column).collect();
        kept[table].extend(&written);
        if rule.origin == Origin::Written {
            tables[table].telling.extend(&written);
        }
        if action.op == Op::Update {
            used[action.literal].extend(&written);
            tables[table].updated.extend(&written);
        }
    }

    for (literal, mut used) in rule.literals.iter_mut().zip(used) {
        let Some(table) = tables.get_mut(literal.table) else {
            // The columns of a negated query are read only where it is tested for a row.
            used.retain(|_| literal.query().is_none_or(|query| query.form != Form::NoRows));
            used.sort_unstable();
            used.dedup();
            literal.relevant = used;
            continue;
        };
        if rule.origin == Origin::Written {
            table.telling.extend(&used);
        }
        kept[literal.table].extend(&used);
        literal.relevant = table.with_sources(used);
    }
}

fn settle_table(table: &mut Table, mut kept: Vec<usize>) {
    let live = table.live().len();
    let expressions = table.costs.iter().map(|cost| &cost.value).chain(&table.indexed);
    kept.extend(expressions.flat_map(|expr| expr.slots()).map(|slot| slot.column));

    // A generated value that cannot be computed or stored rules a change out.
    let is_written = table.has_proposals || !table.updated.is_empty();
    kept.extend((0..live).filter(|&column| is_written && table.columns[column].is_generated));

    table.kept = table.with_sources(kept);
    let position = |column: usize| table.kept.binary_search(&column).unwrap_or(usize::MAX);
    table.position = (0..table.columns.len()).map(position).collect();

    table.telling.retain(|&column| column < live);
    for columns in [&mut table.telling, &mut table.updated] {
        columns.sort_unstable();
        columns.dedup();
    }
}

/// The server tries a `NOT VALID` check on a row whichever column is updated.
///
/// One copy of the check for each other column says so without combining their updates.
fn rechecks(check: &Rule, tables: &[Table]) -> Vec<Rule> {
    if check.origin != (Origin::Check { valid: false }) {
        return Vec::new();
    }

    let literal = &check.literals[SOLE];
    let table = &tables[literal.table];
    let others = table.updated.iter().filter(|column| !literal.relevant.contains(column));
    let copy = |&column: &usize| {
        let mut copy = Rule::new(&check.name, check.origin, check.literals.clone());
        copy.conditions = check.conditions.clone();
        copy.literals[SOLE].relevant = table.with_sources(literal.relevant.iter().copied().chain([column]));
        copy
    };
    others.map(copy).collect()
}
