//! Finds columns that repeat a value of the row that they refer to.
//!
//! Two columns that are mostly one value agree by chance, so a copy must agree far more often than
//! that. A NULL on either side is no violation: the rule never wipes a value or fills a gap.

use super::link::Link;
use super::naming::Marker;
use super::schema::{Column, Family};
use super::{Kind, Suggestion, figures, row_of_figures, wording};
use crate::error::Result;

const TRIED_ROWS: usize = 400;
const MOST_TRIALS: usize = 300;
/// The largest share of rows that may differ. Other values than ids have good reasons to.
const MOST_ERRORS: f64 = 0.05;
const MOST_ERRORS_OF_IDS: f64 = 0.12;
/// The largest share of the errors that guessing would make.
const MOST_OF_CHANCE: f64 = 0.3;
/// The fewest errors that a copy must save over guessing, with and without a like name.
const FEWEST_SAVED: [f64; 2] = [4.0, 20.0];

/// The pairs of a child's and a parent's column that may be copies, those of like names first.
fn trials(link: &Link) -> Vec<(usize, usize)> {
    let varies =
        |column: &Column| column.profile.filled > 0 && column.profile.top_share < 1.0 && !column.words.marks_removal();
    let mut trials = Vec::new();

    for (place, own) in link.child.scalars().filter(|(_, own)| varies(own) && !own.is_generated) {
        if link.uses(place) || link.child.primary_key() == [place] {
            continue;
        }

        for (source, other) in link.parent.scalars().filter(|(_, other)| varies(other) && own.is_comparable_with(other))
        {
            let is_key = link.pairs.iter().any(|pair| pair.1 == source);
            let is_named = own.words.resembles(&other.words);
            if !is_key && (is_named || (own.family != Family::Flag && own.profile.distinct >= 4)) {
                trials.push((!is_named, place, source));
            }
        }
    }

    trials.sort_unstable();
    trials.into_iter().take(MOST_TRIALS).map(|(_, place, source)| (place, source)).collect()
}

/// The numbers of joined rows that have both values, and of those in which they differ.
fn tally(link: &Link, (place, source): (usize, usize)) -> String {
    let differs = format!("c.{} <> p.{}", link.child.columns[place].sql, link.parent.columns[source].sql);
    format!("count({differs}), count(*) FILTER (WHERE {differs})")
}

/// Whether so few differences are beyond chance.
fn is_copy(link: &Link, (place, source): (usize, usize), rows: i64, differing: i64) -> bool {
    let (own, other) = (&link.child.columns[place], &link.parent.columns[source]);
    let (rows, errors) = (rows as f64, differing as f64);
    let by_chance = rows * (1.0 - own.profile.top_share);
    let fewest_saved = FEWEST_SAVED[usize::from(!own.words.resembles(&other.words))];

    let tolerance = if own.words.marker == Marker::Pointer { MOST_ERRORS_OF_IDS } else { MOST_ERRORS };
    let is_rare = errors <= f64::max(tolerance * rows, f64::min(4.0, MOST_ERRORS_OF_IDS * rows));

    is_rare && errors <= MOST_OF_CHANCE * by_chance && by_chance - errors >= fewest_saved
}

/// Whether a declared key holds both the link and the copy.
fn is_guaranteed(link: &Link, place: usize) -> bool {
    let keys = link.child.foreign_keys.iter().filter(|key| key.parent == link.parent.oid);
    let mut columns = keys.filter_map(|key| link.child.places(&key.numbers));
    columns.any(|columns| columns.contains(&place) && link.pairs.iter().all(|pair| columns.contains(&pair.0)))
}

/// Suggests a rule for each column of a link's child that is a copy, with the column's place.
pub fn suggest(link: &Link) -> Result<Vec<(usize, Suggestion)>> {
    let (child, parent, trials) = (link.child, link.parent, trials(link));
    if trials.is_empty() {
        return Ok(Vec::new());
    }

    let query = |tallies: &str, source: &str| {
        format!("SELECT {tallies} FROM {source} c JOIN {} p ON {}", parent.sql, link.join())
    };
    let tallies: Vec<String> = trials.iter().map(|&trial| tally(link, trial)).collect();
    let sampled = row_of_figures(&query(&tallies.join(", "), &child.some_rows(TRIED_ROWS)))?;

    let mut found: Vec<(usize, Suggestion)> = Vec::new();
    for (&trial, sampled) in trials.iter().zip(sampled.chunks(2)) {
        let (place, source) = trial;
        let is_settled = found.iter().any(|(known, _)| *known == place) || is_guaranteed(link, place);
        if is_settled || !is_copy(link, trial, sampled[0], sampled[1]) {
            continue;
        }

        let [rows, differing] = figures(&query(&tally(link, trial), &child.sql))?;
        if is_copy(link, trial, rows, differing) {
            found.push((place, suggestion(link, place, source, rows, differing)));
        }
    }
    Ok(found)
}

fn suggestion(link: &Link, place: usize, source: usize, rows: i64, differing: i64) -> Suggestion {
    let (child, parent) = (link.child, link.parent);
    let (own, other) = (&child.columns[place], &parent.columns[source]);

    // A price or an address is often copied so as to keep what it was, but an owner is not.
    let likelihood = match (own.words.resembles(&other.words), own.words.marker) {
        (true, Marker::Pointer) => 0.9,
        (true, _) => 0.7,
        (false, _) => 0.55,
    };
    let filter = link.filter().map(|filter| format!("{filter} AND ")).unwrap_or_default();

    Suggestion {
        kind: Kind::Copy,
        table: child.oid,
        columns: vec![own.name.clone()],
        other: Some(parent.oid),
        violations: differing,
        confidence: link.confidence.min(likelihood) * (1.0 - 2.0 * differing as f64 / rows as f64),
        evidence: format!(
            "{} values of {} equal {} in the row that {} refers to.",
            wording::part(rows - differing, rows),
            child.label(place),
            parent.label(source),
            wording::columns(child, link.pairs.iter().map(|pair| pair.0)),
        ),
        name: format!("{}_{}_matches_{}", child.name, own.name, parent.name),
        rule: format!(
            "{} c, {} p WHERE {filter}c.{own} <> p.{other}\n  => UPDATE c SET {own} = p.{other}",
            child.sql,
            link.pattern(),
            own = own.sql,
            other = other.sql,
        ),
    }
}
