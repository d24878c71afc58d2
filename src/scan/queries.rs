//! The results of a rule's subqueries, views and functions: over the tables, or over rows that are supposed.

use super::lookup::{self, Inputs};
use super::{COUNT, SMALL_BATCH, Scanner, explain};
use crate::error::Result;
use crate::ids::{LiteralId, Literals};
use crate::ir::{Followed, Query, Rule};
use crate::pg::query::{self, Batch};
use crate::pg::{Type, Value, index, types};
use crate::plan::sql::Writer;
use crate::plan::{self, Statement, Step, Want};
use crate::settings;

/// Each case scans the rows of all cases in its statement, so a statement takes few.
const CASES_AT_ONCE: usize = 32;
const ROWS_AT_ONCE: usize = 2048;

/// One evaluation of a followed query.
pub struct Case {
    /// The values of [`Query::inputs`].
    pub inputs: Vec<Value>,
    /// The rows that its table is supposed to have, each with the columns that the query reads.
    pub rows: Vec<Vec<Value>>,
}

/// The types of the columns of a query that its rule reads.
pub fn output_types(rule: &Rule, literal: LiteralId) -> impl Iterator<Item = Type> {
    let own = &rule.literals[literal];
    own.query().into_iter().flat_map(|query| own.relevant.iter().map(|&column| query.columns[column].1))
}

impl<'s> Scanner<'s> {
    /// The writer of a rule's query for all violations. It groups each correlated aggregate where the planner finds that cheaper.
    pub(super) fn writer<'r>(&self, rule: &'r Rule) -> Result<Writer<'r>>
    where
        's: 'r,
    {
        let mut best = Writer::new(self.set, rule);
        if let Some(counting) = self.counting_writer(best)? {
            return Ok(counting);
        }

        let mut grouped = Literals::NONE;
        let cost = |writer: Writer| explain::plan(&writer.violations(COUNT, None), &[]).map(|plan| plan.cost);

        for (literal, _) in rule.queries().filter(|(_, query)| query.grouped.is_some() && settings::shortcuts()) {
            let other = best.grouping(grouped | Literals::of(literal));
            if cost(other)? < cost(best)? {
                grouped |= Literals::of(literal);
                best = other;
            }
        }
        Ok(best)
    }

    /// Hands `sink` the number of each row of `inputs` with each result of a step's query that meets its checks.
    pub fn results(
        &mut self,
        rule: &Rule,
        step: &Step,
        inputs: &Inputs,
        sink: impl FnMut(usize, &mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let batch = inputs.batch(&lookup::batch_types(&step.inputs), self.budget)?;
        self.numbered(rule, step.literal, step.statement(self.set, rule, Want::All), &[batch], sink)
    }

    /// Like [`Self::results`], for a followed query over its table as it is, and with no checks.
    pub fn stored_results(
        &mut self,
        rule: &Rule,
        (literal, query, followed): (LiteralId, &Query, &Followed),
        inputs: &Inputs,
        sink: impl FnMut(usize, &mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let batch = inputs.batch(&lookup::batch_types(&query.inputs), self.budget)?;
        self.numbered(
            rule,
            literal,
            &plan::supposition(self.set, rule, literal, query, followed).stored,
            &[batch],
            sink,
        )
    }

    /// Hands `sink` the number of each case with each result that a followed query has in it.
    pub fn suppose(
        &mut self,
        rule: &Rule,
        (literal, query, followed): (LiteralId, &Query, &Followed),
        cases: impl Iterator<Item = Case>,
        mut sink: impl FnMut(usize, &mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let statement = &plan::supposition(self.set, rule, literal, query, followed).supposed;
        let watch = &rule.literals[followed.watch];
        let read = watch.relevant.iter().map(|&column| self.set.table(watch).columns[column].ty);
        let row_types: Vec<Type> = [Type::plain(types::INT4)].into_iter().chain(read).collect();

        let mut cases = cases.peekable();
        let mut first = 0;
        while cases.peek().is_some() {
            let mut inputs = Inputs::default();
            let mut rows = Batch::new(plan::ROWS, &row_types);
            while let Some(case) = cases.next_if(|_| inputs.len() < CASES_AT_ONCE && rows.len() < ROWS_AT_ONCE) {
                let number = Value::from_int(inputs.add(case.inputs) as i64);
                for mut row in case.rows {
                    self.budget.tick()?;
                    row.insert(0, number.clone());
                    rows.add(&row);
                }
            }

            let batches = [inputs.batch(&lookup::batch_types(&query.inputs), self.budget)?.driving(), rows];
            self.numbered(rule, literal, statement, &batches, |number, outputs| sink(first + number, outputs))?;
            first += inputs.len();
        }
        Ok(())
    }

    fn numbered(
        &mut self,
        rule: &Rule,
        literal: LiteralId,
        statement: &Statement,
        batches: &[Batch],
        mut sink: impl FnMut(usize, &mut [Value]) -> Result<()>,
    ) -> Result<()> {
        self.require_all_rows(rule)?;
        let _settings = self.settings(rule);
        let keeps_plan = (batches.len() > 1 || batches[0].len() <= SMALL_BATCH) && index::are_enabled();
        let result: Vec<Type> = [Type::plain(types::INT4)].into_iter().chain(output_types(rule, literal)).collect();

        let query = query::Query::read(&statement.sql).batches(batches).plan(keeps_plan.then_some(&statement.plan));
        query.expect(&result).each(|row| {
            self.budget.tick()?;
            sink(row[0].int().unwrap_or_default() as usize, &mut row[1..])
        })
    }
}
