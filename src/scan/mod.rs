//! Runs plans and yields stored rows. Audit, repair and commit all read through here.
//!
//! What a rule means is always the SQL of its plan, for which the server picks the indexes. Two
//! shortcuts read without it: [`walk`] narrows a query down to suspect keys, and [`hashes`] stands
//! in for a missing index. `aic.enable_shortcuts = off` leaves only the SQL.

pub mod advice;
mod excess;
mod explain;
pub mod groups;
mod hashes;
mod lookup;
mod queries;
mod rows;
mod shaped;
mod sweep;
mod violations;
mod walk;

use std::ffi::CStr;

use rustc_hash::FxHashMap;

pub use lookup::Inputs;
pub use queries::Case;
pub use rows::each_row;
pub use violations::{COUNT, count_all, each_violation};

use crate::budget::Budget;
use crate::error::Result;
use crate::ir::{Rule, Set};
use crate::pg::query::{Batch, Query};
use crate::pg::session::{self, Acting};
use crate::pg::{Place, Type, Value, index};
use crate::plan::Statement;

/// A batch of at most this many rows is not worth an estimate.
const SMALL_BATCH: usize = 16;

/// The planner prices each index search as if it read from disk. Within one batch most pages are at hand.
const SEARCH_DISCOUNT: f64 = 12.0;

/// Keeps the planner from building a bitmap for each of many small searches.
const PAGES_AT_HAND: &[(&CStr, &str)] = &[(c"random_page_cost", "1"), (c"seq_page_cost", "1")];

/// With every kind of scan off, the planner would take an index all the same.
const NO_INDEXES: &[(&CStr, &str)] = &[
    (c"enable_indexscan", "off"),
    (c"enable_indexonlyscan", "off"),
    (c"enable_bitmapscan", "off"),
    (c"enable_seqscan", "on"),
];

/// Lets the planner join the shards of a rule's tables where they lie.
const SHARDWISE: &[(&CStr, &str)] = &[(c"enable_partitionwise_join", "on"), (c"enable_partitionwise_aggregate", "on")];

/// A stored row as a query returns it.
pub struct Found<'a> {
    pub place: Place,
    /// Its table's kept columns. The receiver may take them.
    pub values: &'a mut [Value],
}

impl<'a> Found<'a> {
    /// Takes the result of [`crate::plan::sql::row`] apart.
    fn of(row: &'a mut [Value]) -> Self {
        Self { place: Place::from_values(&row[0], &row[1]), values: &mut row[2..] }
    }
}

/// The reads of one call, with what it has learnt of their costs.
pub struct Scanner<'s> {
    set: &'s Set,
    budget: &'s Budget,
    /// By the address of a statement.
    estimates: FxHashMap<usize, Estimate>,
    /// By the address of a step.
    steps: FxHashMap<usize, lookup::History>,
    /// Whether an index was found out of order, so that none is used any more.
    distrusts_indexes: bool,
}

/// What the planner thinks of a statement over a batch.
#[derive(Clone, Copy)]
struct Estimate {
    /// The cost for a batch of one row.
    one: f64,
    /// The cost of reading the statement's table.
    table: f64,
}

impl Estimate {
    /// Whether one row of the batch is served without reading much of the table.
    fn is_indexed(self) -> bool {
        self.one < self.table / 4.0
    }

    /// Whether it pays to search for each of so many rows.
    fn favours_searches(self, rows: usize) -> bool {
        self.is_indexed() && rows as f64 * self.one < SEARCH_DISCOUNT * self.table
    }
}

/// A statement with a batch to run it on.
struct Batched<'a> {
    statement: &'a Statement,
    /// The table that the batch is joined with.
    relation: &'a str,
    types: &'a [Type],
    batch: Batch,
}

impl<'s> Scanner<'s> {
    /// A scanner that knows nothing yet. The caller acts as the set's owner.
    pub fn new(set: &'s Set, budget: &'s Budget) -> Self {
        Self { set, budget, estimates: Default::default(), steps: Default::default(), distrusts_indexes: false }
    }

    /// Fails if row security hides rows of a rule's tables.
    fn require_all_rows(&self, rule: &Rule) -> Result<()> {
        rule.on_tables().try_for_each(|literal| self.set.table(literal).require_all_rows(literal.relation))
    }

    /// The planner's settings for a query over all of a rule's tables, until they are dropped.
    fn settings(&self, rule: &Rule) -> Option<Acting> {
        let has_shards = rule.on_tables().any(|literal| self.set.table(literal).is_foreign);
        let shardwise = SHARDWISE.iter().filter(|_| has_shards);
        let settings: Vec<_> = shardwise.chain(NO_INDEXES.iter().filter(|_| self.distrusts_indexes)).copied().collect();
        (!settings.is_empty()).then(|| Acting::new(session::current_role(), true, &settings))
    }

    fn estimate(&mut self, statement: &Statement, relation: &str, types: &[Type]) -> Result<Estimate> {
        let address = std::ptr::from_ref(statement).addr();
        if let Some(&known) = self.estimates.get(&address) {
            return Ok(known);
        }

        let estimate = Estimate {
            one: explain::for_one_row(&statement.sql, types)?.cost,
            table: explain::plan(&format!("SELECT FROM {relation} OFFSET 0"), &[])?.cost,
        };
        self.estimates.insert(address, estimate);
        Ok(estimate)
    }

    /// Runs a statement over a batch, by a search for each row where that pays.
    fn run(&mut self, job: Batched, result: &[Type], sink: impl FnMut(&mut [Value]) -> Result<()>) -> Result<()> {
        let Batched { statement, relation, types, mut batch } = job;
        let rows = batch.len();
        let _settings = self.distrusts_indexes.then(|| Acting::new(session::current_role(), true, NO_INDEXES));

        let searches = rows > SMALL_BATCH && self.estimate(statement, relation, types)?.favours_searches(rows);
        if searches {
            batch = batch.driving();
        }
        let _costs = searches.then(|| Acting::new(session::current_role(), true, PAGES_AT_HAND));

        // A kept plan does not follow the settings.
        let keeps_plan = (searches || rows <= SMALL_BATCH) && index::are_enabled();
        let batches = [batch];
        Query::read(&statement.sql)
            .batches(&batches)
            .plan(keeps_plan.then_some(&statement.plan))
            .expect(result)
            .each(sink)
    }

    /// Like [`Self::run`], for a statement that is made for this one use.
    fn run_once(&mut self, job: Batched, result: &[Type], sink: impl FnMut(&mut [Value]) -> Result<()>) -> Result<()> {
        let address = std::ptr::from_ref(job.statement).addr();
        let outcome = self.run(job, result, sink);
        self.estimates.remove(&address);
        outcome
    }
}
