//! What a sample says of one column. Pure.
//!
//! A profile has a bounded size, so the samples of many tables are never held at once.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

/// The most values that a profile keeps.
const MOST_PROBES: usize = 200;

/// Values that applications store for "none" in place of NULL.
const BLANKS: [&str; 4] = ["", "0", "-1", "00000000-0000-0000-0000-000000000000"];
/// The share of rows from which such a value is a convention and no mistake.
const BLANK_SHARE: f64 = 0.05;

/// The sampled values of a column, each distinct one numbered from 0.
#[derive(Default)]
pub struct Cells {
    /// The number of each row's value, or `None` for NULL.
    pub rows: Vec<Option<u32>>,
    /// How many rows hold each value.
    pub counts: Vec<u32>,
    numbers: FxHashMap<String, u32>,
}

impl Cells {
    /// Adds the next row's value, as text.
    pub fn push(&mut self, value: Option<String>) {
        let number = value.map(|value| {
            let next = self.counts.len() as u32;
            let number = *self.numbers.entry(value).or_insert(next);
            if number == next {
                self.counts.push(0);
            }
            self.counts[number as usize] += 1;
            number
        });
        self.rows.push(number);
    }

    /// Each distinct value with the number of its rows.
    fn values(&self) -> impl Iterator<Item = (&str, u32)> {
        self.numbers.iter().map(|(value, &number)| (value.as_str(), self.counts[number as usize]))
    }

    /// The share of rows that lead to no other, if following these values to the rows that have them
    /// in `key` always ends, as in a hierarchy. It is also about the chance that random values do so.
    pub fn roots_over(&self, key: &Self) -> Option<f64> {
        let mut row_of = vec![0; key.counts.len()];
        for (row, number) in key.rows.iter().enumerate() {
            number.inspect(|&number| row_of[number as usize] = row);
        }

        let mut target = vec![None; self.counts.len()];
        for (value, &number) in &self.numbers {
            target[number as usize] = key.numbers.get(value).map(|&found| row_of[found as usize]);
        }

        let parent = |row: usize| self.rows[row].and_then(|number| target[number as usize]);

        // A walk that meets its own trail has found a cycle.
        let mut visitor = vec![None; self.rows.len()];
        for start in 0..self.rows.len() {
            let mut next = Some(start);
            while let Some(row) = next.filter(|&row| visitor[row].is_none()) {
                visitor[row] = Some(start);
                next = parent(row);
            }
            if next.is_some_and(|row| visitor[row] == Some(start)) {
                return None;
            }
        }

        let roots = (0..self.rows.len()).filter(|&row| parent(row).is_none()).count();
        Some(roots.max(1) as f64 / self.rows.len().max(1) as f64)
    }
}

/// Figures of the values that are neither NULL nor blank.
#[derive(Default)]
pub struct Profile {
    pub filled: u32,
    pub distinct: u32,
    pub has_nulls: bool,
    /// The value that stands for "none", if one seems to.
    pub blank: Option<&'static str>,
    /// The share of the most common value, blank or not.
    pub top_share: f64,
    /// The estimated number of other rows in the whole table that share a row's value.
    pub twins: f64,
    /// An even choice of the distinct values, each with the number of its rows.
    pub probes: Vec<(String, u32)>,

    /// Whether all values are integers.
    pub is_integral: bool,
    /// The least and the greatest of those.
    pub range: Option<(i64, i64)>,
    /// The mean over all rows, with 0 for NULL.
    pub mean: f64,
    /// [`Cells::roots_over`] the primary key, if some rows have no value.
    pub roots: Option<f64>,
}

impl Profile {
    /// Sums up a sample that holds `fraction` of the table's rows.
    pub fn of(cells: &Cells, fraction: f64) -> Self {
        let present: u32 = cells.counts.iter().sum();
        let is_common = |count: u32| count > 1 && f64::from(count) >= BLANK_SHARE * f64::from(present);
        let count_of = |value: &str| cells.numbers.get(value).map_or(0, |&number| cells.counts[number as usize]);
        let blank = BLANKS.into_iter().find(|blank| is_common(count_of(blank)));

        let mut values: Vec<(&str, u32)> = cells.values().filter(|(value, _)| Some(*value) != blank).collect();
        values.sort_by_cached_key(|(value, _)| FxBuildHasher.hash_one(value));

        let filled: u32 = values.iter().map(|(_, count)| count).sum();
        let pairs: f64 = values.iter().map(|&(_, count)| f64::from(count) * f64::from(count - 1)).sum();
        let integers: Option<Vec<i64>> = values.iter().map(|(value, _)| value.parse().ok()).collect();
        let extremes = |all: &Vec<i64>| Some((*all.iter().min()?, *all.iter().max()?));
        let amount = |(value, count): (&str, u32)| value.parse().map_or(0.0, |value: f64| value * f64::from(count));

        Self {
            filled,
            distinct: values.len() as u32,
            has_nulls: (present as usize) < cells.rows.len(),
            blank,
            top_share: f64::from(cells.counts.iter().copied().max().unwrap_or(0)) / f64::from(present.max(1)),
            twins: pairs / f64::from(filled.max(1)) / fraction,
            probes: values.iter().take(MOST_PROBES).map(|&(value, count)| (value.into(), count)).collect(),
            is_integral: integers.is_some(),
            range: integers.as_ref().and_then(extremes),
            mean: cells.values().map(amount).sum::<f64>() / cells.rows.len().max(1) as f64,
            roots: None,
        }
    }

    /// Whether few rows share their value with another. The exact count has the last word.
    pub fn is_nearly_unique(&self) -> bool {
        let repeats = f64::from(self.filled - self.distinct);
        let is_one_placeholder =
            repeats <= 0.05 * f64::from(self.filled) && self.top_share * f64::from(self.filled) > repeats / 2.0;

        self.filled > 0 && (self.twins <= 0.3 || repeats <= 2.0 && self.filled >= 10 || is_one_placeholder)
    }

    /// The share of the kept values for which `test` holds.
    pub fn share(&self, test: impl Fn(&str) -> bool) -> f64 {
        self.probes.iter().filter(|(value, _)| test(value)).count() as f64 / self.probes.len().max(1) as f64
    }
}
