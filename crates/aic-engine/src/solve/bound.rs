//! A lower bound on cost, raised by cores (the OLL method, with strata and delayed counters).
//!
//! The cost of every repair that the oracle has left is `value` plus the weights of the wishes that
//! it breaks, counting those that are not yet stated. So a repair that grants every wish is a
//! cheapest one, and every repair of cost `value` does.

use super::Oracle;
use crate::limits::{Meter, Result};
use crate::rules::{Group, View};
use crate::sat::Totalizer;
use crate::threshold::{Term, Threshold};
use crate::{Atom, Lit};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;

/// How often a threshold may raise the first bound.
const MAX_LAYERS: usize = 8;

struct Wish {
    lit: Lit,
    weight: u128,
    /// If the wish is "at most so many of a core are broken": its counter and that number.
    limit: Option<(usize, usize)>,
}

#[derive(Default)]
pub(crate) struct Bound {
    pub value: u128,
    wishes: Vec<Wish>,
    places: FxHashMap<Lit, usize>,
    counters: Vec<Totalizer>,
    /// Wishes that cores have earned, as a counter, a number and a weight.
    delayed: Vec<(usize, usize, u128)>,
    /// Only wishes of at least this weight are assumed.
    stratum: u128,
}

impl Bound {
    pub fn new(oracle: &mut Oracle, costs: &[u64], meter: &Meter) -> Result<Self> {
        let mut bound = Self::default();
        for (&cost, atom) in costs.iter().zip(0..) {
            meter.tick(2);
            bound.wish(oracle.lit(Lit::stays(atom)), cost.into(), None);
        }
        for place in 0..bound.wishes.len() {
            // Of two opposite wishes exactly one is broken.
            let lit = bound.wishes[place].lit;
            bound.value += bound.take(&[lit, !lit]);
        }
        bound.seed(oracle, meter)?;
        bound.stratum = u128::MAX;
        bound.lower_stratum();
        Ok(bound)
    }

    /// Takes the cores that can be read off the violations, which saves a call for each.
    fn seed(&mut self, oracle: &mut Oracle, meter: &Meter) -> Result<()> {
        let rules = std::mem::take(&mut oracle.block.rules);
        // A bound from many parts at once is the harder to make up for later, so those go first.
        let width = |view| match view {
            View::Group(group) => group.parts.len(),
            View::Threshold(threshold) => threshold.terms().len(),
            View::Rule(_) => 0,
        };
        let violated = rules.iter(meter).filter(|(_, view)| view.is_violated_at_first());
        let mut order: Vec<_> = violated.map(|(id, view)| (Reverse(width(view)), id)).collect();
        order.sort_unstable();
        for (_, id) in order {
            meter.tick(16);
            match rules.get(id) {
                View::Group(group) => self.seed_group(group, oracle, meter)?,
                View::Threshold(threshold) => self.seed_threshold(threshold, oracle, meter)?,
                View::Rule(rule) => {
                    let mut core: Vec<Lit> = rule.ends().map(|a| oracle.lit(Lit::stays(a))).collect();
                    core.sort_unstable();
                    core.dedup();
                    if !core.is_empty() {
                        self.relax(&core);
                    }
                }
            }
        }
        oracle.block.rules = rules;
        Ok(())
    }

    /// Of one atom from each part, all but one at most must flip.
    fn seed_group(&mut self, group: Group, oracle: &mut Oracle, meter: &Meter) -> Result<()> {
        let mut parts: Vec<&[Atom]> = group.parts.iter().collect();
        // Each round uses up a wish. Uneven weights could make the rounds quadratic.
        let mut allowance = 8 * group.parts.flat().len();
        loop {
            parts.retain_mut(|part| {
                let live = part.iter().position(|&a| self.weight(oracle.lit(Lit::stays(a))) > 0);
                *part = &part[live.unwrap_or(part.len())..];
                !part.is_empty()
            });
            if parts.len() < 2 || allowance < parts.len() {
                return Ok(());
            }
            allowance -= parts.len();
            meter.tick(8 * parts.len());
            let layer = parts.iter().map(|part| Lit::stays(part[0]));
            let mut wishes: Vec<Lit> = layer.clone().map(|lit| oracle.lit(lit)).collect();
            wishes.sort_unstable();
            wishes.dedup();
            if wishes.len() < parts.len() {
                return Ok(());
            }
            let weight = self.take(&wishes);
            self.value += weight * (wishes.len() as u128 - 1);
            self.wish(oracle.clause(layer)?, weight, None);
        }
    }

    /// Where only a few of many atoms can stay, each of those few places is one wish.
    fn seed_threshold(&mut self, threshold: Threshold, oracle: &mut Oracle, meter: &Meter) -> Result<()> {
        // Heads whose flips leave too little to reach the bound are no way around it.
        let mut singles: Vec<Atom> = threshold.heads.iter().filter(|head| head.len() == 1).flatten().copied().collect();
        singles.sort_unstable();
        let is_bound = threshold.heads.iter().any(<[Atom]>::is_empty)
            || threshold.sum(|lit| lit.is_flip() || singles.binary_search(&lit.atom()).is_err()) < threshold.at_least;
        if !is_bound || threshold.when.len() > 0 {
            return Ok(());
        }

        let mut terms: Vec<Term> = threshold.terms().filter(|term| !term.0.is_flip()).collect();
        let lightest = terms.iter().map(|term| u128::from(term.1)).min().unwrap_or(1);
        let most = (threshold.at_least - 1) / lightest;
        terms.iter_mut().for_each(|term| term.1 = 1);

        // Each round uses up a wish. Uneven costs could make the rounds quadratic.
        for _ in 0..MAX_LAYERS {
            meter.tick(8 * terms.len());
            terms.retain(|term| self.weight(oracle.lit(term.0)) > 0);
            let mut wishes: Vec<Lit> = terms.iter().map(|term| oracle.lit(term.0)).collect();
            wishes.sort_unstable();
            wishes.dedup();
            if wishes.len() < terms.len() || wishes.len() as u128 <= 2 * most {
                break;
            }

            let weight = self.take(&wishes);
            self.value += weight * (wishes.len() as u128 - most);
            for count in oracle.counts(&terms, most)? {
                self.wish(count, weight, None);
            }
        }
        Ok(())
    }

    fn weight(&self, lit: Lit) -> u128 {
        self.places.get(&lit).map_or(0, |&place| self.wishes[place].weight)
    }

    fn wish(&mut self, lit: Lit, weight: u128, limit: Option<(usize, usize)>) {
        let place = *self.places.entry(lit).or_insert(self.wishes.len());
        if place == self.wishes.len() {
            self.wishes.push(Wish { lit, weight: 0, limit });
        }
        self.wishes[place].weight += weight;
    }

    /// Takes from distinct wishes the weight that they all have, and returns it.
    fn take(&mut self, lits: &[Lit]) -> u128 {
        let weight = lits.iter().map(|&lit| self.weight(lit)).min().unwrap_or(0);
        if weight > 0 {
            for lit in lits {
                let wish = &mut self.wishes[self.places[lit]];
                wish.weight -= weight;
                self.delayed.extend(wish.limit.map(|(counter, most)| (counter, most + 1, weight)));
            }
        }
        weight
    }

    /// Accounts for distinct wishes that cannot all be granted.
    pub fn relax(&mut self, core: &[Lit]) {
        let weight = self.take(core);
        self.value += weight;
        if weight > 0 && core.len() > 1 {
            self.delayed.push((self.counters.len(), 1, weight));
            self.counters.push(Totalizer::new(core.iter().map(|&lit| !lit)));
        }
    }

    /// The wishes of the current stratum.
    pub fn assumptions(&self) -> Vec<Lit> {
        let wishes = self.wishes.iter().filter(|wish| wish.weight >= self.stratum);
        wishes.map(|wish| wish.lit).collect()
    }

    /// Asks for more, once a repair grants all the current assumptions.
    pub fn tighten(&mut self, oracle: &mut Oracle) -> Result<()> {
        if self.delayed.is_empty() {
            self.lower_stratum();
        }
        for (counter, most, weight) in std::mem::take(&mut self.delayed) {
            if let Some(more) = self.counters[counter].exceeds(most, &mut oracle.solver)? {
                self.wish(!more, weight, Some((counter, most)));
            }
        }
        Ok(())
    }

    /// Assumptions that hold in exactly the repairs that cost `value`.
    pub fn exact_assumptions(&mut self, oracle: &mut Oracle) -> Result<Vec<Lit>> {
        self.stratum = 1;
        self.tighten(oracle)?;
        Ok(self.assumptions())
    }

    fn lower_stratum(&mut self) {
        let lighter = self.wishes.iter().map(|wish| wish.weight).filter(|&w| w < self.stratum);
        self.stratum = (lighter.max().unwrap_or(0) / 2).max(1);
    }
}
