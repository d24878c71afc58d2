//! Rows of the server's catalogs, read as its own caches read them.
//!
//! No SQL runs and no table of a user's is opened, so no role needs to be switched, nothing is
//! folded, and nobody is waited for.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::memory::scratch;
use super::{Oid, attributes, text};

/// A catalog with one of its indexes, whose first column is an OID.
#[derive(Clone, Copy)]
pub struct Lookup {
    catalog: u32,
    index: u32,
    key: &'static str,
}

/// `pg_class` by OID.
pub const CLASS: Lookup = Lookup { catalog: 1259, index: 2662, key: "oid" };
/// `pg_type` by OID.
pub const TYPE: Lookup = Lookup { catalog: 1247, index: 2703, key: "oid" };
/// `pg_proc` by OID.
pub const FUNCTION: Lookup = Lookup { catalog: 1255, index: 2690, key: "oid" };
/// `pg_opclass` by OID.
pub const OPERATOR_CLASS: Lookup = Lookup { catalog: 2616, index: 2687, key: "oid" };
/// `pg_constraint` by OID.
pub const CONSTRAINT: Lookup = Lookup { catalog: 2606, index: 2667, key: "oid" };
/// `pg_constraint` by table.
pub const CONSTRAINTS_OF: Lookup = Lookup { catalog: 2606, index: 2665, key: "conrelid" };
/// `pg_attribute` by table, in the order of the columns.
pub const COLUMNS_OF: Lookup = Lookup { catalog: 1249, index: 2659, key: "attrelid" };
/// `pg_attrdef` by table.
pub const DEFAULTS_OF: Lookup = Lookup { catalog: 2604, index: 2656, key: "adrelid" };
/// `pg_index` by table.
pub const INDEXES_OF: Lookup = Lookup { catalog: 2610, index: 2678, key: "indrelid" };
/// `pg_trigger` by table.
pub const TRIGGERS_OF: Lookup = Lookup { catalog: 2620, index: 2701, key: "tgrelid" };
/// `pg_inherits` by parent.
pub const CHILDREN_OF: Lookup = Lookup { catalog: 2611, index: 2187, key: "inhparent" };
/// `pg_inherits` by child.
pub const PARENTS_OF: Lookup = Lookup { catalog: 2611, index: 2680, key: "inhrelid" };

/// A catalog's value as text. It is `None` for NULL, and for a column that this server does not have.
#[derive(Clone, Default)]
pub struct Field(pub Option<String>);

impl Field {
    /// The text, which is empty for NULL.
    pub fn text(&self) -> &str {
        self.0.as_deref().unwrap_or_default()
    }

    /// Whether it is the boolean `true`.
    pub fn is_true(&self) -> bool {
        self.text() == "t"
    }

    /// The letter of a `"char"`, or a space for none.
    pub fn letter(&self) -> char {
        self.text().chars().next().unwrap_or(' ')
    }

    /// The number, or 0.
    pub fn number<T: std::str::FromStr + Default>(&self) -> T {
        self.text().parse().unwrap_or_default()
    }

    /// The OID, or the invalid one.
    pub fn oid(&self) -> Oid {
        self.number::<u32>().into()
    }

    /// The numbers of an array or a vector.
    pub fn numbers<T: std::str::FromStr>(&self) -> Vec<T> {
        self.text().split(['{', '}', ',', ' ']).filter_map(|number| number.parse().ok()).collect()
    }

    /// The OIDs of an array or a vector.
    pub fn oids(&self) -> Vec<Oid> {
        self.numbers::<u32>().into_iter().map(Oid::from).collect()
    }
}

impl Lookup {
    /// The named columns of the first row with this key.
    pub fn row<const N: usize>(self, key: Oid, columns: [&str; N]) -> Option<[Field; N]> {
        self.rows(key, columns).into_iter().next()
    }

    /// The named columns of each row with this key.
    pub fn rows<const N: usize>(self, key: Oid, columns: [&str; N]) -> Vec<[Field; N]> {
        let lock = pg_sys::AccessShareLock as i32;

        // SAFETY: The catalog and its index exist in every supported server, and the key column is an
        // OID. Each tuple is read before the scan moves on. An error's abort ends the scan.
        scratch(|| unsafe {
            let catalog = pg_sys::table_open(self.catalog.into(), lock);
            let desc = (*catalog).rd_att;
            let all = attributes(desc);
            let position = |name: &str| {
                all.iter().position(|own| CStr::from_ptr(own.attname.data.as_ptr()).to_bytes() == name.as_bytes())
            };
            let positions = columns.map(position);

            let mut search = pg_sys::ScanKeyData::default();
            let key_number = position(self.key).unwrap_or_default() as i16 + 1;
            let equal = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(&mut search, key_number, equal, pg_sys::F_OIDEQ.into(), key.into());
            let scan = pg_sys::systable_beginscan(catalog, self.index.into(), true, null_mut(), 1, &mut search);

            let mut datums = vec![pg_sys::Datum::null(); all.len()];
            let mut nulls = vec![false; all.len()];
            let mut rows = Vec::new();
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                pg_sys::heap_deform_tuple(tuple, desc, datums.as_mut_ptr(), nulls.as_mut_ptr());
                rows.push(positions.map(|at| {
                    let Some(at) = at.filter(|&at| !nulls[at]) else { return Field(None) };
                    let (mut output, mut is_varlena) = (Oid::INVALID, false);
                    pg_sys::getTypeOutputInfo(all[at].atttypid, &mut output, &mut is_varlena);
                    Field(text::from_c(pg_sys::OidOutputFunctionCall(output, datums[at])))
                }));
            }

            pg_sys::systable_endscan(scan);
            pg_sys::table_close(catalog, lock);
            rows
        })
    }
}

/// The equality of a B-tree operator class.
pub fn equality_of(class: Oid) -> Oid {
    let [family, input] = OPERATOR_CLASS.row(class, ["opcfamily", "opcintype"]).unwrap_or_default();
    let equal = pg_sys::BTEqualStrategyNumber as i16;

    // SAFETY: It only searches a cache, and gives the invalid OID if nothing is there.
    unsafe { pg_sys::get_opfamily_member(family.oid(), input.oid(), input.oid(), equal) }
}
