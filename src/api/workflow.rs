//! Finding rules, and reporting on them.

use pgrx::pg_sys::{FLOAT4OID, NAMEARRAYOID, NAMEOID};

use crate::bind::{self, cache};
use crate::error::{Error, Result};
use crate::pg::call::{Call, export};
use crate::pg::query::Query;
use crate::pg::report::Report;
use crate::pg::session::Acting;
use crate::pg::{Oid, Type, Value, names, session, types};
use crate::report::numbers::counted;
use crate::report::{self, Format};
use crate::{catalog, repair, suggest};

export! {
    aic_import_schema => import_schema,
    aic_suggest => suggest,
    aic_report => report,
    aic_assert => assert,
}

/// The tables of the schema `$1`, less those that belong to an extension.
const TABLES_OF_SCHEMA: &str = "
    SELECT oid FROM pg_class c
    WHERE relnamespace = $1 AND relkind IN ('r', 'p', 'f')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, c.oid, 'e'))
    ORDER BY relispartition, relname";

fn import_schema(call: &Call) -> Result<Value> {
    let schema = [(types::OID, call.required(0, "schema")?)];
    let _settings = Acting::new(session::current_role(), false, catalog::SAFE_SETTINGS);

    let mut tables = Vec::new();
    Query::read(TABLES_OF_SCHEMA).arguments(&schema).each(|row| {
        tables.push(row[0].oid());
        Ok(())
    })?;
    Ok(Value::from_text(&bind::import(&tables)?))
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

/// The sets whose rows the caller may see.
fn own_sets() -> Result<Vec<String>> {
    let all = cache::names()?;
    let own = all.iter().filter(|(_, owner)| session::has_rights_of(session::current_role(), (*owner).into()));

    Ok(own.map(|(name, _)| name.clone()).collect())
}

/// A count that must be given.
fn count(call: &Call, index: usize, name: &str) -> Result<usize> {
    call.required(index, name)?;
    Ok(call.limit(index, name)?.unwrap_or_default())
}

fn report(call: &Call) -> Result<Value> {
    let format = Format::parse(&call.text(1, "format")?)?;
    let samples = count(call, 2, "samples")?;
    let request = super::semantics(call, 3)?;
    repair::refuse_weak(request, "aic_report")?;

    let mut report = report::Report::new()?;
    for name in call.optional(0).text().map_or_else(own_sets, |name| Ok(vec![name]))? {
        report.add(&*cache::for_caller(&name)?, request, samples)?;
    }
    Ok(Value::from_text(&report.write(format)?))
}

/// Goes through `aic_audit`, so that it shows a role exactly what that does.
fn assert(call: &Call) -> Result<Value> {
    let most = count(call, 1, "max_violations")? as i64;
    let home = "SELECT extnamespace::pg_catalog.regnamespace::pg_catalog.text FROM pg_catalog.pg_extension
                WHERE extname OPERATOR(pg_catalog.=) 'pg_aic'";
    let audit = format!("SELECT * FROM {}.aic_audit($1)", Query::read(home).value()?.text().unwrap_or_default());

    let (mut audited, mut failures) = (0, Vec::new());
    Query::read(&audit).arguments(&[(types::TEXT, call.optional(0))]).each(|row| {
        let [set, rule] = [0, 1].map(|at| row[at].text().unwrap_or_default());
        let violations = row[2].int().unwrap_or_default();

        audited += 1;
        if violations > most {
            failures.push(format!("rule \"{rule}\" of rule set \"{set}\" has {}", counted(violations, "violation")));
        }
        Ok(())
    })?;

    if audited == 0 && call.optional(0).is_null() {
        let message =
            format!("role \"{}\" can see no rule set that has rules", session::role_name(session::current_role()));
        let hint = "Check the database and the role. A set's owner can allow it with aic_grant.";
        return Err(Error::Reported(Box::new(Report::new("42704", message))).hint(hint));
    }

    let allowed = if most > 0 { format!(", more than the {most} allowed") } else { String::new() };
    let error = match &failures[..] {
        [] => return Ok(Value::Null),
        [only] => Error::Violated(format!("{only}{allowed}")),
        _ => {
            let lines: Vec<String> = failures.iter().map(|failure| repair::describe::sentence(failure)).collect();
            Error::Violated(format!("{} rules have violations{allowed}", failures.len())).detail(lines.join("\n"))
        }
    };
    Err(error.hint("aic_report shows the set's owner the rows and their repair."))
}
