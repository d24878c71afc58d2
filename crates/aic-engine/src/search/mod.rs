//! Questions about the repairs of a whole program. Each is answered block by block, so its cost
//! follows the sizes of the blocks and never the number of repairs that they multiply out to.

mod blocks;
mod classes;
mod dead_end;
mod hard;
mod product;
mod query;
mod reach;
mod split;

use crate::limits::{Meter, Result};
use crate::{Atom, Error, Limits, Lit, Program, RuleId, Semantics};
use blocks::Blocks;
use num_bigint::BigUint;
use query::Queries;
use split::Split;

/// A set of flips that repairs a program, or one of its conflicts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repair {
    /// The flips, ascending.
    pub atoms: Vec<Atom>,
    /// The sum of their costs.
    pub cost: u128,
    /// False if the budget ended before it was proved that no later repair is cheaper.
    pub optimal: bool,
}

/// The first repairs in the order of cost. Of two that cost the same, the one that has the first
/// atom on which they differ comes first, except in a conflict where that takes too long to settle.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    /// The repairs.
    pub repairs: Vec<Repair>,
    /// Whether there are others. Also true if the budget ended before that was known.
    pub more: bool,
}

/// How a search solves the independent pieces of a program. The answers are the same either way.
#[derive(Copy, Clone, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// By formula or case analysis where that ends at once, and otherwise like [`Method::Kernel`].
    #[default]
    Fastest,
    /// By a minimum cut where one applies, even to small pieces, and otherwise with the SAT solver.
    Kernel,
    /// Always with the SAT solver, which is slow for small pieces and serves as a cross-check.
    Solver,
}

/// The repairs of one program under one semantics. What one question works out, the next reuses.
pub struct Search<'a> {
    blocks: Blocks<'a>,
    repairable: Option<bool>,
    queries: Option<Queries<'a>>,
}

impl<'a> Search<'a> {
    /// Splits the program into conflicts and solves the easy ones, in about linear time.
    pub fn new(program: &'a Program, semantics: Semantics, limits: Limits<'a>) -> Result<Self> {
        Self::with_method(program, semantics, limits, Method::Fastest)
    }

    /// [`Search::new`] with a choice of method.
    pub fn with_method(program: &'a Program, semantics: Semantics, limits: Limits<'a>, method: Method) -> Result<Self> {
        Self::start(program, semantics, Meter::new(limits), method)
    }

    fn start(program: &'a Program, semantics: Semantics, meter: Meter<'a>, method: Method) -> Result<Self> {
        let blocks = Blocks::new(Split::new(program, semantics, &meter)?, method, meter)?;
        let repairable = (!blocks.split.broken.is_empty()).then_some(false);
        Ok(Self { blocks, repairable, queries: None })
    }

    /// Whether there is a repair at all.
    pub fn is_repairable(&mut self) -> Result<bool> {
        if self.repairable.is_none() {
            self.repairable = Some(self.blocks.all_repairable(0..self.blocks.split.block_count())?);
        }
        Ok(self.repairable == Some(true))
    }

    /// The first `max` repairs. `None` lists them all or fails; otherwise the end of the budget is
    /// an error only if no repair was found.
    pub fn cheapest(&mut self, max: Option<usize>) -> Result<Listing> {
        if self.repairable == Some(false) {
            return Ok(Listing::default());
        }
        let forced = std::mem::take(&mut self.blocks.split.forced);
        let members = 0..self.blocks.split.block_count();
        let listing = product::list(&mut self.blocks, forced.items(), members, max);
        self.blocks.split.forced = forced;
        listing
    }

    /// Whether two repairs share the lowest cost.
    pub fn tied(&mut self) -> Result<bool> {
        if !self.is_repairable()? {
            return Ok(false);
        }
        let mut answer = Ok(false);
        for hard in [false, true] {
            for block in 0..self.blocks.split.block_count() {
                self.blocks.meter.tick(2);
                if self.blocks.is_hard(block) == hard {
                    match self.blocks.is_tied(block) {
                        Ok(false) => {}
                        Err(Error::Budget) => answer = Err(Error::Budget),
                        decided => return decided,
                    }
                }
            }
        }
        answer
    }

    /// The number of repairs.
    pub fn count(&mut self) -> Result<BigUint> {
        if self.repairable == Some(false) {
            return Ok(BigUint::ZERO);
        }

        let mut by_formula = Vec::new();
        let mut listed = Vec::new();
        for block in 0..self.blocks.split.block_count() {
            match self.blocks.quota(block)?.and_then(|quota| quota.count(&self.blocks.meter)) {
                Some(count) => by_formula.push(count),
                None => listed.push(block),
            }
        }
        if !product::complete_all(&mut self.blocks, listed.iter().copied())? {
            return Ok(BigUint::ZERO);
        }

        let counts = listed.into_iter().map(|block| self.blocks.table(block).len() as u64);
        Ok(multiply(by_formula, counts, &self.blocks.meter))
    }

    /// Whether some repair satisfies every clause of `cnf`.
    pub fn admits(&mut self, cnf: &[Vec<Lit>]) -> Result<bool> {
        if !self.is_repairable()? {
            return Ok(false);
        }
        let queries = match &mut self.queries {
            Some(queries) => queries,
            none => none.insert(Queries::new(&self.blocks)?),
        };
        queries.admits(&self.blocks, cnf)
    }

    /// The number of conflicts: independent parts of the program that hold a violation. They are
    /// in the order of their first atoms, and those with no atom that can flip come last.
    pub fn conflict_count(&self) -> usize {
        self.blocks.split.conflict_rules.len()
    }

    /// The rules, groups and thresholds of a conflict that are violated when nothing flips, ascending.
    pub fn violations(&self, conflict: usize) -> Vec<RuleId> {
        if conflict >= self.conflict_count() {
            return Vec::new();
        }
        let split = &self.blocks.split;
        let is_violated = |&id: &RuleId| {
            self.blocks.meter.tick(1);
            split.program.rules.get(id).is_violated_at_first()
        };
        split.conflict_rules.get(conflict).iter().copied().filter(is_violated).collect()
    }

    /// [`Search::cheapest`] for one conflict alone.
    pub fn cheapest_of(&mut self, conflict: usize, max: Option<usize>) -> Result<Listing> {
        let split = &self.blocks.split;
        if conflict >= self.conflict_count() || split.broken_rule(conflict).is_some() {
            return Ok(Listing::default());
        }
        let forced = split.forced.get(conflict).to_vec();
        let members = split.conflict_blocks.get(conflict).to_vec();
        product::list(&mut self.blocks, &forced, members.iter().copied(), max)
    }

    /// The conflicts that have no repair, ascending.
    pub fn unrepairable(&mut self) -> Result<Vec<usize>> {
        let (mut found, mut members) = (Vec::new(), Vec::new());
        for conflict in 0..self.conflict_count() {
            self.blocks.meter.tick(2);
            members.clear();
            members.extend_from_slice(self.blocks.split.conflict_blocks.get(conflict));
            if self.blocks.split.broken_rule(conflict).is_some()
                || !self.blocks.all_repairable(members.iter().copied())?
            {
                found.push(conflict);
            }
        }
        Ok(found)
    }

    /// For a conflict with no repair, a few rules that show why: a violation with no way out, then
    /// rules that block its ways. Empty for any other conflict.
    pub fn dead_end(&mut self, conflict: usize) -> Result<Vec<RuleId>> {
        if conflict >= self.conflict_count() {
            return Ok(Vec::new());
        }
        dead_end::dead_end(&mut self.blocks, conflict)
    }
}

/// Multiplies positive numbers in a balanced tree, with the powers of two kept aside.
fn multiply(mut level: Vec<BigUint>, factors: impl Iterator<Item = u64>, meter: &Meter) -> BigUint {
    let (mut word, mut twos) = (1u64, 0u64);
    for factor in factors {
        meter.tick(1);
        twos += u64::from(factor.trailing_zeros());
        let odd = factor >> factor.trailing_zeros();
        word = word.checked_mul(odd).unwrap_or_else(|| {
            level.push(BigUint::from(word));
            odd
        });
    }
    level.push(BigUint::from(word));
    while level.len() > 1 {
        let product = |pair: &[BigUint]| {
            meter.tick(pair[0].bits() as usize);
            pair.iter().product()
        };
        level = level.chunks(2).map(product).collect();
    }
    level.into_iter().product::<BigUint>() << twos
}
