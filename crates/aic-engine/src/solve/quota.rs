//! A block that is one threshold of the kind "too much stays, and any of it may go".
//!
//! Under every semantics but the plain weak one, its repairs are the sets that shed enough weight
//! and have no atom to spare. With equal weights those are all the sets of one size, so formulas
//! count and rank them however many they are.

use super::{Block, Table, tie_order};
use crate::limits::{Budget, Meter, Result};
use crate::rules::View;
use crate::{Atom, Lit, Semantics};
use num_bigint::BigUint;
use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeSet, BinaryHeap};

pub(crate) struct Quota {
    /// The atoms that have a weight, the heaviest first.
    items: Vec<(Atom, u64)>,
    /// The weight that must go. It is at least 1, and at most that of all the items.
    excess: u128,
}

impl Quota {
    pub fn new(block: &Block) -> Option<Self> {
        if block.rules.len() != 1 || block.semantics == Semantics::Weak {
            return None;
        }
        let View::Threshold(threshold) = block.rules.get(0) else {
            return None;
        };
        if threshold.when.len() > 0 || threshold.at_least == 0 || threshold.heads.iter().any(|head| head.len() > 1) {
            return None;
        }

        let mut offered = vec![false; block.atoms];
        threshold.heads.flat().iter().for_each(|&atom| offered[atom as usize] = true);
        if threshold.terms().any(|(lit, _)| lit.is_flip() || !offered[lit.atom() as usize]) {
            return None;
        }

        let mut items: Vec<(Atom, u64)> = threshold.terms().map(|(lit, weight)| (lit.atom(), weight)).collect();
        items.sort_by_key(|item| Reverse(item.1));
        Some(Self { items, excess: threshold.sum(|_| true) + 1 - threshold.at_least })
    }

    fn weight(&self, place: usize) -> u128 {
        self.items[place].1.into()
    }

    /// The fewest atoms that a repair has, and by how much the heaviest of them pass the excess.
    fn fewest(&self) -> (usize, u128) {
        let mut size = 0;
        let mut shed = 0;
        while shed < self.excess {
            shed += self.weight(size);
            size += 1;
        }
        (size, shed - self.excess)
    }

    /// Whether all the weights are equal.
    pub fn is_even(&self) -> bool {
        self.weight(0) == self.weight(self.items.len() - 1)
    }

    /// The number of repairs, if the weights are equal.
    pub fn count(&self, meter: &Meter) -> Option<BigUint> {
        if !self.is_even() {
            return None;
        }
        let items = self.items.len() as u64;
        let size = self.fewest().0 as u64;

        let mut count = BigUint::from(1u8);
        for taken in 0..size.min(items - size) {
            meter.tick(1 + count.bits() as usize / 64);
            count = count * (items - taken) / (taken + 1);
        }
        Some(count)
    }

    /// The literals that hold in some repair, if the weights are equal.
    pub fn possible(&self, atoms: usize) -> Option<Vec<Lit>> {
        let flips = self.items.iter().map(|item| Lit::flips(item.0));
        let stays = (0..atoms as Atom).map(Lit::stays);
        (self.is_even() && self.fewest().0 < self.items.len()).then(|| flips.chain(stays).collect())
    }

    /// All the repairs, unless they hold more than `max_size` atoms in all.
    pub fn table(&self, max_size: usize, meter: &Meter, budget: &mut Budget) -> Result<Option<Table>> {
        let mut from = vec![0; self.items.len() + 1];
        for place in (0..self.items.len()).rev() {
            from[place] = from[place + 1] + self.weight(place);
        }

        // The last item taken is the lightest, so a set that needs it has none to spare.
        let mut table = Table::default();
        let mut charge = meter.reserve(0)?;
        let mut taken: Vec<usize> = Vec::new();
        let mut shed = 0;
        let mut next = 0;
        loop {
            if shed < self.excess && shed + from[next] >= self.excess {
                taken.push(next);
                shed += self.weight(next);
                next += 1;
                continue;
            }
            if shed >= self.excess {
                if table.sets.items().len() > max_size {
                    return Ok(None);
                }
                meter.tick(taken.len());
                budget.ensure()?;
                budget.spend(taken.len() as u64);
                table.push(self.atoms(taken.iter().copied()))?;
                charge.set(table.sets.memory())?;
            }
            let Some(last) = taken.pop() else {
                return Ok(Some(table));
            };
            shed -= self.weight(last);
            next = last + 1;
        }
    }

    fn atoms(&self, places: impl Iterator<Item = usize>) -> Vec<Atom> {
        let mut atoms: Vec<Atom> = places.map(|place| self.items[place].0).collect();
        atoms.sort_unstable();
        atoms
    }

    fn has_even_costs(&self, costs: &[u64]) -> bool {
        self.items.iter().all(|item| costs[item.0 as usize] == costs[self.items[0].0 as usize])
    }

    /// Whether two repairs share the lowest cost, if the weights or the costs are equal.
    pub fn is_tied(&self, costs: &[u64]) -> Option<bool> {
        let (size, slack) = self.fewest();
        if size == self.items.len() {
            return Some(false);
        }
        if self.is_even() {
            let order = self.by_cost(costs);
            return Some(costs[order[size - 1] as usize] == costs[order[size] as usize]);
        }
        self.has_even_costs(costs).then(|| self.weight(size - 1) - self.weight(size) <= slack)
    }

    fn by_cost(&self, costs: &[u64]) -> Vec<Atom> {
        let mut order: Vec<Atom> = self.items.iter().map(|item| item.0).collect();
        order.sort_unstable_by_key(|&atom| (costs[atom as usize], atom));
        order
    }

    /// Up to `max` of the first repairs, in order. With unequal weights it gives the very first if
    /// the costs are equal, and else none.
    pub fn first(&self, costs: &[u64], max: usize, meter: &Meter) -> Result<Vec<Vec<Atom>>> {
        if !self.is_even() {
            return Ok(Vec::from_iter(self.has_even_costs(costs).then(|| self.first_of_fewest(meter))));
        }
        let order = self.by_cost(costs);
        let size = self.fewest().0;
        let pick = |places: Vec<usize>, moving| {
            meter.tick(4 * size);
            let mut atoms: Vec<Atom> = places.iter().map(|&place| order[place]).collect();
            atoms.sort_unstable();
            let cost = atoms.iter().map(|&atom| u128::from(costs[atom as usize])).sum();
            Reverse(Pick { cost, atoms, places, moving })
        };

        // Each set comes from one that is better, by moving one of its atoms a place up the order.
        let mut charge = meter.reserve(0)?;
        let mut heap = BinaryHeap::from([pick((0..size).collect(), size - 1)]);
        let mut repairs = Vec::new();
        while let Some(Reverse(Pick { atoms, places, moving, .. })) = heap.pop() {
            repairs.push(atoms);
            if repairs.len() >= max {
                break;
            }
            charge.add(2 * size_of::<Pick>() + 24 * size)?;
            for moved in moving.saturating_sub(1)..=moving {
                if places[moved] + 1 < places.get(moved + 1).copied().unwrap_or(order.len()) {
                    let mut places = places.clone();
                    places[moved] += 1;
                    heap.push(pick(places, moved));
                }
            }
        }
        Ok(repairs)
    }

    /// Takes each atom in turn if the heaviest of the later ones can still complete a smallest repair.
    fn first_of_fewest(&self, meter: &Meter) -> Vec<Atom> {
        let (size, mut slack) = self.fewest();
        let mut planned: BTreeSet<usize> = (0..size).collect();
        let mut places: Vec<usize> = (0..self.items.len()).collect();
        places.sort_unstable_by_key(|&place| self.items[place].0);

        let mut repair = Vec::with_capacity(size);
        for place in places {
            meter.tick(8);
            let Some(&lightest) = planned.last() else { break };
            if !planned.remove(&place) {
                let Some(left) = slack.checked_sub(self.weight(lightest) - self.weight(place)) else { continue };
                slack = left;
                planned.pop_last();
            }
            repair.push(self.items[place].0);
        }
        repair
    }
}

/// A repair, by its places in the order of cost. Those after `moving` are final.
#[derive(PartialEq, Eq)]
struct Pick {
    cost: u128,
    atoms: Vec<Atom>,
    places: Vec<usize>,
    moving: usize,
}

impl Ord for Pick {
    fn cmp(&self, other: &Self) -> Ordering {
        self.cost.cmp(&other.cost).then_with(|| tie_order(&self.atoms, &other.atoms))
    }
}

impl PartialOrd for Pick {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
