//! Finds columns that nearly determine others.
//!
//! A dependency must do far better than always guessing the most common value, or every column
//! would determine one that is almost constant. And its exceptions must look like mistakes, which
//! come one at a time: where several rows of a group agree on another value, they mean it.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use super::profile::Cells;
use super::sample::Sample;
use super::schema::{Family, Table};
use super::wording::{self, number};
use super::{Kind, Suggestion};
use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::session;

/// The largest share of rows that may differ from their group.
const MOST_ERRORS: f64 = 0.1;
/// The largest share of the errors that guessing would make.
const MOST_OF_CHANCE: f64 = 0.34;
/// The fewest errors that a dependency must save over guessing.
const FEWEST_SAVED: f64 = 8.0;
/// From this many errors on, their pattern is judged.
const TELLING_ERRORS: f64 = 8.0;
const FEWEST_GROUPS: usize = 3;
const MOST_OF_A_TABLE: usize = 100;

/// That one column of a table seems to determine another.
#[derive(Clone, Copy)]
pub struct Dependency {
    pub column: usize,
    pub dependent: usize,
}

/// Dependencies that one scan counts together.
pub type Batch = Vec<Dependency>;

/// The rows of a sample that share a value with another, by value.
fn groups(cells: &Cells) -> Vec<Vec<usize>> {
    let mut groups = vec![Vec::new(); cells.counts.len()];
    for (row, value) in cells.rows.iter().enumerate() {
        if let Some(value) = value.filter(|&value| cells.counts[value as usize] > 1) {
            groups[value as usize].push(row);
        }
    }

    groups.retain(|group| !group.is_empty());
    groups
}

/// The errors of a dependency as a share of those of guessing, if it is good enough.
fn error_ratio(groups: &[Vec<usize>], dependent: &Cells) -> Option<f64> {
    let most_errors = MOST_ERRORS * groups.iter().map(Vec::len).sum::<usize>() as f64;
    let mut in_group = vec![0u32; dependent.counts.len()];
    let mut overall = in_group.clone();
    let (mut errors, mut deliberate, mut repeats) = (0.0, 0.0, 0.0);

    for group in groups {
        let values = || group.iter().filter_map(|&row| dependent.rows[row]).map(|value| value as usize);
        let (mut size, mut majority) = (0, 0);
        for value in values() {
            in_group[value] += 1;
            overall[value] += 1;
            size += 1;
            majority = majority.max(in_group[value]);
        }

        let is_faction = |count: u32| count >= 2 && 10 * count >= size;
        let in_factions: u32 =
            values().map(|value| std::mem::take(&mut in_group[value])).filter(|&count| is_faction(count)).sum();
        deliberate += f64::from(in_factions.saturating_sub(majority));

        errors += f64::from(size - majority);
        repeats += f64::from(size.max(1) - 1);
        if errors > most_errors {
            return None;
        }
    }

    let top_share = f64::from(*overall.iter().max()?) / f64::from(overall.iter().sum::<u32>().max(1));
    let by_chance = repeats * (1.0 - top_share);
    let is_good = errors <= MOST_ERRORS * repeats && errors <= MOST_OF_CHANCE * by_chance;
    let is_tendency = errors >= TELLING_ERRORS && deliberate > 0.4 * errors;

    (is_good && !is_tendency && by_chance - errors >= FEWEST_SAVED).then(|| errors / by_chance)
}

/// The dependencies that hold in a sample.
pub fn screen(table: &Table, sample: &Sample) -> Vec<Batch> {
    let stored = || table.scalars().filter(|(_, column)| !column.is_generated && !column.words.marks_removal());
    let mut found = Vec::new();

    for (place, column) in stored() {
        let is_name = column.can_identify() || column.family == Family::Label;
        if !is_name || column.profile.is_nearly_unique() {
            continue;
        }

        let groups = groups(&sample.columns[place]);
        if groups.len() < FEWEST_GROUPS {
            continue;
        }
        for (other, _) in stored().filter(|&(other, _)| other != place) {
            session::check_interrupts();
            found.extend(error_ratio(&groups, &sample.columns[other]).map(|ratio| (ratio, place, other)));
        }
    }

    found.sort_by(|one, other| one.0.total_cmp(&other.0));
    found.truncate(MOST_OF_A_TABLE);
    found.sort_by_key(|&(_, place, other)| (place, other));

    let all: Vec<Dependency> =
        found.into_iter().map(|(_, column, dependent)| Dependency { column, dependent }).collect();

    let mut batches: Vec<Batch> = Vec::new();
    for own in all.chunk_by(|one, other| one.column == other.column) {
        match batches.iter_mut().find(|batch| are_few(sample, &[batch, own].concat())) {
            Some(batch) => batch.extend(own),
            None => batches.push(own.to_vec()),
        }
    }
    batches
}

fn columns(batch: &[Dependency]) -> BTreeSet<usize> {
    batch.iter().flat_map(|own| [own.column, own.dependent]).collect()
}

/// Whether the columns of some dependencies have so few combinations of values that one scan should sum them up.
fn are_few(sample: &Sample, batch: &[Dependency]) -> bool {
    session::check_interrupts();
    let mut hashes = vec![0; sample.columns[batch[0].column].rows.len()];

    for column in columns(batch) {
        for (hash, value) in hashes.iter_mut().zip(&sample.columns[column].rows) {
            *hash = FxBuildHasher.hash_one((*hash, value));
        }
    }
    2 * FxHashSet::from_iter(&hashes).len() <= hashes.len()
}

/// The exact figures of one dependency, over the rows that have both values.
struct Figures {
    rows: i64,
    groups: i64,
    /// The rows that differ from the most common value of their group.
    errors: i64,
    /// The ordered pairs of rows that share a group and differ.
    differing: i64,
}

/// Counts each dependency of a batch.
fn count(table: &Table, batch: &[Dependency]) -> Result<Vec<Figures>> {
    let columns = columns(batch);
    let values: String = columns.iter().map(|&place| format!(", t.{} AS v{place}", table.columns[place].sql)).collect();
    let grouping: Vec<String> = (2..columns.len() + 2).map(|position| position.to_string()).collect();
    let combinations = format!("SELECT count(*) AS n{values} FROM {} t GROUP BY {}", table.sql, grouping.join(", "));

    let each = batch.iter().enumerate().map(|(at, Dependency { column, dependent })| {
        format!(
            "SELECT {at}, sum(size)::int8, count(*), sum(size - majority)::int8,
                    least(sum(size * size - alike), 9e18)::int8
             FROM (SELECT sum(n) AS size, max(n) AS majority, sum(n * n) AS alike
                   FROM (SELECT v{column} AS k, sum(n) AS n FROM combinations
                         WHERE v{column} IS NOT NULL AND v{dependent} IS NOT NULL GROUP BY v{column}, v{dependent}) cells
                   GROUP BY k) groups"
        )
    });
    let each: Vec<String> = each.collect();
    let sql = format!("WITH combinations AS MATERIALIZED ({combinations}) {} ORDER BY 1", each.join(" UNION ALL "));

    let mut all = Vec::new();
    Query::read(&sql).each(|row| {
        let [rows, groups, errors, differing] = [1, 2, 3, 4].map(|at| row[at].int().unwrap_or(0));
        all.push(Figures { rows, groups, errors, differing });
        Ok(())
    })?;
    Ok(all)
}

/// Whether the repair of one of a table's dependencies changes a column of another.
pub fn are_entangled(all: &[Dependency]) -> bool {
    let uses = |column: usize| all.iter().filter(|own| own.column == column || own.dependent == column).count();
    all.iter().any(|own| uses(own.dependent) > 1)
}

/// A rule for a dependency, and its violations. The cheapest repair of either form sides with the majority.
fn rule(table: &str, key: &str, value: &str, figures: &Figures, is_entangled: bool) -> (String, i64) {
    // Pairs offer each row every value of its group. Entangled rules multiply those offers, so they name the majority.
    if !is_entangled {
        let body = format!("{table} a, {table}({key} = a.{key}) b WHERE a.{value} <> b.{value}");
        return (format!("{body}\n  => UPDATE b SET {value} = a.{value}"), figures.differing);
    }

    let usual =
        format!("SELECT t.{key} AS key, mode() WITHIN GROUP (ORDER BY t.{value}) AS value FROM {table} t GROUP BY 1");
    let body =
        format!("{table} a,\n  STORED ({usual}) usual\n  WHERE usual.key = a.{key} AND a.{value} <> usual.value");
    (format!("{body}\n  => UPDATE a SET {value} = usual.value"), figures.errors)
}

/// Counts a batch, and suggests those that hold in the whole table too.
pub fn suggest(table: &Table, batch: &[Dependency], is_entangled: bool) -> Result<Vec<Suggestion>> {
    let mut suggestions = Vec::new();

    for (own, figures) in batch.iter().zip(count(table, batch)?) {
        let Figures { rows, groups, errors, .. } = figures;
        let error_share = errors as f64 / (rows - groups).max(1) as f64;
        if error_share > MOST_ERRORS {
            continue;
        }

        let (key, value) = (&table.columns[own.column], &table.columns[own.dependent]);
        let (rule, violations) = rule(&table.sql, &key.sql, &value.sql, &figures, is_entangled);
        let evidence = format!(
            "{} rows of {} have the usual {} for their {}, in {} groups.",
            wording::part(rows - errors, rows),
            table.sql,
            value.sql,
            key.sql,
            number(groups),
        );

        suggestions.push(Suggestion {
            kind: Kind::Dependency,
            table: table.oid,
            columns: vec![key.name.clone(), value.name.clone()],
            other: None,
            violations,
            confidence: (0.7 - 2.5 * error_share) * (1.0 - 1.0 / (groups as f64).sqrt() / 2.0),
            evidence,
            name: format!("{}_{}_determines_{}", table.name, key.name, value.name),
            rule,
        });
    }
    Ok(suggestions)
}
