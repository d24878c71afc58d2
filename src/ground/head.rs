//! Records bindings with their heads, and brings the changes that could end them into reach.

use std::hash::BuildHasher;

use aic_language::Op;
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::changes::{Cells, is_unknown};
use super::join::Absence;
use super::{ChangeId, Grounder, Kind, RowId, route};
use crate::bind::{Action, Assigned, Origin, Rule};
use crate::error::{Error, Limit, Result};
use crate::settings;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Head {
    Does(ChangeId),
    /// The action only says not to make this change.
    Keeps(ChangeId),
}

#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub rule: usize,
    pub binding: &'a [RowId],
    pub head: &'a [Head],
}

/// The bindings in reach. Those that differ only in versions of rows later merge into one instance.
#[derive(Default)]
pub struct Instances {
    /// The rule of each, and where its binding and its head end.
    ends: Vec<(u32, usize, usize)>,
    bindings: Vec<RowId>,
    heads: Vec<Head>,
    seen: HashTable<(u64, u32)>,
    absences: Vec<Absence>,
}

impl Instances {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn get(&self, index: usize) -> Instance<'_> {
        let (_, binding, head) = index.checked_sub(1).map_or((0, 0, 0), |previous| self.ends[previous]);
        let (rule, binding_end, head_end) = self.ends[index];
        Instance {
            rule: rule as usize,
            binding: &self.bindings[binding..binding_end],
            head: &self.heads[head..head_end],
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Instance<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub(super) fn add_absence(&mut self, members: Absence) -> u32 {
        if members.is_empty() {
            return 0;
        }
        self.absences.push(members);
        self.absences.len() as u32
    }

    /// The stored matches that a binding's number for a negated literal stands for.
    pub fn members(&self, absence: u32) -> &[RowId] {
        absence.checked_sub(1).map_or(&[], |index| &self.absences[index as usize])
    }
}

/// What an insertion comes to.
enum Proposal {
    New(Cells, Vec<crate::pg::Value>),
    /// The row is stored already, so to insert it is to keep it.
    Stored(RowId),
}

impl Grounder<'_> {
    /// Records the bindings that are not known yet.
    pub(super) fn record_all(&mut self, index: usize, bindings: &[RowId]) -> Result<()> {
        let rule = &self.set.rules[index];
        for binding in bindings.chunks_exact(rule.literals.len()) {
            let hash =
                rule.positives().fold(index as u64, |hash, literal| FxBuildHasher.hash_one((hash, binding[literal])));
            let same = |known: Instance| {
                known.rule == index && rule.positives().all(|literal| known.binding[literal] == binding[literal])
            };
            let is_new = self
                .instances
                .seen
                .find(hash, |entry| entry.0 == hash && same(self.instances.get(entry.1 as usize)))
                .is_none();
            if is_new && self.is_possible(rule, binding) {
                self.instances.seen.insert_unique(hash, (hash, self.instances.ends.len() as u32), |entry| entry.0);
                self.record(index, binding)?;
            }
        }
        Ok(())
    }

    /// Whether the rows of a binding can be there together, and mean something to the rule.
    fn is_possible(&self, rule: &Rule, binding: &[RowId]) -> bool {
        let unknown = |literal: usize| {
            let row = binding[literal];
            let change = self.rows.change(row).filter(|_| matches!(self.rows.kind(row), Kind::Proposed(_)));
            change.is_some_and(|change| {
                rule.literals[literal]
                    .relevant
                    .iter()
                    .any(|&column| is_unknown(self.rows.table(row), &self.changes[change].cells, column))
            })
        };
        // The server judges a constraint on values that only it will know.
        if rule.origin != Origin::Written && rule.positives().any(unknown) {
            return false;
        }
        // Only a row that had a parent can lose it.
        if rule.origin == Origin::OnDelete
            && rule.negatives().all(|parent| self.instances.members(binding[parent]).is_empty())
        {
            return false;
        }
        self.can_coexist(rule, binding)
    }

    /// Whether the literals that have one stored row see it in versions that agree.
    pub(super) fn can_coexist(&self, rule: &Rule, binding: &[RowId]) -> bool {
        let agree = |one: usize, other: usize| {
            let theirs = self.rows.updates(binding[other]);
            self.rows.updates(binding[one]).iter().all(|update| {
                theirs.contains(update)
                    || (!self.changes.touches(*update, &rule.literals[other].relevant)
                        && theirs.iter().all(|&their| !self.changes.clash(*update, their)))
            })
        };
        let pairs = rule
            .positives()
            .flat_map(|one| rule.positives().filter(move |&other| other != one).map(move |other| (one, other)));
        let mut twins = pairs.filter(|&(one, other)| self.rows.base(binding[one]) == self.rows.base(binding[other]));
        twins.all(|(one, other)| !matches!(rule.origin, Origin::Unique { .. }) && agree(one, other))
    }

    pub(super) fn record(&mut self, index: usize, binding: &[RowId]) -> Result<()> {
        self.budget.tick()?;
        let rule = &self.set.rules[index];
        let mut head = SmallVec::<[Head; 4]>::new();
        for (action, place) in rule.actions.iter().zip(0..) {
            if let Some((offer, cells)) = self.offer(rule, action, binding)? {
                if let Head::Does(change) = offer {
                    self.changes.offer(change, (index as u32, place), cells);
                }
                head.push(offer);
            }
        }
        head.sort_unstable();
        head.dedup();
        self.instances.bindings.extend(binding);
        self.instances.heads.extend(head);
        self.instances.ends.push((index as u32, self.instances.bindings.len(), self.instances.heads.len()));
        self.follow_ends(rule, binding)
    }

    /// Brings into reach what would end an instance although its head does not say so.
    fn follow_ends(&mut self, rule: &Rule, binding: &[RowId]) -> Result<()> {
        for (index, literal) in rule.literals.iter().enumerate() {
            if !literal.negated {
                if self.follows_unoffered(literal.table, Op::Delete) && self.rows.place(binding[index]).is_some() {
                    self.deletion(self.rows.base(binding[index]), true);
                }
            } else if let Some(given) = &literal.given
                && self.follows_unoffered(literal.table, Op::Insert)
                && rule.actions.iter().all(|action| action.literal != index)
            {
                self.propose(rule, index, given, binding)?;
            }
        }
        Ok(())
    }

    /// Proposes a row for a negated literal, without offering it.
    pub(super) fn propose(&mut self, rule: &Rule, literal: usize, given: &[Assigned], binding: &[RowId]) -> Result<()> {
        if let Some(Proposal::New(cells, values)) = self.proposal(rule, literal, given, binding)? {
            self.insertion(rule, literal, binding, &cells, values)?;
        }
        Ok(())
    }

    fn offer(&mut self, rule: &Rule, action: &Action, binding: &[RowId]) -> Result<Option<(Head, Cells)>> {
        let (row, index) = (binding[action.literal], rule.literals[action.literal].table);
        let table = &self.set.tables[index];
        // A revision rule drops an action that its body contradicts.
        let body = |negated: bool| {
            let literals = rule.literals.iter().enumerate().filter(|_| rule.revision);
            literals
                .filter(move |(_, literal)| !literal.in_head && literal.negated == negated && literal.table == index)
                .map(|(literal, _)| literal)
        };
        Ok(match action.op {
            Op::Delete if body(false).any(|literal| self.rows.base(binding[literal]) == self.rows.base(row)) => None,
            Op::Delete if self.rows.place(row).is_some() => {
                Some((Head::Does(self.deletion(self.rows.base(row), true)), Vec::new()))
            }
            Op::Delete => self.rows.change(row).map(|insertion| (Head::Keeps(insertion), Vec::new())),
            Op::Insert => match self.proposal(rule, action.literal, &action.values, binding)? {
                Some(Proposal::Stored(row))
                    if !body(true).any(|literal| self.instances.members(binding[literal]).contains(&row)) =>
                {
                    self.rows.change(row).map(|deletion| (Head::Keeps(deletion), Vec::new()))
                }
                Some(Proposal::New(cells, values)) => {
                    let dropped = body(true)
                        .any(|literal| self.passes(table, route::absence(self.set, rule, literal), binding, &values));
                    let wanted = !dropped || self.follows_unoffered(index, Op::Insert);
                    let change =
                        wanted.then(|| self.insertion(rule, action.literal, binding, &cells, values)).transpose()?;
                    change.filter(|_| !dropped).map(|change| (Head::Does(change), cells))
                }
                _ => None,
            },
            Op::Update => self.offer_update(action, binding)?.map(|(change, cells)| (Head::Does(change), cells)),
        })
    }

    /// Proposes an action's update, unless it changes nothing, a proposed row or an updated cell.
    pub(super) fn offer_update(&mut self, action: &Action, binding: &[RowId]) -> Result<Option<(ChangeId, Cells)>> {
        let (row, columns) =
            (binding[action.literal], action.values.iter().map(|value| value.column).collect::<SmallVec<[usize; 4]>>());
        if self.rows.place(row).is_none()
            || self.rows.updates(row).iter().any(|&update| self.changes.touches(update, &columns))
        {
            return Ok(None);
        }
        let table = self.rows.table(row);
        let changes = |cells: &Cells| {
            cells.iter().any(|(column, value)| !table.columns[*column].identical(value, self.rows.value(row, *column)))
        };
        let Some(cells) = self.cells(table, &action.values, binding)?.filter(changes) else { return Ok(None) };
        Ok(self.update(self.rows.base(row), &cells)?.map(|change| (change, cells)))
    }

    /// The row with these values, if it can be stored and would match its literal.
    fn proposal(&self, rule: &Rule, literal: usize, given: &[Assigned], binding: &[RowId]) -> Result<Option<Proposal>> {
        let table = &self.set.tables[rule.literals[literal].table];
        let Some(cells) = self.cells(table, given, binding)? else { return Ok(None) };
        let matches = |values: &Vec<_>| self.passes(table, route::absence(self.set, rule, literal), binding, values);
        let Some(values) = self.complete(table, &cells)?.filter(matches) else { return Ok(None) };
        let members = if table.updated.is_empty() { self.instances.members(binding[literal]) } else { &[] };
        let stored = members
            .iter()
            .copied()
            .filter(|&member| self.agrees(member, &values))
            .min_by_key(|&member| self.rows.values(member));
        Ok(Some(stored.map_or(Proposal::New(cells, values), Proposal::Stored)))
    }

    fn insertion(
        &mut self,
        rule: &Rule,
        literal: usize,
        binding: &[RowId],
        cells: &Cells,
        values: Vec<crate::pg::Value>,
    ) -> Result<ChangeId> {
        let table = rule.literals[literal].table;
        if let Some(change) = self.find_insertion(table, &values) {
            return Ok(change);
        }
        let depth =
            |literal: usize| if let Kind::Proposed(depth) = self.rows.kind(binding[literal]) { depth + 1 } else { 0 };
        // A row of constants is proposed without any rows, and follows from none.
        let depth = rule
            .positives()
            .filter(|&literal| (binding[literal] as usize) < self.rows.len())
            .map(depth)
            .max()
            .unwrap_or(0);
        if depth >= settings::MAX_INSERT_DEPTH.get().max(1) as u32 {
            let detail = format!(
                "Rule \"{}\" keeps proposing rows for {} that follow from proposed rows.",
                rule.name,
                self.set.tables[table].sql()
            );
            return Err(Error::Limit(Limit::InsertDepth).detail(detail));
        }
        Ok(self.add_insertion(table, cells.clone(), values, depth))
    }
}
