//! What a minimum cut decides of a block's cheapest repairs (Nemhauser and Trotter).
//!
//! Where heads offer every way out, the cheapest repairs are the cheapest weak ones. Where each
//! rule is also a choice between two, the rules are implications between literals. Of the most
//! profitable sets of literals that are closed under them, the smallest holds in every cheapest
//! repair and satisfies each rule that it touches. The atoms that it leaves open are the *kernel*.

use super::Block;
use super::cut::Network;
use super::encode::is_cyclic;
use crate::limits::{Budget, Charge, Error, Meter, Result};
use crate::rules::{Value, View};
use crate::{Atom, Lit, Offer, Program, Semantics};
use std::collections::VecDeque;

pub(crate) struct Kernel {
    /// What is left of the block. Its cheapest repairs are those of the block, less the decided.
    pub program: Program,
    values: Vec<Value>,
    _charge: Charge,
}

impl Kernel {
    /// The kernel of a block, if a cut applies to it and decides enough to be worth it.
    pub fn new(block: &Block, costs: &[u64], meter: &Meter) -> Result<Option<Self>> {
        let fits = costs.iter().map(|&cost| u128::from(cost)).sum::<u128>() < i64::MAX as u128;
        if !fits || !is_eligible(block, meter) {
            return Ok(None);
        }
        let mut charge = meter.reserve(16 * block.atoms + 8 * block.rules.size())?;
        let network = implications(block, costs, &mut charge, meter)?;
        let mut budget = Budget(meter.steps / 4 + 64 * network.edges.len() as u64 + 1);
        let is_false = match network.short_side(meter, &mut budget) {
            Err(Error::Budget) => return Ok(None),
            side => side?,
        };
        let mut program = Program::default();
        let value = |(atom, &cost)| {
            if is_false[Lit::flips(atom).index()] {
                Value::Stays
            } else if is_false[Lit::stays(atom).index()] {
                Value::Flips
            } else {
                program.costs.push(cost);
                Value::Open(program.costs.len() as Atom - 1)
            }
        };
        let values: Vec<Value> = (0..).zip(costs).map(value).collect();
        if 8 * (block.atoms - program.atom_count()) < block.atoms {
            return Ok(None);
        }
        for (_, view) in block.rules.iter(meter) {
            program.rules.add_restricted(view, |atom| values[atom as usize]);
        }
        charge.set(program.memory() + 8 * values.len())?;
        Ok(Some(Self { program, values, _charge: charge }))
    }

    /// The block's repair for a repair of the kernel, both ascending.
    pub fn expand(&self, repair: &[Atom], meter: &Meter) -> impl Iterator<Item = Atom> {
        meter.tick(self.values.len());
        let mut rest = repair.iter().peekable();
        let flips = move |&atom: &Atom| match self.values[atom as usize] {
            Value::Open(number) => rest.next_if_eq(&&number).is_some(),
            value => value == Value::Flips,
        };
        (0..self.values.len() as Atom).filter(flips)
    }
}

fn is_eligible(block: &Block, meter: &Meter) -> bool {
    let heads = block.semantics.follows_heads();
    let suits = |(_, view)| match view {
        View::Threshold(_) => false,
        View::Group(group) => !heads || group.offer == Offer::Both,
        View::Rule(rule) => {
            let offers_all = rule.when.flat().iter().all(|lit| lit.is_flip());
            rule.keeps.is_empty() && matches!(rule.when.len() + rule.does.len(), 1 | 2) && (!heads || offers_all)
        }
    };
    !block.semantics.is_weak()
        && block.rules.iter(meter).all(suits)
        && !(block.semantics == Semantics::Normalized && is_cyclic(block, meter))
}

/// The network in which each literal is the node of its index, and leads to those it implies.
fn implications(block: &Block, costs: &[u64], charge: &mut Charge, meter: &Meter) -> Result<Network> {
    let balance = costs.iter().flat_map(|&cost| [-(cost as i64), cost as i64]).collect();
    let (mut network, mut sides) = (Network { balance, edges: Vec::new() }, Vec::new());
    for (_, view) in block.rules.iter(meter) {
        charge.set(8 * (network.balance.len() + network.edges.len()) + 16 * view.size())?;
        sides.clear();
        let stays = |&atom: &Atom| Lit::stays(atom);
        match view {
            View::Threshold(_) => unreachable!("a block with a threshold is not eligible"),
            View::Group(group) => {
                for part in group.parts.iter() {
                    sides.push(side(&mut network, part.iter().map(stays), meter));
                }
            }
            View::Rule(rule) => {
                for clause in rule.when.iter() {
                    sides.push(side(&mut network, clause.iter().copied(), meter));
                }
                for atom in rule.does.chunks(1) {
                    sides.push(side(&mut network, atom.iter().map(stays), meter));
                }
                if let [only] = sides[..] {
                    sides.push(only);
                }
            }
        }
        exclude_each_other(&mut network, &sides);
    }
    Ok(network)
}

/// A node that any of `lits` leads to, and one that leads to all their negations.
fn side(network: &mut Network, mut lits: impl ExactSizeIterator<Item = Lit>, meter: &Meter) -> (u32, u32) {
    let nodes = |lit: Lit| (lit.index() as u32, (!lit).index() as u32);
    if lits.len() == 1
        && let Some(only) = lits.next()
    {
        return nodes(only);
    }
    let (any, none) = (network.node(), network.node());
    for (holds, fails) in lits.map(nodes) {
        meter.tick(1);
        network.edges.extend([(holds, any), (none, fails)]);
    }
    (any, none)
}

/// Lets each side rule out the others: each half rules out the other half, and so on down.
fn exclude_each_other(network: &mut Network, sides: &[(u32, u32)]) {
    if let [a, b] = *sides {
        return network.edges.extend([(a.0, b.1), (b.0, a.1)]);
    }
    let mut open: VecDeque<_> = sides.iter().copied().collect();
    while let (Some(a), Some(b)) = (open.pop_front(), open.pop_front()) {
        network.edges.extend([(a.0, b.1), (b.0, a.1)]);
        if !open.is_empty() {
            let (any, none) = (network.node(), network.node());
            network.edges.extend([(a.0, any), (b.0, any), (none, a.1), (none, b.1)]);
            open.push_back((any, none));
        }
    }
}
