//! Finds identifiers that are nearly unique.
//!
//! Of two rows that clash, the rule changes the one with the higher key, so each clash is one violation.

use super::link::Link;
use super::naming::Marker;
use super::schema::{Column, Family, Table};
use super::soft_delete::Mark;
use super::wording::{self, number};
use super::{Kind, Suggestion, figures};
use crate::error::Result;
use crate::pg::names::quote_literal;
use crate::pg::query::Query;

/// Fewer values say nothing about uniqueness.
const FEWEST_VALUES: i64 = 8;
/// The largest share of rows that may repeat a value.
const MOST_REPEATS: f64 = 0.06;

/// A value that so many rows share stands for "unknown", and does not make them one.
const PLACEHOLDER_ROWS: i64 = 10;
const MOST_PLACEHOLDERS: usize = 3;

/// The condition under which two rows of a table are duplicates.
pub struct Merge<'a> {
    pub table: &'a Table,
    column: &'a Column,
    ignores_case: bool,
    /// Values that stand for "unknown", as SQL.
    placeholders: Vec<String>,
    /// That of its suggestion.
    pub confidence: f64,
}

impl Merge<'_> {
    fn value(&self, alias: &str) -> String {
        let value = format!("{alias}.{}", self.column.sql);
        if self.ignores_case { format!("lower({value})") } else { value }
    }

    /// What a row must meet to count. Placeholders and deleted rows may repeat.
    fn filters(&self, alias: &str) -> impl Iterator<Item = String> {
        let is_real = format!("{} NOT IN ({})", self.value(alias), self.placeholders.join(", "));
        let filled = (!self.placeholders.is_empty()).then_some(is_real);
        filled.into_iter().chain(Mark::of(self.table).map(|mark| mark.is_live(alias)))
    }

    /// The condition that `b` repeats the earlier row `a`.
    pub fn clash(&self) -> String {
        let mut conditions = vec![format!("{} = {}", self.value("a"), self.value("b"))];
        conditions.extend(self.filters("a").chain(self.filters("b")));
        conditions.push(format!("{} < {}", order(self.table, "a"), order(self.table, "b")));
        conditions.join(" AND ")
    }

    /// A query for each value `v` with its number of rows `n`.
    fn groups(&self) -> String {
        let filters: String = self.filters("a").map(|filter| format!(" AND {filter}")).collect();
        let rows = format!("{} a WHERE a.{} IS NOT NULL{filters}", self.table.sql, self.column.sql);
        format!("(SELECT {} AS v, count(*) AS n FROM {rows} GROUP BY 1) groups", self.value("a"))
    }

    /// The numbers of values, of distinct ones, of pairs that clash, and of placeholders.
    fn count(&self) -> Result<[i64; 4]> {
        let pairs = "sum(n * (n - 1) / 2)::int8";
        let placeholders = format!("count(*) FILTER (WHERE {})", is_placeholder());
        figures(&format!("SELECT sum(n)::int8, count(*), {pairs}, {placeholders} FROM {}", self.groups()))
    }

    fn skip_placeholders(&mut self) -> Result<()> {
        let sql = format!("SELECT v::text FROM {} WHERE {} ORDER BY n DESC, 1", self.groups(), is_placeholder());
        Query::read(&format!("{sql} LIMIT {MOST_PLACEHOLDERS}")).each(|row| {
            self.placeholders.extend(row[0].text().map(|value| quote_literal(&value)));
            Ok(())
        })
    }
}

fn is_placeholder() -> String {
    format!("n >= {PLACEHOLDER_ROWS} OR n > 1 AND v::text = ''")
}

/// What orders the rows of a table: the primary key, or else where they are stored.
pub fn order(table: &Table, alias: &str) -> String {
    let mut names: Vec<&str> = table.primary_key().iter().map(|&place| table.columns[place].sql.as_str()).collect();
    if names.is_empty() {
        names = if table.has_parts { vec!["tableoid", "ctid"] } else { vec!["ctid"] };
    }

    let values: Vec<String> = names.iter().map(|name| format!("{alias}.{name}")).collect();
    if let [only] = &values[..] { only.clone() } else { format!("({})", values.join(", ")) }
}

/// The gentlest way to end a clash in `cleared`, which may be an expression's.
pub fn head(table: &Table, cleared: Option<&Column>, links: &[Link]) -> String {
    let is_referred_to = links.iter().any(|link| link.parent.oid == table.oid) && !table.indexes.is_empty();

    match cleared.filter(|column| column.can_be_cleared()) {
        _ if is_referred_to => "MERGE b INTO a".into(),
        Some(column) if column.is_checked => format!("UPDATE b SET {} = NULL | DELETE b", column.sql),
        Some(column) => format!("UPDATE b SET {} = NULL", column.sql),
        None => "DELETE b".into(),
    }
}

fn holds_emails(column: &Column) -> bool {
    let is_email =
        |value: &str| value.split_once('@').is_some_and(|(_, host)| host.contains('.')) && !value.contains(' ');
    column.profile.share(is_email) >= 0.9
}

/// How much a column looks like an identifier of its table's rows, if at all.
fn looks(table: &Table, column: &Column) -> Option<f64> {
    let length = column.profile.probes.first().map_or(0, |(value, _)| value.len());
    let is_code = |value: &str| {
        let is_spelt_so = value.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'-');
        is_spelt_so && value.len() == length && (5..=20).contains(&length)
    };

    if column.words.identifies(&table.words) || column.words.is_handle() || holds_emails(column) {
        Some(0.9)
    } else if column.words.is_place() {
        None
    } else if matches!(column.words.marker, Marker::Pointer | Marker::Numbering) || column.family == Family::Uuid {
        Some(0.7)
    } else if column.family == Family::Text && column.profile.share(is_code) >= 0.95 {
        Some(0.6)
    } else {
        None
    }
}

/// Whether letter case seems to mean nothing in a column, as it does in a random token.
fn may_ignore_case(column: &Column) -> bool {
    let is_mixed = |value: &str| value.chars().skip(1).any(char::is_uppercase) && value.contains(char::is_lowercase);
    let has_letters = column.profile.share(|value| value.contains(char::is_alphabetic)) > 0.0;

    column.family == Family::Text && has_letters && (holds_emails(column) || column.profile.share(is_mixed) <= 0.2)
}

/// Whether as many random numbers in a column's range would clash about as often.
fn collides_by_chance(column: &Column, values: i64, pairs: i64) -> bool {
    column.profile.range.is_some_and(|(least, greatest)| {
        let expected = (values as f64).powi(2) / 2.0 / (greatest as f64 - least as f64 + 1.0);
        expected > 0.5 && (expected / 3.0..3.0 * expected).contains(&(pairs as f64))
    })
}

/// The columns of a table that are worth counting.
pub fn candidates(table: &Table, links: &[Link]) -> Vec<usize> {
    let is_candidate = |&(place, column): &(usize, &Column)| {
        let refers = links.iter().any(|link| link.child.oid == table.oid && link.uses(place));
        // An index that holds the column with others, or in part, already says how unique it is meant to be.
        let is_settled = column.in_unique_expression
            || table.primary_key().contains(&place)
            || (table.is_in_unique_index(place) && !(table.is_key(place) && may_ignore_case(column)));

        let is_identifier = column.can_identify() && looks(table, column).is_some();
        is_identifier
            && column.profile.is_nearly_unique()
            && !refers
            && !is_settled
            && !table.is_declared_reference(place)
    };
    table.scalars().filter(is_candidate).map(|(place, _)| place).collect()
}

/// Counts a candidate. If its rule merges some rows, that comes with the suggestion.
pub fn suggest<'a>(table: &'a Table, place: usize, links: &[Link]) -> Result<Option<(Suggestion, Option<Merge<'a>>)>> {
    let column = &table.columns[place];
    let mut merge =
        Merge { table, column, ignores_case: may_ignore_case(column), placeholders: Vec::new(), confidence: 0.0 };

    let mut counts = merge.count()?;
    if (1..=MOST_PLACEHOLDERS as i64).contains(&counts[3]) {
        merge.skip_placeholders()?;
        counts = merge.count()?;
    }
    let [values, distinct, pairs, placeholders] = counts;

    let repeats = values - distinct;
    let is_guaranteed = table.is_key(place) && repeats == 0;
    let is_chance = collides_by_chance(column, values, pairs) && !column.words.identifies(&table.words);
    if values < FEWEST_VALUES
        || placeholders > 0
        || is_guaranteed
        || is_chance
        || repeats as f64 > (MOST_REPEATS * values as f64).max(1.0)
    {
        return Ok(None);
    }

    // The plainer rule will do where case makes no difference, but addresses arrive in any case.
    if merge.ignores_case && !holds_emails(column) && merge.placeholders.is_empty() {
        merge.ignores_case = false;
        merge.ignores_case = repeats > 0 && merge.count()?[2] < pairs;
    }

    // Undeclared references follow only the merges that are due now.
    let has_undeclared = links.iter().any(|link| link.parent.oid == table.oid && link.reason.is_some());
    let head = match has_undeclared && pairs == 0 {
        true => column.can_be_cleared().then(|| format!("UPDATE b SET {} = NULL", column.sql)),
        false => Some(head(table, Some(column), links)),
    };
    let manner = if merge.ignores_case { ", ignoring letter case" } else { "" };
    let live = if Mark::of(table).is_some() { " in rows that are not deleted" } else { "" };
    let certainty = 1.0 - 1.0 / (values as f64).sqrt() - 3.0 * repeats as f64 / values as f64;
    let rest = match repeats {
        0 => String::new(),
        1 => "; one repeats an earlier one".into(),
        _ => format!("; {} repeat an earlier one", number(repeats)),
    };

    let merges = pairs > 0 && head.as_ref().is_some_and(|head| head.starts_with("MERGE"));
    let caution = if merges && has_undeclared {
        " Rows that refer to them without a foreign key move only if the other rules for that reference are in the set too."
    } else if head.is_none() {
        " It has no action, since a merge would not move rows that refer without a foreign key."
    } else {
        ""
    };
    let head = head.map(|head| format!("\n  => {head}")).unwrap_or_default();

    merge.confidence = looks(table, column).unwrap_or_default() * certainty.max(0.3);

    let suggestion = Suggestion {
        kind: Kind::Unique,
        table: table.oid,
        columns: vec![column.name.clone()],
        other: None,
        violations: pairs,
        confidence: merge.confidence,
        evidence: format!(
            "{} values of {}{live} are distinct{manner}{rest}.{caution}",
            wording::part(distinct, values),
            table.label(place)
        ),
        name: format!("{}_{}_unique", table.name, column.name),
        rule: format!("{0} a, {0} b WHERE {1}{head}", table.sql, merge.clash()),
    };
    Ok(Some((suggestion, merges.then_some(merge))))
}
