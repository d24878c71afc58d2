//! Thresholds: many rules that share a body with a weighted sum in it.
//!
//! The terms are sorted, and no two have the same atom, so the sum only rises or only falls with
//! each flip. No weight is 0 or above the bound, the terms together reach the bound, and there is
//! at least one head.

use crate::lists::Span;
use crate::rules::{Rule, Rules, Shape, Value};
use crate::{Atom, Lit};

/// A literal, and what it adds to a sum while it holds.
pub(crate) type Term = (Lit, u64);

#[derive(Copy, Clone)]
pub(crate) struct Threshold<'a> {
    pub when: Span<'a, Lit>,
    pub heads: Span<'a, Atom>,
    pub at_least: u128,
    /// Each term as its literal and the two halves of its weight.
    words: &'a [[u32; 3]],
}

fn halves(number: u64) -> [u32; 2] {
    [number as u32, (number >> 32) as u32]
}

fn whole(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn term(&[lit, low, high]: &[u32; 3]) -> Term {
    (Lit::from_index(lit), whole(low, high))
}

impl<'a> Threshold<'a> {
    /// Reads what [`Rules::finish_threshold`] wrote.
    pub fn new(when: Span<'a, Lit>, sum: &'a [u32], heads: Span<'a, Atom>) -> Self {
        Self { when, heads, at_least: whole(sum[0], sum[1]).into(), words: sum[2..].as_chunks().0 }
    }

    pub fn terms(self) -> impl ExactSizeIterator<Item = Term> + Clone + 'a {
        self.words.iter().map(term)
    }

    /// The weight of a literal, which is 0 unless it is a term.
    pub fn weight(self, lit: Lit) -> u128 {
        let place = self.words.binary_search_by_key(&lit, |words| term(words).0);
        place.map_or(0, |place| term(&self.words[place]).1.into())
    }

    /// The weight of the terms that `counts` picks.
    pub fn sum(self, counts: impl Fn(Lit) -> bool) -> u128 {
        self.terms().filter(|&(lit, _)| counts(lit)).map(|(_, weight)| u128::from(weight)).sum()
    }

    /// What the other terms and the atom's own must add up to while `atom` flips, for the sum to
    /// reach the bound once that flip is undone.
    pub fn bound_without(self, atom: Atom) -> u128 {
        (self.at_least + self.weight(Lit::flips(atom))).saturating_sub(self.weight(Lit::stays(atom)))
    }

    /// `when` as a rule with no head.
    pub fn guard(self) -> Rule<'a> {
        Rule { when: self.when, does: &[], keeps: &[] }
    }

    /// Whether every head is asked to flip an atom.
    pub fn is_reached(self, flips: impl Fn(Atom) -> bool) -> bool {
        self.sum(|lit| flips(lit.atom()) == lit.is_flip()) >= self.at_least && self.guard().applies(flips)
    }

    pub fn is_violated(self, flips: impl Fn(Atom) -> bool) -> bool {
        self.is_reached(&flips) && self.heads.iter().any(|head| !head.iter().any(|&atom| flips(atom)))
    }

    /// The heads that no decided flip satisfies.
    pub fn open_heads(self, value: impl Fn(Atom) -> Value + Copy) -> impl Iterator<Item = &'a [Atom]> {
        self.heads.iter().filter(move |head| head.iter().all(|&atom| value(atom) != Value::Flips))
    }

    /// What the open terms must add to those that are decided.
    pub fn missing(self, value: impl Fn(Atom) -> Value) -> u128 {
        self.at_least.saturating_sub(self.sum(|lit| value(lit.atom()).satisfies(lit)))
    }

    /// Whether what is decided leaves no head a way to be violated or to give support.
    pub fn is_settled(self, value: impl Fn(Atom) -> Value + Copy) -> bool {
        self.sum(|lit| !value(lit.atom()).satisfies(!lit)) < self.at_least
            || self.guard().is_settled(value)
            || self.open_heads(value).next().is_none()
    }

    /// The atoms whose flip can end a violation, some of them more than once.
    pub fn ends(self) -> impl Iterator<Item = Atom> + Clone + 'a {
        let stays = self.terms().filter(|(lit, _)| !lit.is_flip()).map(|(lit, _)| lit.atom());
        self.heads.flat().iter().copied().chain(stays).chain(self.guard().ends())
    }

    /// The atoms whose flip can start a violation.
    pub fn needs(self) -> impl Iterator<Item = Atom> + Clone + 'a {
        let flips = self.terms().filter(|(lit, _)| lit.is_flip()).map(|(lit, _)| lit.atom());
        flips.chain(self.guard().needs())
    }
}

/// Leaves one term for each atom, in order, and returns the bound that makes it the same condition.
fn merge(terms: &mut Vec<Term>, at_least: u64) -> u64 {
    terms.sort_unstable();

    let mut merged = Vec::with_capacity(terms.len());
    let mut bound = u128::from(at_least);
    for same in terms.chunk_by(|a, b| a.0.atom() == b.0.atom()) {
        let side = |flips| same.iter().filter(|term| term.0.is_flip() == flips).map(|term| u128::from(term.1)).sum();
        let flipped: u128 = side(true);
        let unflipped: u128 = side(false);
        // One of two opposite literals always holds.
        bound = bound.saturating_sub(flipped.min(unflipped));
        merged.push((Lit::new(same[0].0.atom(), flipped > unflipped), flipped.abs_diff(unflipped)));
    }

    terms.clear();
    terms.extend(merged.into_iter().map(|(lit, weight)| (lit, weight.min(bound) as u64)));
    terms.retain(|term| term.1 > 0);
    bound as u64
}

impl Rules {
    /// Makes a threshold of the clauses added since the last rule, unless it could never be violated.
    pub fn finish_threshold<H>(&mut self, mut terms: Vec<Term>, at_least: u64, heads: impl Iterator<Item = H>) -> bool
    where
        H: Iterator<Item = Atom>,
    {
        let at_least = merge(&mut terms, at_least);
        let total: u128 = terms.iter().map(|term| u128::from(term.1)).sum();
        let words = terms.iter().flat_map(|&(lit, weight)| {
            let [low, high] = halves(weight);
            [lit.index() as u32, low, high]
        });
        self.sets.push(halves(at_least).into_iter().chain(words));

        let before = self.sets.len();
        heads.for_each(|head| self.sets.push_set(head));

        let is_threshold = total >= at_least.into() && self.sets.len() > before;
        if is_threshold {
            self.finish(Shape::Threshold)
        } else {
            self.abandon()
        }
        is_threshold
    }

    /// Adds what is left of a threshold once the decided atoms are filled in.
    pub(crate) fn add_restricted_threshold(&mut self, threshold: Threshold, value: impl Fn(Atom) -> Value + Copy) {
        if threshold.is_settled(value) {
            return;
        }
        self.add_open_clauses(threshold.when, value);

        let rename = |(lit, weight): Term| Some((Lit::new(value(lit.atom()).open()?, lit.is_flip()), weight));
        let terms = threshold.terms().filter_map(rename).collect();
        let heads = threshold.open_heads(value).map(|head| head.iter().filter_map(|&atom| value(atom).open()));
        self.finish_threshold(terms, threshold.missing(value) as u64, heads);
    }
}
