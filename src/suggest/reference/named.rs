//! Chooses a column's parent by its name. The values must bear the name out.

use super::guess::{self, Guess, Site};
use crate::suggest::link::Link;
use crate::suggest::naming::{self, Marker};

/// The most keys that are tried for one column.
const MOST_GUESSES: usize = 8;

/// The keys that a column's name may mean, the likeliest first.
pub fn guesses<'a>(child: Site<'a>, keys: &[Site<'a>]) -> Vec<Guess<'a>> {
    let mut guesses = guess::all(child, keys);
    guesses.retain(|guess| guess.affinity >= naming::TELLING);

    guess::keep_best(&mut guesses, MOST_GUESSES);
    guesses
}

/// The link to the best named key that has the column's values.
pub fn choose<'a>(guesses: &[Guess<'a>]) -> Option<Link<'a>> {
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
