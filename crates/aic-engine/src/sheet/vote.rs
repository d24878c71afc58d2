//! The first repair of a sheet in which all updates of a column cost the same.
//!
//! Some cells are equal in every weak repair, so in each such class all but the holders of one value
//! must change. If giving each class its most common value is a justified repair, then it is the
//! cheapest under every semantics that follows heads. Where it is not, the rows are left to the
//! search if they make a small program, and are otherwise repaired greedily.

use super::derive::{Derivation, derive};
use super::packing::{Proof, prove};
use super::{Groups, Reach, Row, SOURCE, Sheet, TARGET, Update, greedy, key};
use crate::graph::Partition;
use crate::limits::{Budget, Meter, Result};
use crate::lists::Lists;
use crate::lit::NONE;
use crate::{Error, Limits};
use std::cmp::Ordering;

/// The steps of the search that make up for one rule, in one independent part and in all together.
const STEPS_PER_RULE: u64 = 1000;
const STEPS_PER_RULE_IN_ALL: u64 = 200;
/// By how much a rule is harder to search where dependencies form a circle.
const CIRCLE_FACTOR: u64 = 50;

/// The order of repairs.
pub trait Order {
    /// The order of two rows, which must not depend on their numbers.
    fn rows(&self, a: Row, b: Row) -> Ordering;

    /// The order of two values of a column.
    fn values(&self, column: usize, a: u32, b: u32) -> Ordering;

    /// Whether the updates of all columns cost the same.
    fn has_one_cost(&self) -> bool;

    /// Whether the updates of a column are ranked by row and then by value.
    fn ranks_by_row(&self, column: usize) -> bool;
}

/// An update, and the rule that calls for it.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// The update.
    pub update: Update,
    /// The index of the dependency.
    pub dependency: usize,
    /// The row that the value is taken from.
    pub source: Row,
}

/// What a vote has decided.
#[derive(Clone, Debug, Default)]
pub struct Vote {
    /// The repair of all rows but the open ones. Causes come before their effects.
    pub steps: Vec<Step>,
    /// Whether no repair of those rows is cheaper.
    pub optimal: bool,
    /// The rows that are left for [`Sheet::reach`].
    pub open: Vec<Row>,
}

impl Sheet {
    /// Decides as much of the first repair as it can, in about linear time. Its decisions hold for the
    /// independent parts in which no other rule has a say.
    pub fn vote(&self, order: &dyn Order, limits: Limits) -> Result<Vote> {
        let meter = Meter::new(limits);
        let _charge = meter.reserve(self.rows() * (32 + 10 * self.columns.len()))?;
        if self.has_lone_roles() {
            return Ok(self.abstain(order, limits));
        }

        let mut cells = self.columns.clone();
        let mut undecided = Vec::new();
        for (column, classes) in self.classes(|_| true, &meter).iter().enumerate() {
            self.elect(column, classes, &mut cells[column], order, &mut undecided, &meter);
        }

        let Derivation { steps, flawed } = derive(self, &cells, &meter);
        undecided.extend(flawed);
        let mut vote = Vote { steps, optimal: true, open: Vec::new() };
        let parts = self.take_back(&undecided, &mut vote, order, &meter);
        self.decide(parts, &mut vote, order, &meter)?;
        Ok(vote)
    }

    /// Like [`Sheet::vote`] where later repairs are wanted too: it decides only the independent parts
    /// that are too large to search.
    pub fn vote_if_large(&self, order: &dyn Order, limits: Limits) -> Result<Vote> {
        let meter = Meter::new(limits);
        let mut vote = self.vote(order, limits)?;
        let steps = std::mem::take(&mut vote.steps);
        let updated = Vec::from_iter(steps.iter().map(|step| step.update.row));

        let mut allowance = Allowance::new(self, meter.steps, &meter);
        let mut is_open = vec![false; self.rows()];
        for rows in self.take_back(&updated, &mut vote, order, &meter) {
            if allowance.admits(&rows) {
                rows.iter().for_each(|&row| is_open[row as usize] = true);
                vote.open.extend(rows);
            }
        }

        vote.steps = steps.into_iter().filter(|step| !is_open[step.update.row as usize]).collect();
        vote.optimal |= vote.steps.is_empty();
        Ok(vote)
    }

    /// Like [`Sheet::vote`] for a repair that is given: it decides the independent parts of which
    /// `updates` are a justified repair. It does not tell whether that is cheap.
    pub fn confirm(&self, updates: &[Update], order: &dyn Order, limits: Limits) -> Result<Vote> {
        let meter = Meter::new(limits);
        let _charge = meter.reserve(self.rows() * (32 + 10 * self.columns.len()))?;
        if self.has_lone_roles() {
            return Ok(self.abstain(order, limits));
        }

        let mut cells = self.columns.clone();
        let mut undecided = Vec::new();
        for &Update { row, column, value } in updates {
            meter.tick(1);
            let old = std::mem::replace(&mut cells[column][row as usize], value);
            undecided.extend((old != self.columns[column][row as usize]).then_some(row));
        }

        let Derivation { steps, flawed } = derive(self, &cells, &meter);
        undecided.extend(flawed);
        let mut vote = Vote { steps, optimal: true, open: Vec::new() };
        vote.open = self.take_back(&undecided, &mut vote, order, &meter).concat();
        Ok(vote)
    }

    /// A vote without its decisions on the independent parts that have one of `rows`.
    pub fn reopen(&self, vote: &Vote, rows: &[Row], order: &dyn Order, limits: Limits) -> Result<Vote> {
        let meter = Meter::new(limits);
        let _charge = meter.reserve(24 * self.rows())?;
        let mut vote = vote.clone();
        if !rows.is_empty() {
            let undecided = [rows, &vote.open].concat();
            vote.open = self.take_back(&undecided, &mut vote, order, &meter).concat();
            vote.optimal |= vote.steps.is_empty();
        }
        Ok(vote)
    }

    /// Whether some row is only a source, or only a target.
    fn has_lone_roles(&self) -> bool {
        let mut columns = self.dependencies.iter().filter_map(|dependency| dependency.roles);
        columns.any(|column| self.columns[column].iter().any(|&roles| roles == SOURCE || roles == TARGET))
    }

    /// The vote that decides nothing, and leaves all rows open in their order.
    pub fn abstain(&self, order: &dyn Order, limits: Limits) -> Vote {
        let meter = &Meter::new(limits);
        let mut open = Vec::from_iter(0..self.rows() as Row);
        sort(&mut open, order, meter);
        Vote { steps: Vec::new(), optimal: true, open }
    }

    /// Gives each class of a column its most common value.
    fn elect(
        &self,
        column: usize,
        classes: &[Row],
        cells: &mut [u32],
        order: &dyn Order,
        undecided: &mut Vec<Row>,
        meter: &Meter,
    ) {
        let members = Lists::bucket(classes.len(), meter, || classes.iter().copied().zip(0..));
        let mut values = Vec::new();
        for rows in members.all().iter().filter(|rows| rows.len() > 1) {
            meter.tick(rows.len());
            values.clear();
            values.extend(rows.iter().map(|&row: &Row| cells[row as usize]));
            values.sort_unstable();

            let runs = || values.chunk_by(|a, b| a == b);
            let most = runs().map(<[u32]>::len).max().unwrap_or(0);
            let leaders = || runs().filter(|run| run.len() == most).map(|run| run[0]);
            let mut winner = leaders().next();
            if leaders().nth(1).is_some() {
                // The first repair has the first update, which is one of the first row.
                let first = rows.iter().copied().min_by(|&a, &b| order.rows(a, b)).unwrap_or(rows[0]);
                let new = leaders().filter(|&value| value != cells[first as usize]);
                winner = new.min_by(|&a, &b| order.values(column, a, b));
                undecided.extend((!order.ranks_by_row(column)).then_some(first));
            }
            winner.into_iter().for_each(|winner| rows.iter().for_each(|&row| cells[row as usize] = winner));
        }
    }

    /// Numbers the independent parts: no row can come to share a group with one of another part.
    fn parts(&self, meter: &Meter) -> (Vec<u32>, usize) {
        let mut sets = Partition::new(self.rows());
        for dependency in &self.dependencies {
            let moving: Vec<usize> = dependency.keys.iter().copied().filter(|&key| self.is_updated(key)).collect();
            if moving.is_empty() {
                self.groups(dependency, &self.columns, meter).join(&mut sets, meter);
            }
            // A key that is updated takes the value of a row of the same part.
            for column in moving {
                let cells = [|row: usize| key(self.columns[column][row])];
                Groups::new(self.rows(), cells.into_iter(), meter).join(&mut sets, meter);
            }
        }
        sets.number(|_| true)
    }

    /// Takes back the steps of the parts that have an undecided row, and returns those parts, the smallest first.
    fn take_back(&self, undecided: &[Row], vote: &mut Vote, order: &dyn Order, meter: &Meter) -> Vec<Vec<Row>> {
        if undecided.is_empty() {
            return Vec::new();
        }
        let (part_of, count) = self.parts(meter);
        let mut is_undecided = vec![false; count];
        undecided.iter().for_each(|&row| is_undecided[part_of[row as usize] as usize] = true);
        vote.steps.retain(|step| !is_undecided[part_of[step.update.row as usize] as usize]);

        let members = Lists::bucket(count, meter, || {
            part_of.iter().copied().zip(0..).filter(|&(part, _)| part != NONE && is_undecided[part as usize])
        });
        let mut parts: Vec<Vec<Row>> =
            members.all().iter().filter(|rows| !rows.is_empty()).map(<[Row]>::to_vec).collect();
        parts.iter_mut().for_each(|rows| sort(rows, order, meter));
        parts.sort_by(|a, b| a.len().cmp(&b.len()).then_with(|| order.rows(a[0], b[0])));
        parts
    }

    /// Leaves the small parts open, and repairs the others greedily.
    fn decide(&self, parts: Vec<Vec<Row>>, vote: &mut Vote, order: &dyn Order, meter: &Meter) -> Result<()> {
        let has_one_cost = order.has_one_cost();
        let mut for_proofs = Allowance::new(self, meter.steps, meter);
        let mut for_ties = Allowance::new(self, meter.steps, meter);
        for_ties.in_all = for_ties.each;

        for rows in parts {
            let repair = self.repair_greedily(&rows, meter)?;
            let proof = repair.as_ref().filter(|_| has_one_cost).map_or(Proof::None, |repair| repair.1);
            let allowance = if proof == Proof::Outvoted { &mut for_ties } else { &mut for_proofs };
            match repair {
                Some((steps, _)) if !allowance.admits(&rows) => {
                    vote.optimal &= proof != Proof::None;
                    vote.steps.extend(steps);
                }
                _ => vote.open.extend(rows),
            }
        }
        Ok(())
    }

    fn repair_greedily(&self, rows: &[Row], meter: &Meter) -> Result<Option<(Vec<Step>, Proof)>> {
        let _charge = meter.reserve(rows.len() * (16 * self.columns.len() + 32 * self.dependencies.len()))?;
        let part = self.select(rows);
        let Some(cells) = greedy::repair(&part, meter) else {
            return Ok(None);
        };

        let Derivation { mut steps, flawed } = derive(&part, &cells, meter);
        let proof = prove(&part, &steps, meter);
        for step in &mut steps {
            step.update.row = rows[step.update.row as usize];
            step.source = rows[step.source as usize];
        }
        Ok(flawed.is_empty().then_some((steps, proof)))
    }
}

/// How many rules may be left to the search.
struct Allowance<'a> {
    sheet: &'a Sheet,
    meter: &'a Meter<'a>,
    /// For one independent part.
    each: u64,
    in_all: u64,
}

impl<'a> Allowance<'a> {
    fn new(sheet: &'a Sheet, steps: u64, meter: &'a Meter<'a>) -> Self {
        let is_circular = sheet.dependencies.iter().any(|dependency| sheet.is_circular(dependency));
        let steps = if is_circular { steps / CIRCLE_FACTOR } else { steps };
        Self { sheet, meter, each: steps / STEPS_PER_RULE, in_all: steps / STEPS_PER_RULE_IN_ALL }
    }

    /// Whether the rules of a part fit. The parts must come in the order of their size.
    fn admits(&mut self, rows: &[Row]) -> bool {
        let most = self.each.min(self.in_all);
        let size = (rows.len() as u64 <= most).then(|| self.size(rows, most)).flatten();
        // Measuring costs about as much as writing, so a part that is too large is paid for as well.
        self.in_all -= size.unwrap_or(most.min(rows.len() as u64 * 8));
        size.is_some()
    }

    /// The number of rules that some rows make, if it is below `most`.
    fn size(&self, rows: &[Row], most: u64) -> Option<u64> {
        let reach = Reach::new(self.sheet, rows, self.meter, &mut Budget(most)).ok()?;
        let mut budget = Budget(most);
        let mut count = |_: super::Pair| {
            budget.spend(1);
            budget.ensure()
        };
        reach.write::<Error>(&|_| true, &|_| false, self.meter, &mut count).ok()?;
        Some(most - budget.0)
    }
}

fn sort(rows: &mut [Row], order: &dyn Order, meter: &Meter) {
    rows.sort_by(|&a, &b| {
        meter.tick(1);
        order.rows(a, b)
    });
}
