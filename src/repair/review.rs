//! Text for people to review: an action as SQL, and the ground rules.

use std::collections::hash_map::Entry;

use aic_engine::{Atom, Lit, Offer, RuleId, RuleView, ThresholdView};
use aic_language::Op;
use aic_language::document::Action;
use rustc_hash::FxHashMap;
use serde_json::value::RawValue;

use super::{describe, given, values};
use crate::catalog::facts;
use crate::error::Result;
use crate::ground::{Ground, Source};
use crate::pg::types::{self, Shape};
use crate::pg::{Oid, Type, names};

/// Remembers which tables have a primary key.
#[derive(Default)]
pub struct Keys(FxHashMap<Oid, bool>);

impl Keys {
    fn has(&mut self, table: Oid) -> Result<bool> {
        Ok(match self.0.entry(table) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => *unknown.insert(!facts::of_table(table, false)?.key.is_empty()),
        })
    }
}

/// A statement with the effect of an action. Values of a table that is gone are shown as they are.
pub fn sql(action: &Action, keys: &mut Keys) -> Result<String> {
    let (schema, name) = given::table_name(&action.table)?;
    let table = schema.iter().chain([&name]).map(|part| names::quote(part)).collect::<Vec<_>>().join(".");
    let oid = schema.as_deref().map_or_else(
        || names::find_table(None, &name, true),
        |schema| names::table_in(names::find_schema(schema), &name),
    );
    let ty = |column: &str| oid.and_then(|oid| names::column_type(oid, column)).map(Type::plain);
    let literal = |column: &str, json: &RawValue| -> Result<String> {
        let fallback = if json.get().starts_with(['[', '{']) { types::JSONB } else { types::TEXT };
        let ty = ty(column).unwrap_or_else(|| Type::plain(fallback));
        let bare = matches!(ty.shape(), Shape::Integer | Shape::Bool) && !json.get().starts_with('"');
        Ok(values::to_text(&ty, json)?
            .map_or("NULL".into(), |text| if bare { text } else { names::quote_literal(&text) }))
    };
    let each = |values: &[(String, Box<RawValue>)], write: &dyn Fn(&str, String) -> String| -> Result<Vec<String>> {
        values.iter().map(|(column, json)| Ok(write(column, literal(column, json)?))).collect()
    };
    if action.op == Op::Insert {
        let (columns, row) =
            (each(&action.row, &|column, _| names::quote(column))?, each(&action.row, &|_, value| value)?);
        let overriding =
            if oid.is_some_and(|oid| action.row.iter().any(|(column, _)| names::is_always_identity(oid, column))) {
                " OVERRIDING SYSTEM VALUE"
            } else {
                ""
            };
        return Ok(match row.is_empty() {
            true => format!("INSERT INTO {table} DEFAULT VALUES;"),
            false => format!("INSERT INTO {table} ({}){overriding} VALUES ({});", columns.join(", "), row.join(", ")),
        });
    }
    let mut tests = each(&action.row, &|column, value| match ty(column) {
        _ if value == "NULL" => format!("{} IS NULL", names::quote(column)),
        Some(ty) if ty.operators().equal == Oid::INVALID || matches!(ty.shape(), Shape::Composite(_)) => {
            format!("{}::text = {value}::{}::text", names::quote(column), ty.name())
        }
        Some(ty) if matches!(ty.shape(), Shape::Other) => format!("{} = {value}::{}", names::quote(column), ty.name()),
        _ => format!("{} = {value}", names::quote(column)),
    })?;
    tests.extend(action.tableoid.map(|oid| format!("tableoid = {oid}")));
    tests.extend(action.ctid.as_ref().map(|ctid| format!("ctid = {}", names::quote_literal(ctid))));
    let mut filter = if tests.is_empty() { "true".into() } else { tests.join(" AND ") };
    let mut has_key = || oid.map_or(Ok(false), |oid| keys.has(oid));
    if action.ctid.is_none() && (action.row.is_empty() || !has_key()?) {
        // An action means one row, however many are equal.
        filter = format!("(tableoid, ctid) = (SELECT tableoid, ctid FROM {table} WHERE {filter} LIMIT 1)");
    }
    Ok(match action.op {
        Op::Update => format!(
            "UPDATE {table} SET {} WHERE {filter};",
            each(&action.set, &|column, value| format!("{} = {value}", names::quote(column)))?.join(", ")
        ),
        _ => format!("DELETE FROM {table} WHERE {filter};"),
    })
}

/// What is true of the data once an atom has flipped, or while it has not, as in the paper.
fn fact(ground: &Ground, lit: Lit) -> String {
    let change = ground.change(lit.atom());
    let is_there = lit.is_flip() != (change.op == Op::Delete);
    format!("{}{}", if is_there { "" } else { "not " }, name(ground, lit.atom()))
}

fn name(ground: &Ground, atom: Atom) -> String {
    let change = ground.change(atom);
    if change.op == Op::Update { describe::atom(ground, atom) } else { describe::row(&ground.grounder, change.row) }
}

fn action(ground: &Ground, lit: Lit) -> String {
    let adds = lit.is_flip() != (ground.change(lit.atom()).op == Op::Delete);
    format!("{}{}", if adds { '+' } else { '-' }, name(ground, lit.atom()))
}

/// What a threshold asks with one of its heads undone: literals that must all hold, or else a sum in words.
fn threshold_body(ground: &Ground, threshold: &ThresholdView, head: &[Atom]) -> (Vec<Lit>, Option<String>) {
    let (undone, open): (Vec<(Lit, u64)>, Vec<_>) =
        threshold.terms.iter().partition(|term| head.contains(&term.0.atom()));
    let holding = undone.iter().filter(|term| !term.0.is_flip());
    let missing = holding.fold(threshold.at_least, |missing, term| missing.saturating_sub(term.1));

    if missing == 0 {
        return (Vec::new(), None);
    }
    if open.iter().map(|term| u128::from(term.1)).sum::<u128>() == missing.into() {
        return (open.iter().map(|term| term.0).collect(), None);
    }

    let worded = |&(lit, weight): &(Lit, u64)| match weight {
        1 => fact(ground, lit),
        _ => format!("{weight} times {}", fact(ground, lit)),
    };
    (Vec::new(), Some(format!("at least {missing} of ({})", Vec::from_iter(open.iter().map(worded)).join(", "))))
}

/// Hands each ground rule to `sink`: its name, its body and its head.
pub fn ground_rules(
    ground: &Ground,
    mut sink: impl FnMut(Option<&str>, Vec<String>, Vec<String>) -> Result<()>,
) -> Result<()> {
    for id in 0..ground.program.rule_count() as RuleId {
        let mut emit = |when: &[&[Lit]], sum: Option<String>, head: &[Lit]| {
            let clauses =
                when.iter().map(|clause| clause.iter().map(|&lit| fact(ground, lit)).collect::<Vec<_>>().join(" or "));
            let body = head.iter().map(|&lit| fact(ground, !lit)).chain(clauses).chain(sum).collect();
            sink(
                ground.rule(id).map(|rule| rule.name.as_str()),
                body,
                head.iter().map(|&lit| action(ground, lit)).collect(),
            )?;
            ground.grounder.budget.tick()
        };
        match (ground.program.rule(id), ground.source(id)) {
            (_, Source::Group(index)) => {
                let group = ground.group(index);
                for (earlier, later) in group.pairs() {
                    let [earlier, later] = [earlier, later].map(|change| Lit::flips(ground.atom(change)));
                    match group.offer {
                        Offer::Neither => emit(&[&[!earlier], &[!later]], None, &[])?,
                        Offer::Earlier => emit(&[&[!later]], None, &[earlier])?,
                        Offer::Later => emit(&[&[!earlier]], None, &[later])?,
                        Offer::Both => emit(&[], None, &[earlier, later])?,
                    }
                }
            }
            (_, Source::Bundle(_)) => {
                let Some(bundle) = ground.program.threshold(id) else { continue };
                for head in &bundle.heads {
                    let (all_of, sum) = threshold_body(ground, &bundle, head);
                    let when = Vec::from_iter(bundle.when.iter().copied().chain(all_of.chunks(1)));
                    emit(&when, sum, &Vec::from_iter(head.iter().map(|&atom| Lit::flips(atom))))?;
                }
            }
            (_, Source::Exclusion) if let Some(cell) = ground.program.threshold(id) => {
                for (at, (one, _)) in cell.terms.iter().enumerate() {
                    cell.terms[..at].iter().try_for_each(|(other, _)| emit(&[&[*one], &[*other]], None, &[]))?;
                }
            }
            (RuleView::Rule { when, does, keeps }, _) if when.iter().all(|clause| !clause.is_empty()) => {
                emit(
                    &when,
                    None,
                    &does
                        .iter()
                        .map(|&atom| Lit::flips(atom))
                        .chain(keeps.iter().map(|&atom| Lit::stays(atom)))
                        .collect::<Vec<_>>(),
                )?;
            }
            _ => {}
        }
    }
    Ok(())
}
