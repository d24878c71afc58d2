//! Self-joins on equal keys, grounded by group so that the cost follows the rows and not the pairs.
//!
//! The rule `t a, t(key = a.key) b WHERE a.x < b.x` with deletions in its head is violated by
//! every two rows of one key whose `x` differ. Those with equal `x` form a part.

use aic_engine::Offer;
use aic_language::Op;

use super::frontier::Frontier;
use super::store::Store;
use crate::error::Result;
use crate::ids::{ChangeId, LiteralId, RuleId};
use crate::ir::Rule;
use crate::ir::shape::{FIRST, SECOND, SelfJoin};
use crate::pg::{Place, Value, session};

/// The violations of one key: each pair of rows from different parts.
pub struct Group {
    pub rule: RuleId,
    pub offer: Offer,
    /// The literal that stands for the earlier part of each pair.
    pub earlier: LiteralId,
    /// Whether each pair is a violation in both orders.
    pub twice: bool,
    /// The deletions of its rows, part after part.
    deletions: Box<[ChangeId]>,
    /// Where each part ends.
    ends: Box<[u32]>,
}

impl Group {
    /// The deletions of each part, in the order of the compared value.
    pub fn parts(&self) -> impl Iterator<Item = &[ChangeId]> + Clone {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.deletions[start as usize..end as usize])
    }

    /// Each pair, the earlier row first.
    pub fn pairs(&self) -> impl Iterator<Item = (ChangeId, ChangeId)> {
        self.parts().zip(&self.ends).flat_map(move |(part, &end)| {
            part.iter().flat_map(move |&one| self.deletions[end as usize..].iter().map(move |&other| (one, other)))
        })
    }

    /// How many violations it stands for.
    pub fn violations(&self) -> u64 {
        let later =
            |(part, &end): (&[ChangeId], &u32)| part.len() as u64 * (self.deletions.len() as u64 - u64::from(end));
        self.parts().zip(&self.ends).map(later).sum::<u64>() << u32::from(self.twice)
    }
}

/// A row of a key that is being read.
struct Member {
    place: Place,
    values: Vec<Value>,
    compared: Value,
}

/// Turns the rows of one key after another into groups.
struct Builder<'a, 's> {
    store: &'a mut Store<'s>,
    id: RuleId,
    rule: &'s Rule,
    shape: &'s SelfJoin,
    /// Whether a deletion that no head offers is followed too.
    follows_all: bool,
    members: Vec<Member>,
    groups: Vec<Group>,
}

/// Finds the violations of a rule of this shape.
pub(super) fn find<'s>(
    frontier: &mut Frontier<'s>,
    store: &mut Store<'s>,
    id: RuleId,
    shape: &'s SelfJoin,
) -> Result<()> {
    let rule = &store.set.rules[id];
    let follows_all = frontier.follows_unoffered(rule.literals[FIRST].table, Op::Delete);
    let mut builder = Builder { store, id, rule, shape, follows_all, members: Vec::new(), groups: Vec::new() };

    let mut current = None;
    frontier.scanner().group_members(rule, shape, |key, found, compared| {
        if current.replace(key) != Some(key) {
            builder.close_key()?;
        }
        if !compared.is_null() {
            builder.members.push(Member { place: found.place, values: found.values.to_vec(), compared });
        }
        Ok(())
    })?;
    builder.close_key()?;

    frontier.groups.append(&mut builder.groups);
    Ok(())
}

impl Builder<'_, '_> {
    /// Makes a group of the members so far, if their values differ.
    fn close_key(&mut self) -> Result<()> {
        let ends = self.sort_into_parts();
        if ends.len() < 2 {
            self.members.clear();
            return Ok(());
        }
        let deletions = self.offer_deletions(&ends)?;

        // Where values need only differ, a head on one literal offers each row of a pair by a rule of its own.
        let twice =
            self.shape.smaller.is_none() && self.place_in_head(FIRST).is_some() == self.place_in_head(SECOND).is_some();
        let orders = [(FIRST, SECOND), (SECOND, FIRST)];
        let is_wanted =
            |earlier: LiteralId| self.shape.smaller.map_or(!twice || earlier == FIRST, |own| own == earlier);
        for (earlier, later) in orders.into_iter().filter(|order| is_wanted(order.0)) {
            let offer = match (self.place_in_head(earlier), self.place_in_head(later)) {
                (None, None) => Offer::Neither,
                (Some(_), None) => Offer::Earlier,
                (None, Some(_)) => Offer::Later,
                (Some(_), Some(_)) => Offer::Both,
            };
            self.groups.push(Group {
                rule: self.id,
                offer,
                earlier,
                twice,
                deletions: deletions.clone(),
                ends: ends.clone(),
            });
        }
        Ok(())
    }

    /// Sorts the members by their compared value, and returns where each run of equal ones ends.
    fn sort_into_parts(&mut self) -> Box<[u32]> {
        let (runtime, order) = (&self.store.runtime, self.shape.order);
        let compare = |a: &Member, b: &Member| {
            session::check_interrupts();
            runtime.compare(order, &a.compared, &b.compared)
        };
        self.members.sort_by(compare);

        let mut end = 0;
        let parts = self.members.chunk_by(|a, b| compare(a, b).is_eq());
        parts
            .map(|part| {
                end += part.len() as u32;
                end
            })
            .collect()
    }

    /// Takes the members into memory, and offers the deletion of each that the head can name.
    fn offer_deletions(&mut self, ends: &[u32]) -> Result<Box<[ChangeId]>> {
        let (first_end, last_start) = (ends[0], ends[ends.len() - 2]);
        let table = self.rule.literals[FIRST].table;

        let mut deletions = Vec::with_capacity(self.members.len());
        for (mut member, number) in std::mem::take(&mut self.members).into_iter().zip(0..) {
            self.store.budget.tick()?;
            let can_be = |&literal: &LiteralId| match self.shape.smaller {
                Some(smaller) if smaller == literal => number < last_start,
                Some(_) => number >= first_end,
                None => true,
            };
            let offered =
                [FIRST, SECOND].into_iter().filter(can_be).filter_map(|literal| self.place_in_head(literal)).min();

            let row = self.store.rows.intern(table, member.place, &mut member.values);
            let deletion = self.store.deletion(row, offered.is_some() || self.follows_all);
            if let Some(place) = offered {
                self.store.changes.offer(deletion, (self.id, place), Vec::new());
            }
            deletions.push(deletion);
        }
        Ok(deletions.into())
    }

    fn place_in_head(&self, literal: LiteralId) -> Option<u32> {
        self.rule.actions.iter().position(|action| action.literal == literal).map(|place| place as u32)
    }
}
