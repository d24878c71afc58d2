//! Suggests rules from the schema and the data.
//!
//! It only reads, as the caller. Samples propose, and a query over the whole table counts what they
//! let through. That query and the rule's body state the same conditions, so the count is the audit's.

mod copy;
mod counter;
mod declared;
mod dependency;
mod following;
mod link;
mod naming;
mod profile;
mod progress;
mod reference;
mod sample;
mod schema;
mod search;
mod soft_delete;
mod unique;
mod wording;

use aic_language::quote_name;
use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::session::{self, Acting};

/// The bytes of a rule's name, which leaves room for a number within the length of an identifier.
const LONGEST_NAME: usize = 57;

/// What a rule is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Declared,
    Reference,
    Unique,
    Dependency,
    Counter,
    Copy,
    SoftDelete,
}

impl Kind {
    /// As `aic_suggest` spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Declared => "declared",
            Self::Reference => "reference",
            Self::Unique => "unique",
            Self::Dependency => "dependency",
            Self::Counter => "counter",
            Self::Copy => "copy",
            Self::SoftDelete => "soft_delete",
        }
    }
}

/// A rule with the evidence for it.
pub struct Suggestion {
    pub kind: Kind,
    pub table: u32,
    pub columns: Vec<String>,
    pub other: Option<u32>,
    pub violations: i64,
    /// A rank from 0 to 1, and no probability.
    pub confidence: f64,
    pub evidence: String,
    name: String,
    /// The body and the head.
    rule: String,
}

impl Suggestion {
    /// The rule as `aic_define` takes it.
    pub fn statement(&self) -> String {
        format!("{}:\n  {};", quote_name(&self.name), self.rule)
    }
}

/// The rules for the tables of some schemas, the surest first, each with a name of its own.
pub fn suggest(schemas: &[String]) -> Result<Vec<Suggestion>> {
    // The server gives itself that memory too when it validates a foreign key.
    let memory = session::setting(c"maintenance_work_mem");
    let _settings = Acting::new(session::current_role(), false, &[(c"jit", "off"), (c"work_mem", &memory)]);
    let mut found = search::run(schema::read(schemas)?);

    found.sort_by(|one, other| {
        let by_confidence = other.confidence.total_cmp(&one.confidence);
        by_confidence.then_with(|| (one.kind, &one.name, &one.rule).cmp(&(other.kind, &other.name, &other.rule)))
    });
    name_apart(&mut found);
    Ok(found)
}

/// Shortens the names, and numbers those that repeat.
fn name_apart(suggestions: &mut [Suggestion]) {
    let mut used = FxHashSet::default();

    for suggestion in suggestions {
        let mut stem = std::mem::take(&mut suggestion.name);
        if suggestion.kind != Kind::Declared {
            stem =
                stem.to_ascii_lowercase().replace(|letter: char| letter.is_ascii() && !letter.is_alphanumeric(), "_");
        }
        let short = &stem[..stem.floor_char_boundary(LONGEST_NAME)];

        let first = if suggestion.kind == Kind::Declared { stem.clone() } else { short.into() };
        let mut names = [first].into_iter().chain((2..).map(|number| format!("{short}_{number}")));
        suggestion.name = names.find(|name| used.insert(name.clone())).unwrap_or_default();
    }
}

/// The one row of a query whose columns are all `bigint`, with 0 for NULL.
fn row_of_figures(sql: &str) -> Result<Vec<i64>> {
    let mut figures = Vec::new();
    Query::read(sql).each(|row| {
        figures = row.iter().map(|value| value.int().unwrap_or(0)).collect();
        Ok(())
    })?;
    Ok(figures)
}

/// [`row_of_figures`] for a known number of columns.
fn figures<const N: usize>(sql: &str) -> Result<[i64; N]> {
    let row = row_of_figures(sql)?;
    Ok(std::array::from_fn(|at| row.get(at).copied().unwrap_or(0)))
}
