//! The tables to examine, read from the catalog once and with the caller's own rights.
//!
//! A table is here only if the caller can read all of its rows, so no figure tells them anything new.

use aic_language::quote_name;
use serde::Deserialize;

use super::naming::{self, Name};
use super::profile::Profile;
use crate::catalog;
use crate::error::{Error, Result};
use crate::pg::query::Query;
use crate::pg::report::Report;
use crate::pg::session::{self, Acting};
use crate::pg::{Value, names, types};

/// A table, with what its sample showed.
#[derive(Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// Whether it is in a schema that the caller asked about.
    pub asked: bool,
    /// Whether its data is searched for rules. A partition's is searched with its parent's.
    pub examined: bool,
    pub is_foreign: bool,
    /// Whether it has partitions or heirs.
    pub has_parts: bool,
    pub pages: u64,
    pub columns: Vec<Column>,
    /// The unique indexes, the primary key first.
    pub indexes: Vec<Index>,
    pub foreign_keys: Vec<ForeignKey>,
    pub unvalidated_checks: Vec<Check>,

    /// Its name as rules and queries write it.
    #[serde(skip)]
    pub sql: String,
    #[serde(skip)]
    pub words: Name,
    /// An estimate, unless the table is small.
    #[serde(skip)]
    pub rows: f64,
}

/// Types whose values can be compared with each other. Domains and arrays go by what they hold.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    /// Exact numbers.
    Number,
    Text,
    Uuid,
    Flag,
    Time,
    /// An enum.
    Label,
    /// Never sampled.
    Other,
}

/// A column, with what the sample showed.
#[derive(Deserialize)]
pub struct Column {
    pub name: String,
    number: i16,
    pub family: Family,
    /// The SQL name of the type under its domains and its array.
    pub base: String,
    /// The schema of that type.
    base_schema: String,
    pub is_array: bool,
    /// `None` for the default.
    collation: Option<u32>,
    /// The digits after the point, where they are limited.
    pub scale: Option<i32>,
    pub not_null: bool,
    pub has_default: bool,
    pub is_generated: bool,
    /// Whether an index starts with it.
    pub is_indexed: bool,
    /// Whether a check constraint reads it.
    pub is_checked: bool,
    /// Whether a partial or expression index that is unique reads it.
    pub in_unique_expression: bool,

    /// Its name as rules and queries write it.
    #[serde(skip)]
    pub sql: String,
    #[serde(skip)]
    pub words: Name,
    /// Its type's equality, as they write it.
    #[serde(skip)]
    pub equals: String,
    #[serde(skip)]
    pub profile: Profile,
}

/// A unique index.
#[derive(Deserialize)]
pub struct Index {
    pub name: String,
    pub is_primary: bool,
    pub is_valid: bool,
    pub nulls_equal: bool,
    /// Column numbers, with 0 for an expression.
    pub numbers: Vec<i16>,
    pub predicate: Option<String>,
    /// The keys of an invalid index as SQL.
    pub expressions: Vec<String>,
}

/// A declared foreign key.
#[derive(Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub is_valid: bool,
    pub parent: u32,
    pub numbers: Vec<i16>,
    pub parent_numbers: Vec<i16>,
    /// Whether deleting the parent deletes the child, and whether it fails.
    pub cascades: bool,
    pub restricts: bool,
    /// `MATCH FULL`.
    pub is_full: bool,
}

/// A check or `NOT NULL` constraint.
#[derive(Deserialize)]
pub struct Check {
    pub name: String,
    pub numbers: Vec<i16>,
    pub expression: String,
    /// Whether it binds the rows of heirs too.
    pub is_inherited: bool,
}

/// Reads the tables of some schemas, and those that their foreign keys refer to.
pub fn read(schemas: &[String]) -> Result<Vec<Table>> {
    let json = {
        let _settings = Acting::new(session::current_role(), false, catalog::SAFE_SETTINGS);
        let arguments = [(types::TEXT_ARRAY, Value::from_texts(schemas))];
        Query::read(include_str!("schema.sql")).arguments(&arguments).value()?
    };
    let mut tables: Vec<Table> =
        serde_json::from_str(&json.text().unwrap_or_default()).map_err(|_| Error::TableChanged)?;

    tables.iter_mut().for_each(Table::spell);

    for hidden in tables.extract_if(.., |table| names::hides_rows(table.oid.into())).filter(|table| table.examined) {
        let message = format!("skipping table {}, since row security hides some of its rows", hidden.sql);
        Report::new("00000", message).notice();
    }
    Ok(tables)
}

impl Table {
    /// Works out how its names are written, and what they are made of.
    fn spell(&mut self) {
        let is_visible = names::find_table(None, &self.name, true) == Some(self.oid.into());
        self.sql = match is_visible {
            true => quote_name(&self.name).into(),
            false => self.row_type(),
        };

        let columns = self.columns.iter().map(|column| column.name.as_str());
        let (own, words) = naming::of_table_and_columns(&self.name, columns);
        self.words = own;

        let path = names::search_path();
        for (column, words) in self.columns.iter_mut().zip(words) {
            let is_hidden = column.base_schema != "pg_catalog" && !path.contains(&column.base_schema);
            column.equals = match is_hidden && column.family == Family::Text {
                true => format!("OPERATOR({}.=)", quote_name(&column.base_schema)),
                false => "=".into(),
            };
            column.sql = quote_name(&column.name).into();
            column.words = words;
        }
    }

    /// Its name with its schema, which no built-in type can hide.
    pub fn row_type(&self) -> String {
        format!("{}.{}", quote_name(&self.schema), quote_name(&self.name))
    }

    /// The places in `columns` of some column numbers, unless one stands for an expression.
    pub fn places(&self, numbers: &[i16]) -> Option<Vec<usize>> {
        numbers.iter().map(|&number| self.columns.iter().position(|column| column.number == number)).collect()
    }

    /// The columns of each key that an index guarantees, the primary key first.
    pub fn keys(&self) -> impl Iterator<Item = Vec<usize>> {
        let whole = self.indexes.iter().filter(|index| index.is_valid && index.predicate.is_none());
        whole.filter_map(|index| self.places(&index.numbers))
    }

    /// The columns of the primary key, or none.
    pub fn primary_key(&self) -> Vec<usize> {
        let index = self.indexes.iter().find(|index| index.is_primary && index.is_valid);
        index.and_then(|index| self.places(&index.numbers)).unwrap_or_default()
    }

    /// Whether an index guarantees that a column is unique by itself.
    pub fn is_key(&self, column: usize) -> bool {
        self.keys().any(|key| key == [column])
    }

    /// Whether a declared foreign key holds a column.
    pub fn is_declared_reference(&self, column: usize) -> bool {
        self.foreign_keys.iter().any(|key| key.numbers.contains(&self.columns[column].number))
    }

    /// Whether some unique index, valid or not, has a column among its keys.
    pub fn is_in_unique_index(&self, column: usize) -> bool {
        self.indexes.iter().any(|index| index.numbers.contains(&self.columns[column].number))
    }

    /// The columns that hold one value of a known family, with their places.
    pub fn scalars(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns.iter().enumerate().filter(|(_, column)| column.family != Family::Other && !column.is_array)
    }

    /// A column's name with the table's, for a sentence.
    pub fn label(&self, column: usize) -> String {
        format!("{}.{}", self.sql, self.columns[column].sql)
    }
}

impl Column {
    /// Whether `=` between its values and the other's is sure to work.
    pub fn is_comparable_with(&self, other: &Self) -> bool {
        let collations_agree = self.collation.zip(other.collation).is_none_or(|(one, other)| one == other);
        let needs_same_type = matches!(self.family, Family::Label | Family::Time);

        self.family == other.family && collations_agree && (!needs_same_type || self.base == other.base)
    }

    /// The cast under which its values compare as those of a key do, if they need one.
    pub fn cast_for(&self, key: &Self) -> String {
        let is_plain = |column: &Self| ["text", "character varying"].contains(&column.base.as_str());
        let is_alike = self.base == key.base || (is_plain(self) && is_plain(key));
        let is_inexact = key.family == Family::Text || ["real", "double precision"].contains(&key.base.as_str());
        if is_inexact && !is_alike { format!("::{}", key.base) } else { String::new() }
    }

    /// Whether its values are of a sort that keys are made of.
    pub fn can_identify(&self) -> bool {
        match self.family {
            Family::Number => self.profile.is_integral,
            Family::Text | Family::Uuid => true,
            _ => false,
        }
    }

    /// Whether a repair may set it to NULL.
    pub fn can_be_cleared(&self) -> bool {
        !self.not_null && !self.is_generated
    }
}
