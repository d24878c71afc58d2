//! Sorts a repair's changes into a few set-based steps, in an order that the constraints accept.
//!
//! Foreign keys are checked at the end of a statement, so steps share one: deletions, then updates,
//! then insertions. Unique keys are checked at once, so an update waits for the one that frees its
//! value. A row that comes to refer to a replaced key waits for a second statement, or else the
//! key's own action would hit it.

use std::collections::BTreeMap;

use aic_engine::{Atom, Lit, RuleView};
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::bind::{Origin, Set};
use crate::error::{Error, Result};
use crate::ground::{Cells, ChangeId, Ground, Instance, Kind, RowId, Source, is_unknown};
use crate::pg::{Oid, Place, Value};
use crate::repair::describe;
use crate::repair::document::Offers;

/// Changes of one kind to the same columns of one table.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    pub late: bool,
    order: (u8, isize),
    pub op: Op,
    pub table: usize,
    pub columns: Vec<usize>,
}

pub struct Item {
    pub place: Place,
    pub values: Vec<Value>,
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

/// The chosen changes of a grounding.
struct Choice<'a, 's> {
    ground: &'a Ground<'s>,
    chosen: Vec<bool>,
}

impl Plan {
    pub fn new(ground: &Ground, atoms: &[Atom], semantics: Option<&str>) -> Result<Self> {
        let (grounder, offers) = (&ground.grounder, Offers::new(ground, atoms));
        let (set, rows) = (grounder.set, &grounder.rows);
        let mut choice = Choice { ground, chosen: vec![false; ground.program.atom_count()] };
        atoms.iter().for_each(|&atom| choice.chosen[atom as usize] = true);
        let (levels, late, depths) = (choice.levels()?, choice.late(), depths(set));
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
            let step = Step { late: late.contains(&row), order, op, table: index, columns };
            steps.entry(step).or_default().push(Item {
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

/// For each table, how long a chain of references leads away from it. Users' triggers expect parents first.
fn depths(set: &Set) -> Vec<isize> {
    let mut depths = vec![0; set.tables.len()];
    for _ in 0..set.tables.len().min(32) {
        for rule in &set.rules {
            for (child, parent) in
                rule.positives().flat_map(|child| rule.negatives().map(move |parent| (child, parent)))
            {
                let (child, parent) = (rule.literals[child].table, rule.literals[parent].table);
                depths[child] = depths[child].max(depths[parent] + isize::from(child != parent));
            }
        }
    }
    depths
}

impl Choice<'_, '_> {
    fn has(&self, change: ChangeId) -> bool {
        self.chosen[self.ground.atom(change) as usize]
    }

    fn is_updated(&self, row: RowId) -> bool {
        self.ground.grounder.changes.updates_of(row).iter().any(|&update| self.has(update))
    }

    /// Whether the repair makes this proposed row or version, as far as a literal can tell.
    fn makes(&self, instance: Instance, literal: usize) -> bool {
        let (grounder, row) = (&self.ground.grounder, instance.binding[literal]);
        let relevant = &grounder.set.rules[instance.rule].literals[literal].relevant;
        match grounder.rows.kind(row) {
            Kind::Proposed(_) => grounder.rows.change(row).is_some_and(|insertion| self.has(insertion)),
            Kind::Version(base, _) => {
                let made = grounder
                    .changes
                    .updates_of(base)
                    .iter()
                    .filter(|&&update| self.has(update) && grounder.changes.touches(update, relevant));
                made.eq(grounder.rows.updates(row))
            }
            _ => false,
        }
    }

    /// For the updated rows that must wait for others, how long the line before them is.
    fn levels(&self) -> Result<FxHashMap<RowId, isize>> {
        let grounder = &self.ground.grounder;
        let (mut waits, mut frees) = (FxHashMap::<RowId, usize>::default(), FxHashMap::<RowId, Vec<RowId>>::default());
        for instance in self
            .ground
            .instances()
            .iter()
            .filter(|instance| grounder.set.rules[instance.rule].origin == Origin::Unique { deferrable: false })
        {
            let (taker, holder) = (instance.binding[0], instance.binding[1]);
            if matches!(grounder.rows.kind(taker), Kind::Version(..))
                && self.makes(instance, 0)
                && self.is_updated(holder)
            {
                *waits.entry(grounder.rows.base(taker)).or_default() += 1;
                frees.entry(holder).or_default().push(grounder.rows.base(taker));
            }
        }
        let (mut levels, mut ready): (FxHashMap<RowId, isize>, Vec<RowId>) =
            (FxHashMap::default(), frees.keys().copied().filter(|row| !waits.contains_key(row)).collect());
        while let Some(holder) = ready.pop() {
            let next = levels.get(&holder).copied().unwrap_or(0) + 1;
            for taker in frees.remove(&holder).unwrap_or_default() {
                levels.entry(taker).and_modify(|level| *level = next.max(*level)).or_insert(next);
                let left = waits.entry(taker).or_default();
                *left -= 1;
                ready.extend((*left == 0).then_some(taker));
            }
        }
        let Some(&stuck) = frees.keys().min() else { return Ok(levels) };
        let error =
            Error::Stale("no order of the repair's actions works, since rows swap the values of a unique key".into());
        Err(error
            .detail(format!("One of them is {}.", describe::row(grounder, stuck)))
            .hint("Make the constraint DEFERRABLE."))
    }

    /// The rows that come to refer to a replaced key that has an action, and those that need them as parents.
    fn late(&self) -> FxHashSet<RowId> {
        let (ground, grounder) = (self.ground, &self.ground.grounder);
        let is_deleted = |row: RowId| grounder.rows.change(row).is_some_and(|deletion| self.has(deletion));
        let waits = |instance: &Instance| {
            let Origin::ForeignKey { on_delete, on_update } = grounder.set.rules[instance.rule].origin else {
                return false;
            };
            let acts =
                |&parent: &RowId| if is_deleted(parent) { on_delete } else { on_update && self.is_updated(parent) };
            self.makes(*instance, 0) && ground.instances().members(instance.binding[1]).iter().any(acts)
        };
        let mut pending: Vec<RowId> =
            ground.instances().iter().filter(waits).map(|instance| grounder.rows.base(instance.binding[0])).collect();
        let mut children = FxHashMap::<RowId, Vec<RowId>>::default();
        for id in (0..ground.program.rule_count() as u32).take_while(|_| !pending.is_empty()) {
            if let (Source::Instance(index), RuleView::Rule { when, .. }) = (ground.source(id), ground.program.rule(id))
                && ground.rule(id).is_some_and(|rule| matches!(rule.origin, Origin::ForeignKey { .. }))
                && self.makes(ground.instance(index), 0)
            {
                // A change that ends the key's violation gives the child its parent.
                for lit in when.concat().into_iter().filter(|lit| !lit.is_flip() && self.chosen[lit.atom() as usize]) {
                    children
                        .entry(ground.change(lit.atom()).row)
                        .or_default()
                        .push(grounder.rows.base(ground.instance(index).binding[0]));
                }
            }
        }
        let mut late = FxHashSet::default();
        while let Some(row) = pending.pop() {
            late.insert(row);
            pending.extend(children.remove(&row).unwrap_or_default());
        }
        late
    }

    fn violations_left(&self) -> u64 {
        let stays = |atom: &Atom| !self.chosen[*atom as usize];
        let count = |id| match (self.ground.program.rule(id), self.ground.source(id)) {
            (RuleView::Group { parts, .. }, Source::Group(index)) => {
                let sizes = parts.iter().map(|part| part.iter().filter(|atom| stays(atom)).count() as u64);
                sizes.fold((0, 0), |(pairs, seen), size| (pairs + seen * size, seen + size)).0
                    << u32::from(self.ground.group(index).twice)
            }
            (RuleView::Rule { when, does, keeps }, _) => {
                let holds = |lit: &Lit| lit.is_flip() != stays(&lit.atom());
                u64::from(
                    when.iter().all(|clause| clause.iter().any(holds))
                        && does.iter().all(stays)
                        && !keeps.iter().any(stays),
                )
            }
            _ => 0,
        };
        (0..self.ground.program.rule_count() as u32).map(count).sum()
    }
}
