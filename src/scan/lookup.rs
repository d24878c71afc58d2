//! The stored matches of one step, for a whole batch of inputs.

use super::hashes::Hashes;
use super::{Batched, Found, SMALL_BATCH, Scanner};
use crate::budget::Budget;
use crate::error::Result;
use crate::ir::Rule;
use crate::pg::expr::Slot;
use crate::pg::query::Batch;
use crate::pg::{Type, Value, types};
use crate::plan::sql::{self, Writer};
use crate::plan::{Step, Want};
use crate::settings;

/// Queries of a step without an index, after which [`Hashes`] are worth their scan.
const QUERIES_BEFORE_HASHES: u32 = 4;

/// The values that a step reads of other literals, one numbered row after the other.
#[derive(Default)]
pub struct Inputs {
    rows: usize,
    values: Vec<Value>,
}

impl Inputs {
    /// Adds a row, and returns its number.
    pub fn add(&mut self, values: impl IntoIterator<Item = Value>) -> usize {
        self.values.extend(values);
        self.rows += 1;
        self.rows - 1
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows
    }

    /// The row with this number.
    pub fn row(&self, number: usize) -> &[Value] {
        let width = self.values.len() / self.rows;
        &self.values[number * width..][..width]
    }

    /// Its rows with their numbers, for columns of these [`batch_types`].
    pub(super) fn batch(&self, types: &[Type], budget: &Budget) -> Result<Batch> {
        let mut batch = Batch::new(sql::BATCH, types);
        let mut row = Vec::new();
        for number in 0..self.rows {
            budget.tick()?;
            row.clear();
            row.push(Value::from_int(number as i64));
            row.extend_from_slice(self.row(number));
            batch.add(&row);
        }
        Ok(batch)
    }
}

/// How a step has been served in this call.
#[derive(Default)]
pub struct History {
    queries: u32,
    hashes: Option<Hashes>,
}

/// The columns of a batch of numbered inputs.
pub fn batch_types(inputs: &[(Slot, Type)]) -> Vec<Type> {
    [Type::plain(types::INT4)].into_iter().chain(inputs.iter().map(|input| input.1)).collect()
}

impl Scanner<'_> {
    /// Hands `sink` the number of each row of `inputs` with what matches it. [`Want::Any`] gives no row.
    pub fn lookup(
        &mut self,
        rule: &Rule,
        step: &Step,
        inputs: &Inputs,
        want: Want,
        mut sink: impl FnMut(usize, Option<Found>) -> Result<()>,
    ) -> Result<()> {
        if inputs.len() == 0 {
            return Ok(());
        }

        let (set, budget) = (self.set, self.budget);
        if let Some(hashes) = self.hashes(rule, step)? {
            return hashes.lookup(set.table(&rule.literals[step.literal]), step, inputs, want, budget, sink);
        }

        let types = batch_types(&step.inputs);
        let batch = inputs.batch(&types, budget)?;
        let writer = Writer::new(set, rule);
        let result: Vec<Type> = types[..1].iter().copied().chain(sql::row_types(writer.table(step.literal))).collect();
        let (statement, relation) = (step.statement(set, rule, want), writer.relation(step.literal));
        let job = Batched { statement, relation: &relation, types: &types, batch };
        self.run(job, if want == Want::Any { &result[..1] } else { &result }, |row| {
            budget.tick()?;
            let number = row[0].int().unwrap_or_default() as usize;
            sink(number, (want != Want::Any).then(|| Found::of(&mut row[1..])))
        })
    }

    /// Whether [`Want::Few`] would save a step from listing all matches of so many inputs.
    pub fn favours_few(&mut self, rule: &Rule, step: &Step, inputs: usize) -> Result<bool> {
        Ok(inputs > SMALL_BATCH && self.is_indexed(rule, step, Want::Few)?)
    }

    /// Whether the planner finds a step's matches without reading much of its table.
    pub fn is_indexed(&mut self, rule: &Rule, step: &Step, want: Want) -> Result<bool> {
        let relation = Writer::new(self.set, rule).relation(step.literal);
        Ok(self.estimate(step.statement(self.set, rule, want), &relation, &batch_types(&step.inputs))?.is_indexed())
    }

    /// Counts a use of a step, and returns what stands in for its index once it has scanned too often.
    fn hashes(&mut self, rule: &Rule, step: &Step) -> Result<Option<&Hashes>> {
        let literal = &rule.literals[step.literal];
        let table = self.set.table(literal);
        let address = std::ptr::from_ref(step).addr();

        let history = self.steps.entry(address).or_default();
        history.queries = history.queries.saturating_add(1);
        let queries = history.queries;
        if queries == 1 {
            self.require_all_rows(rule)?;
        }

        let is_due = queries == QUERIES_BEFORE_HASHES + 1
            && !step.keys.is_empty()
            && step.through.is_none()
            && settings::shortcuts();
        if is_due && table.is_direct(literal.relation) && !self.is_indexed(rule, step, Want::All)? {
            let _settings = self.settings(rule);
            let hashes = Hashes::new(Writer::new(self.set, rule), step, self.budget)?;
            self.steps.entry(address).or_default().hashes = Some(hashes);
        }
        Ok(self.steps[&address].hashes.as_ref())
    }
}
