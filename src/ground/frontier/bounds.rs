//! The changes that every repair makes, and those that none can, by propagation over the program so far.
//!
//! That program lacks the cases which are not tried yet. So a rule forces a change only if nothing that
//! such a case could offer would end its violation, and a change is ruled out only if no circle can
//! support it.

use aic_engine::{Atom, Lit, Offer, Program, RuleView};
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::Frontier;
use super::members::Member;
use crate::error::Result;
use crate::ground::encode::{Encoded, Source};
use crate::ground::store::Store;
use crate::ids::ChangeId;
use crate::ir::cycles::{self, Node};
use crate::ir::{Item, Rule, Set};

/// For each change, whether it is made, if that is known.
pub struct Bounds(Vec<Option<bool>>);

/// The state of one propagation.
struct Propagation<'a> {
    program: &'a Program,
    values: Vec<Option<bool>>,
    /// For each atom, the ground rules that mention it.
    readers: Vec<Vec<u32>>,
    /// For each atom, how many of the rules that offer it can still be violated.
    offers: Vec<u32>,
    is_refuted: Vec<bool>,
    pending: Vec<u32>,
}

impl Bounds {
    /// What follows from a program.
    pub fn of(store: &Store, frontier: &Frontier, encoded: &Encoded) -> Result<Self> {
        let after_queries = cycles::after_queries(store.set);
        let is_complete: Vec<bool> =
            store.set.rules.iter().map(|rule| knows_all_ends(store.set, rule, &after_queries)).collect();
        let can_force = |id: u32| match encoded.sources[id as usize] {
            Source::Instance(number) => is_complete[frontier.instances.get(number as usize).rule],
            Source::Group(number) => is_complete[frontier.groups.removals[number as usize].rule],
            Source::Pair(_) | Source::Bundle(_) => false,
            Source::Exclusion => true,
        };

        let mut propagation = Propagation::new(&encoded.program);
        for (&change, atom) in encoded.change_of.iter().zip(0..) {
            let is_open = |node: &Node| after_queries.contains(node) && frontier.is_circular(*node);
            let is_free = frontier.considered.contains(&change) || nodes(store, change).iter().any(is_open);
            propagation.offers[atom as usize] += u32::from(is_free);
            if propagation.offers[atom as usize] == 0 {
                propagation.set(!Lit::flips(atom));
            }
        }
        while let Some(id) = propagation.pending.pop() {
            store.budget.tick()?;
            propagation.examine(id, can_force(id));
        }
        Ok(Self(encoded.atom_of.iter().map(|&atom| propagation.values[atom as usize]).collect()))
    }

    /// The numbers of the states that a repair can leave a member in.
    pub fn open_states(&self, member: &Member) -> Vec<usize> {
        let value = |change: ChangeId| self.0.get(change.index()).copied().flatten();
        let forced: Vec<ChangeId> =
            member.states.iter().flat_map(|state| state.0.clone()).filter(|&own| value(own) == Some(true)).collect();
        let is_open = |changes: &[ChangeId]| {
            forced.iter().all(|own| changes.contains(own)) && changes.iter().all(|&own| value(own) != Some(false))
        };
        (0..member.states.len()).filter(|&state| is_open(&member.states[state].0)).collect()
    }
}

/// The kinds that a change is of.
fn nodes(store: &Store, change: ChangeId) -> Vec<Node> {
    let change = &store.changes[change];
    let table = store.rows.table_index(change.row);
    match change.op {
        Op::Update => change.cells.iter().map(|cell| (table, Op::Update, cell.0)).collect(),
        op => vec![(table, op, 0)],
    }
}

/// Whether the changes that can end a rule's instances are all known, but for those that it offers itself.
fn knows_all_ends(set: &Set, rule: &Rule, after_queries: &FxHashSet<Node>) -> bool {
    let others = set.rules.iter().filter(|other| !std::ptr::eq(*other, rule));
    let offered_elsewhere: FxHashSet<Node> =
        others.flat_map(|other| other.actions.iter().flat_map(|own| cycles::offered(other, own))).collect();

    rule.ids().all(|id| {
        let literal = &rule.literals[id];
        let is_deleted_by_head = rule.actions.iter().any(|action| action.op == Op::Delete && action.literal == id);
        let can_end = |node: &Node| match (node.1, &literal.item) {
            (Op::Delete, Item::Row) => !is_deleted_by_head,
            (Op::Insert, Item::Row) | (Op::Delete, Item::Absence) => false,
            // The cases of its own queries are tried as the changes that they rest on are decided.
            (_, Item::Watch(_)) => false,
            _ => true,
        };
        let mut ends = cycles::seen(set, literal).into_iter().filter(can_end);
        !ends.any(|node| after_queries.contains(&node) && offered_elsewhere.contains(&node))
    })
}

/// The atoms that a ground rule offers to flip, and the others that it mentions.
fn atoms(program: &Program, id: u32) -> (Vec<Atom>, Vec<Atom>) {
    let in_clauses =
        |when: &[&[Lit]]| when.iter().flat_map(|clause| clause.iter().map(|lit| lit.atom())).collect::<Vec<_>>();
    if let Some(threshold) = program.threshold(id) {
        return (threshold.heads.concat(), in_clauses(&threshold.when));
    }

    match program.rule(id) {
        RuleView::Rule { when, does, keeps } => (does.to_vec(), [&in_clauses(&when)[..], keeps].concat()),
        RuleView::Group { parts, offer } => match offer {
            Offer::Neither => (Vec::new(), parts.concat()),
            Offer::Earlier => (parts[..parts.len() - 1].concat(), parts[parts.len() - 1].to_vec()),
            Offer::Later => (parts[1..].concat(), parts[0].to_vec()),
            Offer::Both => (parts.concat(), Vec::new()),
        },
    }
}

impl<'a> Propagation<'a> {
    fn new(program: &'a Program) -> Self {
        let (atom_count, rule_count) = (program.atom_count(), program.rule_count());
        let mut readers = vec![Vec::new(); atom_count];
        let mut offers = vec![0; atom_count];
        for id in 0..rule_count as u32 {
            let (offered, others) = atoms(program, id);
            offered.iter().for_each(|&atom| offers[atom as usize] += 1);

            // A group is looked at again only for an atom that it does not offer.
            let is_group = matches!(program.rule(id), RuleView::Group { .. });
            offered.iter().filter(|_| !is_group).chain(&others).for_each(|&atom| readers[atom as usize].push(id));
        }

        let pending = (0..rule_count as u32).rev().collect();
        Self { program, values: vec![None; atom_count], readers, offers, is_refuted: vec![false; rule_count], pending }
    }

    fn value(&self, lit: Lit) -> Option<bool> {
        self.values[lit.atom() as usize].map(|is_made| is_made == lit.is_flip())
    }

    fn set(&mut self, lit: Lit) {
        if self.value(lit).is_none() {
            self.values[lit.atom() as usize] = Some(lit.is_flip());
            self.pending.append(&mut self.readers[lit.atom() as usize]);
        }
    }

    fn examine(&mut self, id: u32, can_force: bool) {
        if self.is_refuted[id as usize] || self.program.threshold(id).is_some() {
            return;
        }

        match self.program.rule(id) {
            RuleView::Rule { when, .. }
                if when.iter().any(|clause| clause.iter().all(|&lit| self.value(lit) == Some(false))) =>
            {
                self.refute(id);
            }
            RuleView::Rule { when, does, keeps: [] } if can_force => self.force(&when, does),
            RuleView::Group { parts, offer } if can_force && offer != Offer::Neither => {
                // A row that stays leaves no other part standing.
                let stays = |part: &&[Atom]| part.iter().any(|&atom| self.values[atom as usize] == Some(false));
                let Some(winner) = parts.iter().position(stays) else { return };
                self.is_refuted[id as usize] = true;
                for part in parts.iter().enumerate().filter(|part| part.0 != winner) {
                    part.1.iter().for_each(|&atom| self.set(Lit::flips(atom)));
                }
            }
            _ => {}
        }
    }

    /// Takes back the offers of a rule that cannot be violated.
    fn refute(&mut self, id: u32) {
        self.is_refuted[id as usize] = true;
        for atom in atoms(self.program, id).0 {
            self.offers[atom as usize] -= 1;
            if self.offers[atom as usize] == 0 {
                self.set(Lit::stays(atom));
            }
        }
    }

    /// Takes the last way out of a rule's violation.
    fn force(&mut self, when: &[&[Lit]], does: &[Atom]) {
        let mut open = when.iter().filter(|clause| clause.iter().all(|&lit| self.value(lit) != Some(true)));
        let mut ways = does.iter().map(|&atom| Lit::flips(atom)).filter(|&lit| self.value(lit) != Some(false));
        match (open.next(), open.next(), ways.next(), ways.next()) {
            (None, _, Some(only), None) => self.set(only),
            (Some(&&[lit]), None, None, _) if lit.is_flip() => self.set(!lit),
            _ => {}
        }
    }
}
