//! The paper's definitions as written: over databases and update actions, with no flips, for
//! active integrity constraints and revision programs alike.
//!
//! A set of literals, actions or revision literals is one word: bit `i` is `a`, `+a` or `in(a)` for
//! the `i`th letter, and bit `16 + i` is its dual. A database is a set of the lower bits.

use crate::{members, proper_subsets, set_of, subsets};
use aic_engine::{Limits, Request, Semantics, notation};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use std::collections::BTreeSet;

pub type Repairs = BTreeSet<u32>;

pub fn dual(lits: u32) -> u32 {
    lits.rotate_left(16)
}

fn is_within(part: u32, whole: u32) -> bool {
    part & !whole == 0
}

/// The shift `T_W`.
pub fn shift(lits: u32, by: u32) -> u32 {
    let moved = lits & (by | dual(by));
    lits & !moved | dual(moved)
}

#[derive(Copy, Clone, Debug)]
pub struct Rule {
    pub is_revision: bool,
    pub body: u32,
    pub head: u32,
}

impl Rule {
    /// What must hold for the head to act: `nup` of an aic, and the body of a revision rule.
    pub fn premise(self) -> u32 {
        if self.is_revision { self.body } else { self.body & !dual(self.head) }
    }

    fn is_satisfied(self, truths: u32) -> bool {
        !is_within(self.body, truths) || self.is_revision && self.head & truths != 0
    }

    fn is_closed(self, actions: u32) -> bool {
        !is_within(self.premise(), actions) || self.head & actions != 0
    }

    fn normalized(self) -> Vec<Self> {
        let only = |bit: u32| {
            let others = if self.is_revision { dual(self.head & !(1 << bit)) } else { 0 };
            Self { body: self.body | others, head: 1 << bit, ..self }
        };
        if self.head == 0 { vec![self] } else { members(self.head).into_iter().map(only).collect() }
    }

    fn text(self) -> String {
        let list = |lits, style, separator| words(lits, style).join(separator);
        let head = |style| {
            if self.head == 0 { "false".into() } else { list(self.head, style, " | ") }
        };
        match self.is_revision {
            true => format!("{} <- {}.", head(REVISION), list(self.body, REVISION, ", ")),
            false => format!("{} -> {}.", list(self.body, LITERAL, ", "), head(ACTION)),
        }
    }
}

const LITERAL: [&str; 2] = ["_", "not _"];
const ACTION: [&str; 2] = ["+_", "-_"];
const REVISION: [&str; 2] = ["in(_)", "out(_)"];

fn words(lits: u32, style: [&str; 2]) -> Vec<String> {
    let letter = |bit| char::from(b'a' + bit as u8 % 16).to_string();
    members(lits).into_iter().map(|bit| style[bit as usize / 16].replace('_', &letter(bit))).collect()
}

pub fn names(atoms: u32) -> Vec<String> {
    words(atoms, LITERAL)
}

/// The engine's repairs of program text whose atoms are letters.
pub fn solve(database: u32, text: &str, request: Request) -> Repairs {
    let facts = names(database);
    let facts: Vec<&str> = facts.iter().map(String::as_str).collect();
    let found = notation::solve(&facts, text, request, None, Limits::default()).unwrap();
    let bit = |action: &String| 1 << (action.as_bytes()[1] - b'a' + if action.starts_with('-') { 16 } else { 0 });
    let repairs: Repairs = found.repairs.iter().map(|r| r.iter().map(bit).sum()).collect();
    assert!(repairs.len() == found.repairs.len() && found.optimal && !found.more);
    repairs
}

#[derive(Clone, Debug)]
pub struct Instance {
    pub database: u32,
    pub rules: Vec<Rule>,
}

impl Instance {
    pub fn text(&self) -> String {
        self.rules.iter().map(|rule| rule.text() + "\n").collect()
    }

    pub fn solve(&self, semantics: Semantics) -> Repairs {
        solve(self.database, &self.text(), Request::One(semantics))
    }

    pub fn atoms(&self) -> u32 {
        let lits = self.rules.iter().fold(self.database, |all, rule| all | rule.body | rule.head);
        (lits | dual(lits)) & 0xffff
    }

    /// The literals that hold in the database once `actions` are applied to it.
    pub fn truths(&self, actions: u32) -> u32 {
        let updated = (self.database | actions) & !dual(actions) & 0xffff;
        updated | dual(self.atoms() & !updated)
    }

    /// The no-effect actions `ne(I, I ∘ U)`, which are also the inertia set.
    fn no_effect(&self, actions: u32) -> u32 {
        self.truths(0) & self.truths(actions)
    }

    fn consistent_sets(&self) -> impl Iterator<Item = u32> {
        subsets(self.atoms() | dual(self.atoms())).filter(|&set| set & dual(set) == 0)
    }

    fn enforces(&self, actions: u32) -> bool {
        let truths = self.truths(actions);
        self.rules.iter().all(|rule| rule.is_satisfied(truths))
    }

    fn is_minimal(&self, actions: u32) -> bool {
        !proper_subsets(actions).any(|subset| self.enforces(subset))
    }

    pub fn is_founded(&self, actions: u32) -> bool {
        let truths = self.truths(actions);
        members(actions).into_iter().map(|bit| 1 << bit).all(|action| {
            self.rules.iter().any(|rule| {
                let needed = rule.premise() | dual(rule.head & !action);
                rule.head & action != 0 && is_within(needed, truths)
            })
        })
    }

    pub fn is_closed(&self, actions: u32) -> bool {
        self.rules.iter().all(|rule| rule.is_closed(actions))
    }

    fn justified_weak(&self) -> Repairs {
        let repair = |actions: u32| {
            let idle = self.no_effect(actions);
            let is_justified = is_within(idle, actions)
                && self.is_closed(actions)
                && !proper_subsets(actions & !idle).any(|subset| self.is_closed(subset | idle));
            is_justified.then_some(actions & !idle)
        };
        self.consistent_sets().filter_map(repair).collect()
    }

    /// The supported revisions of a normal revision program. No update holds the head `false`.
    pub fn supported(&self) -> Repairs {
        let is_update = |&update: &u32| {
            let truths = self.truths(update);
            let mut applied = self.rules.iter().filter(|rule| is_within(rule.body, truths));
            let add = |heads, rule: &Rule| (rule.head != 0).then_some(heads | rule.head);
            applied.try_fold(0, add) == Some(update)
        };
        let updates = self.consistent_sets().filter(is_update);
        updates.map(|update| update & !self.no_effect(update)).collect()
    }

    pub fn normalized(&self) -> Self {
        Self { rules: self.rules.iter().flat_map(|rule| rule.normalized()).collect(), ..*self }
    }

    pub fn repairs(&self, semantics: Semantics) -> Repairs {
        let weak = subsets(dual(self.truths(0))).filter(|&actions| self.enforces(actions));
        let mut repairs = match semantics {
            Semantics::Weak | Semantics::Minimal => weak.collect(),
            Semantics::FoundedWeak | Semantics::Founded => weak.filter(|&actions| self.is_founded(actions)).collect(),
            Semantics::JustifiedWeak | Semantics::Justified => self.justified_weak(),
            Semantics::Normalized => self.normalized().justified_weak(),
        };
        repairs.retain(|&actions| semantics.is_weak() || self.is_minimal(actions));
        repairs
    }
}

/// Random instances over five atoms, with rules of the given kinds and sizes of head.
pub fn instances(is_revision: &'static [bool], heads: &'static [usize]) -> impl Strategy<Value = Instance> {
    let lits = |sizes: &'static [usize]| {
        let lit = select(&[0, 1, 2, 3, 4, 16, 17, 18, 19, 20]);
        (select(sizes), vec(lit, 3)).prop_map(|(size, lits)| set_of(&lits[..size]))
    };
    let rule = (select(is_revision), lits(&[0, 1, 1, 1, 2, 2]), lits(heads)).prop_map(|(is_revision, body, head)| {
        Rule { is_revision, body: if is_revision { body } else { body | dual(head) }, head }
    });
    (0..32u32, vec(rule, 1..9)).prop_map(|(database, rules)| Instance { database, rules })
}

pub const AICS: &[bool] = &[false];
pub const REVISIONS: &[bool] = &[true];
pub const MIXED: &[bool] = &[false, true];
pub const ANY_HEADS: &[usize] = &[0, 1, 1, 1, 1, 2, 2, 2, 2, 3];
pub const NORMAL: &[usize] = &[0, 1, 1, 1, 1, 1, 1, 1, 1, 1];
