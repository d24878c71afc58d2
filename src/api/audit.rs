//! Counting and listing violations, by plain queries.

use crate::bind::cache;
use crate::bind::{Rule, Set, within_rule};
use crate::budget::Budget;
use crate::error::Result;
use crate::ground::{Grounder, sql};
use crate::pg::call::{Call, export};
use crate::pg::query::Query;
use crate::pg::{Value, names, session};
use crate::repair::{self, review};

export! {
    aic_audit => audit,
    aic_violations => violations,
    aic_queries => queries,
    aic_ground => ground,
}

const COUNT: &str = "pg_catalog.count(*)";

/// Runs `work` for each written rule, as the set's owner.
fn each_rule(set: &Set, mut work: impl FnMut(&Rule) -> Result<()>) -> Result<()> {
    set.run(|| {
        set.written().try_for_each(|(_, rule)| {
            let _shardwise = sql::shardwise(set, rule);
            within_rule(&rule.name, || work(rule))
        })
    })
}

pub fn audit(call: &Call) -> Result<Value> {
    let all = || -> Result<Vec<String>> {
        let all = cache::names()?;
        Ok(all
            .iter()
            .filter(|(_, owner)| session::has_rights_of(session::current_role(), (*owner).into()))
            .map(|(name, _)| name.clone())
            .collect())
    };
    let names = call.optional(0).text().map_or_else(all, |name| Ok(vec![name]))?;
    call.rows(|rows| {
        names.iter().try_for_each(|name| {
            let set = cache::for_caller(name)?;
            each_rule(&set, |rule| {
                rows.add(&[
                    Value::from_text(name),
                    Value::from_text(&rule.name),
                    Query::read(&sql::violations(&set, rule, COUNT)?).value()?,
                ])
            })
        })
    })
}

pub fn violations(call: &Call) -> Result<Value> {
    let (set, mut left) = (super::rule_set(call, 0)?, call.limit(1, "max_rows")?);
    call.rows(|rows| {
        each_rule(&set, |rule| {
            let row = |literal: usize| {
                // A revision rule may leave two literals with one name.
                let name = &rule.literals[literal].name;
                let twins =
                    rule.positives().filter(|&other| other < literal && rule.literals[other].name == *name).count();
                let name = if twins == 0 { name.clone() } else { format!("{name}_{}", twins + 1) };
                format!(
                    " OPERATOR(pg_catalog.||) pg_catalog.jsonb_build_object({}, {}.*)",
                    names::quote_literal(&name),
                    sql::alias(literal)
                )
            };
            let query = sql::violations(
                &set,
                rule,
                &format!("'{{}}'::pg_catalog.jsonb{}", rule.positives().map(row).collect::<String>()),
            )?;
            Query::read(&left.map_or(query.clone(), |left| format!("{query} LIMIT {left}"))).each(|row| {
                left = left.map(|left| left - 1);
                rows.add(&[Value::from_text(&rule.name), row[0].clone()])
            })
        })
    })
}

pub fn queries(call: &Call) -> Result<Value> {
    let set = super::rule_set(call, 0)?;
    call.rows(|rows| {
        each_rule(&set, |rule| {
            rows.add(&[Value::from_text(&rule.name), Value::from_text(&sql::violations(&set, rule, COUNT)?)])
        })
    })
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
