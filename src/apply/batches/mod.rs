//! Repairs live tables a batch at a time, each in a transaction of its own.
//!
//! One search finds where the violations are. Each batch then looks again at some of those places
//! and applies a partial repair, so nothing is carried from one transaction to the next but hints,
//! and a run that was stopped needs no state to go on.

mod batch;
mod locks;
mod seeds;

use std::rc::Rc;
use std::time::{Duration, Instant};

use aic_engine::{Repair, Request};

use super::Skipped;
use crate::bind::cache;
use crate::error::{Error, Result};
use crate::ir::{Set, Table};
use crate::pg::Oid;
use crate::pg::procedure::Transactions;
use crate::pg::query::Query;
use crate::pg::report::{self, Report};
use crate::pg::session::{self, Snapshot};
use crate::settings;
use batch::{Batch, Done, Method, Outcome};
use seeds::{Cluster, Queue};

const LONGEST_LOCK_WAIT_MS: u32 = 50;

/// The wait before conflicts whose rows were held are tried again. It doubles while none gets free.
const SHORTEST_REST: Duration = Duration::from_millis(10);
const LONGEST_REST: Duration = Duration::from_secs(1);

/// A lone conflict that cannot be applied so often in a row has not merely lost a race.
const MOST_FAILURES: usize = 3;

/// The search is repeated at most so often for violations that have got away from their seeds.
const MOST_SEARCHES: usize = 5;

/// The arguments of `aic_apply_batches`.
pub struct Options {
    pub rule_set: String,
    pub request: Request,
    pub batch_size: usize,
    pub pause: Duration,
    pub skip_unrepairable: bool,
}

/// Repairs what violates the set now.
pub fn run(transactions: &Transactions, options: &Options) -> Result<()> {
    transactions.commit();
    let mut progress = Progress::new();
    let mut searches = 0;

    let skipped = loop {
        let mut sweep = transactions.run(|| Sweep::start(options))?;
        let skipped = sweep.finish(transactions, &mut progress)?;

        searches += 1;
        if !sweep.is_outdated && (!sweep.has_lost_track || searches >= MOST_SEARCHES) {
            break skipped;
        }
    };

    Report::new("00000", format!("rule set \"{}\": {}", options.rule_set, progress.summary())).notice();
    if options.skip_unrepairable {
        skipped.warn();
        return Ok(());
    }
    skipped.report("23000").map_or(Ok(()), |report| Err(Error::Reported(Box::new(report))))
}

/// What seeds depend on: the rules, and each table with the types of its key.
#[derive(PartialEq)]
struct Layout(String, Vec<(Oid, Vec<Oid>)>);

impl Layout {
    fn of(set: &Set) -> Self {
        let key_types = |table: &Table| table.key.iter().map(|&at| table.columns[at].ty.oid).collect();
        Self(set.stored.source(), set.tables.iter().map(|table| (table.oid, key_types(table))).collect())
    }
}

/// The batches for the seeds of one search.
struct Sweep<'a> {
    options: &'a Options,
    layout: Layout,
    request: Request,
    queue: Queue,
    /// What is tried again in the next round.
    later: Queue,
    /// The conflicts that the search found to have no repair.
    skipped: Skipped,
    /// How many seeds the next batch takes.
    window: usize,
    method: Method,
    failures: usize,
    /// Whether all conflicts can be held at once, as far as is known.
    fits_in_memory: bool,
    /// Whether the set has changed since the search.
    is_outdated: bool,
    has_lost_track: bool,
}

/// What one round over the queue came to.
#[derive(Default)]
struct Round {
    has_changed_rows: bool,
    has_met_locks: bool,
    skipped: Skipped,
}

impl<'a> Sweep<'a> {
    fn start(options: &'a Options) -> Result<Self> {
        let set = bind(options)?;
        let _snapshot = Snapshot::latest();
        let search = set.run(|| seeds::search(&set, options.request, options.skip_unrepairable))?;

        Ok(Self {
            options,
            layout: Layout::of(&set),
            request: search.request,
            queue: search.queue,
            later: Queue::default(),
            skipped: search.skipped,
            window: options.batch_size,
            method: Method::Near,
            failures: 0,
            fits_in_memory: true,
            is_outdated: false,
            has_lost_track: false,
        })
    }

    /// Goes on until only conflicts without a repair are left, and returns those.
    fn finish(&mut self, transactions: &Transactions, progress: &mut Progress) -> Result<Skipped> {
        let mut rest = SHORTEST_REST;
        loop {
            let mut round = Round::default();
            while self.queue.len() > 0 && !self.is_outdated {
                self.step(transactions, &mut round, progress)?;
                progress.report(self.options, self.queue.len() + self.later.len(), round.has_met_locks);
            }

            // Another conflict's repair may have cleared the way for one that had none.
            let may_go_on = round.has_met_locks || round.has_changed_rows;
            if self.is_outdated || self.later.len() == 0 || !may_go_on {
                round.skipped.merge(std::mem::take(&mut self.skipped));
                return Ok(round.skipped);
            }

            rest = if round.has_changed_rows { SHORTEST_REST } else { LONGEST_REST.min(2 * rest) };
            transactions.sleep(rest);
            self.queue = std::mem::take(&mut self.later);
        }
    }

    /// Tries the next batch in a transaction of its own.
    fn step(&mut self, transactions: &Transactions, round: &mut Round, progress: &mut Progress) -> Result<()> {
        if std::mem::take(&mut progress.owes_pause) {
            transactions.sleep(self.options.pause);
        }

        let clusters = self.queue.take(self.window)?;
        let seeds: usize = clusters.iter().map(Vec::len).sum();
        let outcome = transactions.run(|| Ok(report::attempt(|| self.attempt(&clusters))))?;

        match outcome {
            Ok(None) => self.is_outdated = true,
            Ok(Some(Outcome::TooLarge(actions))) => {
                self.window = self.fitting_window(seeds, actions).min(seeds - 1);
                self.queue.put_back(clusters);
            }
            Ok(Some(Outcome::Done(done))) => {
                let actions = done.applied.counts.iter().sum::<i64>() as usize;
                self.window = self.fitting_window(seeds, actions).min(4 * self.window.max(seeds));
                self.note(*done, round, progress)?;
            }
            Err(error) => self.step_back(error, clusters, round)?,
        }
        Ok(())
    }

    /// `None` if the seeds no longer fit the set.
    fn attempt(&self, clusters: &[Cluster]) -> Result<Option<Outcome>> {
        Query::write(&format!("SET LOCAL lock_timeout = {}", lock_wait_ms())).run()?;

        let set = bind(self.options)?;
        if Layout::of(&set) != self.layout {
            return Ok(None);
        }

        let most_actions = self.options.batch_size + self.options.batch_size / 2;
        let outcome = Batch { set: &set, request: self.request, method: self.method, clusters, most_actions }.run()?;

        // What would fail or wait at the commit does so here, where it can be tried again.
        Query::write("SET CONSTRAINTS ALL IMMEDIATE").run()?;
        Ok(Some(outcome))
    }

    /// The number of seeds that comes to about `batch_size` actions, if so many seeds came to so many.
    fn fitting_window(&self, seeds: usize, actions: usize) -> usize {
        let size = self.options.batch_size;
        (seeds.saturating_mul(size) / actions.max(1)).clamp(1, size.saturating_mul(4))
    }

    /// Takes note of a batch that has committed.
    fn note(&mut self, mut done: Done, round: &mut Round, progress: &mut Progress) -> Result<()> {
        self.method = Method::Near;
        self.failures = 0;
        self.has_lost_track |= done.has_lost_track;

        round.has_changed_rows |= done.applied.log_id.is_some();
        round.has_met_locks |= !done.busy.is_empty();
        round.skipped.merge(std::mem::take(&mut done.skipped));
        progress.add(&done);

        done.busy.into_iter().chain(done.stuck).try_for_each(|cluster| self.later.push(cluster))
    }

    /// After an error that may pass, tries another method or half as much, and a lone cluster later.
    fn step_back(&mut self, error: Error, clusters: Vec<Cluster>, round: &mut Round) -> Result<()> {
        let has_met_locks = ["55P03", "40001", "40P01"].contains(&error.state());
        let is_too_large = error.state() == "54000";
        if !has_met_locks && !is_too_large && error.state() != "55000" {
            return Err(error);
        }

        if is_too_large && self.method == Method::Near && self.fits_in_memory {
            self.method = Method::Everywhere;
        } else if is_too_large && self.method == Method::Everywhere {
            self.fits_in_memory = false;
            self.method = Method::Near;
        } else if clusters.len() > 1 {
            self.window = clusters.iter().map(Vec::len).sum::<usize>() / 2;
        } else if has_met_locks {
            round.has_met_locks = true;
            self.method = Method::Near;
            return clusters.into_iter().try_for_each(|cluster| self.later.push(cluster));
        } else if is_too_large && self.method == Method::Far {
            return Err(error);
        } else if is_too_large {
            self.window = 1;
            self.method = Method::Far;
        } else {
            self.window = 1;
            self.failures += 1;
            if self.failures == MOST_FAILURES {
                return Err(error);
            }
        }
        self.queue.put_back(clusters);
        Ok(())
    }
}

/// How long a batch waits for a lock. It gives up long before the application's deadlock check would run.
fn lock_wait_ms() -> u32 {
    let deadlock_timeout: u32 = session::setting(c"deadlock_timeout").parse().unwrap_or(u32::MAX);
    (deadlock_timeout / 10).clamp(1, LONGEST_LOCK_WAIT_MS)
}

/// The set, which nobody can change until the transaction ends. No writer waits for that.
fn bind(options: &Options) -> Result<Rc<Set>> {
    cache::for_writer(&options.rule_set, |_| Ok(()))
}

/// What has been committed so far, and what has been said of it.
struct Progress {
    batches: u64,
    /// Rows, by kind of change.
    counts: [i64; 3],
    last_notice: Instant,
    owes_pause: bool,
    has_warned_of_undo: bool,
    has_warned_of_cost: bool,
}

impl Progress {
    fn new() -> Self {
        Self {
            batches: 0,
            counts: [0; 3],
            last_notice: Instant::now(),
            owes_pause: false,
            has_warned_of_undo: false,
            has_warned_of_cost: false,
        }
    }

    fn add(&mut self, done: &Done) {
        self.owes_pause = done.applied.log_id.is_some();
        self.batches += u64::from(self.owes_pause);
        self.counts.iter_mut().zip(done.applied.counts).for_each(|(sum, count)| *sum += count);

        if let Some(warning) = done.warning.as_ref().filter(|_| !self.has_warned_of_undo) {
            self.has_warned_of_undo = true;
            warning.warn();
        }
        if done.is_unproven && !std::mem::replace(&mut self.has_warned_of_cost, true) {
            super::warn_unless_optimal(&Repair { atoms: Vec::new(), cost: 0, optimal: false });
        }
    }

    fn summary(&self) -> String {
        let [deleted, inserted, updated] = self.counts;
        let batches = if self.batches == 1 { "batch" } else { "batches" };
        format!("{deleted} deleted, {inserted} inserted and {updated} updated in {} {batches}", self.batches)
    }

    /// Raises a NOTICE if one is due.
    fn report(&mut self, options: &Options, seeds_left: usize, has_met_locks: bool) {
        let interval = Duration::from_millis(settings::PROGRESS_INTERVAL.get() as u64);
        if interval.is_zero() || seeds_left == 0 || self.last_notice.elapsed() < interval {
            return;
        }
        self.last_notice = Instant::now();

        let message =
            format!("rule set \"{}\": {} so far; rows to look at: {seeds_left}", options.rule_set, self.summary());
        let detail = has_met_locks.then(|| "Other transactions hold some of them, which are tried again later.".into());
        Report { detail, ..Report::new("00000", message) }.notice();
    }
}
