//! Names and rights of the server's objects. Nothing here takes a lock.

use pgrx::pg_sys;

use super::memory::scratch;
use super::{Oid, catalog, sys, text};

/// A schema-qualified name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Qualified {
    pub schema: String,
    pub name: String,
}

impl std::fmt::Display for Qualified {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", quote(&self.schema), quote(&self.name))
    }
}

/// A name as SQL needs it.
pub fn quote(name: &str) -> String {
    sys::quote_identifier(name).unwrap_or_default()
}

/// A string constant as SQL needs it.
pub fn quote_literal(value: &str) -> String {
    sys::quote_literal_cstr(value).unwrap_or_default()
}

/// ` WHERE` with some conditions, if there are any.
pub fn where_clause(conditions: &[String]) -> String {
    if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) }
}

/// A name cut to the length that the server keeps.
pub fn truncate(name: &str) -> String {
    let mut bytes = 0;
    let fits = |character: &char| {
        bytes += text::encode(character.encode_utf8(&mut [0; 4])).len();
        bytes < pg_sys::NAMEDATALEN as usize
    };
    name.chars().take_while(fits).collect()
}

fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

/// Finds a table as a query of the current role would. Only `missing_ok` lets it return `None`.
pub fn find_table(schema: Option<&str>, name: &str, missing_ok: bool) -> Option<Oid> {
    let flags = if missing_ok { pg_sys::RVROption::RVR_MISSING_OK } else { 0 };

    valid(scratch(|| {
        let schema = schema.map_or(std::ptr::null_mut(), |schema| text::palloced(&truncate(schema)));
        let name = text::palloced(&truncate(name));
        // SAFETY: the names are C strings, and that of the schema may be null.
        unsafe {
            let name = pg_sys::makeRangeVar(schema, name, -1);
            pg_sys::RangeVarGetRelidExtended(name, pg_sys::NoLock as i32, flags, None, std::ptr::null_mut())
        }
    }))
}

/// The schema of this name, or 0.
pub fn find_schema(name: &str) -> Oid {
    sys::get_namespace_oid(name, true)
}

/// `None` once the table is dropped.
pub fn table_name(table: Oid) -> Option<Qualified> {
    let name = sys::get_rel_name(table)?;
    Some(Qualified { schema: sys::get_namespace_name(sys::get_rel_namespace(table))?, name })
}

/// `None` once the column or its table is dropped.
pub fn column_name(table: Oid, number: i16) -> Option<String> {
    valid(sys::get_atttype(table, number))?;
    sys::get_attname(table, number, true)
}

/// The schemas that the search path names now, without the temporary one.
pub fn search_path() -> Vec<String> {
    let lasting = sys::fetch_search_path(false).into_iter().filter(|&schema| !sys::isAnyTempNamespace(schema));
    lasting.filter_map(sys::get_namespace_name).collect()
}

/// Whether a role may read every column of a table.
pub fn may_read(role: Oid, table: Oid) -> bool {
    sys::pg_class_aclcheck(table, role, pg_sys::ACL_SELECT as pg_sys::AclMode) == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether a role may read every column and every row of a table.
pub fn shows_all_to(role: Oid, table: Oid) -> bool {
    may_read(role, table) && !filters(table, role)
}

/// Whether `role` owns a table, itself or as a member.
pub fn owns(role: Oid, table: Oid) -> bool {
    #[cfg(feature = "pg15")]
    return sys::pg_class_ownercheck(table, role);
    #[cfg(not(feature = "pg15"))]
    return sys::object_ownercheck(pg_sys::RelationRelationId, table, role);
}

/// Whether row security filters a table for the current role.
pub fn hides_rows(table: Oid) -> bool {
    filters(table, Oid::INVALID)
}

fn filters(table: Oid, role: Oid) -> bool {
    sys::check_enable_rls(table, role, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

/// Finds a table in a schema, whatever the current role's rights.
pub fn table_in(schema: Oid, name: &str) -> Option<Oid> {
    valid(sys::get_relname_relid(name, schema))
}

/// The type of a table's rows.
pub fn row_type(table: Oid) -> Oid {
    sys::get_rel_type_id(table)
}

/// The type that an operator takes on its right, unless that is polymorphic.
pub fn right_operand(operator: Oid) -> Option<Oid> {
    let [ty] = catalog::OPERATOR.row(operator, ["oprright"])?;
    (sys::get_typtype(ty.oid()) as u8 != pg_sys::TYPTYPE_PSEUDO).then(|| ty.oid())
}

/// An operator as SQL names it under any search path.
pub fn operator(operator: Oid) -> String {
    let [schema, name] = catalog::OPERATOR.row(operator, ["oprnamespace", "oprname"]).unwrap_or_default();
    format!("OPERATOR({}.{})", quote(&sys::get_namespace_name(schema.oid()).unwrap_or_default()), name.text())
}

/// `None` if the table has no such column.
pub fn column_type(table: Oid, name: &str) -> Option<Oid> {
    valid(sys::get_atttype(table, sys::get_attnum(table, name)))
}

/// Whether a column is `GENERATED ALWAYS AS IDENTITY`.
pub fn is_always_identity(table: Oid, name: &str) -> bool {
    let name = text::c_string(name);

    // SAFETY: the result is null or a row of `pg_attribute`, which is read before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCacheAttName(table, name.as_ptr());
        !tuple.is_null() && {
            let identity = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple)).attidentity;
            pg_sys::ReleaseSysCache(tuple);
            identity as u8 == pg_sys::ATTRIBUTE_IDENTITY_ALWAYS
        }
    }
}

/// Whether it is a relation that has rows of its own.
pub fn is_table(relation: Oid) -> bool {
    b"rpfm".contains(&(sys::get_rel_relkind(relation) as u8))
}

/// A collation as SQL names it, unless it is 0.
pub fn collation(collation: Oid) -> Option<String> {
    sys::generate_collation_name(valid(collation)?)
}
