//! Which of a row's kept columns a write has changed, and so which literals it can wake.

use super::{Literal, Table};
use crate::pg::Value;

/// One bit for each kept column. The last bit stands for all further ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Changed(u32);

impl Changed {
    /// The whole row, as when it comes or goes.
    pub const ROW: Self = Self(!0);

    fn at(position: usize) -> u32 {
        1 << position.min(31)
    }

    /// The columns in which two rows of kept values differ in their bytes.
    pub fn between(old: &[Value], new: &[Value]) -> Self {
        let differing = (0..old.len()).filter(|&position| old[position] != new[position]);
        Self(differing.fold(0, |bits, position| bits | Self::at(position)))
    }

    /// The columns whose change makes a row new to a literal or, if `lost`, takes the old row from it.
    ///
    /// A new row is found again by its key, so a new key counts too.
    pub fn waking(table: &Table, literal: &Literal, lost: bool) -> Self {
        let columns = literal.relevant.iter().chain(table.key.iter().filter(|_| !lost));
        Self(columns.fold(0, |bits, &column| bits | Self::at(table.position[column])))
    }

    /// Whether this change has one of those columns, or is of the whole row.
    pub fn meets(self, columns: Self) -> bool {
        self == Self::ROW || self.0 & columns.0 != 0
    }
}

impl From<Changed> for Value {
    fn from(changed: Changed) -> Self {
        Self::from_int(changed.0.into())
    }
}

impl From<&Value> for Changed {
    fn from(value: &Value) -> Self {
        value.int().map_or(Self::ROW, |bits| Self(bits as u32))
    }
}
