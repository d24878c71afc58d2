//! The rows that a table has after every repair, or after some, without listing the repairs.
//!
//! Each way in which a row can be there is a conjunction over its changes. A value is possible if
//! the engine admits one of its ways, and certain if it admits no repair that avoids them all.

use std::collections::BTreeMap;

use aic_engine::Lit;
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::Solved;
use crate::bind::{self, Table};
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach, RowId, Store};
use crate::pg::expr::Slot;
use crate::pg::runtime::Runtime;
use crate::pg::types::Shape;
use crate::pg::{Oid, Type, Value, names};
use crate::scan::{self, Found};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quantifier {
    Certain,
    Possible,
}

type Sink<'a> = &'a mut dyn FnMut(&[Value]) -> Result<()>;

/// Rows are the same if their text is.
type Text = Vec<Option<String>>;

fn text(table: &Table, values: &[Value]) -> Text {
    table.live().iter().zip(values).map(|(column, value)| (!value.is_null()).then(|| column.ty.output(value))).collect()
}

/// Hands `sink` each distinct row of a table, in the order of the table's own columns.
pub fn rows(solved: &mut Solved, relation: Oid, quantifier: Quantifier, sink: Sink) -> Result<()> {
    let Store { set, budget, .. } = *solved.ground.grounder;
    // This binding keeps every column, so it can make whole proposed rows.
    let whole = bind::tables(set.stored.clone(), &[relation])?;
    let (table, mut scratch) = (&whole.tables[0], Grounder::new(&whole, budget, Reach::Heads));
    let index = set.table_of(table.oid);
    if index.is_some_and(|index| set.tables[index].oid != table.oid)
        || table.heirs.iter().any(|&heir| index.is_none() && set.uses(heir))
    {
        return Err(Error::Unsupported(format!(
            "{} shares rows by inheritance with a table of the rules",
            table.sql()
        ))
        .hint("Ask for the table that the rules name."));
    }
    if relation == table.oid {
        return distinct_rows(solved, &mut scratch, index, quantifier, sink);
    }

    // A partition has some of its table's rows, and may have the columns in another order.
    let bound = bind::partition_bound(table.oid, relation)?;
    let Shape::Composite(fields) = Type::plain(names::row_type(relation)).shape() else {
        return Err(Error::TableChanged);
    };
    let columns: Option<Vec<usize>> = fields.iter().map(|field| table.column(&field.0)).collect();
    let columns = columns.ok_or(Error::TableChanged)?;
    let runtime = Runtime::default();
    distinct_rows(solved, &mut scratch, index, quantifier, &mut |row| {
        let is_inside = bound.iter().all(|part| runtime.holds(&part.expr, |slot: Slot| &row[slot.column]));
        if is_inside { sink(&columns.iter().map(|&column| row[column].clone()).collect::<Vec<_>>()) } else { Ok(()) }
    })
}

fn distinct_rows(
    solved: &mut Solved,
    scratch: &mut Grounder,
    index: Option<usize>,
    quantifier: Quantifier,
    sink: Sink,
) -> Result<()> {
    let (ground, table) = (solved.ground, &scratch.set.tables[0]);
    let Store { set, rows, changes, budget, .. } = &*ground.grounder;
    let (width, mut seen, mut touched) = (table.live().len(), FxHashSet::<Text>::default(), Vec::new());
    scan::each_row(table, 0, |Found { place, values }| {
        let find = |index: usize| {
            let own = &set.tables[index];
            let value = |&column: &usize| {
                values
                    .get(column)
                    .cloned()
                    .unwrap_or_else(|| if column == width { place.ctid() } else { place.tableoid() })
            };
            rows.find(index, place, &own.kept.iter().filter(|_| !own.has_places()).map(value).collect::<Vec<_>>())
        };
        match index.and_then(find).filter(|&row| rows.change(row).is_some() || !changes.updates_of(row).is_empty()) {
            Some(row) => touched.push((row, values.to_vec())),
            None if table.has_key || seen.insert(text(table, values)) => sink(&values[..width])?,
            None => {}
        }
        budget.tick()
    })?;
    let mut ways: BTreeMap<Text, (Vec<Value>, Vec<Vec<Lit>>)> = BTreeMap::new();
    let mut add = |values: Vec<Value>, way: Vec<Lit>| {
        ways.entry(text(table, &values)).or_insert((values, Vec::new())).1.push(way)
    };
    for (row, values) in touched {
        versions(solved, scratch, row, values, &mut add)?;
    }
    for &row in index.map_or(&[][..], |index| rows.unstored(index)) {
        if let Some(insertion) = rows.change(row).filter(|&change| changes[change].op == Op::Insert)
            && let Some(values) = scratch.complete(table, &changes[insertion].cells)?
            && solved.search.admits(&[vec![Lit::flips(ground.atom(insertion))]])?
        {
            add(values, vec![Lit::flips(ground.atom(insertion))]);
        }
        budget.tick()?;
    }
    for (_, (values, ways)) in ways.into_iter().filter(|(text, _)| !seen.contains(text)) {
        budget.tick()?;
        let none: Vec<Vec<Lit>> = ways.iter().map(|way| way.iter().map(|&lit| !lit).collect()).collect();
        if quantifier == Quantifier::Possible || !solved.search.admits(&none)? {
            sink(&values[..width])?;
        }
    }
    Ok(())
}

/// Hands `add` each state that some repair leaves a stored row in.
fn versions(
    solved: &mut Solved,
    scratch: &Grounder,
    row: RowId,
    values: Vec<Value>,
    add: &mut impl FnMut(Vec<Value>, Vec<Lit>),
) -> Result<()> {
    let ground = solved.ground;
    let Store { rows, changes, budget, .. } = &*ground.grounder;
    let updates = changes.updates_of(row);
    let mut pending = vec![(
        0,
        values,
        rows.change(row).map(|deletion| Lit::stays(ground.atom(deletion))).into_iter().collect::<Vec<_>>(),
    )];
    while let Some((decided, values, way)) = pending.pop() {
        budget.tick()?;
        if !solved.search.admits(&way.iter().map(|&lit| vec![lit]).collect::<Vec<_>>())? {
            continue;
        }
        let Some(&update) = updates.get(decided) else {
            add(values, way);
            continue;
        };
        let with = |lit: Lit| [&way[..], &[lit]].concat();
        if let Some(updated) = scratch.updated(&scratch.set.tables[0], &values, &changes[update].cells)? {
            pending.push((decided + 1, updated, with(Lit::flips(ground.atom(update)))));
        }
        pending.push((decided + 1, values, with(Lit::stays(ground.atom(update)))));
    }
    Ok(())
}
