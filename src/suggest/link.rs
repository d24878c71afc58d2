//! A way in which the rows of one table refer to those of another, and the rule that keeps it whole.
//!
//! The rule and the query that counts its violations are built from the same conditions.

use super::reference::chance::Coverage;
use super::schema::{Column, Table};
use super::unique::Merge;
use super::wording::{self, number};
use super::{Kind, Suggestion, figures, following};
use crate::error::Result;
use crate::pg::names::{quote_literal, where_clause};

/// The rows that are tried before a link of several columns is counted.
const TRIED_ROWS: usize = 300;

/// Which rows of the child a link holds for.
#[derive(Clone)]
pub enum Scope {
    All,
    /// Those whose reference is not this stand-in for NULL.
    Unless(&'static str),
    /// Those in which a column names the parent's type.
    Typed(usize, String),
    /// Those that meet this condition.
    Where(String),
}

/// In SQL and in rules, the child is `c` and the parent `p`.
#[derive(Clone)]
pub struct Link<'a> {
    pub child: &'a Table,
    pub parent: &'a Table,
    /// Each referring column, with the parent's column.
    pub pairs: Vec<(usize, usize)>,
    pub scope: Scope,
    pub confidence: f64,
    /// Why it is no chance, as a sentence. A declared key has none.
    pub reason: Option<String>,
}

/// The links of a table's declared foreign keys, each with its place among them.
pub fn declared<'a>(child: &'a Table, tables: &'a [Table]) -> impl Iterator<Item = (usize, Link<'a>)> {
    child.foreign_keys.iter().enumerate().filter_map(move |(place, key)| {
        let parent = tables.iter().find(|table| table.oid == key.parent)?;
        let pairs = child.places(&key.numbers)?.into_iter().zip(parent.places(&key.parent_numbers)?).collect();
        Some((place, Link { child, parent, pairs, scope: Scope::All, confidence: 1.0, reason: None }))
    })
}

impl Link<'_> {
    fn columns(&self) -> impl Iterator<Item = (&Column, &Column)> {
        self.pairs.iter().map(|&(own, key)| (&self.child.columns[own], &self.parent.columns[key]))
    }

    /// Whether the child holds an array of keys.
    pub fn is_array(&self) -> bool {
        self.columns().any(|(own, key)| own.is_array && !key.is_array)
    }

    /// Whether a column of the child is part of the link.
    pub fn uses(&self, column: usize) -> bool {
        self.pairs.iter().any(|pair| pair.0 == column) || matches!(self.scope, Scope::Typed(own, _) if own == column)
    }

    /// The referring columns' names, run together for the name of a rule.
    pub fn title(&self) -> String {
        self.columns().map(|(own, _)| own.name.as_str()).collect::<Vec<_>>().join("_")
    }

    /// What the child holds for each column of the key, in a type that compares as the key does.
    pub fn values(&self) -> Vec<String> {
        let value = |(own, key): (&Column, &Column)| {
            let value = if self.is_array() { "u.element".into() } else { format!("c.{}", own.sql) };
            value + &own.cast_for(key)
        };
        self.columns().map(value).collect()
    }

    /// Whether a key's type has its `=` in a schema that the search path lacks.
    fn needs_operators(&self) -> bool {
        self.columns().any(|(_, key)| key.equals != "=")
    }

    /// The condition of its scope.
    pub fn filter(&self) -> Option<String> {
        match &self.scope {
            Scope::All => None,
            Scope::Where(condition) => Some(condition.clone()),
            Scope::Unless(blank) => Some(format!("{} <> {}", self.values()[0], quote_literal(blank))),
            Scope::Typed(column, name) => {
                Some(format!("c.{} = {}", self.child.columns[*column].sql, quote_literal(name)))
            }
        }
    }

    /// `key = value` for each column, with `prefix` before the key.
    fn equations(&self, prefix: &str) -> Vec<String> {
        let equation =
            |((_, key), value): ((_, &Column), String)| format!("{prefix}{} {} {value}", key.sql, key.equals);
        self.columns().zip(self.values()).map(equation).collect()
    }

    /// The parent as a literal of a rule.
    pub fn pattern(&self) -> String {
        match self.needs_operators() {
            true => format!("{}(WHERE {})", self.parent.sql, self.equations("p.").join(" AND ")),
            false => format!("{}({})", self.parent.sql, self.equations("").join(", ")),
        }
    }

    /// The SQL condition under which `c` refers to `p`.
    pub fn join(&self) -> String {
        self.equations("p.").into_iter().chain(self.filter()).collect::<Vec<_>>().join(" AND ")
    }

    /// The child's rows from `source`, or their elements.
    fn source(&self, source: &str) -> String {
        match self.columns().next().filter(|_| self.is_array()) {
            Some((own, _)) => format!("{source} c, unnest(c.{}) u(element)", own.sql),
            None => format!("{source} c"),
        }
    }

    /// `FROM` and `WHERE` for the references among the rows of `source`.
    fn references(&self, source: &str) -> String {
        let present = self.values().into_iter().map(|value| format!("{value} IS NOT NULL"));
        let conditions: Vec<String> = present.chain(self.filter()).collect();
        format!("FROM {} WHERE {}", self.source(source), conditions.join(" AND "))
    }

    fn exists(&self) -> String {
        format!("EXISTS (SELECT FROM {} p WHERE {})", self.parent.sql, self.equations("p.").join(" AND "))
    }

    /// Looks up the references of a sample of the child.
    pub fn coverage(&self) -> Result<Coverage> {
        let rows = if matches!(self.scope, Scope::Typed(..)) { 10 * TRIED_ROWS } else { TRIED_ROWS };
        let (values, exists) = (self.values().join(", "), self.exists());
        let references = self.references(&self.child.some_rows(rows));

        let [tried, found, rows, found_rows] = figures(&format!(
            "SELECT count(*), count(*) FILTER (WHERE found), sum(n)::int8, (sum(n) FILTER (WHERE found))::int8
             FROM (SELECT count(*) AS n, {exists} AS found {references} GROUP BY {values}) tried"
        ))?;
        Ok(Coverage { tried: tried as u32, found: found as u32, row_share: found_rows as f64 / rows.max(1) as f64 })
    }

    /// The exact numbers of references, of those that lead nowhere, and of the keys that they lack.
    pub fn count(&self) -> Result<[i64; 3]> {
        let (references, values) = (self.references(&self.child.sql), self.values().join(", "));
        figures(&format!(
            "SELECT (SELECT count(*) {references}), sum(n)::int8, count(*)
             FROM (SELECT count(*) AS n {references} AND NOT {} GROUP BY {values}) lost",
            self.exists()
        ))
    }

    /// The body of its rule, with further literals after a comma, and a further condition.
    pub fn body(&self, literals: &str, condition: Option<&str>) -> String {
        let present = self.values().into_iter().filter(|_| self.needs_operators()).map(|own| own + " IS NOT NULL");
        let conditions: Vec<String> = present.chain(self.filter()).chain(condition.map(String::from)).collect();
        let clause = where_clause(&conditions);

        format!("{}, NOT {} p{literals}{clause}", self.source(&self.child.sql), self.pattern())
    }

    /// The gentlest way to end a reference that leads nowhere.
    pub fn head(&self, tables: &[Table]) -> String {
        if let Some((own, key)) = self.columns().next().filter(|(own, _)| self.is_array() && !own.is_generated) {
            let elements = format!("unnest(c.{}) WITH ORDINALITY e(element, place)", own.sql);
            let kept = format!(
                "{elements}, {} k WHERE k.{} {} e.element{}",
                self.parent.sql,
                key.sql,
                key.equals,
                own.cast_for(key)
            );
            return format!("UPDATE c SET {} = ARRAY(SELECT e.element FROM {kept} ORDER BY e.place)", own.sql);
        }

        // One NULL ends a reference of several columns. The last is the least likely to be shared, as a tenant is.
        let cleared = self.columns().map(|(own, _)| own).filter(|own| own.can_be_cleared()).last();
        if let (Some(own), Scope::Unless(blank)) = (self.columns().map(|(own, _)| own).next(), &self.scope)
            && !own.is_generated
        {
            return format!("UPDATE c SET {} = {}", own.sql, quote_literal(blank));
        }

        match cleared {
            Some(own) if own.is_checked => format!("UPDATE c SET {} = NULL | DELETE c", own.sql),
            Some(own) => format!("UPDATE c SET {} = NULL", own.sql),
            None if self.is_deletion_blocked(tables) && self.can_insert_parent() => "DELETE c | INSERT p".into(),
            None => "DELETE c".into(),
        }
    }

    /// Whether a foreign key may forbid deleting a child.
    fn is_deletion_blocked(&self, tables: &[Table]) -> bool {
        let mut keys = tables.iter().flat_map(|table| &table.foreign_keys);
        keys.any(|key| key.parent == self.child.oid && key.restricts)
    }

    /// Whether a parent can be made from its key alone.
    fn can_insert_parent(&self) -> bool {
        !self.needs_operators()
            && self.parent.columns.iter().enumerate().all(|(place, column)| {
                match self.pairs.iter().any(|pair| pair.1 == place) {
                    true => !column.is_generated,
                    false => !column.not_null || column.has_default,
                }
            })
    }

    /// The names of its columns in the child, the type first.
    pub fn column_names(&self) -> Vec<String> {
        let typed = match self.scope {
            Scope::Typed(column, _) => Some(column),
            _ => None,
        };
        let places = typed.into_iter().chain(self.pairs.iter().map(|pair| pair.0));
        places.map(|place| self.child.columns[place].name.clone()).collect()
    }

    /// A sentence with the figures of [`Self::count`].
    pub fn describe(&self, [all, lost, missing]: [i64; 3]) -> String {
        let own = wording::columns(self.child, self.pairs.iter().map(|pair| pair.0));
        let key = wording::columns(self.parent, self.pairs.iter().map(|pair| pair.1));
        let scope = match &self.scope {
            Scope::All | Scope::Where(_) => String::new(),
            Scope::Unless(blank) => format!(" other than {}", quote_literal(blank)),
            Scope::Typed(_, name) => format!(" of type {}", quote_literal(name)),
        };

        match (all, lost) {
            (0, _) => format!("{own} has no values{scope} yet to look up in {key}."),
            (_, 0) => format!("{} values of {own}{scope} are in {key}.", wording::part(all, all)),
            _ => format!(
                "{} values of {own}{scope} are in {key}; the rest need {}.",
                wording::part(all - lost, all),
                if missing == 1 { "one missing key".into() } else { format!("{} missing keys", number(missing)) },
            ),
        }
    }

    /// The suggestion to keep an undeclared link whole.
    pub fn suggest(&self, tables: &[Table], merges: &[Merge]) -> Result<Suggestion> {
        let counts @ [all, lost, _] = self.count()?;

        let ending = if matches!(self.scope, Scope::Typed(..)) { self.parent.name.as_str() } else { "exists" };

        Ok(Suggestion {
            kind: Kind::Reference,
            table: self.child.oid,
            columns: self.column_names(),
            other: Some(self.parent.oid),
            violations: lost,
            confidence: self.confidence * (1.0 - 0.6 * lost as f64 / all.max(1) as f64),
            evidence: format!("{} {}", self.describe(counts), self.reason.as_deref().unwrap_or_default()),
            name: format!("{}_{}_{ending}", self.child.name, self.title()),
            rule: following::rule(self, &self.head(tables), merges),
        })
    }
}
