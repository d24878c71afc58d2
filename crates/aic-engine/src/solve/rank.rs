//! The repairs of a hard block, one at a time and cheapest first.
//!
//! Every repair that turns up is excluded from the oracle and kept in a pool. The best of the pool
//! is next once the bound shows that the oracle has nothing cheaper. The sequence of calls to the
//! solver does not depend on how many repairs the caller will ask for.

use super::bound::Bound;
use super::oracle::{Oracle, Outcome};
use super::{Block, tie_order};
use crate::limits::{Budget, Charge, DEFAULT_STEPS, Error, Meter, Result};
use crate::{Atom, Lit};
use rustc_hash::FxHashSet;
use std::cmp::Ordering;
use std::collections::BTreeSet;

/// The part of the steps that may go into the order of equally cheap repairs. More steps than the
/// default are taken as a wish for proofs, and do not raise it.
const TIE_SHARE: u64 = 64;
/// The part of the steps that may go into proving that no repair is cheaper.
const PROOF_SHARE: u64 = 4;

pub(crate) enum Next {
    /// A repair, and whether it is proved that none of the rest is cheaper.
    Repair(Vec<Atom>, bool),
    /// There are no more.
    End,
    /// The budget ended before another was found.
    Unknown,
}

#[derive(PartialEq, Eq)]
struct Found {
    cost: u128,
    atoms: Vec<Atom>,
}

impl Ord for Found {
    fn cmp(&self, other: &Self) -> Ordering {
        self.cost.cmp(&other.cost).then_with(|| tie_order(&self.atoms, &other.atoms))
    }
}

impl PartialOrd for Found {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub(crate) struct Ranker<'h> {
    oracle: Oracle<'h>,
    costs: Vec<u64>,
    bound: Option<Bound>,
    pool: BTreeSet<Found>,
    /// Whether the oracle has no repair left.
    drained: bool,
    finding: Budget,
    proving: Budget,
    ties: Budget,
    listing: Budget,
    meter: Meter<'h>,
    charge: Charge,
}

/// Turns the end of a budget into `false`.
fn within_budget(result: Result<()>) -> Result<bool> {
    match result {
        Err(Error::Budget) => Ok(false),
        other => other.map(|()| true),
    }
}

impl<'h> Ranker<'h> {
    pub fn new(block: &Block, costs: Vec<u64>, meter: &Meter<'h>) -> Result<Self> {
        let for_ties = Budget(meter.steps.min(DEFAULT_STEPS) / TIE_SHARE);
        Ok(Self {
            charge: meter.reserve(8 * costs.len())?,
            oracle: Oracle::new(block, meter)?,
            costs,
            bound: None,
            pool: BTreeSet::new(),
            drained: false,
            finding: meter.budget(),
            proving: Budget(meter.steps / PROOF_SHARE),
            ties: for_ties,
            listing: for_ties,
            meter: meter.clone(),
        })
    }

    /// Rules out a repair that was found elsewhere.
    pub fn exclude(&mut self, repair: &[Atom]) -> Result<()> {
        self.oracle.exclude(repair)
    }

    /// Whether there is another repair, if the budget lasts to tell.
    pub fn has_next(&mut self) -> Result<Option<bool>> {
        if self.pool.is_empty() && !self.drained {
            within_budget(self.paid_by(|s| &mut s.finding, |s, budget| s.find_any(budget)))?;
        }
        Ok((!self.pool.is_empty() || self.drained).then_some(!self.pool.is_empty()))
    }

    pub fn next(&mut self) -> Result<Next> {
        if self.has_next()?.is_none() {
            return Ok(Next::Unknown);
        }
        let proved = within_budget(self.paid_by(|s| &mut s.proving, Self::prove))?;
        if !proved || !within_budget(self.paid_by(|s| &mut s.ties, Self::settle_ties))? {
            // If the repairs are few, having them all gives the exact order after all.
            within_budget(self.paid_by(|s| &mut s.listing, Self::drain))?;
        }
        let best = self.pool.pop_first();
        Ok(best.map_or(Next::End, |best| Next::Repair(best.atoms, proved || self.drained)))
    }

    /// Whether two repairs share the lowest cost.
    pub fn finds_tie(mut self) -> Result<bool> {
        let mut budget = self.finding;
        self.find_any(&mut budget)?;
        self.prove(&mut budget)?;
        let Some(best) = self.pool.pop_first() else {
            return Ok(false);
        };
        if self.pool.first().is_some_and(|second| second.cost == best.cost) {
            return Ok(true);
        }
        match self.assumptions_for(best.cost)? {
            Some(assumed) => Ok(self.ask(&assumed, &[], &mut budget)?.is_none()),
            None => Ok(false),
        }
    }

    fn paid_by(
        &mut self,
        account: fn(&mut Self) -> &mut Budget,
        work: impl FnOnce(&mut Self, &mut Budget) -> Result<()>,
    ) -> Result<()> {
        let mut budget = *account(self);
        let result = work(self, &mut budget);
        *account(self) = budget;
        result
    }

    /// Moves a repair from the oracle to the pool, or returns a core.
    fn ask(&mut self, assumed: &[Lit], any_of: &[Lit], budget: &mut Budget) -> Result<Option<Vec<Lit>>> {
        match self.oracle.solve(assumed, any_of, budget)? {
            Outcome::Repair(atoms) => {
                self.charge.add(64 + 4 * atoms.capacity())?;
                self.oracle.exclude(&atoms)?;
                let cost = atoms.iter().map(|&atom| u128::from(self.costs[atom as usize])).sum();
                self.pool.insert(Found { cost, atoms });
                Ok(None)
            }
            Outcome::Core(core) => {
                self.drained |= core.is_empty() && any_of.is_empty();
                Ok(Some(core))
            }
        }
    }

    fn find_any(&mut self, budget: &mut Budget) -> Result<()> {
        self.ask(&[], &[], budget).map(drop)
    }

    fn drain(&mut self, budget: &mut Budget) -> Result<()> {
        while !self.drained {
            self.find_any(budget)?;
        }
        Ok(())
    }

    /// Raises the bound, and lowers the best of the pool, until they meet.
    fn prove(&mut self, budget: &mut Budget) -> Result<()> {
        if self.drained {
            return Ok(());
        }
        let mut bound = match self.bound.take() {
            Some(bound) => bound,
            None => Bound::new(&mut self.oracle, &self.costs, &self.meter)?,
        };
        let result = self.raise(&mut bound, budget);
        self.bound = Some(bound);
        result
    }

    fn raise(&mut self, bound: &mut Bound, budget: &mut Budget) -> Result<()> {
        while !self.drained && self.pool.first().is_none_or(|best| best.cost > bound.value) {
            match self.ask(&bound.assumptions(), &[], budget)? {
                Some(core) => bound.relax(&core),
                None => bound.tighten(&mut self.oracle)?,
            }
        }
        Ok(())
    }

    /// Assumptions for the oracle's repairs of a proved lowest cost, unless it can have none.
    fn assumptions_for(&mut self, cost: u128) -> Result<Option<Vec<Lit>>> {
        match &mut self.bound {
            Some(bound) if !self.drained && bound.value == cost => bound.exact_assumptions(&mut self.oracle).map(Some),
            _ => Ok(None),
        }
    }

    /// Fixes the atoms in order, asking about a window of those that the best repair lacks. The
    /// window grows while the answer is no, so the calls follow the ties and not the atoms.
    fn settle_ties(&mut self, budget: &mut Budget) -> Result<()> {
        let Some(cost) = self.pool.first().map(|best| best.cost) else {
            return Ok(());
        };
        let Some(mut assumed) = self.assumptions_for(cost)? else {
            return Ok(());
        };
        let mut fixed: FxHashSet<Lit> = assumed.iter().copied().collect();
        let (mut start, mut width) = (0, self.costs.len());
        while let Some(best) = self.pool.first() {
            budget.ensure()?;
            let (mut window, mut agreed, mut end) = (Vec::new(), Vec::new(), start);
            while end < self.costs.len() && window.len() < width {
                self.meter.tick(2);
                let flips = best.atoms.binary_search(&(end as Atom)).is_ok();
                let lit = self.oracle.lit(Lit::new(end as Atom, flips));
                end += 1;
                if fixed.contains(&lit) {
                    continue;
                }
                if flips && window.is_empty() {
                    fixed.insert(lit);
                    assumed.push(lit);
                    continue;
                }
                agreed.push(lit);
                window.extend((!flips).then_some(!lit));
            }
            budget.spend((end - start) as u64);
            if window.is_empty() {
                break;
            }
            if self.ask(&assumed, &window, budget)?.is_some() {
                assumed.extend(agreed.into_iter().filter(|&lit| fixed.insert(lit)));
                (start, width) = (end, 2 * width);
            } else {
                width = (window.len() / 8).max(1);
            }
        }
        Ok(())
    }
}
