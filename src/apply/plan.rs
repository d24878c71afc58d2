//! Sorts a repair's changes into a few set-based steps.

use std::collections::BTreeMap;

use aic_engine::Atom;
use aic_language::Op;

use super::order::{Choice, depths};
use crate::error::{Error, Result};
use crate::ground::{Cells, Ground, RowId, is_unknown};
use crate::pg::{Oid, Place, Value};
use crate::repair::document::Offers;

/// Changes of one kind to the same columns of one table.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    pub statement: usize,
    order: (u8, isize),
    pub op: Op,
    pub table: usize,
    pub columns: Vec<usize>,
}

pub struct Item {
    pub place: Place,
    pub values: Vec<Value>,
    /// The values of a stored row's key, if its table has partitions.
    pub key: Vec<Value>,
    /// An index into the set's rules.
    pub rule: Option<u32>,
}

pub struct Plan {
    pub steps: BTreeMap<Step, Vec<Item>>,
    pub cost: i64,
    pub semantics: Option<String>,
    /// The log entry that this plan takes back.
    pub undoes: Option<i64>,
    /// Whether the tables can end up other than the steps say.
    pub may_surprise: bool,
    /// The violations that a partial repair leaves alone.
    pub violations_left: u64,
}

impl Plan {
    /// The tables that it writes, as indexes into the set's.
    pub fn tables(&self) -> impl Iterator<Item = usize> {
        self.steps.keys().map(|step| step.table)
    }

    pub fn new(ground: &Ground, atoms: &[Atom], semantics: Option<&str>) -> Result<Self> {
        let (grounder, offers) = (&ground.grounder, Offers::new(ground, atoms));
        let (set, rows) = (grounder.set, &grounder.rows);
        let choice = Choice::new(ground, atoms);
        let (levels, statements, depths) = (choice.levels()?, choice.statements()?, depths(set));
        let (mut steps, mut updates, mut may_surprise) =
            (BTreeMap::<Step, Vec<Item>>::new(), BTreeMap::<RowId, (Cells, _)>::new(), false);
        let mut add = |op: Op, row: RowId, cells: &[(usize, Value)], rule: Option<u32>| {
            let (index, table) = (rows.table_index(row), rows.table(row));
            let order = match op {
                Op::Delete => (0, -depths[index]),
                Op::Update => (1, levels.get(&row).copied().unwrap_or(0)),
                Op::Insert => (2, depths[index]),
            };
            may_surprise |= table.has_triggers
                || table.is_foreign
                || (op == Op::Insert && table.telling.iter().any(|&column| is_unknown(table, cells, column)));
            let place = rows.place(row).unwrap_or_default();
            let heir = Some(Oid::from(place.table)).filter(|holder| table.heirs.contains(holder));
            let index = heir
                .map_or(Some(index), |heir| set.tables.iter().position(|own| own.oid == heir))
                .ok_or(Error::TableChanged)?;
            let own = |cell: &(usize, Value)| {
                if heir.is_some() { set.tables[index].column(&table.columns[cell.0].name) } else { Some(cell.0) }
            };
            let columns = cells.iter().map(own).collect::<Option<_>>().ok_or(Error::TableChanged)?;
            let step = Step { statement: statements.get(&row).copied().unwrap_or(0), order, op, table: index, columns };
            let key = table.key.iter().filter(|_| op != Op::Insert && table.relations.len() > 1);
            steps.entry(step).or_default().push(Item {
                key: key.map(|&column| rows.value(row, column).clone()).collect(),
                place,
                values: cells.iter().map(|cell| cell.1.clone()).collect(),
                rule,
            });
            grounder.budget.tick()
        };
        for &atom in atoms {
            let change = ground.change(atom);
            match change.op {
                Op::Update => updates
                    .entry(change.row)
                    .or_insert((Vec::new(), offers.index(atom)))
                    .0
                    .extend(change.cells.iter().cloned()),
                op => add(op, change.row, &change.cells, offers.index(atom))?,
            }
        }
        for (row, (mut cells, rule)) in updates {
            cells.sort_by_key(|cell| cell.0);
            add(Op::Update, row, &cells, rule)?;
        }
        steps.values_mut().for_each(|items| items.sort_by_key(|item| item.place));
        let cost = atoms.iter().fold(0, |sum: i64, &atom| sum.saturating_add(ground.program.cost(atom) as i64));
        let violations_left = if may_surprise { choice.violations_left() } else { 0 };
        Ok(Self { steps, cost, semantics: semantics.map(String::from), undoes: None, may_surprise, violations_left })
    }
}
