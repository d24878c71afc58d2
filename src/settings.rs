//! The `aic.*` settings.

use crate::pg::hooks::{self, Setting, Unit};

pub static MEMORY_LIMIT: Setting = Setting::new(1 << 20);
pub static MAX_INSERT_DEPTH: Setting = Setting::new(1000);
pub static SEARCH_BUDGET: Setting = Setting::new(aic_engine::DEFAULT_STEPS as i32);
pub static COMMIT_TIMEOUT: Setting = Setting::new(60_000);
pub static PROGRESS_INTERVAL: Setting = Setting::new(10_000);

pub fn register() {
    let memory = c"Memory for the ground rules, the search and the result of one call.";
    MEMORY_LIMIT.register(c"aic.memory_limit", memory, 64, Unit::Kilobytes);
    let depth = c"Longest chain of proposed rows that follow from proposed rows.";
    MAX_INSERT_DEPTH.register(c"aic.max_insert_depth", depth, 0, Unit::Count);
    SEARCH_BUDGET.register(c"aic.search_budget", c"Steps of search for each conflict.", 1, Unit::Count);
    let timeout = c"Time for the checks and repairs of one commit, or 0 for no limit.";
    COMMIT_TIMEOUT.register(c"aic.commit_timeout", timeout, 0, Unit::Milliseconds);
    let progress = c"Time between the notices of long work, or 0 for none.";
    PROGRESS_INTERVAL.register(c"aic.progress_interval", progress, 0, Unit::Milliseconds);
    hooks::reserve_settings(c"aic");
}

/// `aic.memory_limit` in bytes.
pub fn memory_limit() -> usize {
    MEMORY_LIMIT.get() as usize * 1024
}
