//! The violations among the stored rows: one query a rule, or one for all rules on a single table.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::queries::output_types;
use super::{Batched, Found, Scanner};
use crate::budget::Budget;
use crate::error::Result;
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Rule, Set, within_rule};
use crate::pg::query::Query;
use crate::pg::{Type, Value, report, types};
use crate::plan::Statement;
use crate::plan::sql::{self, Writer};
use crate::settings;

/// What the audit selects.
pub const COUNT: &str = "pg_catalog.count(*)";

/// A query can return 1664 columns, and a table can have 1600.
const MOST_SHARING: usize = 60;

const SOLE: LiteralId = LiteralId::new(0);

/// Hands `sink` the rows of each violation, one for each positive literal, and keeps none.
pub fn each_violation(set: &Set, rule: &Rule, mut sink: impl FnMut(&mut [Found]) -> Result<()>) -> Result<()> {
    Scanner::new(set, &Budget::new()).violations(rule, |rows, _| sink(rows))
}

/// The number of violations of each written rule.
pub fn count_all(set: &Set) -> Result<Vec<i64>> {
    let budget = Budget::new();
    let mut scanner = Scanner::new(set, &budget);

    let mut shared = BTreeMap::new();
    for rules in scanner.sharing() {
        shared.extend(rules.iter().copied().zip(scanner.shared_counts(&rules)?));
    }
    let count = |(id, rule): (RuleId, &Rule)| {
        shared.remove(&id).map_or_else(|| within_rule(&rule.name, || scanner.count(rule)), Ok)
    };
    set.written().map(count).collect()
}

impl Scanner<'_> {
    /// Hands `sink` the rows of each violation, one for each positive literal, and what the rule reads of its queries.
    /// Parallel workers may be running.
    pub fn violations(
        &mut self,
        rule: &Rule,
        mut sink: impl FnMut(&mut [Found], &mut [Value]) -> Result<()>,
    ) -> Result<()> {
        if let Some(shape) = crate::plan::overlap(self.set, rule) {
            return self.sweep(rule, shape, |found| sink(found, &mut []));
        }

        let writer = self.writer(rule)?;
        let rows = rule.positives().map(|literal| writer.row(literal));
        let outputs: Vec<String> =
            rows.chain(rule.queries().flat_map(|(literal, _)| writer.outputs(literal))).collect();
        let row_types = rule.positives().flat_map(|literal| sql::row_types(writer.table(literal)));
        let types: Vec<Type> =
            row_types.chain(rule.queries().flat_map(|(literal, _)| output_types(rule, literal))).collect();

        let budget = self.budget;
        self.select_by(writer, &outputs.join(", "), &types, "", |mut rest| {
            budget.tick()?;
            let mut found = SmallVec::<[Found; 4]>::new();
            for literal in rule.positives() {
                let (own, others) = rest.split_at_mut(2 + writer.table(literal).kept.len());
                found.push(Found::of(own));
                rest = others;
            }
            sink(&mut found, rest)
        })
    }

    /// The number of a rule's violations.
    pub fn count(&mut self, rule: &Rule) -> Result<i64> {
        if let Some(count) = self.count_by_shape(rule)? {
            return Ok(count);
        }

        let mut count = 0;
        self.select(rule, COUNT, &[], "", |row| {
            count = row[0].int().unwrap_or_default();
            Ok(())
        })?;
        Ok(count)
    }

    /// Runs `SELECT what` over a rule's violations, with `tail` after it.
    pub fn select(
        &mut self,
        rule: &Rule,
        what: &str,
        result: &[Type],
        tail: &str,
        sink: impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let writer = self.writer(rule)?;
        self.select_by(writer, what, result, tail, sink)
    }

    /// Like [`Self::select`], for outputs that `writer` has written.
    fn select_by(
        &mut self,
        writer: Writer,
        what: &str,
        result: &[Type],
        tail: &str,
        mut sink: impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let rule = writer.rule;
        self.require_all_rows(rule)?;
        if let Some(shape) = writer.excess {
            return self.select_excess(writer, shape, (what, tail), result, sink);
        }
        if self.select_by_shape(writer, what, result, tail, &mut sink)? {
            return Ok(());
        }
        let suspects = self.missing_keys(rule)?;

        let _settings = self.settings(rule);
        let Some(suspects) = suspects else {
            return Query::read(&(writer.violations(what, None) + tail)).expect(result).each(sink);
        };
        let statement = Statement::new(writer.violations(what, Some(&suspects.condition)) + tail);
        let relation = writer.relation(suspects.literal);
        self.run_once(
            Batched { statement: &statement, relation: &relation, types: &suspects.types, batch: suspects.batch },
            result,
            sink,
        )
    }

    /// The written rules that can share a scan: those with one literal, on one relation.
    pub fn sharing(&self) -> Vec<Vec<RuleId>> {
        let is_single = |rule: &Rule| rule.literals.len() == 1 && rule.positives().count() == 1;
        let place = |id: RuleId| {
            let literal = &self.set.rules[id].literals[SOLE];
            (literal.table, literal.relation)
        };

        let written = self.set.written().filter(|(_, rule)| is_single(rule) && settings::shortcuts());
        let mut singles: Vec<RuleId> = written.map(|(id, _)| id).collect();
        singles.sort_by_key(|&id| place(id));
        let runs = singles.chunk_by(|&a, &b| place(a) == place(b)).flat_map(|run| run.chunks(MOST_SHARING));
        runs.filter(|run| run.len() > 1).map(Vec::from).collect()
    }

    /// Hands `sink` each row that violates some of these rules, with a flag for each rule.
    pub fn shared_violations(
        &mut self,
        rules: &[RuleId],
        mut sink: impl FnMut(Found, &[Value]) -> Result<()>,
    ) -> Result<()> {
        let writer = Writer::new(self.set, &self.set.rules[rules[0]]);
        let flags = vec![Type::plain(types::BOOL); rules.len()];
        let result: Vec<Type> = flags.into_iter().chain(sql::row_types(writer.table(SOLE))).collect();

        let budget = self.budget;
        let what = |conditions: &[String]| format!("{}, {}", conditions.join(", "), writer.row(SOLE));
        self.shared(rules, what, &result, |row| {
            budget.tick()?;
            let (flags, row) = row.split_at_mut(rules.len());
            sink(Found::of(row), flags)
        })
    }

    /// The number of violations of each of these rules.
    fn shared_counts(&mut self, rules: &[RuleId]) -> Result<Vec<i64>> {
        let count = |condition: &String| format!("{COUNT} FILTER (WHERE {condition})");
        let what = |conditions: &[String]| conditions.iter().map(count).collect::<Vec<_>>().join(", ");

        let mut counts = Vec::new();
        self.shared(rules, what, &[], |row| {
            counts.extend(row.iter().map(|count| count.int().unwrap_or_default()));
            Ok(())
        })?;
        Ok(counts)
    }

    fn shared(
        &mut self,
        rules: &[RuleId],
        what: impl FnOnce(&[String]) -> String,
        result: &[Type],
        sink: impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let set = self.set;
        let first = &set.rules[rules[0]];
        let condition = |&id: &RuleId| format!("({})", Writer::new(set, &set.rules[id]).all(&set.rules[id].conditions));
        let conditions: Vec<String> = rules.iter().map(condition).collect();
        let source = Writer::new(set, first).source(SOLE);
        let query = format!("SELECT {} FROM {source} WHERE {}", what(&conditions), conditions.join(" OR "));

        let outcome = report::attempt(|| {
            self.require_all_rows(first)?;
            let _settings = self.settings(first);
            Query::read(&query).expect(result).each(sink)
        });

        // An error must name its rule, which only that rule's own query can tell.
        if outcome.is_err() {
            for &id in rules {
                within_rule(&set.rules[id].name, || self.count(&set.rules[id]))?;
            }
        }
        outcome
    }
}
