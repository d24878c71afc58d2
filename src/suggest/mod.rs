//! Suggests rules from the schema and the data.
//!
//! It only reads, as the caller. Samples propose, and a query over the whole table counts what they
//! let through. That query and the rule's body state the same conditions, so the count is the audit's.

mod chance;
mod compound;
mod copy;
mod counter;
mod declared;
mod dependency;
mod link;
mod naming;
mod profile;
mod progress;
mod reference;
mod sample;
mod schema;
mod soft_delete;
mod unique;
mod wording;

use aic_language::quote_name;
use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::session::{self, Acting};
use dependency::Determinant;
use link::Link;
use progress::Progress;
use schema::Table;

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
    let mut progress = Progress::new();

    let mut tables = schema::read(schemas)?;
    let determinants = sample_all(&mut tables, &mut progress);
    let mut links = find_links(&tables, &mut progress);

    let mut found = Vec::new();
    let copies = along_links(&mut links, &mut found, &mut progress);
    references_and_keys(&tables, &links, &mut found, &mut progress);
    dependencies(&tables, &links, determinants, &copies, &mut found, &mut progress);

    found.sort_by(|one, other| {
        let by_confidence = other.confidence.total_cmp(&one.confidence);
        by_confidence.then_with(|| (one.kind, &one.name, &one.rule).cmp(&(other.kind, &other.name, &other.rule)))
    });
    name_apart(&mut found);
    Ok(found)
}

/// Profiles each table, and returns the dependencies of its sample with its place.
fn sample_all(tables: &mut [Table], progress: &mut Progress) -> Vec<(usize, Determinant)> {
    progress.start("sampling tables", tables.iter().filter(|table| table.examined).count());
    let mut determinants = Vec::new();

    for (place, table) in tables.iter_mut().enumerate().filter(|(_, table)| table.examined) {
        match progress.step_on(&table.sql.clone(), || sample::draw(table)) {
            Some(sample) => determinants.extend(dependency::screen(table, &sample).into_iter().map(|own| (place, own))),
            None => table.examined = false,
        }
    }
    determinants
}

/// The declared links, and those that the data shows.
fn find_links<'a>(tables: &'a [Table], progress: &mut Progress) -> Vec<Link<'a>> {
    let mut links: Vec<Link> =
        tables.iter().flat_map(|table| link::declared(table, tables)).map(|(_, link)| link).collect();
    let mut taken = FxHashSet::default();

    progress.start("trying keys of several columns", tables.iter().filter(|table| table.examined).count());
    for table in tables.iter().filter(|table| table.examined) {
        let typed_pairs = compound::typed_pairs(table, tables);
        taken.extend(typed_pairs.iter().flat_map(|&(id, kind)| [(table.oid, id), (table.oid, kind)]));

        let search = || {
            let mut found = compound::composite(table, tables)?;
            for &pair in &typed_pairs {
                found.extend(compound::typed(table, pair, tables)?);
            }
            Ok(found)
        };
        links.extend(progress.step(table, search).unwrap_or_default());
    }

    // The tenant of a composite key may still refer to a table of its own, but the rest of it is accounted for.
    for link in &links {
        let names_parent = |key: usize| link.parent.columns[key].words.identifies(&link.parent.words);
        let accounted = link.pairs.iter().filter(|pair| link.pairs.len() == 1 || names_parent(pair.1));
        taken.extend(accounted.map(|pair| (link.child.oid, pair.0)));
    }
    for table in tables {
        let single = table.foreign_keys.iter().filter(|key| key.numbers.len() == 1);
        taken.extend(single.filter_map(|key| table.places(&key.numbers)).map(|places| (table.oid, places[0])));
    }

    let single = reference::find(tables, &links, |table, column| taken.contains(&(table.oid, column)), progress);
    links.extend(single);
    links
}

/// Finds the counters, copies and soft deletes. Returns each copy's table, referring column and copied column.
fn along_links(
    links: &mut Vec<Link>,
    found: &mut Vec<Suggestion>,
    progress: &mut Progress,
) -> Vec<(u32, usize, usize)> {
    let is_walked =
        |link: &&Link| link.child.examined && link.parent.examined && link.child.rows > 0.0 && !link.is_array();
    let is_by_name = |link: &Link| link.reason.is_some() && !link.parent.primary_key().contains(&link.pairs[0].1);

    // A copy of a unique column looks like a second reference to the same row.
    links.sort_by_key(is_by_name);
    let mut copied: Vec<(u32, u32, usize)> = Vec::new();
    let is_copy = |link: &Link, copied: &[(u32, u32, usize)]| {
        is_by_name(link) && copied.contains(&(link.child.oid, link.parent.oid, link.pairs[0].0))
    };

    let mut copies = Vec::new();
    progress.start("comparing rows with those they refer to", links.iter().filter(is_walked).count());
    for link in links.iter().filter(is_walked) {
        if is_copy(link, &copied) {
            continue;
        }

        let search = || Ok((counter::suggest(link)?, soft_delete::suggest(link)?, copy::suggest(link)?));
        let Some((counters, soft_delete, own_copies)) = progress.step(link.child, search) else { continue };

        counters.into_iter().for_each(|counter| keep_surer_counter(found, counter));
        found.extend(soft_delete);
        for (column, suggestion) in own_copies {
            copied.push((link.child.oid, link.parent.oid, column));
            copies.push((link.child.oid, link.pairs[0].0, column));
            found.push(suggestion);
        }
    }

    links.retain(|link| !is_copy(link, &copied));
    copies
}

/// Two rules that set one column to different totals would contradict each other.
fn keep_surer_counter(found: &mut Vec<Suggestion>, new: Suggestion) {
    let is_rival = |old: &&mut Suggestion| (old.kind, old.table, &old.columns) == (new.kind, new.table, &new.columns);

    match found.iter_mut().find(is_rival) {
        Some(old) if new.violations < old.violations => *old = new,
        Some(_) => {}
        None => found.push(new),
    }
}

/// Counts the duplicates, the undeclared references and the constraints that are not valid.
fn references_and_keys(tables: &[Table], links: &[Link], found: &mut Vec<Suggestion>, progress: &mut Progress) {
    let examined = tables.iter().filter(|table| table.examined);
    let identifiers: Vec<(&Table, usize)> = examined
        .flat_map(|table| unique::candidates(table, links).into_iter().map(move |column| (table, column)))
        .collect();

    let mut merges = Vec::new();
    progress.start("counting duplicates", identifiers.len());
    for (table, column) in identifiers {
        if let Some((suggestion, merge)) = progress.step(table, || unique::suggest(table, column, links)).flatten() {
            found.push(suggestion);
            merges.extend(merge);
        }
    }

    let undeclared = || links.iter().filter(|link| link.reason.is_some());
    progress.start("counting broken references", undeclared().count());
    found.extend(undeclared().filter_map(|link| progress.step(link.child, || link.suggest(tables, &merges))));

    let unvalidated = || tables.iter().filter(|table| declared::has_any(table));
    progress.start("checking constraints that are not valid", unvalidated().count());
    found.extend(
        unvalidated().filter_map(|table| progress.step(table, || declared::suggest(table, tables, links))).flatten(),
    );
}

/// Counts the dependencies, less those that links explain.
fn dependencies(
    tables: &[Table],
    links: &[Link],
    mut determinants: Vec<(usize, Determinant)>,
    copies: &[(u32, usize, usize)],
    found: &mut Vec<Suggestion>,
    progress: &mut Progress,
) {
    for (table, determinant) in &mut determinants {
        // A copied column has its rule, and what it determines is a matter for the table that it comes from.
        let is_copy = |column: usize| copies.iter().any(|copy| (copy.0, copy.2) == (tables[*table].oid, column));
        let is_source = copies.iter().any(|copy| (copy.0, copy.1) == (tables[*table].oid, determinant.column));
        let follows_copy = is_copy(determinant.column);

        // Rows that share one parent tend to share others, and that is no rule.
        let refers = |column: usize| links.iter().any(|link| link.child.oid == tables[*table].oid && link.uses(column));
        let from_link = refers(determinant.column);

        determinant
            .dependents
            .retain(|&column| !(follows_copy || is_source && is_copy(column) || from_link && refers(column)));
    }
    determinants.retain(|(_, determinant)| !determinant.dependents.is_empty());

    progress.start("counting exceptions to dependencies", determinants.len());
    for (table, determinant) in &determinants {
        let table = &tables[*table];
        found.extend(progress.step(table, || dependency::suggest(table, determinant)).unwrap_or_default());
    }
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
