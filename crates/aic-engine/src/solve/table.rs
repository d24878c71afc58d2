//! The repairs of a block, written out. A table knows nothing of costs, so blocks of the same shape
//! can share one.

use crate::Atom;
use crate::limits::{Error, Result};
use crate::lists::Lists;
use std::cmp::Ordering;

#[derive(Default)]
pub(crate) struct Table {
    /// One ascending set for each repair.
    pub sets: Lists<Atom>,
    /// Whether the sets hold the atoms that stay, which keeps the table of a group linear.
    pub inverted: bool,
}

/// Compares ascending sets: the one that has the first atom on which they differ comes first.
pub(crate) fn tie_order(a: &[Atom], b: &[Atom]) -> Ordering {
    let common = a.len().min(b.len());
    a[..common].cmp(&b[..common]).then(b.len().cmp(&a.len()))
}

impl Table {
    pub fn len(&self) -> usize {
        self.sets.len()
    }

    pub fn push(&mut self, set: impl IntoIterator<Item = Atom>) -> Result<()> {
        self.sets.push(set);
        // Beyond this, one more row could overflow the bounds of the lists.
        if self.sets.items().len() > i32::MAX as usize { Err(Error::Memory) } else { Ok(()) }
    }

    /// The cost of a repair, up to a constant that is the same for the whole table.
    pub fn score(&self, row: usize, cost: impl Fn(Atom) -> u64) -> i128 {
        let sum: i128 = self.sets.get(row).iter().map(|&atom| i128::from(cost(atom))).sum();
        if self.inverted { -sum } else { sum }
    }

    /// The order of repairs, each given as its score and its row.
    pub fn compare(&self, a: (i128, usize), b: (i128, usize)) -> Ordering {
        a.0.cmp(&b.0).then_with(|| {
            let order = tie_order(self.sets.get(a.1), self.sets.get(b.1));
            if self.inverted { order.reverse() } else { order }
        })
    }

    pub fn flips(&self, row: usize, atom: Atom) -> bool {
        self.sets.get(row).binary_search(&atom).is_ok() != self.inverted
    }

    /// Visits the flips of a repair of a block of that many atoms, in ascending order.
    pub fn for_each_flip(&self, row: usize, atoms: usize, visit: impl FnMut(Atom)) {
        let mut listed = self.sets.get(row).iter().copied().peekable();
        if self.inverted {
            (0..atoms as Atom).filter(|atom| listed.next_if_eq(atom).is_none()).for_each(visit);
        } else {
            listed.for_each(visit);
        }
    }

    /// The atoms on which two repairs differ, ascending, each with whether `to` flips it.
    pub fn difference(&self, from: usize, to: usize) -> impl Iterator<Item = (Atom, bool)> {
        let (mut from, mut to) = (self.sets.get(from), self.sets.get(to));
        std::iter::from_fn(move || {
            while !from.is_empty() && from.first() == to.first() {
                (from, to) = (&from[1..], &to[1..]);
            }
            let gained = to.first().is_some_and(|new| from.first().is_none_or(|old| new < old));
            let atom = if gained { &mut to } else { &mut from }.split_off_first()?;
            Some((*atom, gained != self.inverted))
        })
    }
}
