//! The updates that the violations of a sheet can lead to.
//!
//! Each row is in every group whose key its cells may come to hold, and each target there may take
//! every value that a source may hold. That is repeated until nothing is new.

use super::{Dependency, NULL, Row, SOURCE, Sheet, TARGET, Update};
use crate::limits::{Budget, Charge, Meter, Result};
use crate::{Atom, Limits};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// What an update, and a row's place in a group, take here.
const UPDATE_BYTES: usize = 48;
const MEMBER_BYTES: usize = 48;

/// The rows that may come to have one key.
pub(super) struct Group {
    pub dependency: usize,
    pub key: Vec<u32>,
    /// As places in the sheet of the [`Reach`], ascending.
    pub members: Vec<usize>,
}

/// That a dependency offers an update in one of its groups.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct Offered {
    /// The update's place in [`Reach::updates`].
    pub update: Atom,
    /// The index of the dependency.
    pub dependency: usize,
    /// Whether the update's row is the first of the group, in the order in which the rows were given.
    pub is_first: bool,
    /// Whether it is the last.
    pub is_last: bool,
}

/// Some rows of a sheet, with every update that a repair of theirs can hold.
pub struct Reach {
    pub(super) sheet: Sheet,
    /// The rows of the whole sheet that those of this one stand for.
    pub(super) rows: Vec<Row>,
    /// Those in which two rows can differ.
    pub(super) groups: Vec<Group>,
    /// By column, row and value.
    updates: Vec<Update>,
    /// For each column that is updated, where the updates of each row start, and where the last end.
    starts: Vec<Vec<Atom>>,
    offers: Vec<Offered>,
}

/// For each column that is updated and each row, the new values that its cell may get, ascending.
type Options = Vec<Vec<Vec<u32>>>;

impl Sheet {
    /// The updates in reach among `rows`, which no other row may come to share a group with.
    /// Where there is a choice, earlier rows serve as examples for later ones.
    pub fn reach(&self, rows: &[Row], limits: Limits) -> Result<Reach> {
        Reach::new(self, rows, &Meter::new(limits), &mut Budget(u64::MAX))
    }
}

impl Reach {
    pub(super) fn new(whole: &Sheet, rows: &[Row], meter: &Meter, budget: &mut Budget) -> Result<Self> {
        let mut charge = meter.reserve(32 * rows.len() * whole.columns.len())?;
        let sheet = whole.select(rows);
        let empty = |column| vec![Vec::new(); if sheet.is_updated(column) { rows.len() } else { 0 }];
        let mut options: Options = (0..sheet.columns.len()).map(empty).collect();

        let mut groups: Vec<Vec<Group>> = sheet.dependencies.iter().map(|_| Vec::new()).collect();
        let mut stale = vec![true; groups.len()];
        while let Some(index) = stale.iter().position(|&is_stale| is_stale) {
            let dependency = &sheet.dependencies[index];
            groups[index] = disputed(&sheet, index, &options, meter, budget)?;

            let mut grew = false;
            for group in &groups[index] {
                grew |= spread(&sheet, group, &mut options[dependency.value], meter, &mut charge, budget)?;
            }

            // A row that is in several groups carries values from one to the next.
            let reads = |other: &Dependency| other.value == dependency.value || other.keys.contains(&dependency.value);
            stale[index] = false;
            stale.iter_mut().zip(&sheet.dependencies).for_each(|(is_stale, other)| *is_stale |= grew && reads(other));
        }

        let groups = groups.into_iter().flatten().collect();
        let mut reach =
            Self { sheet, rows: rows.to_vec(), groups, updates: Vec::new(), starts: Vec::new(), offers: Vec::new() };
        reach.number(&options, meter);
        Ok(reach)
    }

    fn number(&mut self, options: &Options, meter: &Meter) {
        for (column, cells) in options.iter().enumerate() {
            let mut starts = vec![self.updates.len() as Atom];
            for (values, &row) in cells.iter().zip(&self.rows) {
                meter.tick(1 + values.len());
                self.updates.extend(values.iter().map(|&value| Update { row, column, value }));
                starts.push(self.updates.len() as Atom);
            }
            self.starts.push(starts);
        }

        let mut offers = Vec::new();
        for group in &self.groups {
            let dependency = &self.sheet.dependencies[group.dependency];
            let values = values(&self.sheet, group, &options[dependency.value], meter);
            for &row in group.members.iter().filter(|&&row| self.sheet.roles(dependency, row) & TARGET != 0) {
                meter.tick(values.len());
                let updates = values.iter().filter_map(|&value| self.find(row, dependency.value, value));
                let is_first = group.members.first() == Some(&row);
                let is_last = group.members.last() == Some(&row);
                offers.extend(updates.map(|update| Offered {
                    update,
                    dependency: group.dependency,
                    is_first,
                    is_last,
                }));
            }
        }
        self.offers = offers;
    }

    /// The updates. Their places here are the atoms of [`Reach::pairs`].
    pub fn updates(&self) -> &[Update] {
        &self.updates
    }

    /// Each offer of an update.
    pub fn offers(&self) -> &[Offered] {
        &self.offers
    }

    /// The rows that [`Reach::pairs`] can name, some of them more than once.
    pub fn members(&self) -> impl Iterator<Item = Row> + '_ {
        self.groups.iter().flat_map(|group| &group.members).map(|&row| self.rows[row])
    }

    /// The updates of one cell.
    pub(super) fn updates_of(&self, row: usize, column: usize) -> Range<Atom> {
        let starts = &self.starts[column];
        if starts.len() > 1 { starts[row]..starts[row + 1] } else { 0..0 }
    }

    pub(super) fn find(&self, row: usize, column: usize, value: u32) -> Option<Atom> {
        let range = self.updates_of(row, column);
        let own = &self.updates[range.start as usize..range.end as usize];
        own.binary_search_by_key(&value, |update| update.value).ok().map(|place| range.start + place as Atom)
    }
}

/// The groups of a dependency that have two rows which may differ.
fn disputed(sheet: &Sheet, index: usize, options: &Options, meter: &Meter, budget: &mut Budget) -> Result<Vec<Group>> {
    let dependency = &sheet.dependencies[index];
    let mut charge = meter.reserve(0)?;
    let mut numbers: FxHashMap<Vec<u32>, usize> = FxHashMap::default();
    let mut groups: Vec<Group> = Vec::new();
    let mut key = Vec::new();

    for row in (0..sheet.rows()).filter(|&row| sheet.roles(dependency, row) != 0) {
        let others = |column: usize| options[column].get(row).map_or(&[][..], Vec::as_slice);
        let count = dependency.keys.iter().fold(1usize, |count, &key| count.saturating_mul(1 + others(key).len()));
        charge.add(count.saturating_mul(MEMBER_BYTES))?;
        budget.spend(count as u64 - 1);
        budget.ensure()?;

        for mut choice in 0..count {
            meter.tick(4);
            key.clear();
            for &column in &dependency.keys {
                let others = others(column);
                key.push(others.get(choice % (1 + others.len())).copied().unwrap_or(sheet.columns[column][row]));
                choice /= 1 + others.len();
            }
            if key.contains(&NULL) {
                continue;
            }
            match numbers.get(&key) {
                Some(&number) => groups[number].members.push(row),
                None => {
                    numbers.insert(key.clone(), groups.len());
                    groups.push(Group { dependency: index, key: key.clone(), members: vec![row] });
                }
            }
        }
    }

    let cells = &sheet.columns[dependency.value];
    let may_differ =
        |first: usize, row: usize| cells[row] != cells[first] || !options[dependency.value][row].is_empty();
    groups
        .retain(|group| group.members.len() > 1 && group.members.iter().any(|&row| may_differ(group.members[0], row)));
    Ok(groups)
}

/// The values that the sources of a group may hold, ascending.
fn values(sheet: &Sheet, group: &Group, options: &[Vec<u32>], meter: &Meter) -> Vec<u32> {
    let dependency = &sheet.dependencies[group.dependency];
    let mut values = Vec::new();
    for &row in group.members.iter().filter(|&&row| sheet.roles(dependency, row) & SOURCE != 0) {
        meter.tick(1 + options[row].len());
        values.push(sheet.columns[dependency.value][row]);
        values.extend(&options[row]);
    }
    values.sort_unstable();
    values.dedup();
    values
}

/// Lets each target of a group take the values of its sources. False if none of that is new.
fn spread(
    sheet: &Sheet,
    group: &Group,
    options: &mut [Vec<u32>],
    meter: &Meter,
    charge: &mut Charge,
    budget: &mut Budget,
) -> Result<bool> {
    let dependency = &sheet.dependencies[group.dependency];
    let values = values(sheet, group, options, meter);

    let mut grew = false;
    for &row in group.members.iter().filter(|&&row| sheet.roles(dependency, row) & TARGET != 0) {
        meter.tick(4 * values.len());
        let own = &mut options[row];
        let before = own.len();
        own.extend(values.iter().filter(|&&value| value != sheet.columns[dependency.value][row]));
        own.sort();
        own.dedup();

        grew |= own.len() > before;
        charge.add(UPDATE_BYTES * (own.len() - before))?;
        budget.spend((own.len() - before) as u64);
        budget.ensure()?;
    }
    Ok(grew)
}
