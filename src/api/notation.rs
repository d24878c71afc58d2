//! The engine on the paper's notation, with no tables involved.

use aic_engine::notation::{self, Form};

use crate::budget::Budget;
use crate::error::{Error, Report, Result};
use crate::pg::call::{Call, export};
use crate::pg::{Value, types};

export! {
    aic_solve => solve,
    aic_rewrite => rewrite,
}

fn texts(call: &Call, index: usize, name: &str) -> Result<Vec<String>> {
    Ok(call.array(index, name, types::TEXT)?.iter().filter_map(Value::text).collect())
}

pub fn solve(call: &Call) -> Result<Value> {
    let (facts, program, request) = (texts(call, 0, "facts")?, call.text(1, "program")?, super::semantics(call, 2)?);
    let facts: Vec<&str> = facts.iter().map(String::as_str).collect();
    let solutions = notation::solve(&facts, &program, request, call.limit(3, "max_repairs")?, Budget::new().limits())?;
    if solutions.more {
        Report::new("00000", format!("there are more repairs than the {} listed", solutions.repairs.len())).notice();
    }
    if !solutions.optimal {
        Report::new("01000", "the repairs may not be the cheapest, since aic.search_budget was reached").warn();
    }
    call.rows(|rows| solutions.repairs.iter().try_for_each(|repair| rows.add(&[Value::from_texts(repair)])))
}

pub fn rewrite(call: &Call) -> Result<Value> {
    let (program, form, atoms) = (call.text(0, "program")?, call.text(1, "form")?, texts(call, 2, "atoms")?);
    let unknown = || {
        Error::BadArgument(format!("unknown form \"{form:.64}\""))
            .hint(format!("Use one of: {}.", Form::NAMES.join(", ")))
    };
    let (form, atoms) = (Form::parse(&form).ok_or_else(unknown)?, atoms.iter().map(String::as_str).collect::<Vec<_>>());
    Ok(Value::from_text(&notation::rewrite(&program, form, &atoms, Budget::new().limits())?))
}
