//! Typed numbers, so that one kind of index cannot stand for another.

use std::ops::{BitOr, BitOrAssign, Index, IndexMut};

/// Declares a number that indexes slices and vectors.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(u32);

        impl $name {
            /// The id of the element at this place.
            pub const fn new(index: usize) -> Self {
                Self(index as u32)
            }

            /// The place of its element.
            pub const fn index(self) -> usize {
                self.0 as usize
            }
        }

        id!(@index $name, [T]);
        id!(@index $name, Vec<T>);
    };
    (@index $name:ident, $container:ty) => {
        impl<T> Index<$name> for $container {
            type Output = T;

            fn index(&self, id: $name) -> &T {
                &self[id.index()]
            }
        }

        impl<T> IndexMut<$name> for $container {
            fn index_mut(&mut self, id: $name) -> &mut T {
                &mut self[id.index()]
            }
        }
    };
}

id! {
    /// A rule or constraint of a set.
    RuleId
}

id! {
    /// A literal of a rule.
    LiteralId
}

id! {
    /// A row in memory.
    RowId
}

id! {
    /// A change in reach.
    ChangeId
}

/// Some literals of one rule, of which there are at most 64.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Literals(u64);

impl Literals {
    /// No literal.
    pub const NONE: Self = Self(0);

    /// Just this literal.
    pub const fn of(literal: LiteralId) -> Self {
        Self(1 << literal.index())
    }

    /// Whether there is none.
    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    /// Whether this literal is among them.
    pub fn has(self, literal: LiteralId) -> bool {
        Self::of(literal).is_within(self)
    }

    /// Whether all of them are among `others`.
    pub fn is_within(self, others: Self) -> bool {
        self.0 & !others.0 == 0
    }
}

impl BitOr for Literals {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Literals {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl FromIterator<LiteralId> for Literals {
    fn from_iter<I: IntoIterator<Item = LiteralId>>(literals: I) -> Self {
        literals.into_iter().map(Self::of).fold(Self::NONE, Self::bitor)
    }
}
