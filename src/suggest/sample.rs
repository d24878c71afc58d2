//! Draws a sample of each table, and keeps its profiles.
//!
//! The seed is fixed, so the same data gives the same suggestions, whether or not it was ever analysed.

use super::figures;
use super::profile::{Cells, Profile};
use super::schema::{Family, Table};
use crate::error::Result;
use crate::pg::query::Query;

const MOST_ROWS: usize = 10_000;
const FEWEST_ROWS: usize = 1000;
/// Wider tables give fewer rows.
const MOST_CELLS: usize = 100_000;
/// Longer values are cut. They are no keys, and the exact counts see them whole.
const LONGEST_VALUE: usize = 200;

/// The pages that are read to estimate the number of rows.
const COUNTED_PAGES: f64 = 3000.0;
/// Beyond this many pages, a sample takes whole pages and skips the rest.
const MOST_SCANNED_PAGES: u64 = 10_000;

/// The sampled values of each column of a table. Those that were not sampled have none.
pub struct Sample {
    pub columns: Vec<Cells>,
}

impl Table {
    /// A query for about so many of its rows, with all of its columns.
    pub fn some_rows(&self, rows: usize) -> String {
        let percent = 100.0 * rows as f64 / self.rows.max(1.0);
        let method = if self.pages > MOST_SCANNED_PAGES && rows >= FEWEST_ROWS { "SYSTEM" } else { "BERNOULLI" };

        if percent >= 100.0 || self.is_foreign {
            return format!("(SELECT * FROM {} LIMIT {})", self.sql, 2 * rows);
        }
        if method == "BERNOULLI" && self.pages > MOST_SCANNED_PAGES {
            // A few rows from each of many pages, without reading them all.
            let numbered =
                format!("SELECT row_number() OVER () AS \"aic place\", * FROM {} s", self.some_rows(MOST_ROWS));
            return format!("(SELECT * FROM ({numbered}) s WHERE \"aic place\" % {} = 0)", MOST_ROWS / rows.max(1));
        }
        format!("(SELECT * FROM {} TABLESAMPLE {method} ({percent}) REPEATABLE (0) LIMIT {})", self.sql, 3 * rows)
    }

    /// Sets `rows` from a count of some pages.
    fn estimate_rows(&mut self) -> Result<()> {
        let fraction = (COUNTED_PAGES / self.pages.max(1) as f64).min(1.0);
        let clause = match fraction < 1.0 {
            true => format!("TABLESAMPLE SYSTEM ({}) REPEATABLE (0)", 100.0 * fraction),
            false => String::new(),
        };

        let [count] = figures(&format!("SELECT count(*) FROM {} {clause}", self.sql))?;
        self.rows = count as f64 / fraction;
        Ok(())
    }
}

/// Samples a table, and fills in its number of rows and its columns' profiles.
pub fn draw(table: &mut Table) -> Result<Sample> {
    table.estimate_rows()?;

    let scalars: Vec<usize> = table.scalars().map(|(place, _)| place).collect();
    let wanted = (MOST_CELLS / scalars.len().max(1)).clamp(FEWEST_ROWS, MOST_ROWS);
    let mut columns: Vec<Cells> = table.columns.iter().map(|_| Cells::default()).collect();

    let texts: Vec<String> = scalars.iter().map(|&place| as_text(&format!("t.{}", table.columns[place].sql))).collect();
    let mut drawn = 0.0;
    Query::read(&format!("SELECT {} FROM {} t", texts.join(", "), table.some_rows(wanted))).each(|row| {
        scalars.iter().zip(row).for_each(|(&place, value)| columns[place].push(value.text()));
        drawn += 1.0;
        Ok(())
    })?;

    for (column, cells) in table.columns.iter().zip(&mut columns) {
        if column.is_array && column.family != Family::Other {
            let source = format!("{} t, unnest(t.{}) u(element)", table.some_rows(FEWEST_ROWS), column.sql);
            Query::read(&format!("SELECT {} FROM {source} LIMIT {MOST_ROWS}", as_text("u.element"))).each(|row| {
                cells.push(row[0].text());
                Ok(())
            })?;
        }
    }

    table.rows = table.rows.max(drawn);
    let fraction = drawn.max(1.0) / table.rows.max(1.0);
    let primary_key = table.primary_key();

    for (column, cells) in table.columns.iter_mut().zip(&columns) {
        column.profile = Profile::of(cells, fraction);
        if let ([key], false) = (&primary_key[..], column.is_array) {
            let has_roots = column.profile.has_nulls || column.profile.blank.is_some();
            column.profile.roots = has_roots.then(|| cells.roots_over(&columns[*key])).flatten();
        }
    }
    Ok(Sample { columns })
}

fn as_text(value: &str) -> String {
    format!("pg_catalog.left({value}::pg_catalog.text, {LONGEST_VALUE})")
}
