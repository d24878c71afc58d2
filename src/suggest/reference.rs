//! Finds the table that a column refers to, where no foreign key says so.
//!
//! A column gets one parent at most. A name that tells decides, if the values bear it out. Without
//! one, the values must fit one key far better than any other, and better than none.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::chance::{self, Coverage};
use super::link::{Link, Scope};
use super::naming::{self, Marker};
use super::progress::Progress;
use super::schema::{Column, Family, Table};
use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::{Value, session, types};

/// The values with which a column is first tried against every key.
const FIRST_PROBES: usize = 6;
/// The most keys that are tried for one column, by its name and without.
const MOST_NAMED: usize = 8;
const MOST_NAMELESS: usize = 200;

/// A column of a table.
#[derive(Clone, Copy)]
struct Site<'a> {
    table: &'a Table,
    place: usize,
}

impl<'a> Site<'a> {
    fn column(self) -> &'a Column {
        &self.table.columns[self.place]
    }

    fn is_primary(self) -> bool {
        self.table.primary_key() == [self.place]
    }

    fn holds_people(self) -> bool {
        self.table.columns.iter().any(|column| column.words.is_personal())
    }

    /// Whether its name makes it the identifier of its own table's rows.
    fn is_own_identifier(self) -> bool {
        self.column().words.identifies(&self.table.words)
    }
}

/// The idea that a column refers to a key, and what a lookup made of it.
struct Guess<'a> {
    child: Site<'a>,
    key: Site<'a>,
    affinity: f64,
    coverage: Coverage,
    /// How many of [`chance::controls`] are keys too.
    lucky: usize,
    /// Whether the child's stand-in for NULL is a key after all.
    has_blank: bool,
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
    fn rank(&self) -> f64 {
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

    fn link(&self, confidence: f64, reason: &str) -> Link<'a> {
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

/// Finds links of one column. Those that `known` links use, or that are taken, are left alone.
pub fn find<'a>(
    tables: &'a [Table],
    known: &[Link<'a>],
    is_taken: impl Fn(&Table, usize) -> bool,
    progress: &mut Progress,
) -> Vec<Link<'a>> {
    let sites = || tables.iter().filter(|table| table.examined).flat_map(sites_of);
    let keys: Vec<Site> = sites().filter(|&site| is_key(site)).collect();
    let children: Vec<Site> = sites().filter(|&site| may_refer(site) && !is_taken(site.table, site.place)).collect();

    let (mut named, mut nameless) = (Vec::new(), Vec::new());
    for &child in &children {
        let mut guesses = guesses(child, &keys);
        guesses.retain(|guess| guess.affinity >= naming::TELLING);
        keep_best(&mut guesses, MOST_NAMED);

        // A name that spells out a table is not given to another because the values fit that one.
        if guesses.iter().all(|guess| guess.affinity < naming::PLAIN) {
            nameless.push(child);
        }
        named.push(guesses);
    }

    look_up(&mut named, usize::MAX, progress);
    let mut links: Vec<Link> = named.iter().filter_map(|guesses| by_name(guesses)).collect();

    let is_linked =
        |site: Site| known.iter().chain(&links).any(|link| link.child.oid == site.table.oid && link.uses(site.place));
    nameless.retain(|&child| !is_linked(child) && child.column().profile.distinct >= 2);
    let mut rivals: Vec<Vec<Guess>> = nameless.iter().map(|&child| plausible(child, &keys)).collect();

    look_up(&mut rivals, FIRST_PROBES, progress);
    for guesses in &mut rivals {
        guesses.retain(|guess| 2 * guess.coverage.found as usize >= FIRST_PROBES.min(guess.coverage.tried as usize));
    }
    look_up(&mut rivals, usize::MAX, progress);

    let across = known.iter().chain(&links).filter(|link| link.child.oid != link.parent.oid);
    let connected: FxHashSet<u32> = across.flat_map(|link| [link.child.oid, link.parent.oid]).collect();
    links.extend(rivals.iter().filter_map(|guesses| by_values(guesses, &keys, &connected)));
    links
}

fn sites_of(table: &Table) -> impl Iterator<Item = Site<'_>> {
    (0..table.columns.len()).map(move |place| Site { table, place }).filter(|site| site.column().can_identify())
}

/// Whether a column is a key by an index, or by its name and its values.
fn is_key(site: Site) -> bool {
    let (table, column) = (site.table, site.column());
    let leads_keyless_table = site.place == 0 && table.indexes.is_empty() && column.words.marker != Marker::None;
    let seems_key = (site.is_own_identifier() || leads_keyless_table) && column.profile.is_nearly_unique();

    !column.is_array && (table.is_key(site.place) || seems_key)
}

fn may_refer(site: Site) -> bool {
    let words = &site.column().words;
    // `role_id` in `user_roles` names the table's last word, and is no identifier of its rows.
    let is_identifier = site.is_own_identifier()
        && (words.is_bare() && site.column().profile.is_nearly_unique() || words.means(&site.table.words) == 1.0);

    !is_identifier
}

/// A guess for each key that a column can be compared with.
fn guesses<'a>(child: Site<'a>, keys: &[Site<'a>]) -> Vec<Guess<'a>> {
    session::check_interrupts();
    let is_itself = |key: &Site| key.table.oid == child.table.oid && key.place == child.place;
    let comparable = keys.iter().filter(|key| !is_itself(key) && child.column().is_comparable_with(key.column()));

    comparable.map(|&key| Guess::new(child, key)).filter(Guess::points_upward).collect()
}

/// The guesses that the profiles leave open, for a column whose name does not tell.
fn plausible<'a>(child: Site<'a>, keys: &[Site<'a>]) -> Vec<Guess<'a>> {
    let own = child.column();
    let mut guesses = guesses(child, keys);

    guesses.retain(|guess| {
        let key = &guess.key.column().profile;
        let has_room = f64::from(own.profile.distinct) <= 1.5 * guess.key.table.rows;
        let is_declared = guess.key.table.is_key(guess.key.place) || guess.key.table.indexes.is_empty();

        let is_alike = match key.range.filter(|_| own.family == Family::Number) {
            Some((least, greatest)) => {
                let margin = (greatest as f64 - least as f64) / 20.0;
                let range = least as f64 - margin..=greatest as f64 + margin;
                own.profile.share(|value| value.parse().is_ok_and(|value| range.contains(&value))) >= 0.6
            }
            None => {
                let lengths = || key.probes.iter().map(|(value, _)| value.len());
                let range = lengths().min().unwrap_or(0).saturating_sub(2)..=lengths().max().unwrap_or(0) + 2;
                own.profile.share(|value| range.contains(&value.len())) >= 0.6
            }
        };
        has_room && is_declared && is_alike
    });

    if own.family == Family::Number {
        // Without a word from its name, only keys with gaps can show that a number is a reference.
        let is_dense = |key: Site| {
            let range = key.column().profile.range;
            range.is_some_and(|(least, greatest)| greatest as f64 - (least as f64) < 1.2 * key.table.rows)
        };
        let is_silent = own.words.marker == Marker::None && !own.is_indexed && !own.words.is_agent();
        guesses.retain(|guess| !(is_silent && guess.affinity == 0.0 && is_dense(guess.key)));
    }

    keep_best(&mut guesses, MOST_NAMELESS);
    guesses
}

fn keep_best(guesses: &mut Vec<Guess>, most: usize) {
    guesses.sort_by_cached_key(|guess| Reverse((1e6 * guess.rank()) as u64));
    guesses.truncate(most);
    guesses.shrink_to_fit();
}

/// Looks up the first `most` kept values of each guess, with one query for each key.
fn look_up<'a>(all: &mut [Vec<Guess<'a>>], most: usize, progress: &mut Progress) {
    let mut by_key: BTreeMap<(u32, usize), Vec<&mut Guess>> = BTreeMap::new();
    for guess in all.iter_mut().flatten() {
        by_key.entry((guess.key.table.oid, guess.key.place)).or_default().push(guess);
    }

    progress.start("looking up keys", by_key.len());
    for guesses in by_key.values_mut() {
        let key = guesses[0].key;
        let controls = |guess: &Guess<'a>| {
            let is_needed =
                guess.affinity < naming::TELLING && most > FIRST_PROBES && key.column().family == Family::Number;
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

/// The link to the best named key that has the column's values.
fn by_name<'a>(guesses: &[Guess<'a>]) -> Option<Link<'a>> {
    let first = guesses.first()?;
    let own = first.child.column();

    if own.profile.filled == 0 && !first.has_blank {
        let is_plain = first.affinity >= naming::PLAIN && own.words.marker == Marker::Pointer;
        let is_lasting = first.key.is_primary() && first.key.table.rows > 0.0;
        return (is_plain && is_lasting)
            .then(|| first.link(0.5 * first.affinity, "Only the name and the type speak for it."));
    }

    let fits = |guess: &&Guess| {
        let is_rival = guess.affinity >= naming::PLAIN || first.affinity < naming::PLAIN;
        let has_only_blank = guess.coverage.tried == 0;
        is_rival && (has_only_blank || guess.coverage.reaches(if guess.affinity >= naming::PLAIN { 0.75 } else { 0.9 }))
    };
    let merit = |guess: &Guess| {
        // Of tables with one key, the largest holds the others. Of tables with like names, the tightest fits best.
        let size = guess.key.table.rows.max(1.0).ln();
        let by_size = if own.words.is_same(&guess.key.column().words) { 1e-4 * size } else { -4e-3 * size };
        guess.rank() + 0.5 * guess.coverage.share() + by_size
    };
    let best = guesses.iter().rev().filter(fits).max_by(|one, other| merit(one).total_cmp(&merit(other)))?;

    Some(best.link(0.59 + 0.4 * best.affinity, "The names agree."))
}

/// The link to the key that explains a column's values best, if that is likelier than not.
fn by_values<'a>(guesses: &[Guess<'a>], keys: &[Site], connected: &FxHashSet<u32>) -> Option<Link<'a>> {
    let child = guesses.first()?.child;
    let own = child.column();

    // A table that nothing links to wants a child, and people are referred to by their roles.
    let appeal = |key: Site| {
        let is_self = key.table.oid == child.table.oid;
        let factors = [
            (6.0, !is_self && !connected.contains(&key.table.oid)),
            (6.0, key.holds_people()),
            (if own.profile.roots.is_some() { 10.0 } else { 0.1 }, is_self),
            (0.05, key.table.schema != child.table.schema),
            (0.1, !key.is_primary() && !key.table.primary_key().is_empty()),
        ];
        factors.iter().filter(|factor| factor.1).map(|factor| factor.0).product::<f64>()
    };
    let all_appeal: f64 = keys.iter().filter(|key| own.is_comparable_with(key.column())).map(|&key| appeal(key)).sum();

    let is_unique = own.profile.is_nearly_unique() && own.profile.filled >= 10 && !own.is_array;
    let prior = chance::prior(own.words.marker, own.is_indexed, is_unique);

    let odds = |guess: &Guess| {
        if !guess.coverage.reaches(0.9) {
            return f64::NEG_INFINITY;
        }
        let evidence = match own.profile.range.filter(|_| own.family == Family::Number) {
            Some(range) => chance::fit(range, guess.coverage, guess.key.table.rows)
                .max(chance::beyond_luck(guess.coverage, guess.lucky)),
            None => chance::of_strings(&own.profile, guess.coverage),
        };

        // Only some people have a role, and only some rows of a hierarchy have children: so their keys fit loosely.
        let is_role = own.words.is_agent() && guess.key.holds_people();
        let roots = own.profile.roots.filter(|_| guess.key.table.oid == child.table.oid && guess.key.is_primary());
        let is_loose = own.words.marker != Marker::None && (is_role || roots.is_some_and(|roots| roots < 0.25));
        let evidence = if is_loose { evidence.max(0.5 - guess.coverage.surprise() / 2.0) } else { evidence };

        let by_shape = roots.map_or(0.0, |roots| -roots.ln());
        let by_name = if is_role && own.words.marker == Marker::None { 5.0 } else { 6.0 * guess.affinity };
        prior + evidence.min(30.0) + by_shape + by_name + (appeal(guess.key) / all_appeal).ln()
    };

    let (best, probability) = chance::likeliest(&guesses.iter().map(odds).collect::<Vec<_>>())?;
    let reason = "The names do not tell, but the values fit this key better than any other.";
    (probability > 0.55).then(|| guesses[best].link(0.85 * probability, reason))
}
