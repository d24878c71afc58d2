//! Atoms and literals. The two literals of an atom are neighbours in the order, so a sorted clause
//! shows a tautology as an adjacent pair.

use std::{fmt, ops::Not};

/// A flip: "this fact changes". A lower number is an earlier action in the order that settles ties.
pub type Atom = u32;

/// Stands for "no atom, rule or index" in flat arrays.
pub(crate) const NONE: u32 = u32::MAX;

/// The claim that an atom flips, or that it stays as it is. Atoms must be below 2³¹.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Lit(u32);

impl Lit {
    /// Holds when `atom` is in the repair.
    pub const fn flips(atom: Atom) -> Self {
        Self(atom << 1)
    }

    /// Holds when `atom` is not in the repair.
    pub const fn stays(atom: Atom) -> Self {
        Self(atom << 1 | 1)
    }

    /// The atom that the literal speaks of.
    pub const fn atom(self) -> Atom {
        self.0 >> 1
    }

    /// Whether this is [`Lit::flips`] of its atom.
    pub const fn is_flip(self) -> bool {
        self.0 & 1 == 0
    }

    pub(crate) const fn new(atom: Atom, flips: bool) -> Self {
        Self(atom << 1 | !flips as u32)
    }

    pub(crate) const fn from_index(index: u32) -> Self {
        Self(index)
    }

    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn holds(self, flipped: &[bool]) -> bool {
        flipped[self.atom() as usize] == self.is_flip()
    }
}

impl Not for Lit {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl fmt::Debug for Lit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.is_flip() { "flips" } else { "stays" };
        write!(f, "{verb}({})", self.atom())
    }
}

/// Sorts a clause and drops repeats. Returns false if it is a tautology.
pub(crate) fn tidy(clause: &mut Vec<Lit>) -> bool {
    clause.sort_unstable();
    clause.dedup();
    clause.windows(2).all(|pair| pair[0] != !pair[1])
}
