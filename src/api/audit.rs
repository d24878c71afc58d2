//! Counting and listing violations, by plain queries.

use crate::bind::cache;
use crate::budget::Budget;
use crate::enforce::check;
use crate::error::Result;
use crate::ground::Grounder;
use crate::ids::LiteralId;
use crate::ir::{Rule, within_rule};
use crate::pg::call::{Call, Rows, export};
use crate::pg::{Value, names, report};
use crate::plan::sql::{self, Writer};
use crate::repair::{self, review};
use crate::scan::{self, Scanner};

export! {
    aic_audit => audit,
    aic_violations => violations,
    aic_queries => queries,
    aic_ground => ground,
}

pub fn audit(call: &Call) -> Result<Value> {
    let names = call.optional(0).text().map_or_else(cache::countable, |name| Ok(vec![name]))?;
    call.rows(|rows| {
        for name in &names {
            let set = cache::for_counter(name)?;
            let count = || set.run(|| scan::count_all(&set));
            let counts = report::amend(count, |report| check::conceal(report, &set))?;
            for ((_, rule), count) in set.written().zip(counts) {
                rows.add(&[Value::from_text(name), Value::from_text(&rule.name), Value::from_int(count)])?;
            }
        }
        Ok(())
    })
}

pub fn violations(call: &Call) -> Result<Value> {
    let set = super::rule_set(call, 0)?;
    let mut left = call.limit(1, "max_rows")?;
    let budget = Budget::new();

    let mut list = |rows: &Rows| {
        let mut scanner = Scanner::new(&set, &budget);
        for (_, rule) in set.written() {
            let limit = left.map(|left| format!(" LIMIT {left}")).unwrap_or_default();
            let add = |row: &mut [Value]| {
                left = left.map(|left| left - 1);
                rows.add(&[Value::from_text(&rule.name), row[0].clone()])
            };
            within_rule(&rule.name, || scanner.select(rule, &whole_rows(rule), &[], &limit, add))?;
        }
        Ok(())
    };
    call.rows(|rows| set.run(|| list(rows)))
}

/// The SQL for an object that maps each positive literal's name to its row.
fn whole_rows(rule: &Rule) -> String {
    let field = |literal: LiteralId| {
        // A revision rule may leave two literals with one name.
        let name = &rule.literals[literal].name;
        let twins = rule.positives().filter(|&other| other < literal && rule.literals[other].name == *name).count();
        let name = if twins == 0 { name.clone() } else { format!("{name}_{}", twins + 1) };

        let (key, row) = (names::quote_literal(&name), sql::alias(literal));
        format!(" OPERATOR(pg_catalog.||) pg_catalog.jsonb_build_object({key}, {row}.*)")
    };
    format!("'{{}}'::pg_catalog.jsonb{}", rule.positives().map(field).collect::<String>())
}

pub fn queries(call: &Call) -> Result<Value> {
    let set = super::rule_set(call, 0)?;
    let list = |rows: &Rows| {
        set.written().try_for_each(|(_, rule)| {
            let query = Writer::new(&set, rule).violations(scan::COUNT, None);
            rows.add(&[Value::from_text(&rule.name), Value::from_text(&query)])
        })
    };
    call.rows(|rows| set.run(|| list(rows)))
}

pub fn ground(call: &Call) -> Result<Value> {
    let (set, request) = (super::rule_set(call, 0)?, super::semantics(call, 1)?);
    call.rows(|rows| {
        set.run(|| {
            let budget = Budget::new();
            let ground = Grounder::ground(&set, &budget, repair::reach(&repair::candidates(&set, request)?))?;
            review::ground_rules(&ground, |rule, body, head| {
                rows.add(&[Value::from_optional_text(rule), Value::from_texts(&body), Value::from_texts(&head)])
            })
        })
    })
}
