//! The schema objects that hold rule sets.
//!
//! A set is a view beside its tables, which the set's owner owns. A trigger on that view, which
//! never fires, has the definition as its argument. So a dump carries sets with the schema,
//! restores them after all data, and with `--clean` drops them before any table.
//!
//! A view's name follows from its set's, and only one view of that name has a definition.

use super::{own_function, quietly, read_json};
use crate::error::{Error, Result};
use crate::pg::catalog::CLASS;
use crate::pg::ddl::own::{self, Trigger};
use crate::pg::names::{self, Qualified};
use crate::pg::query::Query;
use crate::pg::{Oid, Value, session, types};

/// The column whose `SELECT` right stands for `aic_grant`. `GRANT ... ON ALL TABLES` gives no such right.
const GRANTED_COLUMN: i16 = 1;

/// A set's name as a part of an object's name, which always fits.
pub fn short_name(set: &str) -> String {
    if set.len() <= 40 && set.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_') {
        return set.into();
    }

    // FNV-1a, which cannot change with a library.
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    format!("{:016x}", set.bytes().fold(0xcbf2_9ce4_8422_2325, step))
}

/// The name of a set's view.
pub fn view_name(set: &str) -> String {
    format!("aic_rule_set_{}", short_name(set))
}

/// The function that a definition calls. The catalog of version 0.1.0 has none.
pub fn function() -> Option<Oid> {
    own_function(c"rule_set")
}

/// The definitions on a relation.
pub fn definitions_on(relation: Oid) -> Vec<Trigger> {
    let function = function();
    own::triggers_on(relation).into_iter().filter(|trigger| Some(trigger.function) == function).collect()
}

/// The definitions on the views with the name of this set's.
pub fn definitions_for(set: &str) -> Vec<Trigger> {
    own::views_named(&view_name(set)).into_iter().flat_map(definitions_on).collect()
}

/// The definitions of all sets.
pub fn definitions() -> Vec<Trigger> {
    function().map(own::triggers_calling).unwrap_or_default()
}

/// A relation's owner, unless it is gone.
pub fn owner_of(relation: Oid) -> Option<Oid> {
    CLASS.row(relation, ["relowner"]).map(|[owner]| owner.oid())
}

/// Whether a relation ends with its session.
pub fn is_temporary(relation: Oid) -> bool {
    CLASS.row(relation, ["relpersistence"]).is_some_and(|[kind]| kind.letter() == 't')
}

/// The schema of the extension's functions and public views.
pub fn extension_schema() -> Result<String> {
    let sql = "SELECT to_json(nspname)::text FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace
        WHERE extname = 'pg_aic'";
    read_json(Query::read(sql))
}

fn name_of(view: Oid) -> Result<Qualified> {
    names::table_name(view).ok_or(Error::TableChanged)
}

/// Makes a set's view in the first of `schemas`, or else beside the extension. It has no definition yet.
pub fn create(set: &str, owner: Oid, schemas: &[String]) -> Result<Oid> {
    let extension = extension_schema()?;
    let name = Qualified { schema: schemas.first().unwrap_or(&extension).clone(), name: view_name(set) };

    // Dropping a definition leaves its view, and so does a restore that stops early.
    let left = own::views_named(&name.name).into_iter().find(|&view| owner_of(view) == Some(owner));
    if let Some(view) = left.filter(|&view| !is_temporary(view)) {
        return Ok(view);
    }

    let rules = Qualified { schema: extension, name: "aic_rules".into() };
    let literal = names::quote_literal(set);
    quietly(&format!(
        "CREATE VIEW {name} AS SELECT position, name, definition FROM {rules} WHERE rule_set = {literal}"
    ))?;
    quietly(&format!("COMMENT ON VIEW {name} IS 'Holds a rule set of pg_aic. aic_drop removes it'"))?;
    quietly(&format!("ALTER VIEW {name} OWNER TO {}", names::quote(&session::role_name(owner))))?;

    let view = names::table_in(names::find_schema(&name.schema), &name.name).ok_or(Error::TableChanged)?;
    own::drop_with_extension(view);
    Ok(view)
}

/// Gives a view its definition, in place of any that it had.
pub fn write(view: Oid, definition: &str) -> Result<()> {
    let function = function().ok_or(Error::TableChanged)?;
    let name = definitions_on(view).pop().map_or_else(|| "definition".into(), |old| names::quote(&old.name));

    let _catalog = super::enter();
    let argument = names::quote_literal(definition);
    let sql =
        format!("CREATE OR REPLACE TRIGGER {name} INSTEAD OF INSERT ON v FOR EACH ROW EXECUTE FUNCTION f({argument})");
    own::create_trigger(view, function, &sql);
    Ok(())
}

/// Moves a set's view to the first of `schemas`, or else beside the extension, unless it is in one of them.
///
/// It then goes into a dump of that schema, and keeps no other schema from being dropped.
pub fn keep_among(view: Oid, schemas: &[String]) -> Result<()> {
    let name = name_of(view)?;
    if schemas.contains(&name.schema) {
        return Ok(());
    }

    let schema = schemas.first().cloned().map_or_else(extension_schema, Ok)?;
    if schema == name.schema {
        return Ok(());
    }
    quietly(&format!("ALTER VIEW {name} SET SCHEMA {}", names::quote(&schema)))
}

/// Drops a set's view with its definition.
pub fn drop(view: Oid) {
    let _catalog = super::enter();
    own::drop_view(view);
}

/// Whether `aic_grant` has let a role count a set's violations.
pub fn is_granted(view: Oid, role: Oid) -> bool {
    own::is_granted_column(role, view, GRANTED_COLUMN)
}

/// Grants that right, or takes it back.
pub fn set_granted(view: Oid, role: Oid, is_granted: bool) -> Result<()> {
    let column = names::quote(&names::column_name(view, GRANTED_COLUMN).ok_or(Error::TableChanged)?);
    let role = names::quote(&session::role_name(role));
    let right = format!("SELECT ({column}) ON {}", name_of(view)?);
    quietly(&if is_granted {
        format!("GRANT {right} TO {role}")
    } else {
        format!("REVOKE {right} FROM {role} CASCADE")
    })
}

/// The roles that have that right.
pub fn grantees(view: Oid) -> Result<Vec<Oid>> {
    let sql = "SELECT to_json(ARRAY(SELECT DISTINCT grantee::int8 FROM pg_attribute, aclexplode(attacl)
        WHERE attrelid = $1 AND attnum = $2 AND grantee <> 0 AND privilege_type = 'SELECT'))::text";
    let arguments = [(types::OID, Value::from_oid(view)), (types::INT4, Value::from_int(GRANTED_COLUMN.into()))];
    Ok(read_json::<Vec<u32>>(Query::read(sql).arguments(&arguments))?.into_iter().map(Oid::from).collect())
}
