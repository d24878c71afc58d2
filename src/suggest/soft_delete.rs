//! Finds rows that are marked as deleted while their children are not.
//!
//! The rule only ever marks a child, so it needs a mark in both tables.

use super::link::Link;
use super::schema::{Column, Family, Table};
use super::{Kind, Suggestion, figures, wording};
use crate::error::Result;

/// The column that marks the rows of a table as deleted: a time, a boolean, or 0 and 1.
#[derive(Clone, Copy)]
pub struct Mark<'a>(&'a Column);

impl<'a> Mark<'a> {
    /// The mark of a table, if it has one.
    pub fn of(table: &'a Table) -> Option<Self> {
        let can_mark = |column: &Column| match column.family {
            Family::Time => !column.not_null,
            Family::Flag => true,
            Family::Number => {
                column.profile.is_integral && column.profile.range.is_none_or(|(least, most)| least >= 0 && most <= 1)
            }
            _ => false,
        };
        let marks =
            table.scalars().map(|(_, column)| column).filter(|column| column.words.marks_removal() && can_mark(column));

        // A table may both archive and delete.
        marks.min_by_key(|column| !column.name.to_lowercase().contains("delet")).map(Self)
    }

    /// The condition that a row is not marked.
    pub fn is_live(self, alias: &str) -> String {
        match self.0.family {
            Family::Time => format!("{alias}.{} IS NULL", self.0.sql),
            Family::Flag => format!("{alias}.{} IS NOT TRUE", self.0.sql),
            _ => format!("{alias}.{} IS DISTINCT FROM 1", self.0.sql),
        }
    }

    fn is_marked(self, alias: &str) -> String {
        match self.0.family {
            Family::Time => format!("{alias}.{} IS NOT NULL", self.0.sql),
            Family::Flag => format!("{alias}.{}", self.0.sql),
            _ => format!("{alias}.{} = 1", self.0.sql),
        }
    }

    /// The value that marks a row whose parent `p` has the mark `parent`.
    fn following(self, parent: Self) -> String {
        match (self.0.family, parent.0.family) {
            (Family::Time, Family::Time) => format!("p.{}", parent.0.sql),
            (Family::Time, _) => "now()".into(),
            (Family::Flag, _) => "true".into(),
            _ => "1".into(),
        }
    }
}

/// Suggests that a link's children follow their parent's mark, if some marked parent has children.
pub fn suggest(link: &Link) -> Result<Option<Suggestion>> {
    let (child, parent) = (link.child, link.parent);
    let Some((own, other)) = Mark::of(child).zip(Mark::of(parent)).filter(|(own, _)| !own.0.is_generated) else {
        return Ok(None);
    };

    let (is_marked, is_live) = (other.is_marked("p"), own.is_live("c"));
    let [children, live] = figures(&format!(
        "SELECT count(*), count(*) FILTER (WHERE {is_live}) FROM {} c JOIN {} p ON {} WHERE {is_marked}",
        child.sql,
        parent.sql,
        link.join(),
    ))?;
    let filter = link.filter().map(|filter| format!("{filter} AND ")).unwrap_or_default();

    Ok((children > 0).then(|| Suggestion {
        kind: Kind::SoftDelete,
        table: child.oid,
        columns: vec![own.0.name.clone()],
        other: Some(parent.oid),
        violations: live,
        // Where hardly any child follows, the application may mean them to stay.
        confidence: link.confidence.min(0.9 - 0.5 * live as f64 / children as f64),
        evidence: format!(
            "{} rows of {} whose {} refers to a row marked by {}.{} are marked too.",
            wording::part(children - live, children),
            child.sql,
            link.column_names().join(" and "),
            parent.sql,
            other.0.sql,
        ),
        name: format!("{}_deleted_with_{}", child.name, parent.name),
        rule: format!(
            "{} c, {} p WHERE {filter}{is_marked} AND {is_live}\n  => UPDATE c SET {} = {}",
            child.sql,
            link.pattern(),
            own.0.sql,
            own.following(other),
        ),
    }))
}
