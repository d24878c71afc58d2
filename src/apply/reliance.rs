//! The stored rows that a change rests on, though it leaves them alone: the duplicate that stays,
//! or the rows that a subquery has counted.

use std::collections::{BTreeMap, BTreeSet};

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::choice::Choice;
use crate::error::Result;
use crate::ground::{Grounder, Head, Instance};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Origin, within_rule};
use crate::pg::Value;
use crate::plan::{self, Step, Want};
use crate::scan::{Found, Inputs, Scanner};

/// The rows of one table that a query may have read for some instances.
pub struct Queried<'s> {
    rule: RuleId,
    pub table: usize,
    step: &'s Step,
    inputs: Inputs,
}

/// What the queries of some instances read.
pub fn queried<'a, 's>(grounder: &Grounder<'s>, instances: impl Iterator<Item = Instance<'a>>) -> Vec<Queried<'s>> {
    let set = grounder.set;
    let mut all: Vec<Queried> = Vec::new();
    let mut numbers = FxHashMap::<(RuleId, LiteralId), usize>::default();
    let mut seen = FxHashSet::<(usize, Vec<Value>)>::default();

    for Instance { rule: id, binding, .. } in instances {
        let rule = &set.rules[id];
        for watch in rule.ids().filter(|&own| rule.literals[own].watch().is_some()) {
            let step = plan::absence(set, rule, watch);
            let number = *numbers.entry((id, watch)).or_insert_with(|| {
                all.push(Queried { rule: id, table: rule.literals[watch].table, step, inputs: Inputs::default() });
                all.len() - 1
            });

            let read = grounder.rows.reader(binding);
            let values = Vec::from_iter(step.inputs.iter().map(|input| read(input.0).clone()));
            if seen.insert((number, values.clone())) {
                all[number].inputs.add(values);
            }
        }
    }
    all
}

impl Queried<'_> {
    /// Whether an equality with the instance narrows the table down.
    pub fn is_correlated(&self) -> bool {
        !self.step.keys.is_empty()
    }

    /// Hands `sink` the rows, as the active snapshot shows them.
    pub fn each(&self, grounder: &Grounder, mut sink: impl FnMut(Found)) -> Result<()> {
        let rule = &grounder.set.rules[self.rule];
        let take = |_, found: Option<Found>| {
            found.into_iter().for_each(&mut sink);
            Ok(())
        };

        let mut scanner = Scanner::new(grounder.set, grounder.budget);
        within_rule(&rule.name, || scanner.lookup(rule, self.step, &self.inputs, Want::All, take))
    }
}

/// The kept values of the rows that the chosen deletions rely on and that stay as they are, by table.
pub fn of_deletions(choice: &Choice) -> Result<BTreeMap<usize, BTreeSet<Vec<Value>>>> {
    let grounder = &choice.ground.grounder;
    let deletes = |change: ChangeId| choice.has(change) && grounder.changes[change].op == Op::Delete;
    let is_deleting = |instance: &Instance| {
        let is_written = grounder.set.rules[instance.rule].origin == Origin::Written;
        is_written && instance.head.iter().any(|offer| matches!(*offer, Head::Does(change) if deletes(change)))
    };
    let instances = || grounder.instances().iter().filter(is_deleting);

    let mut rows: Vec<RowId> = Vec::new();
    for Instance { rule, binding, .. } in instances() {
        rows.extend(grounder.set.rules[rule].positives().map(|literal| grounder.rows.base(binding[literal])));
    }
    for group in &grounder.groups().removals {
        let changes = || group.parts().flatten().copied();
        if changes().any(deletes) {
            rows.extend(changes().map(|change| grounder.changes[change].row));
        }
    }

    let stays = |row: RowId| !choice.comes_or_goes(row) && !choice.is_updated(row);
    let mut relied_on = BTreeMap::<usize, BTreeSet<Vec<Value>>>::new();
    for row in rows.into_iter().filter(|&row| grounder.rows.place(row).is_some() && stays(row)) {
        relied_on.entry(grounder.rows.table_index(row)).or_default().insert(grounder.rows.values(row).to_vec());
    }

    for own in queried(grounder, instances()).iter().filter(|own| own.is_correlated()) {
        own.each(grounder, |Found { place, values }| {
            if grounder.rows.find(own.table, place, values).is_none_or(stays) {
                relied_on.entry(own.table).or_default().insert(values.to_vec());
            }
        })?;
    }
    Ok(relied_on)
}
