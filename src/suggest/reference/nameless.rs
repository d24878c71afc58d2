//! Chooses a column's parent by its values, where its name does not tell.
//!
//! The values must fit one key far better than any other, and better than none.

use rustc_hash::FxHashSet;

use super::chance;
use super::guess::{self, Guess, Site};
use crate::suggest::link::Link;
use crate::suggest::naming::Marker;
use crate::suggest::schema::{Column, Family};

/// The most keys that are tried for one column.
const MOST_GUESSES: usize = 200;
/// The probability from which a guess is suggested.
const LIKELY: f64 = 0.55;

/// The guesses that the profiles leave open.
pub fn guesses<'a>(child: Site<'a>, keys: &[Site<'a>]) -> Vec<Guess<'a>> {
    let own = child.column();
    let is_silent = own.words.marker == Marker::None && !own.is_indexed && !own.words.is_agent();

    let mut guesses = guess::all(child, keys);
    guesses.retain(|&Guess { key, affinity, .. }| {
        let has_room = f64::from(own.profile.distinct) <= 1.5 * key.table.rows;
        let is_meant_as_key = key.table.is_key(key.place) || key.table.indexes.is_empty();
        // Without a word from its name, only keys with gaps can show that a number is a reference.
        let is_hopeless = is_silent && affinity == 0.0 && is_dense(key);

        has_room && is_meant_as_key && !is_hopeless && looks_alike(own, key.column())
    });

    guess::keep_best(&mut guesses, MOST_GUESSES);
    guesses
}

/// Whether a key holds nearly all integers of its range.
fn is_dense(key: Site) -> bool {
    let range = key.column().profile.range.filter(|_| key.column().family == Family::Number);
    range.is_some_and(|(least, greatest)| greatest as f64 - (least as f64) < 1.2 * key.table.rows)
}

/// Whether most of a column's values lie in a key's range, or have the length of its values.
fn looks_alike(own: &Column, key: &Column) -> bool {
    let share = match key.profile.range.filter(|_| own.family == Family::Number) {
        Some((least, greatest)) => {
            let margin = (greatest as f64 - least as f64) / 20.0;
            let range = least as f64 - margin..=greatest as f64 + margin;
            own.profile.share(|value| value.parse().is_ok_and(|value| range.contains(&value)))
        }
        None => {
            let lengths = || key.profile.probes.iter().map(|(value, _)| value.len());
            let range = lengths().min().unwrap_or(0).saturating_sub(2)..=lengths().max().unwrap_or(0) + 2;
            own.profile.share(|value| range.contains(&value.len()))
        }
    };
    share >= 0.6
}

/// The link to the key that explains a column's values best, if that is likelier than not.
/// `connected` has the tables that are known to have links with others.
pub fn choose<'a>(guesses: &[Guess<'a>], keys: &[Site], connected: &FxHashSet<u32>) -> Option<Link<'a>> {
    let child = guesses.first()?.child;
    let own = child.column();

    let is_unique = own.profile.is_nearly_unique() && own.profile.filled >= 10 && !own.is_array;
    let prior = chance::prior(own.words.marker, own.is_indexed, is_unique);

    let rivals = keys.iter().filter(|key| own.is_comparable_with(key.column()));
    let all_appeal: f64 = rivals.map(|&key| appeal(child, key, connected)).sum();
    let odds = |guess: &Guess| prior + evidence(guess) + (appeal(child, guess.key, connected) / all_appeal).ln();

    let (best, probability) = chance::likeliest(&guesses.iter().map(odds).collect::<Vec<_>>())?;
    let reason = "The names do not tell, but the values fit this key better than any other.";
    (probability > LIKELY).then(|| guesses[best].link(0.79 * probability, reason))
}

/// How likely a key is to be meant, compared with others, before the values are seen.
fn appeal(child: Site, key: Site, connected: &FxHashSet<u32>) -> f64 {
    let is_self = key.table.oid == child.table.oid;
    let is_hierarchy = child.column().profile.roots.is_some();

    let factors = [
        // A table that nothing links to wants a child.
        (6.0, !is_self && !connected.contains(&key.table.oid)),
        // People are referred to by their roles.
        (6.0, key.holds_people()),
        (if is_hierarchy { 10.0 } else { 0.1 }, is_self),
        (0.05, key.table.schema != child.table.schema),
        (0.1, !key.is_primary() && !key.table.primary_key().is_empty()),
    ];
    factors.iter().filter(|factor| factor.1).map(|factor| factor.0).product()
}

/// The weight of what the values and any hint of the name say for a guess.
fn evidence(guess: &Guess) -> f64 {
    let Guess { child, key, coverage, .. } = *guess;
    let own = child.column();
    if !coverage.reaches(0.9) {
        return f64::NEG_INFINITY;
    }

    let mut by_values = match own.profile.range.filter(|_| own.family == Family::Number) {
        Some(range) => chance::fit(range, coverage, key.table.rows).max(chance::beyond_luck(coverage, guess.lucky)),
        None => chance::of_strings(&own.profile, coverage),
    };

    // Only some people have a role, and only some rows of a hierarchy have children: so their keys fit loosely.
    let is_role = own.words.is_agent() && key.holds_people();
    let roots = own.profile.roots.filter(|_| key.table.oid == child.table.oid && key.is_primary());
    if own.words.marker != Marker::None && (is_role || roots.is_some_and(|roots| roots < 0.25)) {
        by_values = by_values.max(0.5 - coverage.surprise() / 2.0);
    }

    let by_shape = roots.map_or(0.0, |roots| -roots.ln());
    let by_name = if is_role && own.words.marker == Marker::None { 5.0 } else { 6.0 * guess.affinity };
    by_values.min(30.0) + by_shape + by_name
}
