//! Runs the statements of a plan, and holds each row that comes back against it.
//!
//! When a statement succeeds, every item has had its listed effect and is in the log's actions, and
//! no foreign key has changed a row besides.

use std::borrow::Cow;

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::statement::{self, Form, Part};
use crate::catalog::log::{Action, Actions};
use crate::error::{Error, Result};
use crate::ir::{Fallback, Set, Table};
use crate::pg::query::Query;
use crate::pg::runtime::Runtime;
use crate::pg::session::Snapshot;
use crate::pg::versions::Versions;
use crate::pg::writes::{self, Effects, Rewriting};
use crate::pg::{Place, Type, Value, names, types};
use crate::repair::values;

/// The columns in which a trigger may replace a listed value, by kind of change, table and column.
pub type Stampable = FxHashSet<(Op, usize, usize)>;

/// What became of an item.
struct Outcome<'a> {
    item: usize,
    /// For an update, the whole row as it was.
    old: Option<&'a Value>,
    /// The row as the statement wrote it or, for a deletion, found it.
    row: &'a [Value],
    /// The whole row, if a trigger has changed it again since.
    later: Option<&'a Value>,
}

/// A whole row that is logged once the statement's triggers have run.
struct Held {
    part: usize,
    item: usize,
    row: Value,
    place: Place,
}

/// Makes changes, as the set's owner.
pub struct Writer<'a> {
    set: &'a Set,
    stampable: &'a Stampable,
    /// What has been changed so far.
    pub actions: Actions,
    /// The columns of `stampable` in which a trigger did replace a value.
    pub stamped: Stampable,
    /// Whether a trigger or rewrite rule may have changed what the rules read.
    pub is_disturbed: bool,
}

impl<'a> Writer<'a> {
    /// One that has changed nothing yet.
    pub fn new(set: &'a Set, stampable: &'a Stampable) -> Self {
        Self { set, stampable, actions: Actions::new(), stamped: Stampable::default(), is_disturbed: false }
    }

    /// Makes the changes of some parts in one statement.
    pub fn run(&mut self, parts: &[Part]) -> Result<()> {
        let runtime = Runtime::default();
        let mut batches = Vec::new();
        let mut old_rows = Vec::new();
        for (number, part) in parts.iter().enumerate() {
            part.table.require_all_rows(0)?;
            let place_of = |item: usize| Some(part.items[item].place);
            let needs_old_rows = part.step.op == Op::Update || !part.returns_rows();

            old_rows.push(if needs_old_rows { read(self.set, part, place_of)? } else { Vec::new() });
            batches.push(part.batch(number, place_of));
        }

        let is_alone = parts.len() == 1 && !is_held(&parts[0]) && parts[0].returns_rows();
        let form = if is_alone { Form::Columns } else { Form::Whole };
        let mut expected = [types::INT4, types::INT4, types::OID, types::TID].map(Type::plain).to_vec();
        expected.extend(parts[0].table.live().iter().filter(|_| is_alone).map(|column| column.ty));

        let plans = self.set.plans_for(parts.iter().map(|part| part.items.len()).sum());
        let mut held = Vec::new();
        let mut counts = vec![0; parts.len()];
        let receive = |yielded: &mut [Value]| {
            let number = yielded[0].int().unwrap_or_default() as usize;
            let part = &parts[number];
            let place = Place::from_values(&yielded[2], &yielded[3]);
            let item = yielded[1].int().map(|item| item as usize).or_else(|| part.item_of(place, counts[number]));
            let item = item.ok_or_else(|| interfered(part))?;
            counts[number] += 1;

            if is_held(part) {
                held.push(Held { part: number, item, row: std::mem::take(&mut yielded[4]), place });
                return Ok(());
            }
            let row = if is_alone { Cow::from(&yielded[4..]) } else { Cow::from(fields(part.table, &yielded[4])?) };
            self.record(&runtime, part, Outcome { item, old: old_rows[number].get(item), row: &row, later: None })
        };
        let sql = statement::write(parts, form);
        let expected = if parts[0].returns_rows() { &expected[..] } else { &[] };
        let query = Query::write(&sql).batches(&batches).plan(plans).expect(expected).serial();
        let (result, effects) = writes::watching(|| query.each(receive));
        result?;

        if !parts[0].returns_rows() {
            held = look_again(self.set, &parts[0], &old_rows[0])?;
            counts[0] = held.len();
        }
        if let Some((part, _)) = parts.iter().zip(counts).find(|(part, count)| part.items.len() != *count) {
            return Err(interfered(part));
        }
        self.judge(parts, &effects)?;

        for rows in held.chunk_by(|one, other| one.part == other.part) {
            let number = rows[0].part;
            let later = later_versions(self.set, &parts[number], rows)?;
            for &Held { item, ref row, .. } in rows {
                let row = fields(parts[number].table, row)?;
                let later = Some(&later[item]).filter(|later| !later.is_null());
                self.record(
                    &runtime,
                    &parts[number],
                    Outcome { item, old: old_rows[number].get(item), row: &row, later },
                )?;
            }
        }
        Ok(())
    }

    /// Fails if a foreign key has changed a row. The plan has all that the keys would do, and does it first.
    fn judge(&mut self, parts: &[Part], effects: &Effects) -> Result<()> {
        let is_rewritten = parts[0].rewriting != Rewriting::Nothing;
        let is_named = |table: &_| self.set.table_of(*table).is_some_and(|index| self.set.tables[index].named);
        self.is_disturbed |= is_rewritten || effects.triggered.iter().any(is_named);

        // The statements that a rewrite rule adds may cascade as they like in other tables.
        let unplanned = effects.cascaded.iter().find(|&&table| !is_rewritten || self.set.uses(table));
        let Some(&table) = unplanned else { return Ok(()) };

        let table = names::table_name(table).map(|name| name.to_string()).unwrap_or_default();
        let error = Error::Stale(format!("a foreign key would change rows of {table} in a way that is not listed"));
        Err(error.detail("Nothing was changed.").hint("A trigger may have changed a key that these rows refer to."))
    }

    /// Checks one row and logs it.
    fn record(&mut self, runtime: &Runtime, part: &Part, outcome: Outcome) -> Result<()> {
        let Outcome { item, old, row, later } = outcome;
        let (table, op, item) = (part.table, part.step.op, &part.items[item]);
        if row.len() != table.live().len() {
            return Err(Error::TableChanged);
        }

        let mut stamped = Vec::new();
        for (&column, listed) in part.step.columns.iter().zip(&item.values) {
            let own = &table.columns[column];
            if own.same(runtime, &row[column], listed) {
                continue;
            }
            if !self.stampable.contains(&(op, part.step.table, column)) {
                return Err(interfered(part).detail(format!("Column \"{}\" got another value.", own.name)));
            }
            self.stamped.insert((op, part.step.table, column));
            stamped.push(column);
        }

        let (old_row, new_row) = match op {
            Op::Delete => (json(table, row)?, Value::Null),
            Op::Insert => (Value::Null, json(table, row)?),
            Op::Update => {
                let old = fields(table, old.unwrap_or(&Value::Null))?;
                let is_unlisted = |column: &usize| table.has_triggers && !part.step.columns.contains(column);
                stamped.extend(differences(table, &old, row).filter(is_unlisted));
                (json(table, &old)?, json(table, row)?)
            }
        };
        if let Some(later) = later {
            let is_stamp = |column: &usize| !part.step.columns.contains(column);
            stamped.extend(differences(table, row, &fields(table, later)?).filter(is_stamp));
        }

        // Generated columns follow the others, and the plan knows how.
        let is_read = |column: &usize| !table.columns[*column].is_generated && is_telling(table, *column);
        self.is_disturbed |= stamped.iter().any(is_read) || (op == Op::Insert && has_open_column(part));

        let stamped: Vec<&str> = stamped.into_iter().map(|column| table.columns[column].name.as_str()).collect();
        let rule = item.rule.map(|rule| self.set.rules[rule].name.as_str());
        self.actions.add(Action { op, table: table.sql(), rule, old_row, new_row, stamped: &stamped });
        Ok(())
    }
}

/// Whether triggers may yet change a row that has come back.
fn is_held(part: &Part) -> bool {
    part.step.op != Op::Delete && part.table.has_triggers && !part.table.is_foreign
}

/// The part for rows that have been written, whose partition keys may no longer be the items'.
fn unpruned<'a>(part: &Part<'a>) -> Part<'a> {
    Part { pruning: Default::default(), ..part.clone() }
}

/// Whether a written rule reads the column, perhaps through a generated one.
fn is_telling(table: &Table, column: usize) -> bool {
    table.with_sources(table.telling.iter().copied()).contains(&column)
}

/// Whether an insertion leaves a column that a rule reads to a trigger or to a volatile default.
fn has_open_column(part: &Part) -> bool {
    let is_open = |column: &usize| {
        let is_volatile = matches!(part.table.columns[*column].fallback, Fallback::Volatile);
        !part.step.columns.contains(column) && (part.table.has_triggers || is_volatile)
    };
    part.table.telling.iter().any(|&column| match &part.table.columns[column].fallback {
        Fallback::Generated(generated) => generated.value.slots().any(|slot| is_open(&slot.column)),
        _ => is_open(&column),
    })
}

/// For each item, the whole row at the place that `place_of` gives it, or NULL.
fn read(set: &Set, part: &Part, place_of: impl Fn(usize) -> Option<Place>) -> Result<Vec<Value>> {
    let mut rows = vec![Value::Null; part.items.len()];
    Query::write(&part.read()).batches(&[part.batch(0, place_of)]).plan(set.plans_for(rows.len())).each(|yielded| {
        rows[yielded[1].int().unwrap_or_default() as usize] = std::mem::take(&mut yielded[4]);
        Ok(())
    })?;
    Ok(rows)
}

/// For each item, its row if that was changed again after it came back, or else NULL.
fn later_versions(set: &Set, part: &Part, rows: &[Held]) -> Result<Vec<Value>> {
    let mut moved = vec![None; part.items.len()];
    if part.step.op != Op::Delete {
        let _snapshot = Snapshot::latest();
        let mut versions = Versions::default();
        for held in rows {
            moved[held.item] = versions.latest(held.place).filter(|&latest| latest != held.place);
        }
    }

    if moved.iter().all(Option::is_none) {
        return Ok(vec![Value::Null; moved.len()]);
    }
    read(set, &unpruned(part), |item| moved[item])
}

/// The rows that a statement without `RETURNING` has changed as listed.
fn look_again(set: &Set, part: &Part, old_rows: &[Value]) -> Result<Vec<Held>> {
    let latest: Vec<Option<Place>> = {
        let _snapshot = Snapshot::latest();
        let mut versions = Versions::default();
        part.items.iter().map(|item| versions.latest(item.place)).collect()
    };
    let rows =
        if part.step.op == Op::Delete { old_rows.to_vec() } else { read(set, &unpruned(part), |item| latest[item])? };

    let mut done = Vec::new();
    for (item, row) in rows.into_iter().enumerate() {
        if latest[item].is_none() == (part.step.op == Op::Delete) {
            done.push(Held { part: 0, item, row, place: latest[item].unwrap_or_default() });
        }
    }
    Ok(done)
}

/// The values of a whole row.
fn fields(table: &Table, row: &Value) -> Result<Vec<Value>> {
    if row.is_null() {
        return Err(Error::Concurrent);
    }
    row.fields_of_types(table.live().iter().map(|column| column.ty.oid)).ok_or(Error::TableChanged)
}

/// The columns in which two rows differ.
fn differences<'r>(table: &'r Table, one: &'r [Value], other: &'r [Value]) -> impl Iterator<Item = usize> + 'r {
    (0..table.live().len()).filter(move |&column| one[column] != other[column])
}

fn json(table: &Table, row: &[Value]) -> Result<Value> {
    values::object(table, row.iter().enumerate()).store()
}

fn interfered(part: &Part) -> Error {
    let op = part.step.op.name().to_uppercase();
    let table = part.table.sql();
    let cause = if part.rewriting == Rewriting::Nothing { "trigger" } else { "trigger or rule" };

    let error = Error::Stale(format!("{op} on {table} did not have the listed effect, so nothing was changed"));
    error
        .hint(format!("If a {cause} on the table skips rows or changes their values, disable it for this transaction."))
}
