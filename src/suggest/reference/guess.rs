//! Guesses that a column refers to a key, and the lookups that try them.
//!
//! All guesses at one key share a query, so the number of queries follows the number of keys.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::chance::{self, Coverage};
use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::{Value, session, types};
use crate::suggest::link::{Link, Scope};
use crate::suggest::naming;
use crate::suggest::progress::Progress;
use crate::suggest::schema::{Column, Family, Table};

/// A column of a table.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub table: &'a Table,
    pub place: usize,
}

impl<'a> Site<'a> {
    /// The column.
    pub fn column(self) -> &'a Column {
        &self.table.columns[self.place]
    }

    /// Whether it is the whole primary key.
    pub fn is_primary(self) -> bool {
        self.table.primary_key() == [self.place]
    }

    /// Whether the rows of its table seem to be people.
    pub fn holds_people(self) -> bool {
        self.table.columns.iter().any(|column| column.words.is_personal())
    }

    /// Whether its name makes it the identifier of its own table's rows.
    pub fn is_own_identifier(self) -> bool {
        self.column().words.identifies(&self.table.words)
    }
}

/// The idea that a column refers to a key, and what a lookup made of it.
pub struct Guess<'a> {
    pub child: Site<'a>,
    pub key: Site<'a>,
    pub affinity: f64,
    pub coverage: Coverage,
    /// How many of [`chance::controls`] are keys too.
    pub lucky: usize,
    /// Whether the child's stand-in for NULL is a key after all.
    pub has_blank: bool,
}

impl<'a> Guess<'a> {
    fn new(child: Site<'a>, key: Site<'a>) -> Self {
        let (own, is_self) = (&child.column().words, child.table.oid == key.table.oid);
        let affinity = match is_self && naming::is_parent(own) {
            true => 0.9,
            false => naming::affinity(own, &key.table.words, &key.column().words),
        };
        Self { child, key, affinity, coverage: Coverage::default(), lucky: 0, has_blank: false }
    }

    /// The affinity, with small steps that settle a draw between tables of like names.
    pub fn rank(&self) -> f64 {
        let (child, parent) = (self.child.table, self.key.table);
        let favours = [
            (0.3, child.schema == parent.schema),
            (0.04, self.key.is_own_identifier()),
            (0.03, child.words.is_sibling_of(&parent.words)),
            (0.01, self.key.is_primary()),
        ];
        self.affinity + favours.iter().filter(|favour| favour.1).map(|favour| favour.0).sum::<f64>()
    }

    /// Of two keys that hold the same values, only one refers to the other.
    fn points_upward(&self) -> bool {
        let (child, key) = (self.child, self.key);
        let own = child.column();
        let is_twin = !key.is_primary() && own.profile.is_nearly_unique() && own.profile.filled >= 10;
        if !(is_twin || child.table.is_key(child.place)) || (child.table.oid == key.table.oid && key.is_primary()) {
            return true;
        }

        let names_parent =
            self.affinity == 1.0 || own.words.means(&key.table.words) > own.words.means(&child.table.words);
        let is_larger = key.table.rows > child.table.rows;
        names_parent || (key.is_primary() && (!child.is_primary() || is_larger))
    }

    /// The link that it stands for.
    pub fn link(&self, confidence: f64, reason: &str) -> Link<'a> {
        let blank = self.child.column().profile.blank.filter(|_| !self.has_blank);
        Link {
            child: self.child.table,
            parent: self.key.table,
            pairs: vec![(self.child.place, self.key.place)],
            scope: blank.map_or(Scope::All, Scope::Unless),
            confidence,
            reason: Some(reason.into()),
        }
    }
}

/// A guess for each key that a column can be compared with.
pub fn all<'a>(child: Site<'a>, keys: &[Site<'a>]) -> Vec<Guess<'a>> {
    session::check_interrupts();
    let is_itself = |key: &Site| key.table.oid == child.table.oid && key.place == child.place;
    let comparable = keys.iter().filter(|key| !is_itself(key) && child.column().is_comparable_with(key.column()));

    comparable.map(|&key| Guess::new(child, key)).filter(Guess::points_upward).collect()
}

/// Keeps so many of the best ranked.
pub fn keep_best(guesses: &mut Vec<Guess>, most: usize) {
    guesses.sort_by_cached_key(|guess| Reverse((1e6 * guess.rank()) as u64));
    guesses.truncate(most);
    guesses.shrink_to_fit();
}

/// Looks up the first `most` kept values of each guess, with one query for each key.
pub fn look_up<'a>(all: &mut [Vec<Guess<'a>>], most: usize, progress: &mut Progress) {
    let mut by_key: BTreeMap<(u32, usize), Vec<&mut Guess>> = BTreeMap::new();
    for guess in all.iter_mut().flatten() {
        by_key.entry((guess.key.table.oid, guess.key.place)).or_default().push(guess);
    }

    progress.start("looking up keys", by_key.len());
    for guesses in by_key.values_mut() {
        let key = guesses[0].key;
        let controls = |guess: &Guess<'a>| {
            let is_needed =
                guess.affinity < naming::TELLING && most == usize::MAX && key.column().family == Family::Number;
            is_needed.then(|| chance::controls(&guess.child.column().profile)).into_iter().flatten()
        };

        let mut wanted = FxHashSet::default();
        for guess in guesses.iter() {
            let profile = &guess.child.column().profile;
            wanted.extend(profile.probes.iter().take(most).map(|(value, _)| value.clone()));
            wanted.extend(profile.blank.map(String::from).into_iter().chain(controls(guess)));
        }
        let found = progress.step(key.table, || keys_among(key, wanted)).unwrap_or_default();

        for guess in guesses {
            let profile = &guess.child.column().profile;
            guess.coverage = Coverage::of(profile, |value| found.contains(value));
            guess.lucky = controls(guess).filter(|value| found.contains(value)).count();
            guess.has_blank = profile.blank.is_some_and(|blank| found.contains(blank));
        }
    }
}

/// Those of some values that a key holds, as the key's own equality sees it.
fn keys_among(key: Site, values: FxHashSet<String>) -> Result<FxHashSet<String>> {
    let column = key.column();
    let ty = if column.family == Family::Number { "pg_catalog.int8" } else { &column.base };
    let sql = format!(
        "SELECT v FROM unnest($1) v WHERE EXISTS (SELECT FROM {} p WHERE p.{} = v::{ty})",
        key.table.sql, column.sql
    );

    let arguments = [(types::TEXT_ARRAY, Value::from_texts(&Vec::from_iter(values)))];
    let mut found = FxHashSet::default();
    Query::read(&sql).arguments(&arguments).each(|row| {
        found.extend(row[0].text());
        Ok(())
    })?;
    Ok(found)
}
