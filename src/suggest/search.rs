//! The order of the search. Each kind of rule leaves alone what an earlier one explains.

use super::dependency::{self, Batch, Dependency};
use super::link::Link;
use super::progress::Progress;
use super::schema::Table;
use super::unique::{self, Merge};
use super::{Suggestion, copy, counter, declared, following, reference, sample, soft_delete};

/// A column that repeats a value of the parent of a link.
struct Copied {
    table: u32,
    column: usize,
    /// The link's first column, and its parent.
    through: usize,
    parent: u32,
}

struct Search<'a> {
    tables: &'a [Table],
    links: Vec<Link<'a>>,
    copies: Vec<Copied>,
    merges: Vec<Merge<'a>>,
    progress: Progress,
    found: Vec<Suggestion>,
}

/// All suggestions for some tables, in no order.
pub fn run(mut tables: Vec<Table>) -> Vec<Suggestion> {
    let mut progress = Progress::new();
    let batches = sample_all(&mut tables, &mut progress);
    let links = reference::find(&tables, &mut progress);

    let mut search =
        Search { tables: &tables, links, copies: Vec::new(), merges: Vec::new(), progress, found: Vec::new() };
    search.along_links();
    search.duplicates();
    search.references();
    search.unvalidated();
    search.dependencies(batches);
    search.found
}

/// Profiles each table, and returns the dependencies of its sample with its place.
fn sample_all(tables: &mut [Table], progress: &mut Progress) -> Vec<(usize, Batch)> {
    progress.start("sampling tables", tables.iter().filter(|table| table.examined).count());
    let mut batches = Vec::new();

    for (place, table) in tables.iter_mut().enumerate().filter(|(_, table)| table.examined) {
        match progress.step_on(&table.sql.clone(), || sample::draw(table)) {
            Some(sample) => batches.extend(dependency::screen(table, &sample).into_iter().map(|own| (place, own))),
            None => table.examined = false,
        }
    }
    batches
}

/// Whether a link was found, not declared, and leads to another key than the primary one.
fn is_secondary(link: &Link) -> bool {
    link.reason.is_some() && !link.parent.primary_key().contains(&link.pairs[0].1)
}

impl Search<'_> {
    /// Finds the counters, copies and soft deletes.
    fn along_links(&mut self) {
        let mut links = std::mem::take(&mut self.links);
        links.sort_by_key(is_secondary);
        self.progress.start("comparing rows with those they refer to", links.len());

        for link in links {
            // A copy of a unique column looks like a second reference to the same row.
            let is_this = |copy: &Copied| {
                (copy.table, copy.column, copy.parent) == (link.child.oid, link.pairs[0].0, link.parent.oid)
            };
            if is_secondary(&link) && self.copies.iter().any(is_this) {
                continue;
            }

            if link.child.examined && link.parent.examined && link.child.rows > 0.0 && !link.is_array() {
                self.along(&link);
            }
            self.links.push(link);
        }
    }

    fn along(&mut self, link: &Link) {
        let search = || Ok((counter::suggest(link)?, soft_delete::suggest(link)?, copy::suggest(link)?));
        let Some((counters, soft_delete, copies)) = self.progress.step(link.child, search) else { return };

        counters.into_iter().for_each(|counter| self.keep_surer(counter));
        self.found.extend(soft_delete);

        for (column, suggestion) in copies {
            self.copies.push(Copied {
                table: link.child.oid,
                column,
                through: link.pairs[0].0,
                parent: link.parent.oid,
            });
            self.found.push(suggestion);
        }
    }

    /// Two rules that set one column to different totals would contradict each other.
    fn keep_surer(&mut self, new: Suggestion) {
        let is_rival =
            |old: &&mut Suggestion| (old.kind, old.table, &old.columns) == (new.kind, new.table, &new.columns);

        match self.found.iter_mut().find(is_rival) {
            Some(old) if new.violations < old.violations => *old = new,
            Some(_) => {}
            None => self.found.push(new),
        }
    }

    fn duplicates(&mut self) {
        let mut identifiers = Vec::new();
        for table in self.tables.iter().filter(|table| table.examined) {
            identifiers.extend(unique::candidates(table, &self.links).into_iter().map(|column| (table, column)));
        }

        self.progress.start("counting duplicates", identifiers.len());
        for (table, column) in identifiers {
            let counted = self.progress.step(table, || unique::suggest(table, column, &self.links));
            if let Some((suggestion, merge)) = counted.flatten() {
                self.found.push(suggestion);
                self.merges.extend(merge);
            }
        }
    }

    fn references(&mut self) {
        let undeclared = || self.links.iter().filter(|link| link.reason.is_some());

        self.progress.start("counting broken references", undeclared().count());
        for link in undeclared() {
            self.found.extend(self.progress.step(link.child, || link.suggest(self.tables, &self.merges)));
            self.found.extend(following::companion(link, &link.head(self.tables), &self.merges));
        }
    }

    fn unvalidated(&mut self) {
        let tables = || self.tables.iter().filter(|table| declared::has_any(table));

        self.progress.start("checking constraints that are not valid", tables().count());
        for table in tables() {
            let suggestions =
                self.progress.step(table, || declared::suggest(table, self.tables, &self.links, &self.merges));
            self.found.extend(suggestions.unwrap_or_default());
        }
    }

    fn dependencies(&mut self, mut batches: Vec<(usize, Batch)>) {
        for (table, batch) in &mut batches {
            batch.retain(|&own| !self.links_explain(&self.tables[*table], own));
        }
        batches.retain(|(_, batch)| !batch.is_empty());

        self.progress.start("counting exceptions to dependencies", batches.len());
        for (place, batch) in &batches {
            let of_table = batches.iter().filter(|(other, _)| other == place).flat_map(|(_, batch)| batch);
            let is_entangled = dependency::are_entangled(&of_table.copied().collect::<Vec<_>>());

            let table = &self.tables[*place];
            self.found.extend(
                self.progress.step(table, || dependency::suggest(table, batch, is_entangled)).unwrap_or_default(),
            );
        }
    }

    /// Whether it follows from a table's links that one of its columns seems to determine another.
    fn links_explain(&self, table: &Table, Dependency { column, dependent }: Dependency) -> bool {
        let copies = || self.copies.iter().filter(|copy| copy.table == table.oid);
        let refers = |own: usize| self.links.iter().any(|link| link.child.oid == table.oid && link.uses(own));

        // What a copy determines is a matter for the table that it comes from.
        let is_from_copy = copies().any(|copy| copy.column == column);
        let is_copy = copies().any(|copy| (copy.through, copy.column) == (column, dependent));
        // Rows that share one parent tend to share others.
        let is_between_links = refers(column) && refers(dependent);

        is_from_copy || is_copy || is_between_links
    }
}
