//! Figures and names in sentences.

use super::schema::Table;
pub use crate::report::numbers::number;

/// `All 1,000`, or `997 of 1,000`.
pub fn part(some: i64, all: i64) -> String {
    match some == all {
        true => format!("All {}", number(all)),
        false => format!("{} of {}", number(some), number(all)),
    }
}

/// `table.column`, or `table(one, other)`.
pub fn columns(table: &Table, places: impl Iterator<Item = usize>) -> String {
    let names: Vec<&str> = places.map(|place| table.columns[place].sql.as_str()).collect();
    match names[..] {
        [only] => format!("{}.{only}", table.sql),
        _ => format!("{}({})", table.sql, names.join(", ")),
    }
}
