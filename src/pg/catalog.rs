//! Rows of the server's catalogs, read as its own caches read them.
//!
//! No SQL runs and no table of a user's is opened, so no role needs to be switched, nothing is
//! folded, and nobody is waited for.

use pgrx::pg_sys::{self, SnapshotData};

use super::memory::scratch;
use super::pointer::Ptr;
use super::relation::Relation;
use super::row::Row;
use super::{Oid, Value, sys, types};

/// A catalog with a key, which is an OID or a name, and an index that starts with it, or 0.
#[derive(Clone, Copy)]
pub struct Lookup {
    catalog: u32,
    index: u32,
    key: &'static str,
}

/// `pg_class` by OID.
pub const CLASS: Lookup = Lookup { catalog: 1259, index: 2662, key: "oid" };
/// `pg_class` by name.
pub(super) const CLASSES_NAMED: Lookup = Lookup { catalog: 1259, index: 2663, key: "relname" };
/// `pg_type` by OID.
pub const TYPE: Lookup = Lookup { catalog: 1247, index: 2703, key: "oid" };
/// `pg_proc` by OID.
pub const FUNCTION: Lookup = Lookup { catalog: 1255, index: 2690, key: "oid" };
/// `pg_operator` by OID.
pub const OPERATOR: Lookup = Lookup { catalog: 2617, index: 2688, key: "oid" };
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
/// `pg_trigger` by OID.
pub(super) const TRIGGER: Lookup = Lookup { catalog: 2620, index: 2702, key: "oid" };
/// `pg_trigger` by function.
pub(super) const TRIGGERS_CALLING: Lookup = Lookup { catalog: 2620, index: 0, key: "tgfoid" };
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
        let mut positions = None;
        let mut rows = Vec::new();

        self.scan(&Value::from_oid(key), None, |row| {
            let positions = positions.get_or_insert_with(|| columns.map(|name| row.ty.position(name)));
            let text = |value: Value| Some(types::output(value.type_oid()?, &value));
            rows.push(positions.map(|index| Field(index.map(|index| row.value(index)).and_then(text))));
        });
        rows
    }

    /// Visits each row with this key, as a snapshot shows it or else as it is now.
    pub(super) fn scan(self, key: &Value, snapshot: Option<Ptr<SnapshotData>>, mut visit: impl FnMut(Row)) {
        let catalog = Relation::existing(self.catalog.into());
        let position = catalog.columns().position(self.key).expect("a catalog has its key");
        let (equality, key) = match catalog.columns().attributes[position].atttypid {
            pg_sys::NAMEOID => (pg_sys::F_NAMEEQ, key.datum_as(pg_sys::NAMEOID)),
            _ => (pg_sys::F_OIDEQ, key.datum_as(types::OID)),
        };

        let snapshot = snapshot.map_or(std::ptr::null_mut(), Ptr::raw);
        let (mut search, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);

        // SAFETY: the key is of its column's type, and each row is read before the scan moves on. An abort ends the scan.
        scratch(|| unsafe {
            pg_sys::ScanKeyInit(&mut search, position as i16 + 1, equal, equality.into(), key);
            let scan = pg_sys::systable_beginscan(
                catalog.data().raw(),
                self.index.into(),
                self.index != 0,
                snapshot,
                1,
                &mut search,
            );
            while !pg_sys::systable_getnext(scan).is_null() {
                visit(Row::new(Ptr::new((*scan).slot).expect("a scan has a slot")));
            }
            pg_sys::systable_endscan(scan);
        });
        catalog.release();
    }
}

/// The equality of a B-tree operator class.
pub fn equality_of(class: Oid) -> Oid {
    let [family, input] = OPERATOR_CLASS.row(class, ["opcfamily", "opcintype"]).unwrap_or_default();
    let equal = pg_sys::BTEqualStrategyNumber as i16;
    sys::get_opfamily_member(family.oid(), input.oid(), input.oid(), equal)
}

/// A function's name, without its schema.
pub fn function_name(function: Oid) -> String {
    let [name] = FUNCTION.row(function, ["proname"]).unwrap_or_default();
    super::names::quote(name.text())
}

/// Whether a relation is a view.
pub fn is_view(relation: Oid) -> bool {
    CLASS.row(relation, ["relkind"]).is_some_and(|[kind]| kind.letter() == 'v')
}
