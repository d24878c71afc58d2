//! A stand-in for a missing index: the places of a table's rows by the hash of their join values.
//!
//! Without it, a cascade over a column with no index would scan its table once for each level.
//! A hash only narrows the rows down. The step's own conditions decide.

use super::{Found, Inputs};
use crate::budget::Budget;
use crate::error::Result;
use crate::ids::Literals;
use crate::ir::Table;
use crate::pg::expr::Slot;
use crate::pg::index::Heap;
use crate::pg::query::Query;
use crate::pg::runtime::Runtime;
use crate::pg::{Place, Type, Value, session, types};
use crate::plan::sql::{self, Writer};
use crate::plan::{FEW, Step, Want};

/// The rows that one step can match, under the active snapshot.
pub struct Hashes {
    heap: Heap,
    runtime: Runtime,
    /// Sorted.
    places: Vec<(u32, Place)>,
}

/// Opens a table for reads without the executor.
pub fn open(table: &Table) -> Result<Heap> {
    Heap::open(table.oid, table.kept_columns().map(|column| (column.number, column.ty.oid)))
}

impl Hashes {
    /// Reads the step's table once.
    pub fn new(writer: Writer, step: &Step, budget: &Budget) -> Result<Self> {
        let alias = sql::alias(step.literal);
        let keys: Vec<String> = step.keys.iter().map(|key| writer.expr(&key.own.0)).collect();
        let filters = writer.all(step.checks.iter().filter(|check| check.literals == Literals::of(step.literal)));
        let source = writer.source(step.literal);
        let query = format!("SELECT {alias}.tableoid, {alias}.ctid, {} FROM {source} WHERE {filters}", keys.join(", "));

        let place = [types::OID, types::TID].map(Type::plain);
        let result: Vec<Type> = place.into_iter().chain(step.keys.iter().map(|key| key.own.0.ty)).collect();
        let runtime = Runtime::default();
        let mut places = Vec::new();
        Query::read(&query).expect(&result).each(|row| {
            let Found { place, values } = Found::of(row);
            if !values.iter().any(Value::is_null) {
                let parts = step.keys.iter().zip(values);
                places.push((parts.fold(0, |hash, (key, value)| runtime.hash(key.own.1, value, hash)) as u32, place));
            }
            budget.tick()
        })?;

        places.sort_unstable_by(|a, b| {
            session::check_interrupts();
            a.cmp(b)
        });
        Ok(Self { heap: open(writer.table(step.literal))?, runtime, places })
    }

    /// Does the work of [`super::Scanner::lookup`].
    pub fn lookup(
        &self,
        table: &Table,
        step: &Step,
        inputs: &Inputs,
        want: Want,
        budget: &Budget,
        mut sink: impl FnMut(usize, Option<Found>) -> Result<()>,
    ) -> Result<()> {
        let mut values = Vec::new();
        for number in 0..inputs.len() {
            budget.tick()?;
            let input = |slot: Slot| {
                let position = step.inputs.iter().position(|input| input.0 == slot);
                &inputs.row(number)[position.unwrap_or_default()]
            };
            let Some(hash) = self.runtime.hash_all(step.keys.iter().map(|key| &key.known), input) else { continue };

            let mut left = match want {
                Want::All => usize::MAX,
                Want::Any => 1,
                Want::Few => FEW,
            };
            for place in self.places_of(hash as u32) {
                budget.tick()?;
                if !self.heap.fetch(place) {
                    continue;
                }

                values.clear();
                values.extend(table.kept_columns().map(|column| self.heap.value(column.number)));
                let read = |slot: Slot| match slot.literal == step.literal {
                    true => &values[table.position[slot.column]],
                    false => input(slot),
                };
                if step.checks.iter().all(|check| self.runtime.holds(&check.expr, read)) {
                    sink(number, (want != Want::Any).then(|| Found { place, values: &mut values }))?;
                    left -= 1;
                }
                if left == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    fn places_of(&self, hash: u32) -> impl Iterator<Item = Place> {
        let first = self.places.partition_point(|entry| entry.0 < hash);
        self.places[first..].iter().take_while(move |entry| entry.0 == hash).map(|entry| entry.1)
    }
}
