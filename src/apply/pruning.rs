//! Lets the server go straight to the partition that holds a row.
//!
//! A statement names the root table, so that its rights, triggers and row movement apply. Besides the
//! place it compares the partition keys with the row's own, which is always true for the row that is
//! meant, and by which the executor leaves the other partitions out.

use super::statement::list;
use crate::catalog::SAFE_SETTINGS;
use crate::error::Result;
use crate::ir::Table;
use crate::pg::query::Query;
use crate::pg::session::{self, Acting};
use crate::pg::{Value, report, types};

/// The columns of all levels, and the root's expression if it has just one. A lower level's might
/// fail on the rows of its siblings.
const TERMS: &str = "
    SELECT DISTINCT 't.' || quote_ident(attname)
    FROM pg_partitioned_table JOIN pg_attribute ON attrelid = partrelid AND attnum = ANY (partattrs)
    WHERE partrelid = $1 OR pg_partition_root(partrelid) = $1
    UNION ALL
    SELECT pg_get_expr(partexprs, partrelid) FROM pg_partitioned_table
    WHERE partrelid = $1 AND cardinality(array_positions(partattrs::int2[], 0::int2)) = 1
      AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = $1 AND attname ~ '^[cx][0-9]+$')";

/// The partition keys of a table. It is empty for any other table.
#[derive(Default)]
pub struct Pruning {
    /// Expressions over the row `t`.
    terms: Vec<String>,
    /// The positions in the table's key of the columns that they read. A key always has them all.
    pub inputs: Vec<usize>,
}

impl Pruning {
    /// Reads the keys, as the set's owner.
    pub fn of(table: &Table) -> Result<Self> {
        if table.relations.len() < 3 || table.is_foreign {
            return Ok(Self::default());
        }

        let mut terms = Vec::new();
        {
            let _settings = Acting::new(session::current_role(), true, SAFE_SETTINGS);
            Query::read(TERMS).arguments(&[(types::OID, Value::from_oid(table.oid))]).each(|row| {
                terms.extend(row[0].text());
                Ok(())
            })?;
        }

        // A type may have no `=`, and a function may be in a schema that the owner cannot use.
        terms.retain(|term| {
            let trial = format!("SELECT ({term}) = ({term}) FROM {} t WHERE false", table.sql());
            report::attempt(|| Query::read(&trial).run()).is_ok()
        });

        let is_read = |&at: &usize| terms.iter().any(|term| term.contains(&table.columns[table.key[at]].quoted));
        Ok(Self { inputs: (0..table.key.len()).filter(is_read).collect(), terms })
    }

    /// What follows the batch `b` in `FROM`. Its columns from `first` on hold the inputs.
    pub fn source(&self, table: &Table, first: usize) -> String {
        if self.terms.is_empty() {
            return String::new();
        }

        let name = |at: usize| &table.columns[table.key[at]].quoted;
        let inputs = self.inputs.iter().zip(first..).map(|(&at, column)| format!("b.c{column} AS {}", name(at)));
        let terms = self.terms.iter().enumerate().map(|(number, term)| format!("{term} AS x{number}"));
        format!(", LATERAL (SELECT {} FROM (SELECT {}) t) x", list(terms), list(inputs))
    }

    /// What follows the other conditions in `WHERE`.
    pub fn filter(&self) -> String {
        let condition = |(number, term)| format!(" AND (({term}) = x.x{number} OR ({term}) IS NULL)");
        self.terms.iter().enumerate().map(condition).collect()
    }
}
