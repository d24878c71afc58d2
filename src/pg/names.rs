//! Names and rights of the server's objects. Nothing here takes a lock.

use pgrx::pg_sys;

use super::memory::scratch;
use super::{Oid, text};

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
    scratch(|| unsafe { text::from_c(pg_sys::quote_identifier(text::palloced(name))).unwrap_or_default() })
}

/// A string constant as SQL needs it.
pub fn quote_literal(value: &str) -> String {
    scratch(|| unsafe { text::from_c(pg_sys::quote_literal_cstr(text::palloced(value))).unwrap_or_default() })
}

/// A name cut to the length that the server keeps.
pub fn truncate(name: &str) -> String {
    let bytes = text::encode(name);
    let most = pg_sys::NAMEDATALEN as i32 - 1;
    text::decode(&bytes[..unsafe { pg_sys::pg_mbcliplen(bytes.as_ptr().cast(), bytes.len() as i32, most) } as usize])
}

/// Finds a table as a query of the current role would. Only `missing_ok` lets it return `None`.
pub fn find_table(schema: Option<&str>, name: &str, missing_ok: bool) -> Option<Oid> {
    scratch(|| unsafe {
        let schema = schema.map_or(std::ptr::null_mut(), |schema| text::palloced(&truncate(schema)));
        let name = pg_sys::makeRangeVar(schema, text::palloced(&truncate(name)), -1);
        let flags = if missing_ok { pg_sys::RVROption::RVR_MISSING_OK } else { 0 };
        let oid = pg_sys::RangeVarGetRelidExtended(name, pg_sys::NoLock as i32, flags, None, std::ptr::null_mut());
        Some(oid).filter(|&oid| oid != Oid::INVALID)
    })
}

fn schema_name(schema: Oid) -> Option<String> {
    scratch(|| unsafe { text::from_c(pg_sys::get_namespace_name(schema)) })
}

pub fn find_schema(name: &str) -> Oid {
    unsafe { pg_sys::get_namespace_oid(text::c_string(name).as_ptr(), true) }
}

pub fn table_name(table: Oid) -> Option<Qualified> {
    let name = scratch(|| unsafe { text::from_c(pg_sys::get_rel_name(table)) })?;
    Some(Qualified { schema: schema_name(unsafe { pg_sys::get_rel_namespace(table) })?, name })
}

/// `None` once the column or its table is dropped.
pub fn column_name(table: Oid, number: i16) -> Option<String> {
    let exists = unsafe { pg_sys::get_atttype(table, number) } != Oid::INVALID;
    exists.then(|| scratch(|| unsafe { text::from_c(pg_sys::get_attname(table, number, true)) }))?
}

/// The schemas that the search path names now, without the temporary one.
pub fn search_path() -> Vec<String> {
    let schemas = scratch(|| unsafe { super::list_oids(pg_sys::fetch_search_path(false)) });
    let lasting = schemas.into_iter().filter(|&schema| unsafe { !pg_sys::isAnyTempNamespace(schema) });
    lasting.filter_map(schema_name).collect()
}

pub fn may_read(role: Oid, table: Oid) -> bool {
    unsafe {
        pg_sys::pg_class_aclcheck(table, role, pg_sys::ACL_SELECT as pg_sys::AclMode) == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// Whether a role may read every column and every row of a table.
pub fn shows_all_to(role: Oid, table: Oid) -> bool {
    may_read(role, table)
        && unsafe { pg_sys::check_enable_rls(table, role, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

/// Whether `role` owns a table, itself or as a member.
pub fn owns(role: Oid, table: Oid) -> bool {
    #[cfg(feature = "pg15")]
    return unsafe { pg_sys::pg_class_ownercheck(table, role) };
    #[cfg(not(feature = "pg15"))]
    return unsafe { pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, role) };
}

/// Whether row security filters a table for the current role.
pub fn hides_rows(table: Oid) -> bool {
    unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

/// Finds a table in a schema, whatever the current role's rights.
pub fn table_in(schema: Oid, name: &str) -> Option<Oid> {
    Some(unsafe { pg_sys::get_relname_relid(text::c_string(name).as_ptr(), schema) }).filter(|&oid| oid != Oid::INVALID)
}

pub fn row_type(table: Oid) -> Oid {
    unsafe { pg_sys::get_rel_type_id(table) }
}

/// The number of a table's column, or 0.
fn column_number(table: Oid, name: &str) -> i16 {
    unsafe { pg_sys::get_attnum(table, text::c_string(name).as_ptr()) }
}

/// An operator as SQL names it under any search path.
pub fn operator(operator: Oid) -> String {
    scratch(|| unsafe {
        let (mut names, mut arguments) = (std::ptr::null_mut(), std::ptr::null_mut());
        pg_sys::format_operator_parts(operator, &mut names, &mut arguments, false);
        let parts: Vec<String> = super::list_items(names).into_iter().filter_map(|part| text::from_c(part)).collect();
        format!("OPERATOR({}.{})", quote(&parts[0]), parts[1])
    })
}

pub fn column_type(table: Oid, name: &str) -> Option<Oid> {
    Some(unsafe { pg_sys::get_atttype(table, column_number(table, name)) }).filter(|&oid| oid != Oid::INVALID)
}

pub fn is_always_identity(table: Oid, name: &str) -> bool {
    unsafe {
        let tuple = pg_sys::SearchSysCacheAttName(table, text::c_string(name).as_ptr());
        !tuple.is_null() && {
            let identity = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple)).attidentity;
            pg_sys::ReleaseSysCache(tuple);
            identity as u8 == pg_sys::ATTRIBUTE_IDENTITY_ALWAYS
        }
    }
}

/// Whether it is a relation that has rows of its own.
pub fn is_table(relation: Oid) -> bool {
    b"rpfm".contains(&(unsafe { pg_sys::get_rel_relkind(relation) } as u8))
}

/// A collation as SQL names it, unless it is 0.
pub fn collation(collation: Oid) -> Option<String> {
    (collation != Oid::INVALID)
        .then(|| scratch(|| unsafe { text::from_c(pg_sys::generate_collation_name(collation)) }))?
}
