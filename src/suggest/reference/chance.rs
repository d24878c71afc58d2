//! Whether a column's values are keys of a table by design or by chance. Pure.
//!
//! Small integers are keys of almost every table, so coverage alone proves nothing. Each account of
//! a column is weighed by how likely it makes the values seen. All weights are natural logarithms.

use crate::suggest::naming::Marker;
use crate::suggest::profile::Profile;

/// The integers that are tried to learn how often a key is hit by luck.
const CONTROLS: usize = 48;

/// How much of a column's sample was found among the keys.
#[derive(Clone, Copy, Default)]
pub struct Coverage {
    /// The distinct values that were tried, and those that were found.
    pub tried: u32,
    pub found: u32,
    /// The share of their rows whose value was found.
    pub row_share: f64,
}

impl Coverage {
    /// Looks up each kept value of a column.
    pub fn of(profile: &Profile, is_key: impl Fn(&str) -> bool) -> Self {
        let hits = || profile.probes.iter().filter(|(value, _)| is_key(value));
        let rows: u32 = profile.probes.iter().map(|(_, count)| count).sum();
        let found_rows: u32 = hits().map(|(_, count)| count).sum();

        Self {
            tried: profile.probes.len() as u32,
            found: hits().count() as u32,
            row_share: f64::from(found_rows) / f64::from(rows.max(1)),
        }
    }

    /// The share of the distinct values that were found.
    pub fn share(self) -> f64 {
        f64::from(self.found) / f64::from(self.tried.max(1))
    }

    /// Whether at least `least` was found. One lost parent may have many children, and a few
    /// stray rows many values, so either way of counting will do.
    pub fn reaches(self, least: f64) -> bool {
        let lacks_one = self.tried == self.found + 1 && self.found >= 2;
        self.share() >= least || (self.row_share >= least && self.found > 0) || lacks_one
    }

    /// What it costs an account of the values as references that some are missing.
    pub fn surprise(self) -> f64 {
        let missed = f64::from(self.tried - self.found);
        missed * (1.0 - self.share()).max(0.02).recip().ln() + missed.min(1.0)
    }
}

/// The odds that a column refers to something, before its values are seen.
pub fn prior(marker: Marker, is_indexed: bool, is_unique: bool) -> f64 {
    let by_name = match marker {
        _ if is_unique => return -8.0,
        Marker::Pointer => 1.0,
        Marker::Preposition => 0.5,
        Marker::Numbering => -6.0,
        Marker::None => -8.0,
    };
    by_name + if is_indexed { 1.5 } else { 0.0 }
}

fn width((least, greatest): (i64, i64)) -> f64 {
    (i128::from(greatest) - i128::from(least) + 1) as f64
}

/// How much better "drawn from these `keys` keys" explains some integers than "drawn from a range of their own".
pub fn fit(range: (i64, i64), coverage: Coverage, keys: f64) -> f64 {
    let offset = if (0..=1).contains(&range.0) { 0.0 } else { (range.0 as f64).abs().min(width(range)).ln() + 1.0 };
    let cost_of_range = width(range).ln() + 1.0 + offset;

    // Real references favour some parents, so each further value says less.
    let weight = f64::from(coverage.found).min(20.0);
    let narrowing = (width(range) / keys.max(1.0)).ln().min(0.0);

    cost_of_range + weight * narrowing - coverage.surprise().min(4.0 + 40.0 * (1.0 - coverage.row_share))
}

/// Integers close to a column's values, which have no reason to be keys.
pub fn controls(profile: &Profile) -> impl Iterator<Item = String> {
    let values = profile.probes.iter().filter_map(|(value, _)| value.parse::<i64>().ok()).cycle();
    let steps = [1, -1, 2, -2, 3, -3, 7].into_iter().cycle();

    values.zip(steps).take(CONTROLS).map(|(value, step)| value.saturating_add(step).to_string())
}

/// How unlikely so many hits are, where `lucky` of the [`controls`] hit too. It tells only for keys with gaps.
pub fn beyond_luck(coverage: Coverage, lucky: usize) -> f64 {
    let luck = ((lucky as f64 + 4.0) / CONTROLS as f64).min(1.0);
    let is_telling = coverage.found >= 6 && coverage.share() > luck + 0.2;

    if is_telling { f64::from(coverage.found) * -luck.ln() - coverage.surprise() } else { f64::NEG_INFINITY }
}

/// How unlikely it is that so many strings or UUIDs are keys by chance.
pub fn of_strings(profile: &Profile, coverage: Coverage) -> f64 {
    let letters: usize = profile.probes.iter().map(|(value, _)| value.len()).sum();
    let length = letters as f64 / profile.probes.len().max(1) as f64;
    let each = if profile.is_integral && length < 5.0 { 0.0 } else { (length - 0.5).clamp(0.0, 12.0) / 1.5 };

    f64::from(coverage.found) * each - coverage.surprise()
}

/// The place of the likeliest of some rival accounts, and its probability against the others and none.
pub fn likeliest(odds: &[f64]) -> Option<(usize, f64)> {
    let (best, &top) = odds.iter().enumerate().rev().max_by(|one, other| one.1.total_cmp(other.1))?;
    let total: f64 = odds.iter().chain(&[0.0]).map(|rival| (rival - top).exp()).sum();

    top.is_finite().then(|| (best, total.recip()))
}
