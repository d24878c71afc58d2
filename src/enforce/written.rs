//! Hands the journal's rows to the grounder, in chunks that bound the memory for their bindings.

use std::collections::BTreeMap;

use super::journal::{Content, Entry, Store};
use crate::bind::Set;
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::Value;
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

/// Finds the violations that the rows of the entries take part in.
pub fn find_violations(grounder: &mut Grounder, entries: &[Entry]) -> Result<()> {
    let mut chunks = BTreeMap::<(usize, bool), Vec<Value>>::new();
    for entry in entries {
        let &Content::Rows { table, lost, ref store } = &entry.content else { continue };
        let width = grounder.set.tables[table].kept.len().max(1);
        let full = (settings::memory_limit() / BYTES_FOR_A_VALUE).min(LARGEST_CHUNK).next_multiple_of(width);
        let chunk = chunks.entry((table, lost)).or_default();
        let mut add = |values: &[Value]| {
            chunk.extend_from_slice(values);
            if chunk.len() < full {
                return Ok(());
            }
            // A grounder of its own forgets the rows that turn out to be clean.
            let mut scratch = Grounder::new(grounder.set, grounder.budget, Reach::Heads);
            scratch.locks = grounder.locks.take();
            scratch.find_violations_of(table, lost, &std::mem::take(chunk))?;
            grounder.locks = scratch.locks.take();
            grounder.adopt_violations(&scratch)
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
