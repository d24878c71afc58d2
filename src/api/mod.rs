//! The SQL functions. Each reads its arguments, calls one part of the pipeline, and returns rows.

mod analyse;
mod audit;
mod define;
mod hooks;
mod notation;
mod repair;
mod workflow;

use std::rc::Rc;

use aic_engine::Request;

use crate::bind::Set;
use crate::bind::cache;
use crate::error::Result;
use crate::pg::call::Call;
use crate::pg::report::Report;

fn rule_set(call: &Call, index: usize) -> Result<Rc<Set>> {
    cache::for_caller(&call.text(index, "rule_set")?)
}

fn semantics(call: &Call, index: usize) -> Result<Request> {
    crate::repair::parse_request(&call.text(index, "semantics")?)
}

fn notice_more(listed: usize) {
    let hint = Some(
        "Raise max_repairs to list more. aic_count_repairs counts them, and aic_conflicts shows the decisions.".into(),
    );
    Report { hint, ..Report::new("00000", format!("there are more repairs than the {listed} listed")) }.notice();
}
