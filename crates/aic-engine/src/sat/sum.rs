//! A weighted sum of literals as gates, to be compared with bounds from a known range.
//!
//! A unary counter propagates well, and is used where it stays small. It counts the terms that
//! hold or those that fail, whichever needs fewer digits. Any other sum is added up in binary.

use super::Cnf;
use crate::Lit;
use crate::limits::Meter;
use crate::threshold::Term;
use std::collections::VecDeque;
use std::ops::RangeInclusive;

/// A counter this high is linear in its terms.
const LOW_COUNTER: u128 = 16;
/// The digits, over all its terms, that a higher counter may have.
const MAX_COUNTER: u128 = 1 << 17;
/// What the gates of one digit of a counter, and of one bit of an adder, take.
const DIGIT_BYTES: usize = 240;
const BIT_BYTES: usize = 1400;

enum Digits {
    /// Digit `i` holds if the terms that hold weigh more than `i`.
    Holding(Vec<Lit>),
    /// The same for the terms that fail.
    Failing(Vec<Lit>),
    /// The lowest bit first.
    Binary(Vec<Lit>),
}

pub(crate) struct Sum {
    digits: Digits,
    total: u128,
}

/// The height of a unary counter and whether it counts the terms that hold, if one is worth it.
fn counter_for(terms: usize, total: u128, bounds: &RangeInclusive<u128>) -> Option<(usize, bool)> {
    let holding = total.min(*bounds.end());
    let failing = (total + 1).saturating_sub(1.max(*bounds.start()));
    let height = holding.min(failing);

    let terms = terms as u128;
    let is_small = height <= LOW_COUNTER || (height <= 4 * terms && height * terms <= MAX_COUNTER);
    is_small.then_some((height as usize, holding <= failing))
}

fn total(terms: &[Term]) -> u128 {
    terms.iter().map(|term| u128::from(term.1)).sum()
}

impl Sum {
    /// About the bytes that [`Sum::new`] adds to a formula.
    pub fn memory(terms: &[Term], bounds: RangeInclusive<u128>) -> usize {
        match counter_for(terms.len(), total(terms), &bounds) {
            Some((height, _)) => DIGIT_BYTES * height * terms.len(),
            None => BIT_BYTES * terms.iter().map(|term| term.1.count_ones() as usize).sum::<usize>(),
        }
    }

    pub fn new(cnf: &mut Cnf, terms: &[Term], bounds: RangeInclusive<u128>, meter: &Meter) -> Self {
        let total = total(terms);
        let negated = terms.iter().map(|&(lit, weight)| (!lit, weight));
        let digits = match counter_for(terms.len(), total, &bounds) {
            Some((height, true)) => Digits::Holding(count(cnf, terms.iter().copied(), height, meter)),
            Some((height, false)) => Digits::Failing(count(cnf, negated, height, meter)),
            None => Digits::Binary(add_up(cnf, terms, meter)),
        };
        Self { digits, total }
    }

    /// A literal that holds exactly if the sum reaches a bound of the range that it was built for.
    pub fn reaches(&self, cnf: &mut Cnf, bound: u128) -> Lit {
        if bound == 0 {
            return cnf.truth();
        }
        if bound > self.total {
            return !cnf.truth();
        }
        match &self.digits {
            Digits::Holding(digits) => digits[bound as usize - 1],
            Digits::Failing(digits) => !digits[(self.total - bound) as usize],
            Digits::Binary(bits) => {
                let compare = |lower: Lit, (place, &bit): (usize, &Lit)| match bound >> place & 1 {
                    1 => cnf.and([bit, lower]),
                    _ => cnf.or([bit, lower]),
                };
                // The lowest 1 of the bound starts the comparison, since the bits below it are free.
                let start = bound.trailing_zeros() as usize;
                bits.iter().enumerate().skip(start + 1).fold(bits[start], compare)
            }
        }
    }
}

/// Sinz's sequential counter, with weights.
fn count(cnf: &mut Cnf, terms: impl Iterator<Item = Term>, height: usize, meter: &Meter) -> Vec<Lit> {
    let mut digits = vec![!cnf.truth(); height];
    for (lit, weight) in terms {
        meter.tick(8 * height);
        for digit in (0..height).rev() {
            let below = (digit as u64).checked_sub(weight).map_or(cnf.truth(), |below| digits[below as usize]);
            let raised = cnf.and([lit, below]);
            digits[digit] = cnf.or([digits[digit], raised]);
        }
    }
    digits
}

/// Warners' adder network: each column of bits is reduced to one, and carries into the next.
fn add_up(cnf: &mut Cnf, terms: &[Term], meter: &Meter) -> Vec<Lit> {
    let width = u128::BITS - total(terms).leading_zeros();
    let mut bits = Vec::new();
    let mut carries = VecDeque::new();
    for place in 0..width {
        meter.tick(terms.len());
        let mut column = std::mem::take(&mut carries);
        column.extend(terms.iter().filter(|term| u128::from(term.1) >> place & 1 == 1).map(|term| term.0));

        while column.len() > 1 {
            meter.tick(32);
            let [a, b, c] = [(); 3].map(|()| column.pop_front().unwrap_or(!cnf.truth()));
            let (partial, first_carry) = half_adder(cnf, a, b);
            let (bit, second_carry) = half_adder(cnf, partial, c);
            column.push_back(bit);
            carries.push_back(cnf.or([first_carry, second_carry]));
        }
        bits.push(column.pop_front().unwrap_or(!cnf.truth()));
    }
    bits
}

/// The sum of two bits, and its carry.
fn half_adder(cnf: &mut Cnf, a: Lit, b: Lit) -> (Lit, Lit) {
    let any = cnf.or([a, b]);
    let both = cnf.and([a, b]);
    (cnf.and([any, !both]), both)
}
