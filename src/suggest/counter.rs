//! Finds columns that hold the number of a row's children, or a sum over them.
//!
//! Zeros prove nothing, since most parents may have no children: only the other rows count as agreement.

use super::link::Link;
use super::naming::Marker;
use super::schema::{Column, Family};
use super::soft_delete::Mark;
use super::{Kind, Suggestion, figures, row_of_figures, wording};
use crate::error::Result;

/// The parents that are tried, and about the most children that they may have together.
const TRIED_PARENTS: f64 = 200.0;
const TRIED_CHILDREN: f64 = 10_000.0;
const LEAST_AGREEMENT: f64 = 0.75;
const MOST_TRIALS: usize = 60;
/// The most columns of the child whose products are tried.
const MOST_FACTORS: usize = 5;

/// An aggregate over the children `c` of one parent.
#[derive(Clone)]
struct Total {
    aggregate: String,
    /// Which children it counts.
    filter: Option<String>,
    /// Its estimate over all children.
    overall: f64,
    /// The digits after the point that it may have.
    scale: Option<i32>,
    phrase: String,
}

impl Total {
    /// `value` as `column` would store it.
    fn stored(&self, value: &str, column: &Column) -> String {
        match column.scale.filter(|&scale| self.scale.is_none_or(|own| own > scale)) {
            Some(scale) => format!("round({value}, {scale})"),
            None => value.into(),
        }
    }
}

fn is_amount(column: &Column) -> bool {
    column.family == Family::Number && column.words.marker != Marker::Pointer && column.profile.filled > 0
}

/// The aggregates that a parent might keep, the simplest first.
fn totals(link: &Link) -> Vec<Total> {
    let child = link.child;
    let total = |aggregate: String, mean: f64, scale: Option<i32>, phrase: String| Total {
        aggregate,
        filter: None,
        overall: mean * child.rows,
        scale,
        phrase,
    };
    let mut totals = vec![total("count(*)".into(), 1.0, Some(0), "number".into())];

    let free = child.scalars().filter(|&(place, _)| !link.uses(place) && !child.is_key(place));
    let amounts: Vec<&Column> = free.map(|(_, column)| column).filter(|column| is_amount(column)).collect();
    for own in &amounts {
        let phrase = format!("sum of {}", own.sql);
        totals.push(total(format!("coalesce(sum(c.{}), 0)", own.sql), own.profile.mean, own.scale, phrase));
    }

    for (at, one) in amounts.iter().enumerate().take(MOST_FACTORS) {
        for other in &amounts[..at] {
            // The product of two integers may not fit their type.
            let cast = if one.base == "numeric" || other.base == "numeric" { "" } else { "::numeric" };
            let aggregate = format!("coalesce(sum(c.{}{cast} * c.{}), 0)", other.sql, one.sql);
            let scale = one.scale.zip(other.scale).map(|(one, other)| one + other);
            let phrase = format!("sum of {} * {}", other.sql, one.sql);

            // While all quantities are 1 the plain sum fits too, but it will not stay right.
            let is_priced = one.words.is_quantity() || other.words.is_quantity();
            let product = total(aggregate, one.profile.mean * other.profile.mean, scale, phrase);
            totals.insert(if is_priced { 1 } else { totals.len() }, product);
        }
    }

    if let Some(mark) = Mark::of(child) {
        let live = |total: &Total| Total { filter: Some(mark.is_live("c")), ..total.clone() };
        totals.extend(totals.iter().map(live).collect::<Vec<_>>());
    }
    totals
}

/// Suggests a rule for each column of a link's parent that keeps a total of the children.
pub fn suggest(link: &Link) -> Result<Vec<Suggestion>> {
    // A sum over one child is a copy.
    if link.pairs.iter().any(|pair| link.child.is_key(pair.0)) {
        return Ok(Vec::new());
    }

    let (parent, totals) = (link.parent, totals(link));
    let is_free = |place: usize| !parent.is_key(place) && link.pairs.iter().all(|pair| pair.1 != place);
    let mut trials: Vec<(usize, &Total)> = Vec::new();

    for (place, column) in
        parent.scalars().filter(|&(place, own)| is_free(place) && is_amount(own) && !own.is_generated)
    {
        let is_named = column.words.totals(&link.child.words);
        let adds_up = |total: &&Total| (0.4..2.5).contains(&(column.profile.mean * parent.rows / total.overall));
        trials.extend(totals.iter().filter(|total| is_named || adds_up(total)).map(|total| (place, total)));
    }
    trials.sort_by_key(|&(place, _)| !parent.columns[place].words.totals(&link.child.words));
    trials.truncate(MOST_TRIALS);

    let agreements = try_out(link, &trials)?;
    let mut suggestions = Vec::new();
    for (place, _) in parent.scalars() {
        let own = trials.iter().zip(&agreements).filter(|(trial, _)| trial.0 == place);
        let best = own.rev().max_by(|one, other| one.1.total_cmp(other.1));
        if let Some(((_, total), _)) = best.filter(|(_, agreement)| **agreement >= LEAST_AGREEMENT) {
            suggestions.extend(count(link, place, total)?);
        }
    }
    Ok(suggestions)
}

/// For each trial, the share of some parents whose column has the total.
fn try_out(link: &Link, trials: &[(usize, &Total)]) -> Result<Vec<f64>> {
    if trials.is_empty() {
        return Ok(Vec::new());
    }

    let (parent, child) = (link.parent, link.child);
    let parents = (TRIED_CHILDREN * parent.rows / child.rows.max(1.0)).clamp(20.0, TRIED_PARENTS);
    let keys: Vec<String> = link.pairs.iter().map(|pair| format!("p.{}", parent.columns[pair.1].sql)).collect();

    let (mut inner, mut outer) = (Vec::new(), Vec::new());
    for (at, &(place, total)) in trials.iter().enumerate() {
        let column = &parent.columns[place];
        let value = total.stored(&filtered(link, total), column);
        inner.push(format!("min(p.{}) AS kept{at}, {value} AS due{at}", column.sql));
        outer.push(format!(
            "count(*) FILTER (WHERE kept{at} <> 0 OR due{at} <> 0),
             count(*) FILTER (WHERE kept{at} = due{at} AND due{at} <> 0),
             count(DISTINCT due{at}) FILTER (WHERE kept{at} = due{at})"
        ));
    }

    let figures = row_of_figures(&format!(
        "SELECT {} FROM (SELECT {} FROM {} p LEFT JOIN {} c ON {} GROUP BY {}) totals",
        outer.join(", "),
        inner.join(", "),
        parent.some_rows(parents as usize),
        child.sql,
        link.join(),
        keys.join(", "),
    ))?;

    let agreement = |(&(place, _), figures): (&(usize, &Total), &[i64])| {
        let (telling, agreeing, variety) = (figures[0], figures[1], figures[2]);
        let is_named = parent.columns[place].words.totals(&child.words);
        let is_chance = if is_named { agreeing < 2 } else { agreeing < 5 || variety < 3 };
        if is_chance { 0.0 } else { agreeing as f64 / telling as f64 }
    };
    Ok(trials.iter().zip(figures.chunks(3)).map(agreement).collect())
}

/// A total's aggregate over an outer join, in which a parent without children has a row too.
fn filtered(link: &Link, total: &Total) -> String {
    let present = format!("c.{} IS NOT NULL", link.child.columns[link.pairs[0].0].sql);
    let conditions: Vec<String> = [present].into_iter().chain(total.filter.clone()).collect();
    let filter = format!(" FILTER (WHERE {})", conditions.join(" AND "));

    match total.aggregate.strip_suffix(", 0)") {
        Some(sum) => format!("{sum}{filter}, 0)"),
        None => format!("{}{filter}", total.aggregate),
    }
}

/// Counts the parents whose column is not the total.
fn count(link: &Link, place: usize, total: &Total) -> Result<Option<Suggestion>> {
    let (parent, child) = (link.parent, link.child);
    let column = &parent.columns[place];
    let value = total.stored(&total.aggregate, column);
    let kept =
        if column.profile.has_nulls { format!("coalesce(p.{}, 0)", column.sql) } else { format!("p.{}", column.sql) };

    let numbered = || link.pairs.iter().enumerate();
    let keys: String = link.values().iter().enumerate().map(|(at, value)| format!(", {value} AS k{at}")).collect();
    let grouping: Vec<String> = numbered().map(|(at, _)| (at + 2).to_string()).collect();
    let equation = |at: usize, key: &Column| format!("p.{} {} due.k{at}", key.sql, key.equals);
    let join: Vec<String> = numbered().map(|(at, pair)| equation(at, &parent.columns[pair.1])).collect();
    let filters: String = link.filter().iter().chain(&total.filter).map(|filter| format!(" AND {filter}")).collect();

    let [rows, wrong] = figures(&format!(
        "SELECT count({kept}), count(*) FILTER (WHERE {kept} <> coalesce(due.n, 0))
         FROM {} p LEFT JOIN (SELECT {value} AS n{keys} FROM {} c WHERE true{filters} GROUP BY {}) due ON {}",
        parent.sql,
        child.sql,
        grouping.join(", "),
        join.join(" AND "),
    ))?;
    let agreement = 1.0 - wrong as f64 / rows.max(1) as f64;

    let condition = total.filter.iter().fold(link.join(), |join, filter| format!("{join} AND {filter}"));
    let subquery = format!("SELECT {value} AS n FROM {} c WHERE {condition}", child.sql);
    let live = if total.filter.is_some() { " that are not marked as deleted" } else { "" };
    let preposition = if total.aggregate == "count(*)" { "of" } else { "over" };

    Ok((agreement >= LEAST_AGREEMENT).then(|| Suggestion {
        kind: Kind::Counter,
        table: parent.oid,
        columns: vec![column.name.clone()],
        other: Some(child.oid),
        violations: wrong,
        confidence: link.confidence.min(0.95) * agreement,
        evidence: format!(
            "{} values of {} are the {} {preposition} their rows in {}{live}.",
            wording::part(rows - wrong, rows),
            parent.label(place),
            total.phrase,
            child.sql,
        ),
        name: format!("{}_{}_adds_up", parent.name, column.name),
        rule: format!(
            "{} p, ({subquery}) due\n  WHERE {kept} <> due.n\n  => UPDATE p SET {} = due.n",
            parent.sql, column.sql
        ),
    }))
}
