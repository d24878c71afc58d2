//! Listing repairs, applying them and taking them back.

use std::time::Duration;

use aic_language::Op;
use aic_language::document::Values;

use crate::apply::batches::{self, Options};
use crate::apply::{self, Applied};
use crate::bind::cache;
use crate::error::{Error, Result};
use crate::pg::call::{Call, export};
use crate::pg::procedure::Transactions;
use crate::pg::query::Query;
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
    aic_script => script,
    aic_apply_batches => apply_batches,
}

pub fn repairs(call: &Call) -> Result<Value> {
    let (set, request, most) = (super::rule_set(call, 0)?, super::semantics(call, 1)?, call.limit(2, "max_repairs")?);
    let list = |rows: &crate::pg::call::Rows, solved: &mut repair::Solved| {
        let listing = solved.cheapest(most)?;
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
    call.rows(|rows| set.run(|| repair::solve_for(&set, request, Fallback::Minimal, most, |solved| list(rows, solved))))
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

pub fn script(call: &Call) -> Result<Value> {
    let json = call.required(0, "repair")?;
    let document = given::parse(&json)?;
    let set = clock::as_of(cache::for_caller(&document.rule_set)?, &json, &document)?;
    Ok(Value::from_text(&apply::script(&set, &document)?))
}

pub fn apply_batches(call: &Call) -> Result<Value> {
    let batch_size = call.required(2, "batch_size")?.int().and_then(|size| usize::try_from(size).ok());
    let options = Options {
        rule_set: call.text(0, "rule_set")?,
        request: super::semantics(call, 1)?,
        batch_size: batch_size
            .filter(|&size| size > 0)
            .ok_or_else(|| Error::BadArgument("batch_size must be at least 1".into()))?,
        pause: duration(call, 3, "pause")?,
        skip_unrepairable: call.flag(4, "skip_unrepairable")?,
    };
    repair::refuse_weak(options.request, "aic_apply_batches")?;
    session::require_writable(c"aic_apply_batches()");

    batches::run(&Transactions::of(call, "aic_apply_batches")?, &options)?;
    Ok(Value::Null)
}

/// An argument of type `interval`.
fn duration(call: &Call, index: usize, name: &str) -> Result<Duration> {
    let interval = [(call.argument_type(index).oid, call.required(index, name)?)];
    let seconds = Query::read("SELECT extract(epoch FROM $1)::pg_catalog.text").arguments(&interval).value()?;

    let duration = seconds.text().and_then(|seconds| Duration::try_from_secs_f64(seconds.parse().ok()?).ok());
    duration.ok_or_else(|| Error::BadArgument(format!("{name} must be finite and not negative")))
}
