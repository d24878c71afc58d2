//! Finds the rows for one step of a route, for a whole batch of bindings.
//!
//! Stored rows come from a B-tree where one fits, and else from one query for the batch. A step
//! that would scan its table round after round gets an index of hashes and places.

use std::cell::OnceCell;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::route::{Key, Step};
use super::{Grounder, RowId, sql};
use crate::bind::{Rule, Table};
use crate::error::Result;
use crate::pg::expr::{Expr, Slot};
use crate::pg::index::{Heap, Scan};
use crate::pg::query::{Batch, Query};
use crate::pg::runtime::{Method, Runtime};
use crate::pg::{Place, Type, Value, types};

/// Queries of one step after which an index of hashes is worth its scan.
const QUERIES_BEFORE_INDEX: u32 = 4;

/// The largest batch whose plan is kept. A larger one deserves a plan for its size.
const SMALL_BATCH: usize = 64;

/// What to find for each binding.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    All,
    /// The matches until one is found that cannot vanish, which is reported as `None`.
    Witness,
}

/// A row for the binding with this number.
pub type Match = (u32, Option<RowId>);

enum Access {
    Tree(Box<Scan>),
    /// With the number of queries so far.
    Query(u32),
    /// Places by hash, sorted.
    Hashes(Heap, Vec<(u32, Place)>),
}

#[derive(Default)]
struct Unstored {
    indexed: usize,
    by_hash: FxHashMap<u64, SmallVec<[RowId; 2]>>,
}

/// By the address of the step.
#[derive(Default)]
pub struct Lookups {
    stored: FxHashMap<*const Step, Access>,
    unstored: FxHashMap<*const Step, Unstored>,
}

pub fn open(table: &Table) -> Result<Heap> {
    Heap::open(table.oid, table.kept_columns().map(|column| (column.number, column.ty.oid)))
}

/// The hash of some values, or `None` if one is NULL and so equals nothing.
pub fn hash<'a, 'v>(
    runtime: &Runtime,
    parts: impl IntoIterator<Item = &'a (Expr, Method)>,
    read: impl Fn(Slot) -> &'v Value + Copy,
) -> Option<u64> {
    parts.into_iter().try_fold(0, |hash, (expr, method)| {
        Some(runtime.evaluate(expr, read))
            .filter(|value| !value.is_null())
            .map(|value| runtime.hash(*method, &value, hash))
    })
}

fn own(key: &Key) -> &(Expr, Method) {
    &key.own
}

fn known(key: &Key) -> &(Expr, Method) {
    &key.known
}

impl Grounder<'_> {
    /// Whether a row that is not in memory passes a step's checks.
    pub(super) fn passes(&self, table: &Table, step: &Step, binding: &[RowId], values: &[Value]) -> bool {
        let read = |slot: Slot| {
            if slot.literal == step.literal {
                &values[table.position[slot.column]]
            } else {
                self.rows.read(binding[slot.literal], slot)
            }
        };
        step.checks.iter().all(|check| self.runtime.holds(&check.expr, read))
    }

    /// Adds the stored matches of each binding to `found`.
    pub(super) fn stored(
        &mut self,
        rule: &Rule,
        step: &Step,
        bindings: &[RowId],
        want: Want,
        found: &mut Vec<Match>,
    ) -> Result<()> {
        let literal = &rule.literals[step.literal];
        let table = &self.set.tables[literal.table];
        let mut access = match self.lookups.stored.remove(&(step as *const _)) {
            Some(Access::Query(QUERIES_BEFORE_INDEX))
                if table.is_direct(literal.relation) && !step.keys.is_empty() && !step.is_indexed =>
            {
                self.index_hashes(rule, step)?
            }
            Some(access) => access,
            None => {
                table.require_all_rows(literal.relation)?;
                let probe = step.probe.as_ref().filter(|_| table.is_direct(literal.relation));
                let scan = probe
                    .map(|probe| open(table).map(|heap| Scan::open(heap, probe.index.oid.into(), &probe.searches)))
                    .transpose()?;
                scan.flatten().map_or(Access::Query(0), |scan| Access::Tree(Box::new(scan)))
            }
        };
        let each = || bindings.chunks_exact(rule.literals.len()).zip(0..);
        let mut values = Vec::new();
        match (&mut access, &step.probe) {
            (Access::Tree(scan), Some(probe)) => {
                for (binding, number) in each() {
                    self.budget.tick()?;
                    let keys: SmallVec<[Value; 2]> = probe
                        .values
                        .iter()
                        .map(|value| self.runtime.evaluate(value, self.rows.reader(binding)))
                        .collect();
                    if !keys.iter().any(Value::is_null) {
                        scan.seek(keys);
                        while scan.next_row()
                            && self.consider(
                                rule,
                                step,
                                (binding, number),
                                &scan.heap,
                                (want, probe.exact),
                                &mut values,
                                found,
                            )?
                        {}
                    }
                }
            }
            (Access::Hashes(heap, places), _) => {
                for (binding, number) in each() {
                    self.budget.tick()?;
                    let Some(hash) = hash(&self.runtime, step.keys.iter().map(known), self.rows.reader(binding)) else {
                        continue;
                    };
                    let first = places.partition_point(|entry| entry.0 < hash as u32);
                    for (_, place) in places[first..].iter().take_while(|entry| entry.0 == hash as u32) {
                        if heap.fetch(*place)
                            && !self.consider(rule, step, (binding, number), heap, (want, false), &mut values, found)?
                        {
                            break;
                        }
                    }
                }
            }
            (access, _) => {
                if let Access::Query(count) = access {
                    *count = count.saturating_add(1);
                }
                self.query(rule, step, bindings, want, found)?;
            }
        }
        self.lookups.stored.insert(step, access);
        Ok(())
    }

    /// Takes the row that `heap` holds if it matches. False once the binding needs no more.
    #[expect(clippy::too_many_arguments)]
    fn consider(
        &mut self,
        rule: &Rule,
        step: &Step,
        (binding, number): (&[RowId], u32),
        heap: &Heap,
        (want, exact): (Want, bool),
        values: &mut Vec<Value>,
        found: &mut Vec<Match>,
    ) -> Result<bool> {
        self.budget.tick()?;
        let table = &self.set.tables[rule.literals[step.literal].table];
        values.clear();
        if want == Want::All || !exact {
            values.extend(table.kept_columns().map(|column| heap.value(column.number)));
        }
        Ok(!(exact || self.passes(table, step, binding, values))
            || self.take(rule, step, number, heap.place(), values, want, found))
    }

    #[expect(clippy::too_many_arguments)]
    fn take(
        &mut self,
        rule: &Rule,
        step: &Step,
        number: u32,
        place: Place,
        values: &mut [Value],
        want: Want,
        found: &mut Vec<Match>,
    ) -> bool {
        let literal = &rule.literals[step.literal];
        let row = match want {
            Want::All => Some(self.rows.intern(literal.table, place, values)),
            Want::Witness => self.rows.find(literal.table, place, values).filter(|&row| self.may_vanish(row, literal)),
        };
        found.push((number, row));
        row.is_some()
    }

    fn query(
        &mut self,
        rule: &Rule,
        step: &Step,
        bindings: &[RowId],
        want: Want,
        found: &mut Vec<Match>,
    ) -> Result<()> {
        let (set, table, count) = (self.set, rule.literals[step.literal].table, bindings.len() / rule.literals.len());
        let number = Type::plain(types::INT4);
        let mut batch = Batch::new(
            sql::BATCH,
            &[number].into_iter().chain(step.inputs.iter().map(|input| input.1)).collect::<Vec<_>>(),
        );
        let mut row = Vec::new();
        for (binding, number) in bindings.chunks_exact(rule.literals.len()).zip(0..) {
            self.budget.tick()?;
            row.clear();
            row.extend(
                [Value::from_int(number)]
                    .into_iter()
                    .chain(step.inputs.iter().map(|input| self.rows.reader(binding)(input.0).clone())),
            );
            batch.add(&row);
        }
        let any = want == Want::Witness && !self.changes.any_in(table);
        let kept: &OnceCell<_> = &step.queries[usize::from(any)];
        if kept.get().is_none() {
            let _ = kept.set((sql::step(set, rule, step, any)?, Default::default()));
        }
        let Some((text, plan)) = kept.get() else { return Ok(()) };
        let types: Vec<Type> = [number].into_iter().chain(sql::row_types(&set.tables[table])).collect();
        let mut settled = vec![false; count];
        Query::read(text).batches(&[batch]).plan((count <= SMALL_BATCH).then_some(plan)).expect(&types).each(|row| {
            let number = row[0].int().unwrap_or_default() as u32;
            if any {
                found.push((number, None));
            } else if !settled[number as usize] {
                let (place, values) = sql::split_row(&mut row[1..]);
                settled[number as usize] = !self.take(rule, step, number, place, values, want, found);
            }
            self.budget.tick()
        })
    }

    /// The hash under which a row is found by a step, unless its own values rule it out.
    fn own_hash<'v>(&self, step: &Step, read: impl Fn(Slot) -> &'v Value + Copy) -> Option<u64> {
        let mut own_checks = step.checks.iter().filter(|check| check.literals == 1 << step.literal);
        own_checks
            .all(|check| self.runtime.holds(&check.expr, read))
            .then(|| hash(&self.runtime, step.keys.iter().map(own), read))?
    }

    fn index_hashes(&mut self, rule: &Rule, step: &Step) -> Result<Access> {
        let (table, mut places) = (&self.set.tables[rule.literals[step.literal].table], Vec::new());
        let text =
            format!("SELECT {} FROM {}", sql::row(table, step.literal), sql::source(self.set, rule, step.literal)?);
        Query::read(&text).expect(&sql::row_types(table).collect::<Vec<_>>()).each(|row| {
            let (place, values) = sql::split_row(row);
            places.extend(
                self.own_hash(step, |slot| &values[table.position[slot.column]]).map(|hash| (hash as u32, place)),
            );
            self.budget.tick()
        })?;
        places.sort_unstable_by(|a, b| {
            crate::pg::session::check_interrupts();
            a.cmp(b)
        });
        Ok(Access::Hashes(open(table)?, places))
    }

    /// Adds the proposed rows and versions that match a binding to `found`.
    pub(super) fn unstored(
        &mut self,
        rule: &Rule,
        step: &Step,
        binding: &[RowId],
        found: &mut Vec<RowId>,
    ) -> Result<()> {
        let literal = &rule.literals[step.literal];
        if self.rows.unstored(literal.table).is_empty() {
            return Ok(());
        }
        let mut index = self.lookups.unstored.remove(&(step as *const _)).unwrap_or_default();
        for &row in &self.rows.unstored(literal.table)[index.indexed..] {
            self.budget.tick()?;
            index.indexed += 1;
            if let Some(hash) =
                self.fits(row, literal).then(|| self.own_hash(step, |slot| self.rows.read(row, slot))).flatten()
            {
                index.by_hash.entry(hash).or_default().push(row);
            }
        }
        let hash = hash(&self.runtime, step.keys.iter().map(known), self.rows.reader(binding));
        for &row in hash.and_then(|hash| index.by_hash.get(&hash)).into_iter().flatten() {
            self.budget.tick()?;
            let read = |slot: Slot| {
                self.rows.read(if slot.literal == step.literal { row } else { binding[slot.literal] }, slot)
            };
            found.extend(step.checks.iter().all(|check| self.runtime.holds(&check.expr, read)).then_some(row));
        }
        self.lookups.unstored.insert(step, index);
        Ok(())
    }
}
