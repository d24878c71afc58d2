//! Finding rules, and reporting on them.

use pgrx::pg_sys::{FLOAT4OID, NAMEARRAYOID, NAMEOID};

use crate::error::{Error, Result};
use crate::pg::call::{Call, export};
use crate::pg::report::Report;
use crate::pg::{Oid, Type, Value, names};
use crate::suggest;

export! {
    aic_suggest => suggest,
}

/// The schemas that a call names, or else those of the search path.
fn schemas(call: &Call) -> Result<Vec<String>> {
    if call.optional(0).is_null() {
        return Ok(names::search_path());
    }

    let elements = call.array(0, "schemas", NAMEOID)?;
    let schemas: Vec<String> = elements.iter().map(|name| Type::plain(NAMEOID).output(name)).collect();

    match schemas.iter().find(|name| names::find_schema(name) == Oid::INVALID) {
        Some(name) => Err(Error::Reported(Box::new(Report::new("3F000", format!("schema \"{name}\" does not exist"))))),
        None => Ok(schemas),
    }
}

/// A `name[]`.
fn name_array(names: &[String]) -> Value {
    let quote = |name: &String| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\""));
    let elements: Vec<String> = names.iter().map(quote).collect();

    Type::plain(NAMEARRAYOID).input(&format!("{{{}}}", elements.join(",")))
}

fn suggest(call: &Call) -> Result<Value> {
    let suggestions = suggest::suggest(&schemas(call)?)?;

    call.rows(|rows| {
        suggestions.iter().try_for_each(|suggestion| {
            rows.add(&[
                Value::from_text(suggestion.kind.name()),
                Value::from_oid(suggestion.table.into()),
                name_array(&suggestion.columns),
                suggestion.other.map_or(Value::Null, |other| Value::from_oid(other.into())),
                Value::from_int(suggestion.violations),
                Type::plain(FLOAT4OID).input(&format!("{:.2}", suggestion.confidence)),
                Value::from_text(&suggestion.evidence),
                Value::from_text(&suggestion.statement()),
            ])
        })
    })
}
