//! Notes the writes that can start a violation: new rows of a positive literal, lost rows of a negated one.

use super::journal::{self, Content, Store};
use crate::bind::cache;
use crate::bind::{Depth, Set};
use crate::catalog;
use crate::error::{Error, Limit, Result};
use crate::ir::Changed;
use crate::pg::query::Query;
use crate::pg::trigger::Firing;
use crate::pg::{Oid, Value, memory, names, session};
use crate::settings;

/// Beyond this, reading the tables at commit is cheaper than looking up each row.
const WORTH_KEEPING: usize = 64 << 20;

/// Collects the rows of one statement.
struct Collector<'s> {
    set: &'s Set,
    table: usize,
    /// For new rows and for lost ones, the columns that wake each literal.
    waking: [Vec<Changed>; 2],
    /// New rows and lost rows, as [`super::written`] reads them.
    values: [Vec<Value>; 2],
    start: usize,
    /// The most memory for the whole journal.
    limit: usize,
    room: usize,
    /// Whether the rows proved too many, so that the commit reads the tables instead.
    gave_up: bool,
}

impl<'s> Collector<'s> {
    fn new(set: &'s Set, table: usize) -> Self {
        let limit = WORTH_KEEPING.min(settings::memory_limit() / 4);
        let waking = [false, true].map(|lost| {
            let literals =
                set.written().flat_map(|(_, rule)| rule.woken_by(table, lost).map(|own| &rule.literals[own]));
            literals.map(|literal| Changed::waking(&set.tables[table], literal, lost)).collect()
        });
        Self {
            set,
            table,
            waking,
            values: Default::default(),
            start: memory::allocated(),
            limit,
            room: limit.saturating_sub(journal::bytes()),
            gave_up: false,
        }
    }

    fn bytes(&self) -> usize {
        memory::allocated().saturating_sub(self.start)
    }

    fn add(&mut self, lost: bool, row: &[Value], changed: Changed) -> Result<()> {
        let is_wanted = !self.gave_up && self.waking[usize::from(lost)].iter().any(|&waking| changed.meets(waking));
        if is_wanted {
            let values = &mut self.values[usize::from(lost)];
            values.extend_from_slice(row);
            values.push(changed.into());
        }
        if self.bytes() > self.room.max(self.limit / 8) && !self.gave_up { self.flush() } else { Ok(()) }
    }

    /// Moves the rows to the journal.
    fn flush(&mut self) -> Result<()> {
        let (is_full, mut bytes) = (self.bytes() > self.room, self.bytes());
        if is_full && self.set.stored.enforcement.validate {
            self.gave_up = true;
            journal::add(self.set, Content::Everything, 0);
        }
        for (values, lost) in self.values.iter_mut().zip([false, true]) {
            if let Some(values) = Some(std::mem::take(values)).filter(|values| !values.is_empty() && !self.gave_up) {
                // Reading the tables could not tell old violations from new ones, so every row is kept.
                let (store, bytes) = if is_full {
                    (journal::spill(&values)?, 0)
                } else {
                    (Store::Memory(values.into()), std::mem::take(&mut bytes))
                };
                journal::add(self.set, Content::Rows { table: self.table, lost, store }, bytes);
            }
        }
        self.start = memory::allocated();
        if journal::bytes() > settings::memory_limit() { Err(Error::Limit(Limit::Memory)) } else { Ok(()) }
    }
}

/// Runs for each statement on a watched table.
pub fn statement(firing: &Firing) -> Result<()> {
    let Some(name) = firing.argument().filter(|_| !firing.is_empty()) else { return Ok(()) };
    let Some(set) = cache::get(&name, Depth::Whole, |_| Ok(()))?.filter(|set| set.stored.is_enforced()) else {
        return Ok(());
    };
    let Some(table) = set.table_of(firing.table()) else { return Ok(()) };
    // TRUNCATE's rows are read before it, and checked after it.
    if firing.is_before() {
        return relation(&set, table, firing.table(), true);
    }
    if firing.is_truncate() || journal::has_overflowed(&set) {
        return journal::queue_check();
    }
    let positions: Vec<_> =
        set.tables[table].kept_columns().map(|column| firing.position(&column.name, column.ty.oid)).collect();
    let reads_places = set.tables[table].kept_columns().any(|column| column.number < 0);
    let (mut old_rows, mut new_rows, mut collector) =
        (firing.old_rows(), firing.new_rows(), Collector::new(&set, table));
    let (mut old, mut new) = (Vec::new(), Vec::new());
    while !collector.gave_up {
        session::check_interrupts();
        let has_old = old_rows.as_mut().is_some_and(|rows| rows.read(&positions, &mut old));
        let has_new = new_rows.as_mut().is_some_and(|rows| rows.read(&positions, &mut new));
        if !has_old && !has_new {
            break;
        }

        let changed = if has_old && has_new && !reads_places { Changed::between(&old, &new) } else { Changed::ROW };
        if has_old {
            collector.add(true, &old, changed)?;
        }
        if has_new {
            // Any change of its row brings an old violation back.
            collector.add(false, &new, if set.stored.enforcement.validate { changed } else { Changed::ROW })?;
        }
    }
    drop((old_rows, new_rows));
    collector.flush()?;
    journal::queue_check()
}

/// Notes all rows of one table or partition as new, or as lost. The caller queues the check.
pub fn relation(set: &Set, table: usize, relation: Oid, lost: bool) -> Result<()> {
    if !set.has_literal(table, lost) || journal::has_overflowed(set) {
        return Ok(());
    }
    if set.stored.enforcement.validate {
        journal::add(set, Content::Everything, 0);
        return Ok(());
    }
    let unknown = || {
        Error::Unsupported(format!("rule set \"{}\" cannot tell which rows this command removes", set.name()))
            .hint("Drop the partition first, with DROP TABLE.")
    };
    let name = names::table_name(relation).ok_or_else(unknown)?;
    let own = &set.tables[table];
    let columns: Vec<&str> = own.kept_columns().map(|column| column.quoted.as_str()).collect();
    let mut collector = Collector::new(set, table);

    // Planning folds the table's own expressions, so it must happen with no more than its owner's rights.
    let _snapshot = session::Snapshot::latest();
    let _owner = session::Acting::new(catalog::facts::owner_of(relation), true, catalog::SAFE_SETTINGS);
    if names::hides_rows(relation) {
        return Err(Error::Forbidden(format!("row-level security hides rows of table {name} from its owner")));
    }
    Query::read(&format!("SELECT {} FROM ONLY {name}", columns.join(", ")))
        .expect(&own.kept_columns().map(|column| column.ty).collect::<Vec<_>>())
        .each(|row| collector.add(lost, row, Changed::ROW))?;
    collector.flush()
}
