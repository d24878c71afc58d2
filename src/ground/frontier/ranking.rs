//! Queries that read only their first rows: `min`, `max`, and `ORDER BY` with `LIMIT`.
//!
//! A row behind enough others cannot matter. So a `max` over n rows that may each go has n + 1
//! cases and not 2ⁿ, and none at all behind a row that stays.

use std::cmp::Ordering;

use super::members::{Member, Members};
use crate::error::Result;
use crate::ground::store::Store;
use crate::ids::RowId;
use crate::ir::Top;
use crate::pg::Value;

/// The rank of a state in which the query does not read the row.
const UNREAD: usize = usize::MAX;

/// Where the members of a context stand in its query's order. Tied rows share a rank if ties matter.
pub struct Ranking {
    /// How many rows count.
    count: usize,
    /// The ranks of the first unchanged rows, ascending.
    unchanged: Vec<usize>,
    /// By changed member and state.
    ranks: Vec<Vec<usize>>,
}

/// The best ranks of the rows that are there, while the members get their states one after the other.
#[derive(Clone)]
pub struct Leaders<'a> {
    ranking: &'a Ranking,
    /// Ascending, and no more than count.
    ranks: Vec<usize>,
}

impl Ranking {
    /// Leaves the members that can be among the first, the best first.
    pub fn narrow(store: &Store, top: &Top, members: Members) -> Result<Members> {
        let states = members.changed.iter().flat_map(|member| &member.states).filter_map(|state| state.1);
        let rows = Vec::from_iter(members.unchanged.iter().copied().chain(states));
        let mut ranks = ranks(store, top, &rows)?.into_iter();

        let mut unchanged: Vec<(RowId, usize)> = members.unchanged.into_iter().zip(ranks.by_ref()).collect();
        let mut leading = Vec::from_iter(unchanged.iter().map(|row| row.1));
        leading.sort_unstable();
        leading.truncate(top.count);
        let last = leading.get(top.count - 1).copied().unwrap_or(UNREAD);
        unchanged.retain(|row| row.1 <= last);

        let mut changed: Vec<(Member, Vec<usize>)> = Vec::new();
        for member in members.changed {
            let own = member.states.iter().map(|state| state.1.and_then(|_| ranks.next()).unwrap_or(UNREAD));
            let own = Vec::from_iter(own);
            changed.extend((best(&own) <= last).then_some((member, own)));
        }
        changed.sort_by_key(|member| best(&member.1));

        let (changed, ranks) = changed.into_iter().unzip();
        let ranking = Some(Self { count: top.count, unchanged: leading, ranks });
        Ok(Members { unchanged: unchanged.into_iter().map(|row| row.0).collect(), changed, ranking })
    }

    /// The leaders before any changed member has its state.
    pub fn leaders(&self) -> Leaders<'_> {
        Leaders { ranking: self, ranks: self.unchanged.clone() }
    }
}

impl Leaders<'_> {
    /// Whether this member and all after it are behind enough rows, whatever their states.
    pub fn exclude(&self, member: usize) -> bool {
        self.ranks.get(self.ranking.count - 1).is_some_and(|&last| last < best(&self.ranking.ranks[member]))
    }

    /// The leaders once a member has a state.
    pub fn with(mut self, member: usize, state: usize) -> Self {
        let rank = self.ranking.ranks[member][state];
        if rank != UNREAD {
            self.ranks.insert(self.ranks.partition_point(|&other| other < rank), rank);
            self.ranks.truncate(self.ranking.count);
        }
        self
    }
}

fn best(ranks: &[usize]) -> usize {
    ranks.iter().copied().min().unwrap_or(UNREAD)
}

/// The rank of each row. Where ties do not matter, the earlier row is the better.
fn ranks(store: &Store, top: &Top, rows: &[RowId]) -> Result<Vec<usize>> {
    let mut keyed: Vec<(Vec<Value>, usize)> = Vec::with_capacity(rows.len());
    for (at, &row) in rows.iter().enumerate() {
        store.budget.tick()?;
        let read = |slot| store.rows.read(row, slot);
        keyed.push((top.keys.iter().map(|(key, _)| store.runtime.evaluate(&key.value, read)).collect(), at));
    }
    keyed.sort_by(|a, b| compare(store, top, &a.0, &b.0));

    let mut ranks = vec![0; rows.len()];
    let are_tied = |a: &(Vec<Value>, usize), b: &(Vec<Value>, usize)| {
        top.tells_ties_apart && compare(store, top, &a.0, &b.0).is_eq()
    };
    for (rank, tied) in keyed.chunk_by(are_tied).enumerate() {
        tied.iter().for_each(|row| ranks[row.1] = rank);
    }
    Ok(ranks)
}

fn compare(store: &Store, top: &Top, left: &[Value], right: &[Value]) -> Ordering {
    for ((key, method), (left, right)) in top.keys.iter().zip(left.iter().zip(right)) {
        let order = store.runtime.compare(*method, left, right);
        let is_reversed = if left.is_null() || right.is_null() { !key.nulls_first } else { key.descending };
        if order.is_ne() {
            return if is_reversed { order.reverse() } else { order };
        }
    }
    Ordering::Equal
}
