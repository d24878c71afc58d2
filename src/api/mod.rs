//! The SQL functions. Each reads its arguments, calls one part of the pipeline, and returns rows.

mod analyse;
mod audit;
mod define;
mod hooks;
mod notation;
mod repair;

use std::rc::Rc;

use aic_engine::Request;

use crate::bind::Set;
use crate::catalog::cache;
use crate::error::Result;
use crate::pg::call::{Call, export};
use crate::pg::report::Report;

export! {
    aic_define => define::define,
    aic_drop => define::drop,
    aic_enforce => define::enforce,
    aic_import_constraints => define::import_constraints,
    aic_audit => audit::audit,
    aic_violations => audit::violations,
    aic_queries => audit::queries,
    aic_ground => audit::ground,
    aic_repairs => repair::repairs,
    aic_actions => repair::actions,
    aic_apply => repair::apply,
    aic_apply_best => repair::apply_best,
    aic_undo => repair::undo,
    aic_conflicts => analyse::conflicts,
    aic_count_repairs => analyse::count_repairs,
    aic_check => analyse::check,
    aic_explain => analyse::explain,
    aic_certain => analyse::certain,
    aic_possible => analyse::possible,
    aic_solve => notation::solve,
    aic_rewrite => notation::rewrite,
    aic_catalog_changed => hooks::catalog_changed,
    aic_watch => hooks::watch,
    aic_check_commit => hooks::check_commit,
    aic_before_ddl => hooks::before_ddl,
    aic_after_ddl => hooks::after_ddl,
}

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
