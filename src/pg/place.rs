//! The address of a stored row. It names the same row only within one snapshot.

use pgrx::pg_sys;

use super::{Oid, Value, types};

/// Where a row is stored: its `tableoid` and `ctid`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub table: u32,
    pub block: u32,
    pub offset: u16,
}

impl Place {
    /// The place in a row's two system columns.
    pub fn from_values(tableoid: &Value, ctid: &Value) -> Self {
        let halves = ctid.bytes().as_chunks().0;
        let half = |at: usize| halves.get(at).copied().map_or(0, u16::from_ne_bytes);

        let block = u32::from(half(0)) << 16 | u32::from(half(1));
        Self { table: tableoid.oid().to_u32(), block, offset: half(2) }
    }

    pub(super) fn from_pointer(table: Oid, pointer: &pg_sys::ItemPointerData) -> Self {
        let block = u32::from(pointer.ip_blkid.bi_hi) << 16 | u32::from(pointer.ip_blkid.bi_lo);
        Self { table: table.to_u32(), block, offset: pointer.ip_posid }
    }

    pub(super) fn pointer(self) -> pg_sys::ItemPointerData {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (self.block >> 16) as u16, bi_lo: self.block as u16 };
        pg_sys::ItemPointerData { ip_blkid, ip_posid: self.offset }
    }

    /// An `oid`.
    pub fn tableoid(self) -> Value {
        Value::from_oid(self.table.into())
    }

    /// A `tid`.
    pub fn ctid(self) -> Value {
        let halves = [(self.block >> 16) as u16, self.block as u16, self.offset];
        Value::fixed(types::TID, halves.map(u16::to_ne_bytes).as_flattened())
    }

    /// The `ctid` as SQL writes it.
    pub fn ctid_text(self) -> String {
        format!("({},{})", self.block, self.offset)
    }
}
