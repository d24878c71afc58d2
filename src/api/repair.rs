//! Listing repairs, applying them and taking them back.

use aic_language::Op;
use aic_language::document::Values;

use crate::apply::{self, Applied};
use crate::error::Result;
use crate::pg::call::{Call, export};
use crate::pg::report::Report;
use crate::pg::session::Snapshot;
use crate::pg::{Type, Value, session, types};
use crate::repair::{self, Fallback, clock, document, given, problem, review};

export! {
    aic_repairs => repairs,
    aic_actions => actions,
    aic_apply => apply,
    aic_apply_best => apply_best,
    aic_undo => undo,
    aic_log_rows => log_rows,
}

pub fn repairs(call: &Call) -> Result<Value> {
    let (set, request, most) = (super::rule_set(call, 0)?, super::semantics(call, 1)?, call.limit(2, "max_repairs")?);
    let list = |rows: &crate::pg::call::Rows, solved: &mut repair::Solved| {
        let listing = solved.search.cheapest(most)?;
        solved.ground.grounder.budget.enter("writing repairs");
        for repair in &listing.repairs {
            rows.add(&[document::write(solved, repair, false)?])?;
        }
        if listing.more {
            super::notice_more(listing.repairs.len());
        } else if listing.repairs.is_empty() {
            Report { state: "00000".into(), ..problem::no_repair(solved)?.into() }.notice();
        }
        Ok(())
    };
    call.rows(|rows| set.run(|| repair::solve(&set, request, Fallback::Minimal, |solved| list(rows, solved))))
}

pub fn actions(call: &Call) -> Result<Value> {
    // It reads no data, so it can show what an empty listing gave.
    let actions = Some(call.optional(0))
        .filter(|json| !json.is_null())
        .map(|json| given::parse(&json))
        .transpose()?
        .map(|document| document.actions);
    let mut keys = review::Keys::default();
    let object = |values: &Values| {
        let fields: Vec<String> =
            values.iter().map(|(name, json)| format!("{}: {json}", serde_json::Value::from(name.as_str()))).collect();
        Type::plain(types::JSONB).input(&format!("{{{}}}", fields.join(", ")))
    };
    call.rows(|rows| {
        actions.iter().flatten().try_for_each(|action| {
            let set = if action.op == Op::Update { object(&action.set) } else { Value::Null };
            let (rule, sql) =
                (Value::from_optional_text(action.rule.as_deref()), Value::from_text(&review::sql(action, &mut keys)?));
            rows.add(&[
                Value::from_text(action.op.name()),
                Value::from_text(&action.table),
                object(&action.row),
                set,
                rule,
                sql,
            ])
        })
    })
}

fn applied(call: &Call, Applied { log_id, counts, cost, .. }: Applied) -> Value {
    let [deleted, inserted, updated] = counts.map(Value::from_int);
    call.record(&[log_id.map_or(Value::Null, Value::from_int), deleted, inserted, updated, Value::from_int(cost)])
}

pub fn apply(call: &Call) -> Result<Value> {
    let json = call.required(0, "repair")?;
    let document = given::parse(&json)?;
    session::require_writable(c"aic_apply()");

    let set = apply::locked_set(&document.rule_set)?;
    let _snapshot = Snapshot::latest();
    let set = clock::as_of(set, &json, &document)?;
    Ok(applied(call, apply::document(&set, &document)?))
}

pub fn apply_best(call: &Call) -> Result<Value> {
    let (name, request, skip) =
        (call.text(0, "rule_set")?, super::semantics(call, 1)?, call.flag(2, "skip_unrepairable")?);
    session::require_writable(c"aic_apply_best()");
    Ok(applied(call, apply::best(&*apply::locked_set(&name)?, request, skip)?))
}

pub fn undo(call: &Call) -> Result<Value> {
    let id = call.required(0, "log_id")?.int().unwrap_or_default();
    session::require_writable(c"aic_undo()");
    Ok(applied(call, apply::undo::undo(id)?))
}

pub fn log_rows(call: &Call) -> Result<Value> {
    let id = call.required(1, "log_id")?.int().unwrap_or_default();
    call.rows(|rows| apply::undo::old_rows(&call.argument_type(0), id, |row| rows.add(row)))
}
