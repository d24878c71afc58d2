//! Sorts a repair's changes into a few set-based steps. A row is in one step, with all of its updates.

use std::collections::BTreeMap;

use aic_engine::Atom;
use aic_language::Op;
use rustc_hash::FxHashMap;

use super::choice::Choice;
use super::order;
use crate::error::{Error, Result};
use crate::ground::{Cells, Ground, RowId, is_unknown};
use crate::ids::RuleId;
use crate::pg::{Oid, Place, Value};
use crate::repair::document::Offers;

/// Changes of one kind to the same columns of one table. Steps run in their own order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    /// Steps with different numbers must not share a statement.
    pub statement: usize,
    order: (u8, isize),
    pub op: Op,
    /// An index into the set's tables.
    pub table: usize,
    /// The columns that it sets, ascending.
    pub columns: Vec<usize>,
}

/// One row of a step.
pub struct Item {
    /// The row in the grounding that the plan was made from.
    pub row: RowId,
    /// Where a stored row is.
    pub place: Place,
    /// For the step's columns.
    pub values: Vec<Value>,
    /// The values of a stored row's key, if its table has partitions.
    pub key: Vec<Value>,
    /// The rule that calls for it.
    pub rule: Option<RuleId>,
}

/// All that is needed to apply a repair, without its grounding.
#[derive(Default)]
pub struct Plan {
    /// The items of each step, in the order of their places.
    pub steps: BTreeMap<Step, Vec<Item>>,
    pub cost: i64,
    pub semantics: Option<String>,
    /// The log entry that this plan takes back.
    pub undoes: Option<i64>,
    /// Whether the tables can end up other than the steps say.
    pub may_surprise: bool,
    /// If it leaves some violations alone, how many it ends at least.
    pub partial: Option<u64>,
}

impl Plan {
    /// The plan of a repair that ends every violation.
    pub fn new(ground: &Ground, atoms: &[Atom], semantics: Option<&str>) -> Result<Self> {
        let choice = Choice::new(ground, atoms);
        let mut builder = Builder {
            ground,
            levels: order::levels(&choice)?,
            statements: order::statements(&choice)?,
            depths: order::depths(ground.grounder.set),
            plan: Self { semantics: semantics.map(String::from), ..Self::default() },
        };

        let offers = Offers::new(ground, atoms);
        let mut updates = BTreeMap::<RowId, (Cells, Option<RuleId>)>::new();
        for &atom in atoms {
            let change = ground.change(atom);
            let rule = offers.index(atom).map(|index| RuleId::new(index as usize));
            builder.plan.cost = builder.plan.cost.saturating_add(ground.program.cost(atom) as i64);

            match change.op {
                Op::Update => {
                    updates.entry(change.row).or_insert((Vec::new(), rule)).0.extend_from_slice(&change.cells)
                }
                op => builder.add(op, change.row, &change.cells, rule)?,
            }
        }
        for (row, (mut cells, rule)) in updates {
            cells.sort_by_key(|cell| cell.0);
            builder.add(Op::Update, row, &cells, rule)?;
        }

        let mut plan = builder.plan;
        plan.steps.values_mut().for_each(|items| items.sort_by_key(|item| item.place));
        Ok(plan)
    }

    /// The plan of a repair of some conflicts only.
    pub fn of_part(ground: &Ground, atoms: &[Atom], semantics: &str) -> Result<Self> {
        let ended = Choice::new(ground, atoms).ended_violations();
        Ok(Self { partial: Some(ended), ..Self::new(ground, atoms, Some(semantics))? })
    }

    /// The tables that it writes, as indexes into the set's.
    pub fn tables(&self) -> impl Iterator<Item = usize> {
        self.steps.keys().map(|step| step.table)
    }
}

struct Builder<'a, 's> {
    ground: &'a Ground<'s>,
    levels: FxHashMap<RowId, isize>,
    statements: FxHashMap<RowId, usize>,
    depths: Vec<isize>,
    plan: Plan,
}

impl Builder<'_, '_> {
    fn add(&mut self, op: Op, row: RowId, cells: &[(usize, Value)], rule: Option<RuleId>) -> Result<()> {
        let rows = &self.ground.grounder.rows;
        let table = rows.table(row);
        let place = rows.place(row).unwrap_or_default();

        let has_unknown = op == Op::Insert && table.telling.iter().any(|&column| is_unknown(table, cells, column));
        self.plan.may_surprise |= table.has_triggers || table.is_foreign || has_unknown;

        let depth = self.depths[rows.table_index(row)];
        let order = match op {
            Op::Delete => (0, -depth),
            Op::Update => (1, self.levels.get(&row).copied().unwrap_or(0)),
            Op::Insert => (2, depth),
        };
        let statement = self.statements.get(&row).copied().unwrap_or(0);
        let (target, columns) = self.target(row, place, cells).ok_or(Error::TableChanged)?;
        let step = Step { statement, order, op, table: target, columns };

        let values = cells.iter().map(|cell| cell.1.clone()).collect();
        let key = table.key.iter().filter(|_| op != Op::Insert && table.relations.len() > 1);
        let key = key.map(|&column| rows.value(row, column).clone()).collect();
        self.plan.steps.entry(step).or_default().push(Item { row, place, values, key, rule });
        self.ground.grounder.budget.tick()
    }

    /// The table to write and its columns. A row of an heir is changed and logged as that table's.
    fn target(&self, row: RowId, place: Place, cells: &[(usize, Value)]) -> Option<(usize, Vec<usize>)> {
        let grounder = &self.ground.grounder;
        let table = grounder.rows.table(row);
        let holder = Oid::from(place.table);
        if !table.heirs.contains(&holder) {
            return Some((grounder.rows.table_index(row), cells.iter().map(|cell| cell.0).collect()));
        }

        let heir = grounder.set.tables.iter().position(|own| own.oid == holder)?;
        let columns = cells.iter().map(|cell| grounder.set.tables[heir].column(&table.columns[cell.0].name));
        Some((heir, columns.collect::<Option<_>>()?))
    }
}
