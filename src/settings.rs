//! The `aic.*` settings. Any role may set them.

use std::ffi::CStr;

use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::hooks;

static MEMORY_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
static SHORTCUTS: GucSetting<bool> = GucSetting::<bool>::new(true);
/// `aic.max_insert_depth`.
pub static MAX_INSERT_DEPTH: GucSetting<i32> = GucSetting::<i32>::new(1000);
/// `aic.search_budget`.
pub static SEARCH_BUDGET: GucSetting<i32> = GucSetting::<i32>::new(aic_engine::DEFAULT_STEPS as i32);
/// `aic.commit_timeout` in milliseconds.
pub static COMMIT_TIMEOUT: GucSetting<i32> = GucSetting::<i32>::new(60_000);
/// `aic.progress_interval` in milliseconds.
pub static PROGRESS_INTERVAL: GucSetting<i32> = GucSetting::<i32>::new(10_000);

/// Makes the settings known to the server.
pub fn register() {
    let purpose = c"Memory for the ground rules, the search and the result of one call.";
    number(c"aic.memory_limit", purpose, &MEMORY_LIMIT, 64, GucFlags::UNIT_KB);

    let purpose = c"Longest chain of proposed rows that follow from proposed rows.";
    number(c"aic.max_insert_depth", purpose, &MAX_INSERT_DEPTH, 0, GucFlags::empty());

    let purpose = c"Steps of search for each conflict.";
    number(c"aic.search_budget", purpose, &SEARCH_BUDGET, 1, GucFlags::empty());

    let purpose = c"Time for the checks and repairs of one commit, or 0 for no limit.";
    number(c"aic.commit_timeout", purpose, &COMMIT_TIMEOUT, 0, GucFlags::UNIT_MS);

    let purpose = c"Time between the notices of long work, or 0 for none.";
    number(c"aic.progress_interval", purpose, &PROGRESS_INTERVAL, 0, GucFlags::UNIT_MS);

    let purpose = c"Enables faster ways to evaluate rules.";
    let more = c"When off, rows are read by plain SQL only and rules are grounded pair by pair.";
    let name = c"aic.enable_shortcuts";
    GucRegistry::define_bool_guc(name, purpose, more, &SHORTCUTS, GucContext::Userset, GucFlags::empty());

    hooks::reserve_settings(c"aic");
}

fn number(name: &'static CStr, purpose: &'static CStr, setting: &'static GucSetting<i32>, least: i32, unit: GucFlags) {
    GucRegistry::define_int_guc(name, purpose, c"", setting, least, i32::MAX, GucContext::Userset, unit);
}

/// `aic.memory_limit` in bytes.
pub fn memory_limit() -> usize {
    MEMORY_LIMIT.get() as usize * 1024
}

/// `aic.enable_shortcuts`.
pub fn shortcuts() -> bool {
    SHORTCUTS.get()
}
