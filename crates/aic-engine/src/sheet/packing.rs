//! A proof that a repair is cheapest: one violation for each of its updates, no two with a cell in common.
//!
//! Every repair changes a cell of each violation, so none has fewer updates than this one.

use super::{Dependency, Row, Sheet, Step};
use crate::limits::Meter;
use crate::lists::Lists;
use crate::lit::NONE;

/// What is known of a repair's cost.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Proof {
    None,
    /// No repair has fewer updates.
    Fewest,
    /// Besides, each updated row is outvoted by two others, so a repair that sides with it has more.
    Outvoted,
}

/// The rows of one dependency that the repair leaves alone, as partners for those that it updates.
struct Partners {
    group_of: Vec<u32>,
    members: Lists<Row>,
    /// For each group, how many of its members have been tried.
    tried: Vec<usize>,
}

/// The cells that are in one of the violations so far, by column.
struct Taken(Vec<Vec<bool>>);

fn columns(dependency: &Dependency) -> impl Iterator<Item = usize> {
    dependency.keys.iter().copied().chain([dependency.value])
}

impl Taken {
    fn is_free(&self, dependency: &Dependency, row: Row) -> bool {
        columns(dependency).all(|column| !self.0[column].get(row as usize).unwrap_or(&false))
    }

    /// Takes the cells of a row that can be updated.
    fn take(&mut self, dependency: &Dependency, row: Row) {
        for column in columns(dependency) {
            self.0[column].get_mut(row as usize).into_iter().for_each(|cell| *cell = true);
        }
    }
}

impl Partners {
    fn new(sheet: &Sheet, dependency: &Dependency, is_updated: &[bool], meter: &Meter) -> Self {
        let groups = sheet.groups(dependency, &sheet.columns, meter);
        let left_alone =
            || groups.members().filter(|&(row, _)| !is_updated[row]).map(|(row, at)| (at as u32, row as Row));
        Self {
            members: Lists::bucket(groups.count, meter, left_alone),
            tried: vec![0; groups.count],
            group_of: groups.of,
        }
    }

    /// The next free row that is a violation with `row`. Those that are left alone all have one value.
    fn next(&mut self, sheet: &Sheet, dependency: &Dependency, taken: &Taken, row: Row) -> Option<Row> {
        let group = Some(self.group_of[row as usize]).filter(|&group| group != NONE)? as usize;
        let members = self.members.get(group);
        while members.get(self.tried[group]).is_some_and(|&other| !taken.is_free(dependency, other)) {
            self.tried[group] += 1;
        }

        let cells = &sheet.columns[dependency.value];
        members.get(self.tried[group]).copied().filter(|&other| cells[other as usize] != cells[row as usize])
    }
}

/// Looks for the violations that prove a repair cheapest. Every row must have both roles or none.
pub(super) fn prove(sheet: &Sheet, steps: &[Step], meter: &Meter) -> Proof {
    let mut is_updated = vec![false; sheet.rows()];
    steps.iter().for_each(|step| is_updated[step.update.row as usize] = true);
    let mut partners =
        Vec::from_iter(sheet.dependencies.iter().map(|own| Partners::new(sheet, own, &is_updated, meter)));
    let cells = |column| vec![false; if sheet.is_updated(column) { sheet.rows() } else { 0 }];
    let mut taken = Taken((0..sheet.columns.len()).map(cells).collect());

    for &Step { update, dependency: index, .. } in steps {
        meter.tick(8);
        let dependency = &sheet.dependencies[index];
        let partner = partners[index].next(sheet, dependency, &taken, update.row);
        let Some(partner) = partner.filter(|_| taken.is_free(dependency, update.row)) else {
            return Proof::None;
        };
        taken.take(dependency, update.row);
        taken.take(dependency, partner);
    }

    let has_spare = |step: &Step| {
        partners[step.dependency].next(sheet, &sheet.dependencies[step.dependency], &taken, step.update.row).is_some()
    };
    if steps.iter().all(has_spare) { Proof::Outvoted } else { Proof::Fewest }
}
