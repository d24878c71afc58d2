//! Whether new cells are a justified repair of a sheet, and how each change follows.
//!
//! A cell is *settled* once it is unchanged or derived. A change is derived from another row of its
//! group whose value is settled, once the keys of both rows are. This uses nothing of how the new
//! cells were chosen.

use super::{Cells, Row, Sheet, Step, Update};
use crate::limits::Meter;
use crate::lit::NONE;

pub(super) struct Derivation {
    /// Causes come before their effects.
    pub steps: Vec<Step>,
    /// The rows that are in a violation, or have a change that does not follow.
    pub flawed: Vec<Row>,
}

/// Judges new cells. Every row must have both roles or none.
pub(super) fn derive(sheet: &Sheet, cells: &Cells, meter: &Meter) -> Derivation {
    let changed = |(old, new): (&Vec<u32>, &Vec<u32>)| old.iter().zip(new).map(|(old, new)| old != new).collect();
    let mut pending: Vec<Vec<bool>> = sheet.columns.iter().zip(cells).map(changed).collect();
    let mut derivation = Derivation { steps: Vec::new(), flawed: Vec::new() };

    let mut stale = vec![true; sheet.dependencies.len()];
    while let Some(index) = stale.iter().position(|&is_stale| is_stale) {
        let dependency = &sheet.dependencies[index];
        let column = dependency.value;
        let groups = sheet.groups(dependency, cells, meter);
        let is_placed = |pending: &[Vec<bool>], row: usize| dependency.keys.iter().all(|&key| !pending[key][row]);

        let mut sources = vec![NONE; groups.count];
        for (row, group) in groups.members() {
            if sources[group] == NONE && is_placed(&pending, row) && !pending[column][row] {
                sources[group] = row as Row;
            }
        }

        let before = derivation.steps.len();
        for (row, group) in groups.members().filter(|&(_, group)| sources[group] != NONE) {
            meter.tick(1);
            let value = cells[column][row];
            if value != cells[column][sources[group] as usize] {
                derivation.flawed.push(row as Row);
            } else if pending[column][row] && is_placed(&pending, row) {
                pending[column][row] = false;
                let update = Update { row: row as Row, column, value };
                derivation.steps.push(Step { update, dependency: index, source: sources[group] });
            }
        }

        let has_grown = derivation.steps.len() > before;
        for (is_stale, other) in stale.iter_mut().zip(&sheet.dependencies) {
            *is_stale |= has_grown && (other.value == column || other.keys.contains(&column));
        }
        stale[index] = false;
    }

    // A group without a settled row was not compared, but then each of its rows is flawed here.
    for column in &pending {
        derivation.flawed.extend((0..).zip(column).filter(|(_, is_pending)| **is_pending).map(|(row, _)| row));
    }
    derivation
}
