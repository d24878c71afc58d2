//! Hands the journal's rows to the grounder, in chunks that bound the memory for their bindings.
//!
//! A row in the journal is its table's kept columns, and then which of them its statement has changed.

use std::collections::{BTreeMap, BTreeSet};

use aic_engine::Repair;
use rustc_hash::FxHashSet;

use super::journal::{Content, Entry, Store};
use crate::error::{Error, Result};
use crate::ground::{Ground, Grounder, Reach};
use crate::ir::Set;
use crate::pg::{Oid, Value, lock};
use crate::settings;

/// The bytes of `aic.memory_limit` that each value of a chunk may take with its bindings.
const BYTES_FOR_A_VALUE: usize = 1024;
const LARGEST_CHUNK: usize = 1 << 18;

/// About how many values were written, or `None` if the tables must be read whole.
pub fn size(set: &Set, entries: &[Entry]) -> Result<Option<usize>> {
    let size = |entry: &Entry| match &entry.content {
        Content::Rows { store, .. } if entry.layout == set.layout => Some(match store {
            Store::Memory(values) => values.len(),
            Store::File(_, range) => (range.end - range.start) as usize,
        }),
        _ => None,
    };

    let size: Option<usize> = entries.iter().map(size).sum();
    if size.is_none() && !set.stored.enforcement.validate {
        let error = Error::Stale("the rules or their tables were altered after rows were written".into());
        let detail = "With validate => false, new violations can then not be told from old ones.";
        return Err(error.detail(detail).hint("Run SET CONSTRAINTS ALL IMMEDIATE before altering them."));
    }
    Ok(size)
}

/// The tables of the rules that some entries can wake, in the order in which they are locked.
pub fn woken_tables(set: &Set, entries: &[Entry]) -> Vec<Oid> {
    let write = |entry: &Entry| match entry.content {
        Content::Rows { table, lost, .. } if entry.layout == set.layout => Some((table, lost)),
        _ => None,
    };
    let writes: Option<BTreeSet<(usize, bool)>> = entries.iter().map(write).collect();

    let mut tables = BTreeSet::new();
    for (_, rule) in set.written() {
        let wakes = |&(table, lost): &(usize, bool)| rule.woken_by(table, lost).next().is_some();
        if writes.as_ref().is_none_or(|writes| writes.iter().any(wakes)) {
            tables.extend(rule.tables());
        }
    }
    tables.into_iter().map(|table| set.tables[table].oid).collect()
}

/// Finds the violations that the rows of the entries take part in.
pub fn find_violations(grounder: &mut Grounder, entries: &[Entry]) -> Result<()> {
    let mut chunks = BTreeMap::<(usize, bool), Vec<Value>>::new();
    for entry in entries {
        let &Content::Rows { table, lost, ref store } = &entry.content else { continue };
        let width = grounder.set.tables[table].kept.len() + 1;
        let full = (settings::memory_limit() / BYTES_FOR_A_VALUE).min(LARGEST_CHUNK).next_multiple_of(width);

        let chunk = chunks.entry((table, lost)).or_default();
        let mut add = |values: &[Value]| {
            chunk.extend_from_slice(values);
            if chunk.len() < full { Ok(()) } else { check_apart(grounder, table, lost, &std::mem::take(chunk)) }
        };
        match store {
            Store::Memory(values) => values.chunks(full).try_for_each(add)?,
            Store::File(file, range) => {
                let mut rest = range.clone();
                while !rest.is_empty() {
                    add(&file.read(&mut rest, full)?)?;
                }
            }
        }
    }
    chunks.iter().try_for_each(|(&(table, lost), values)| grounder.find_violations_of(table, lost, values))
}

/// Checks a chunk with a grounder of its own, which forgets the rows that turn out to be clean.
fn check_apart(grounder: &mut Grounder, table: usize, lost: bool, values: &[Value]) -> Result<()> {
    let mut scratch = Grounder::new(grounder.set, grounder.budget, Reach::Heads);
    *scratch.locks() = grounder.locks().take();
    scratch.find_violations_of(table, lost, values)?;

    *grounder.locks() = scratch.locks().take();
    grounder.adopt_violations(&scratch)
}

/// How many of the rows that a repair changes this transaction has written itself.
pub fn own_rows_changed(ground: &Ground, repair: &Repair) -> usize {
    let rows = &ground.grounder.rows;
    let changed: FxHashSet<_> = repair.atoms.iter().map(|&atom| ground.change(atom).row).collect();
    let local = changed.into_iter().filter(|&row| rows.table(row).has_places());
    local.filter_map(|row| rows.place(row)).filter(|&place| lock::is_own_row(place)).count()
}
