//! Rules, groups and thresholds in flat arrays, for whole programs and for their pieces alike.
//!
//! Clauses, `does`, `keeps` and parts are sorted and free of repeats. No clause is a tautology, and
//! a group has at least two parts, none of them empty.

use crate::limits::Meter;
use crate::lists::{Lists, Span};
use crate::threshold::Threshold;
use crate::{Atom, Lit, Offer};
use std::ops::Range;

/// What an entry's clauses and sets stand for.
#[derive(Copy, Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Shape {
    #[default]
    Rule,
    Group(Offer),
    Threshold,
}

#[derive(Copy, Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Entry {
    clauses_end: u32,
    sets_end: u32,
    shape: Shape,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rules {
    entries: Vec<Entry>,
    pub clauses: Lists<Lit>,
    /// A rule's `does` and `keeps`, a group's parts, or a threshold's sum and heads.
    pub sets: Lists<Atom>,
}

#[derive(Copy, Clone)]
pub(crate) struct Rule<'a> {
    pub when: Span<'a, Lit>,
    pub does: &'a [Atom],
    pub keeps: &'a [Atom],
}

#[derive(Copy, Clone)]
pub(crate) struct Group<'a> {
    pub parts: Span<'a, Atom>,
    pub offer: Offer,
}

#[derive(Copy, Clone)]
pub(crate) enum View<'a> {
    Rule(Rule<'a>),
    Group(Group<'a>),
    Threshold(Threshold<'a>),
}

/// What is known of an atom in a piece of a program.
#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum Value {
    Stays,
    Flips,
    /// Undecided, with its number in the piece.
    Open(Atom),
}

impl Value {
    pub fn open(self) -> Option<Atom> {
        if let Self::Open(atom) = self { Some(atom) } else { None }
    }

    pub fn satisfies(self, lit: Lit) -> bool {
        self == if lit.is_flip() { Self::Flips } else { Self::Stays }
    }
}

impl Rule<'_> {
    pub fn applies(self, flips: impl Fn(Atom) -> bool) -> bool {
        let holds = |lit: &Lit| flips(lit.atom()) == lit.is_flip();
        self.keeps.iter().all(|&atom| flips(atom)) && self.when.iter().all(|clause| clause.iter().any(holds))
    }

    pub fn is_violated(self, flips: impl Fn(Atom) -> bool) -> bool {
        !self.does.iter().any(|&atom| flips(atom)) && self.applies(flips)
    }

    /// Whether what is decided leaves the rule no way to be violated or to give support.
    pub fn is_settled(self, value: impl Fn(Atom) -> Value) -> bool {
        self.does.iter().any(|&atom| value(atom) == Value::Flips)
            || self.keeps.iter().any(|&atom| value(atom) == Value::Stays)
            || self.when.iter().any(|clause| clause.iter().all(|&l| value(l.atom()).satisfies(!l)))
    }
}

impl<'a> Rule<'a> {
    /// The atoms whose flip can end a violation.
    pub fn ends(self) -> impl Iterator<Item = Atom> + Clone + 'a {
        let stays = self.when.flat().iter().filter(|lit| !lit.is_flip());
        self.does.iter().copied().chain(stays.map(|lit| lit.atom()))
    }

    /// The atoms whose flip can start a violation.
    pub fn needs(self) -> impl Iterator<Item = Atom> + Clone + 'a {
        let flips = self.when.flat().iter().filter(|lit| lit.is_flip());
        flips.map(|lit| lit.atom()).chain(self.keeps.iter().copied())
    }
}

/// The first and the last part of a group that hold an atom that stays, each with such an atom.
#[derive(Copy, Clone)]
pub(crate) struct Stayers {
    pub first: (usize, Atom),
    pub last: (usize, Atom),
}

impl Stayers {
    /// An atom that stays and whose pair with the atoms of `part` offers them under `offer`.
    pub fn partner(self, part: usize, offer: Offer) -> Option<Atom> {
        let before = self.first.0 < part && matches!(offer, Offer::Later | Offer::Both);
        let after = self.last.0 > part && matches!(offer, Offer::Earlier | Offer::Both);
        before.then_some(self.first.1).or(after.then_some(self.last.1))
    }

    pub fn clash(self) -> bool {
        self.first.0 != self.last.0
    }
}

impl Group<'_> {
    pub fn stayers(self, stays: impl Fn(Atom) -> bool) -> Option<Stayers> {
        let find = |(i, part): (usize, &[Atom])| Some((i, *part.iter().find(|&&a| stays(a))?));
        let first = self.parts.iter().enumerate().find_map(find)?;
        Some(Stayers { first, last: self.parts.iter().enumerate().rev().find_map(find)? })
    }

    /// Whether some pair's head offers the atoms of `part`.
    pub fn offers(self, part: usize) -> bool {
        match self.offer {
            Offer::Neither => false,
            Offer::Earlier => part + 1 < self.parts.len(),
            Offer::Later => part > 0,
            Offer::Both => true,
        }
    }
}

impl View<'_> {
    pub fn size(self) -> usize {
        match self {
            Self::Rule(rule) => 1 + rule.when.flat().len() + rule.does.len() + rule.keeps.len(),
            Self::Group(group) => group.parts.flat().len(),
            Self::Threshold(threshold) => {
                let heads = threshold.heads.len() + threshold.heads.flat().len();
                threshold.when.flat().len() + threshold.terms().len() + heads
            }
        }
    }

    pub fn is_violated_at_first(self) -> bool {
        match self {
            Self::Rule(rule) => rule.is_violated(|_| false),
            Self::Group(_) => true,
            Self::Threshold(threshold) => threshold.is_violated(|_| false),
        }
    }
}

impl Rules {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The number of rules and of mentions of atoms.
    pub fn size(&self) -> usize {
        self.len() + self.clauses.items().len() + self.sets.items().len()
    }

    pub fn memory(&self) -> usize {
        self.len() * size_of::<Entry>() + self.clauses.memory() + self.sets.memory()
    }

    #[inline]
    fn ranges(&self, id: u32) -> (Range<usize>, Range<usize>) {
        let to = self.entries[id as usize];
        let from = id.checked_sub(1).map_or(Entry::default(), |i| self.entries[i as usize]);
        (from.clauses_end as usize..to.clauses_end as usize, from.sets_end as usize..to.sets_end as usize)
    }

    #[inline]
    pub fn get(&self, id: u32) -> View<'_> {
        let (clauses, sets) = self.ranges(id);
        match self.entries[id as usize].shape {
            Shape::Group(offer) => View::Group(Group { parts: self.sets.span(sets), offer }),
            Shape::Threshold => {
                let heads = self.sets.span(sets.start + 1..sets.end);
                View::Threshold(Threshold::new(self.clauses.span(clauses), self.sets.get(sets.start), heads))
            }
            Shape::Rule => View::Rule(Rule {
                when: self.clauses.span(clauses),
                does: self.sets.get(sets.start),
                keeps: self.sets.get(sets.start + 1),
            }),
        }
    }

    /// Every rule and group with its number, as work that the meter sees.
    pub fn iter<'a>(&'a self, meter: &'a Meter) -> impl Iterator<Item = (u32, View<'a>)> {
        (0..self.len() as u32).map(move |id| {
            let view = self.get(id);
            meter.tick(view.size());
            (id, view)
        })
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.abandon();
    }

    /// Drops the clauses and sets that were added since the last rule or group.
    #[inline]
    pub fn abandon(&mut self) {
        let last = self.entries.last().copied().unwrap_or_default();
        self.clauses.truncate(last.clauses_end as usize);
        self.sets.truncate(last.sets_end as usize);
    }

    /// Makes an entry of the clauses and sets added since the last one.
    #[inline]
    pub fn finish(&mut self, shape: Shape) {
        let (clauses_end, sets_end) = (self.clauses.len() as u32, self.sets.len() as u32);
        self.entries.push(Entry { clauses_end, sets_end, shape });
    }

    /// Makes a rule with no `keeps` of the clauses added since the last one.
    #[inline]
    pub fn finish_rule(&mut self, does: impl IntoIterator<Item = Atom>) {
        self.sets.push(does);
        self.sets.close();
        self.finish(Shape::Rule);
    }

    /// Adds a group of the parts that are not empty, if there are two.
    pub fn add_group<P>(&mut self, parts: impl Iterator<Item = P>, offer: Offer) -> bool
    where
        P: Iterator<Item = Atom>,
    {
        let before = self.sets.len();
        for part in parts {
            part.for_each(|atom| self.sets.add(atom));
            if !self.sets.open().is_empty() {
                self.sets.sort_open();
                self.sets.close();
            }
        }
        let is_group = self.sets.len() >= before + 2;
        if is_group {
            self.finish(Shape::Group(offer))
        } else {
            self.abandon()
        }
        is_group
    }

    /// Adds what is left of a rule or group once the decided atoms are filled in.
    pub fn add_restricted(&mut self, view: View, value: impl Fn(Atom) -> Value + Copy) {
        let open = move |&atom: &Atom| value(atom).open();
        match view {
            View::Rule(rule) if rule.is_settled(value) => {}
            View::Rule(rule) => {
                self.add_open_clauses(rule.when, value);
                self.sets.push_set(rule.does.iter().filter_map(open));
                self.sets.push_set(rule.keeps.iter().filter_map(open));
                self.finish(Shape::Rule);
            }
            View::Group(group) => {
                if let Some(stayers) = group.stayers(|atom| value(atom) == Value::Stays) {
                    self.add_pairs_with(stayers, group, open);
                }
                let parts = group.parts.iter().map(|part| part.iter().filter_map(open));
                self.add_group(parts, group.offer);
            }
            View::Threshold(threshold) => self.add_restricted_threshold(threshold, value),
        }
    }

    /// Adds the open literals of each clause that no decided atom satisfies.
    #[inline]
    pub fn add_open_clauses(&mut self, when: Span<Lit>, value: impl Fn(Atom) -> Value) {
        let rename = |lit: &Lit| Some(Lit::new(value(lit.atom()).open()?, lit.is_flip()));
        for clause in when.iter() {
            if !clause.iter().any(|&lit| value(lit.atom()).satisfies(lit)) {
                self.clauses.push_set(clause.iter().filter_map(rename));
            }
        }
    }

    /// A pair with an atom that stays is a rule on its other atom alone.
    fn add_pairs_with(&mut self, stayers: Stayers, group: Group, open: impl Fn(&Atom) -> Option<Atom> + Copy) {
        if stayers.clash() {
            self.finish_rule([]);
        }
        for (index, part) in group.parts.iter().enumerate() {
            for atom in part.iter().filter_map(open) {
                if stayers.partner(index, group.offer).is_some() {
                    self.finish_rule([atom]);
                } else if stayers.partner(index, Offer::Both).is_some() {
                    self.clauses.push([Lit::stays(atom)]);
                    self.finish_rule([]);
                }
            }
        }
    }

    /// The same rules, once each, in an order that depends on their content alone.
    pub fn canonical(&self, meter: &Meter) -> Self {
        let mut tidy = Self::default();
        let (mut clauses, mut sets) = (Vec::new(), Vec::new());
        for (id, _) in self.iter(meter) {
            let (when, rest) = self.ranges(id);
            let shape = self.entries[id as usize].shape;
            clauses.extend(self.clauses.span(when).iter());
            clauses.sort_unstable();
            clauses.dedup();
            sets.extend(self.sets.span(rest).iter());
            match shape {
                Shape::Group(Offer::Neither | Offer::Both) => sets.sort_unstable(),
                Shape::Threshold => sets[1..].sort_unstable(),
                _ => {}
            }
            tidy.add_lists(clauses.drain(..), sets.drain(..), shape);
        }
        let content = |id: u32| {
            let (when, rest) = tidy.ranges(id);
            let shape = tidy.entries[id as usize].shape;
            (tidy.clauses.span(when).iter(), tidy.sets.span(rest).iter(), shape)
        };
        let compare = |&a: &u32, &b: &u32| {
            meter.tick(1);
            let (a, b) = (content(a), content(b));
            a.2.cmp(&b.2).then_with(|| a.1.cmp(b.1)).then_with(|| a.0.cmp(b.0))
        };
        let mut order: Vec<u32> = (0..tidy.len() as u32).collect();
        order.sort_unstable_by(compare);
        order.dedup_by(|a, b| compare(a, b).is_eq());
        let mut sorted = Self::default();
        for (clauses, sets, shape) in order.into_iter().map(content) {
            meter.tick(1);
            sorted.add_lists(clauses, sets, shape);
        }
        sorted
    }

    fn add_lists<'a>(
        &mut self,
        clauses: impl Iterator<Item = &'a [Lit]>,
        sets: impl Iterator<Item = &'a [Atom]>,
        shape: Shape,
    ) {
        clauses.for_each(|clause| self.clauses.push(clause.iter().copied()));
        sets.for_each(|set| self.sets.push(set.iter().copied()));
        self.finish(shape);
    }
}
