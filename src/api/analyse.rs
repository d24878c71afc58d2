//! Answers about the repairs.

use std::collections::BTreeMap;

use aic_engine::Semantics;

use crate::bind::cache;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::Reach;
use crate::pg::call::{Call, Rows, export};
use crate::pg::jsonb::{self, Json};
use crate::pg::{Type, Value, names, types};
use crate::repair::answers::{self, Quantifier};
use crate::repair::explain::Format;
use crate::repair::problem::{self, Diagnosis};
use crate::repair::{self, Fallback, Solved, document, given};

export! {
    aic_conflicts => conflicts,
    aic_count_repairs => count_repairs,
    aic_check => check,
    aic_explain => explain,
    aic_certain => certain,
    aic_possible => possible,
}

/// The most digits of a `numeric`.
const MOST_DIGITS: u64 = 131_072;

pub fn conflicts(call: &Call) -> Result<Value> {
    let (set, request, most) = (super::rule_set(call, 0)?, super::semantics(call, 1)?, call.limit(2, "max_repairs")?);
    repair::refuse_weak(request, "aic_conflicts")?;
    call.rows(|rows| {
        set.run(|| repair::solve(&set, request, Fallback::Minimal, |solved| list_conflicts(solved, most, rows)))
    })
}

fn list_conflicts(solved: &mut Solved, most: Option<usize>, rows: &Rows) -> Result<()> {
    let (ground, mut diagnosis, mut names) = (solved.ground, None, BTreeMap::new());
    for conflict in 0..solved.search.conflict_count() {
        let (mut violations, mut rules) = (0, Vec::new());
        for id in solved.search.violations(conflict) {
            let Some(rule) = ground.rule_id(id) else { continue };
            violations += ground.violations(id) as i64;
            rules.push(rule);
        }
        rules.sort_unstable();
        rules.dedup();
        let listing = solved.search.cheapest_of(conflict, most)?;
        let repairs = jsonb::array(listing.repairs.len(), |at| {
            document::write(solved, &listing.repairs[at], true).map(Json::Stored)
        })?;
        let mut problem = None;
        if listing.repairs.is_empty() && !listing.more {
            let known: &Diagnosis = match &mut diagnosis {
                Some(known) => known,
                none => none.insert(Diagnosis::new(solved)?),
            };
            problem = Some(known.problem(solved, conflict)?);
        }
        let rules = names.entry(rules).or_insert_with_key(|rules| {
            Value::from_texts(&rules.iter().map(|&rule| &ground.grounder.set.rules[rule].name).collect::<Vec<_>>())
        });
        rows.add(&[
            Value::from_int(conflict as i64 + 1),
            Value::from_int(violations),
            rules.clone(),
            repairs,
            Value::from_optional_text(problem.as_deref()),
        ])?;
        ground.grounder.budget.tick()?;
    }
    Ok(())
}

pub fn count_repairs(call: &Call) -> Result<Value> {
    let (set, request) = (super::rule_set(call, 0)?, super::semantics(call, 1)?);
    set.run(|| {
        let count = repair::solve(&set, request, Fallback::Minimal, |solved| Ok(solved.search.count()?))?;
        let digits = (count.bits() as f64 * std::f64::consts::LOG10_2) as u64;
        if digits >= MOST_DIGITS {
            let error = Error::TooLarge(format!(
                "the number of repairs has about {digits} digits, more than a numeric can hold"
            ));
            return Err(error.hint("aic_conflicts shows the decisions that multiply to it."));
        }
        Ok(Type::plain(types::NUMERIC).input(&count.to_string()))
    })
}

pub fn check(call: &Call) -> Result<Value> {
    let document = given::parse(&call.required(0, "repair")?)?;
    repair::parse_request(&document.semantics)?;
    let set = repair::clock::as_of(cache::for_caller(&document.rule_set)?, &call.optional(0), &document)?;
    call.rows(|rows| {
        set.run(|| {
            let budget = Budget::new();
            let reach = if repair::is_offered(&set, Semantics::Minimal) { Reach::Everything } else { Reach::Founded };
            let given = given::read(&set, &budget, &document, reach)?;
            Semantics::ALL.into_iter().try_for_each(|semantics| {
                if !repair::is_offered(&set, semantics) {
                    let reason = "not judged, since a subquery of the set sees the repaired tables";
                    return rows.add(&[Value::from_text(semantics.name()), Value::Null, Value::from_text(reason)]);
                }
                let reason = given.as_ref().map_or_else(
                    |foreign| Ok(Some(foreign.0.clone())),
                    |given| given.flaw(semantics, document.partial),
                )?;
                rows.add(&[
                    Value::from_text(semantics.name()),
                    Value::from_bool(reason.is_none()),
                    Value::from_optional_text(reason.as_deref()),
                ])
            })
        })
    })
}

pub fn explain(call: &Call) -> Result<Value> {
    let (document, format) = (given::parse(&call.required(0, "repair")?)?, Format::parse(&call.text(1, "format")?)?);
    let set = repair::clock::as_of(cache::for_caller(&document.rule_set)?, &call.optional(0), &document)?;
    let lines = set.run(|| {
        let (budget, reach) = (Budget::new(), Reach::of(given::semantics(&set, &document)?));
        let given = given::read(&set, &budget, &document, reach)?
            .map_err(|foreign| given::not_a_repair(&set, &document.semantics, &foreign.0))?;
        repair::explain::explain(&given, format)
    })?;
    call.rows(|rows| lines.iter().try_for_each(|line| rows.add(&[Value::from_text(line)])))
}

pub fn certain(call: &Call) -> Result<Value> {
    answer(call, Quantifier::Certain)
}

pub fn possible(call: &Call) -> Result<Value> {
    answer(call, Quantifier::Possible)
}

fn answer(call: &Call, quantifier: Quantifier) -> Result<Value> {
    let (ty, set, request) = (call.argument_type(0), super::rule_set(call, 1)?, super::semantics(call, 2)?);
    if !names::is_table(ty.table()) {
        return Err(
            Error::BadArgument(format!("{} is not the row type of a table", ty.name())).hint("Pass NULL::some_table.")
        );
    }
    crate::pg::lock::table_definition(ty.table());
    let list = |rows: &Rows, solved: &mut Solved| match solved.search.is_repairable()? {
        true => answers::rows(solved, ty.table(), quantifier, &mut |row| rows.add(row)),
        false => Err(problem::no_repair(solved)?),
    };
    call.rows(|rows| set.run(|| repair::solve(&set, request, Fallback::Minimal, |solved| list(rows, solved))))
}
