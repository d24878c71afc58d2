//! Programs over flips with clause bodies, groups and thresholds, their repairs by trying every set, and
//! random such programs. Sets of atoms are bits.

use crate::{members, proper_subsets, set_of, subsets};
use aic_engine::{Lit, Offer, Program, Semantics};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use std::cmp::Reverse;
use std::ops::RangeInclusive;

#[derive(Copy, Clone, Debug)]
pub struct Clause {
    pub flips: u32,
    pub stays: u32,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub when: Vec<Clause>,
    pub does: u32,
    pub keeps: u32,
}

#[derive(Clone, Debug)]
pub struct Threshold {
    pub when: Vec<Clause>,
    pub terms: Vec<(Lit, u64)>,
    pub at_least: u64,
    pub heads: Vec<u32>,
}

#[derive(Clone, Debug)]
pub enum Item {
    Rule(Rule),
    Group(Vec<u32>, Offer),
    Threshold(Threshold),
}

#[derive(Clone, Debug)]
pub struct Model {
    pub costs: Vec<u64>,
    pub items: Vec<Item>,
}

impl Clause {
    pub fn holds(self, set: u32) -> bool {
        self.flips & set != 0 || self.stays & !set != 0
    }

    pub fn lits(self) -> Vec<Lit> {
        let flips = members(self.flips).into_iter().map(Lit::flips);
        flips.chain(members(self.stays).into_iter().map(Lit::stays)).collect()
    }

    /// A clause that always holds is derived from nothing, like the empty set of clauses.
    fn is_derived(self, subset: u32, set: u32) -> bool {
        self.flips & (subset | self.stays) != 0 || self.stays & !set != 0
    }
}

impl Rule {
    pub fn applies(&self, set: u32) -> bool {
        self.keeps & !set == 0 && self.when.iter().all(|clause| clause.holds(set))
    }

    pub fn is_violated(&self, set: u32) -> bool {
        self.does & set == 0 && self.applies(set)
    }

    pub fn supports(&self, atom: u32, set: u32) -> bool {
        self.does & set == 1 << atom && self.applies(set)
    }

    fn is_closed(&self, subset: u32, set: u32) -> bool {
        self.does & subset != 0
            || self.keeps & !set != 0
            || !self.when.iter().all(|clause| clause.is_derived(subset, set))
    }

    /// One rule for each flip of the head. The other actions' literals join the body.
    fn split(&self) -> Vec<Self> {
        let only = |atom: u32| {
            let stays = members(self.does & !(1 << atom)).into_iter().map(|a| (0, 1 << a));
            let flips = members(self.keeps).into_iter().map(|a| (1 << a, 0));
            let others = stays.chain(flips).map(|(flips, stays)| Clause { flips, stays });
            let when = self.when.iter().copied().chain(others).collect();
            Self { when, does: 1 << atom, keeps: 0 }
        };
        members(self.does).into_iter().map(only).collect()
    }
}

impl Threshold {
    /// The rule of one head, with a clause for each way in which the sum falls short.
    fn rule(&self, does: u32) -> Rule {
        let read = self.terms.iter().fold(0, |set, term| set | 1 << term.0.atom()) & !does;
        let falls_short = |&set: &u32| {
            let holding = self.terms.iter().filter(|(lit, _)| (set >> lit.atom() & 1 == 1) == lit.is_flip());
            holding.map(|term| u128::from(term.1)).sum::<u128>() < self.at_least.into()
        };
        let ways = subsets(read).filter(falls_short).map(|set| Clause { flips: read & !set, stays: set });
        Rule { when: self.when.iter().copied().chain(ways).collect(), does, keeps: 0 }
    }
}

impl Item {
    /// The rule itself, or one for each pair of the group or head of the threshold.
    pub fn rules(&self) -> Vec<Rule> {
        let (parts, offer) = match self {
            Self::Rule(rule) => return vec![rule.clone()],
            Self::Threshold(threshold) => return threshold.heads.iter().map(|&head| threshold.rule(head)).collect(),
            Self::Group(parts, offer) => (parts, offer),
        };
        let (mut rules, mut before) = (Vec::new(), 0);
        for &part in parts {
            for earlier in members(before).into_iter().map(|atom| 1 << atom) {
                for later in members(part).into_iter().map(|atom| 1 << atom) {
                    let does = match offer {
                        Offer::Neither => 0,
                        Offer::Earlier => earlier,
                        Offer::Later => later,
                        Offer::Both => earlier | later,
                    };
                    let rest = members((earlier | later) & !does).into_iter();
                    let when = rest.map(|atom| Clause { flips: 0, stays: 1 << atom }).collect();
                    rules.push(Rule { when, does, keeps: 0 });
                }
            }
            before |= part;
        }
        rules
    }
}

/// The definitions, for a list of rules.
pub struct Judge {
    pub rules: Vec<Rule>,
    split: Vec<Rule>,
}

impl Judge {
    pub fn new(rules: Vec<Rule>) -> Self {
        Self { split: rules.iter().flat_map(Rule::split).collect(), rules }
    }

    pub fn is_weak(&self, set: u32) -> bool {
        !self.rules.iter().any(|rule| rule.is_violated(set))
    }

    pub fn is_supported(&self, atom: u32, set: u32) -> bool {
        self.rules.iter().any(|rule| rule.supports(atom, set))
    }

    pub fn is_closed(&self, subset: u32, set: u32, semantics: Semantics) -> bool {
        let rules = if semantics == Semantics::Normalized { &self.split } else { &self.rules };
        rules.iter().all(|rule| rule.is_closed(subset, set))
    }

    pub fn is_repair(&self, set: u32, semantics: Semantics) -> bool {
        let is_grounded = || match semantics {
            Semantics::Weak | Semantics::Minimal => true,
            Semantics::Founded | Semantics::FoundedWeak => {
                members(set).into_iter().all(|atom| self.is_supported(atom, set))
            }
            _ => !proper_subsets(set).any(|subset| self.is_closed(subset, set, semantics)),
        };
        self.is_weak(set)
            && (semantics.is_weak() || !proper_subsets(set).any(|subset| self.is_weak(subset)))
            && is_grounded()
    }
}

impl Model {
    pub fn everything(&self) -> u32 {
        (1 << self.costs.len()) - 1
    }

    pub fn judge(&self) -> Judge {
        Judge::new(self.items.iter().flat_map(Item::rules).collect())
    }

    pub fn cost(&self, set: u32) -> u128 {
        members(set).into_iter().map(|atom| u128::from(self.costs[atom as usize])).sum()
    }

    pub fn sort(&self, sets: &mut [u32]) {
        sets.sort_by_cached_key(|&set| (self.cost(set), Reverse(set.reverse_bits())));
    }

    /// All the repairs, in order.
    pub fn repairs(&self, semantics: Semantics) -> Vec<u32> {
        let judge = self.judge();
        let mut repairs: Vec<u32> = subsets(self.everything()).filter(|&set| judge.is_repair(set, semantics)).collect();
        self.sort(&mut repairs);
        repairs
    }

    pub fn program(&self) -> Program {
        let mut program = Program::new(self.costs.clone());
        for item in &self.items {
            match item {
                Item::Rule(rule) => {
                    let when: Vec<Vec<Lit>> = rule.when.iter().map(|c| c.lits()).collect();
                    let (does, keeps) = (members(rule.does), members(rule.keeps));
                    program.add_rule(when.iter().map(Vec::as_slice), &does, &keeps)
                }
                Item::Group(parts, offer) => {
                    let parts: Vec<Vec<u32>> = parts.iter().map(|&part| members(part)).collect();
                    program.add_group(parts.iter().map(Vec::as_slice), *offer)
                }
                Item::Threshold(threshold) => {
                    let when: Vec<Vec<Lit>> = threshold.when.iter().map(|c| c.lits()).collect();
                    let heads: Vec<Vec<u32>> = threshold.heads.iter().map(|&head| members(head)).collect();
                    let heads: Vec<&[u32]> = heads.iter().map(Vec::as_slice).collect();
                    program.add_threshold(when.iter().map(Vec::as_slice), &threshold.terms, threshold.at_least, &heads)
                }
            };
        }
        program
    }
}

fn set(atoms: u32, sizes: &'static [usize]) -> impl Strategy<Value = u32> + use<> {
    (select(sizes), vec(0..atoms, 4)).prop_map(|(size, atoms)| set_of(&atoms[..size]))
}

pub fn clause(atoms: u32) -> impl Strategy<Value = Clause> {
    (set(atoms, &[1, 1, 1, 1, 2, 3]), any::<[u32; 2]>()).prop_map(|(set, [a, b])| {
        // Mostly flips, which make the cycles.
        Clause { flips: set & (a | b), stays: set & !(a | b) }
    })
}

fn rule(atoms: u32) -> impl Strategy<Value = Item> {
    let (does, keeps) = (set(atoms, &[0, 1, 1, 1, 1, 2, 2, 2, 3]), set(atoms, &[0, 0, 0, 0, 0, 1]));
    (vec(clause(atoms), 0..3), does, keeps).prop_map(|(mut when, does, keeps)| {
        if when.is_empty() && does == 0 {
            when.push(Clause { flips: 1, stays: 0 });
        }
        Item::Rule(Rule { when, does, keeps })
    })
}

/// A rule long enough for the encodings that share gates.
fn long_rule(atoms: u32) -> impl Strategy<Value = Item> {
    let wide = (any::<u32>(), any::<u32>()).prop_map(move |(set, signs)| {
        let set = set & ((1 << atoms) - 1);
        Clause { flips: set & signs, stays: set & !signs }
    });
    (vec(wide, 4..16), set(atoms, &[0, 1, 4])).prop_map(|(when, does)| Item::Rule(Rule { when, does, keeps: 0 }))
}

pub fn group(atoms: u32, places: u32) -> impl Strategy<Value = Item> {
    let offers = &[Offer::Both, Offer::Both, Offer::Earlier, Offer::Later, Offer::Neither];
    (vec(0..places, atoms as usize), select(offers)).prop_map(|(places, offer)| {
        let part = |part| (0..).zip(&places).map(|(a, &p)| u32::from(p == part) << a).sum();
        Item::Group((0..4).map(part).collect(), offer)
    })
}

/// Weights that suit a counter, an adder, or the limits of the integers.
fn weights(count: usize) -> impl Strategy<Value = Vec<u64>> {
    prop_oneof![
        4 => Just(vec![1; count]),
        3 => vec(0..4u64, count),
        2 => vec(1..200u64, count),
        1 => vec(select(&[1, u64::MAX / 2, u64::MAX]), count),
    ]
}

/// A bound that is `share` eighths of the weights.
fn bound(terms: &[(Lit, u64)], share: u8) -> u64 {
    let total: u128 = terms.iter().map(|term| u128::from(term.1)).sum();
    (total * u128::from(share)).div_ceil(8).try_into().unwrap_or(u64::MAX)
}

fn threshold(atoms: u32) -> impl Strategy<Value = Item> {
    let lit =
        (0..atoms, any::<bool>()).prop_map(|(atom, flips)| if flips { Lit::flips(atom) } else { Lit::stays(atom) });
    let when = prop_oneof![3 => Just(Vec::new()), 1 => vec(clause(atoms), 1..3)];
    let heads = vec(set(atoms, &[0, 1, 1, 1, 1, 1, 1, 2, 2, 3]), 0..5);
    (when, vec(lit, 0..6), weights(6), 0..10u8, heads).prop_map(|(when, lits, weights, share, heads)| {
        let terms: Vec<(Lit, u64)> = lits.into_iter().zip(weights).collect();
        Item::Threshold(Threshold { when, at_least: bound(&terms, share), terms, heads })
    })
}

/// Too much of some atoms stays, and those that are offered may go.
pub fn quota(rows: impl Strategy<Value = u32>) -> impl Strategy<Value = Item> {
    let offered = prop_oneof![4 => Just(u32::MAX), 1 => any::<[u32; 2]>().prop_map(|[a, b]| a | b)];
    (rows, offered, weights(32), 1..9u8).prop_map(|(rows, offered, weights, share)| {
        let terms: Vec<(Lit, u64)> = members(rows).into_iter().map(Lit::stays).zip(weights).collect();
        let heads = members(rows).into_iter().map(|row| 1 << row & offered).collect();
        Item::Threshold(Threshold { when: Vec::new(), at_least: bound(&terms, share), terms, heads })
    })
}

/// Programs in which thresholds are common.
pub fn threshold_models(atoms: RangeInclusive<u32>) -> impl Strategy<Value = Model> {
    atoms.prop_flat_map(|atoms| {
        let item = prop_oneof![4 => rule(atoms), 4 => threshold(atoms), 2 => quota(1..1u32 << atoms)];
        (costs(atoms), vec(item, 1..atoms as usize + 1)).prop_map(|(costs, items)| Model { costs, items })
    })
}

pub fn costs(atoms: u32) -> impl Strategy<Value = Vec<u64>> {
    let atoms = atoms as usize;
    prop_oneof![
        3 => Just(vec![1; atoms]),
        3 => vec(1..4u64, atoms),
        1 => vec(1..1000u64, atoms),
        1 => vec(select(&[1, u64::MAX - 1, u64::MAX]), atoms),
    ]
}

pub fn models(atoms: RangeInclusive<u32>) -> impl Strategy<Value = Model> {
    atoms.prop_flat_map(|atoms| {
        let item = prop_oneof![20 => rule(atoms), 2 => group(atoms, 8), 1 => long_rule(atoms)];
        (costs(atoms), vec(item, 0..2 * atoms as usize + 2)).prop_map(|(costs, items)| Model { costs, items })
    })
}

/// Choices and their consequences with no cycle of support, which have many repairs.
pub fn layered_models(atoms: u32) -> impl Strategy<Value = Model> {
    let rule = (set(atoms, &[2, 2, 3, 4]), any::<bool>()).prop_map(|(set, follows)| {
        let flips = if follows { 1 << set.trailing_zeros() } else { 0 };
        let when = Vec::from_iter(follows.then_some(Clause { flips, stays: 0 }));
        Item::Rule(Rule { when, does: set & !flips, keeps: 0 })
    });
    let item = prop_oneof![12 => rule, 1 => group(atoms, 12)];
    (costs(atoms), vec(item, 3..atoms as usize + 3)).prop_map(|(costs, items)| Model { costs, items })
}

/// Groups and rules of two conditions, to which a minimum cut applies.
pub fn two_way_models(atoms: u32) -> impl Strategy<Value = Model> {
    let rule = |when, does| Item::Rule(Rule { when, does, keeps: 0 });
    let any_of = move || set(atoms, &[1, 1, 2]).prop_map(|flips| Clause { flips, stays: 0 });
    let both = |item| match item {
        Item::Group(parts, _) => Item::Group(parts, Offer::Both),
        rule => rule,
    };
    let item = prop_oneof![
        20 => set(atoms, &[2]).prop_map(move |does| rule(Vec::new(), does)),
        10 => (any_of(), set(atoms, &[1])).prop_map(move |(a, does)| rule(vec![a], does)),
        4 => group(atoms, atoms).prop_map(both),
        1 => vec(any_of(), 1..3).prop_map(move |when| rule(when, 0)),
        1 => vec(clause(atoms), 2).prop_map(move |when| rule(when, 0)),
    ];
    (costs(atoms), vec(item, 3..atoms as usize + 4)).prop_map(|(costs, items)| Model { costs, items })
}

/// Programs over four atoms, and four more that each follow any atom and may set off others.
pub fn cascading_models() -> impl Strategy<Value = Model> {
    let link = |leader: u32, does| {
        let when = vec![Clause { flips: 1 << leader, stays: 0 }];
        Item::Rule(Rule { when, does, keeps: 0 })
    };
    let effects = vec((4..8u32, set(4, &[0, 1, 1, 2])), 0..3);
    let order = Just(Vec::from_iter(0..8u32)).prop_shuffle();
    (prop_oneof![models(4..=4), threshold_models(4..=4)], costs(8), vec(0..8u32, 4), effects, order).prop_map(
        move |(mut model, costs, leaders, effects, order)| {
            model.items.extend((4..).zip(leaders).map(|(atom, leader)| link(leader, 1 << atom)));
            model.items.extend(effects.into_iter().map(|(leader, does)| link(leader, does)));
            let rename = |set: &mut u32| {
                *set = members(*set).iter().map(|&atom| 1 << order[atom as usize]).sum();
            };
            for item in &mut model.items {
                match item {
                    Item::Group(parts, _) => parts.iter_mut().for_each(rename),
                    Item::Threshold(Threshold { when, terms, heads, .. }) => {
                        when.iter_mut().flat_map(|c| [&mut c.flips, &mut c.stays]).chain(heads).for_each(rename);
                        for (lit, _) in terms {
                            let flips = Lit::flips(order[lit.atom() as usize]);
                            *lit = if lit.is_flip() { flips } else { !flips };
                        }
                    }
                    Item::Rule(Rule { when, does, keeps }) => {
                        let clauses = when.iter_mut().flat_map(|c| [&mut c.flips, &mut c.stays]);
                        clauses.chain([does, keeps]).for_each(rename);
                    }
                }
            }
            Model { costs, ..model }
        },
    )
}
