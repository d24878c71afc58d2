//! The few pairs of a group that stand for all of them.
//!
//! Equality is transitive. So if a row, the *hub*, is in a group whatever happens, the pairs with it
//! have the same weak repairs as all pairs, and any value that passes between two rows can pass
//! through it. Where keys are updated, rows that always have the same key share a hub, and the hubs
//! are paired with each other.

use super::reach::Group;
use super::{Dependency, Reach, Row, SOURCE, TARGET, differing, example};
use crate::limits::{Meter, Result};
use crate::lists::Lists;
use crate::lit::NONE;
use crate::{Atom, Error, Limits, Lit};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;

/// The rule that one row takes one value from another. It applies only while neither is deleted.
pub struct Pair<'a> {
    /// The index of its dependency.
    pub dependency: usize,
    /// The row that holds the value.
    pub source: Row,
    /// The row that must hold it too.
    pub target: Row,
    /// The update that gives the target that value. There is none if it had it at first.
    pub does: Option<Atom>,
    /// How many of all pairs' violations it stands for. One rule of each group has them all.
    pub violations: u64,
    when: &'a Lists<Lit>,
}

impl Pair<'_> {
    /// The clauses of its body.
    pub fn when(&self) -> impl Iterator<Item = &[Lit]> {
        self.when.all().iter()
    }
}

type Sink<'a, E> = &'a mut dyn FnMut(Pair) -> Result<(), E>;

/// Writes the rules of one group.
struct Writer<'a, E> {
    reach: &'a Reach,
    group: &'a Group,
    dependency: &'a Dependency,
    when: &'a mut Lists<Lit>,
    meter: &'a Meter<'a>,
    sink: Sink<'a, E>,
}

impl Reach {
    /// Hands `sink` rules over [`Reach::updates`] that have the same repairs as those of all pairs,
    /// given that updates of one cell exclude each other and no other rule offers them.
    ///
    /// A row is `lasting` unless it can be deleted. A `favoured` row is made a hub if it can be: the
    /// rules judge a partial repair as all pairs would if the rows that it updates are favoured.
    pub fn pairs<E: From<Error>>(
        &self,
        lasting: impl Fn(Row) -> bool,
        favoured: impl Fn(Row) -> bool,
        limits: Limits,
        mut sink: impl FnMut(Pair) -> Result<(), E>,
    ) -> Result<(), E> {
        let lasting = |row: usize| lasting(self.rows[row]);
        self.write(&lasting, &|row| favoured(self.rows[row]), &Meter::new(limits), &mut sink)
    }

    pub(super) fn write<E: From<Error>>(
        &self,
        lasting: &dyn Fn(usize) -> bool,
        favoured: &dyn Fn(usize) -> bool,
        meter: &Meter,
        sink: Sink<E>,
    ) -> Result<(), E> {
        let dependencies = &self.sheet.dependencies;
        let _charge = meter.reserve(16 * self.rows.len() * dependencies.len())?;
        let is_chained = dependencies.iter().any(|dependency| !self.sheet.has_fixed_keys(dependency.value));
        let classes = if is_chained { self.sheet.classes(lasting, meter) } else { Vec::new() };
        let is_circular: Vec<bool> = dependencies.iter().map(|dependency| self.sheet.is_circular(dependency)).collect();

        let mut when = Lists::default();
        for group in &self.groups {
            let dependency = &dependencies[group.dependency];
            let mut writer = Writer { reach: self, group, dependency, when: &mut when, meter, sink: &mut *sink };
            let mut members = writer.best_first(favoured);
            writer.write_example(&members)?;
            if !writer.write_star(&members, lasting)? {
                members.reverse();
                writer.write_cohorts(members, lasting, (!is_circular[group.dependency]).then_some(&classes))?;
            }
        }
        Ok(())
    }
}

impl<E> Writer<'_, E> {
    fn roles(&self, row: usize) -> u32 {
        self.reach.sheet.roles(self.dependency, row)
    }

    fn value(&self, row: usize) -> u32 {
        self.reach.sheet.columns[self.dependency.value][row]
    }

    fn is_fixed(&self, row: usize, column: usize) -> bool {
        self.reach.updates_of(row, column).is_empty()
    }

    /// The members in the order in which they are wanted as hubs. A common value explains best.
    fn best_first(&self, favoured: &dyn Fn(usize) -> bool) -> Vec<usize> {
        self.meter.tick(8 * self.group.members.len());
        let mut values: Vec<u32> = self.group.members.iter().map(|&row| self.value(row)).collect();
        values.sort_unstable();
        let holders = |value| values.partition_point(|&own| own <= value) - values.partition_point(|&own| own < value);

        let mut members = self.group.members.clone();
        members.sort_by_cached_key(|&row| (!favoured(row), Reverse(holders(self.value(row)))));
        members
    }

    /// Writes one of the violations that the group has at first, to stand for them all.
    fn write_example(&mut self, members: &[usize]) -> Result<(), E> {
        let columns = &self.reach.sheet.columns;
        let has_key =
            |&row: &usize| self.dependency.keys.iter().zip(&self.group.key).all(|(&at, &key)| columns[at][row] == key);
        let present: Vec<usize> = members.iter().copied().filter(has_key).collect();
        let cells = |row: usize| (self.value(row), self.roles(row));
        let violations = differing(&mut Vec::from_iter(present.iter().copied().map(cells)));

        match example(&present, cells) {
            Some((source, target)) => self.write_rule(source, target, self.value(source), violations),
            None => Ok(()),
        }
    }

    /// Pairs every row with a hub that cannot leave the group. False if there is none.
    fn write_star(&mut self, members: &[usize], lasting: &dyn Fn(usize) -> bool) -> Result<bool, E> {
        let stays = |&row: &usize| lasting(row) && self.dependency.keys.iter().all(|&key| self.is_fixed(row, key));
        let staying = || members.iter().copied().filter(stays);
        let hub = staying().find(|&row| self.roles(row) == SOURCE | TARGET);
        // A source whose value cannot change serves too, with any target to compare the other sources with.
        let constant = || staying().find(|&row| self.roles(row) == SOURCE && self.is_fixed(row, self.dependency.value));
        let target = || staying().find(|&row| self.roles(row) == TARGET);
        let Some((source, target)) = hub.map(|hub| (hub, hub)).or_else(|| constant().zip(target())) else {
            return Ok(false);
        };

        for &row in members {
            self.write_pair(source, row)?;
            if row != source {
                self.write_pair(row, target)?;
            }
        }
        Ok(true)
    }

    /// Pairs each row with the hub of those that always have its key, and the hubs with each other.
    /// That takes the `classes` of keys that are settled before the value is. The best member is last.
    fn write_cohorts(
        &mut self,
        mut members: Vec<usize>,
        lasting: &dyn Fn(usize) -> bool,
        classes: Option<&Vec<Vec<Row>>>,
    ) -> Result<(), E> {
        let mut cohorts: FxHashMap<Vec<Row>, usize> = FxHashMap::default();
        let mut hubs = Vec::new();
        while let Some(row) = members.pop() {
            let class =
                |classes: &Vec<Vec<Row>>, key: usize| if self.is_fixed(row, key) { NONE } else { classes[key][row] };
            let cohort = classes
                .filter(|_| lasting(row) && self.roles(row) == SOURCE | TARGET)
                .map(|classes| self.dependency.keys.iter().map(|&key| class(classes, key)).collect());
            let hub = cohort.map_or(row, |cohort| *cohorts.entry(cohort).or_insert(row));

            let partners = if hub == row { &hubs[..] } else { &[hub] };
            for &other in partners {
                self.write_pair(other, row)?;
                self.write_pair(row, other)?;
            }
            if hub == row {
                hubs.push(row);
            }
        }
        Ok(())
    }

    /// Writes a rule for each value that the source may hold.
    fn write_pair(&mut self, source: usize, target: usize) -> Result<(), E> {
        self.meter.tick(1);
        if source == target || self.roles(source) & SOURCE == 0 || self.roles(target) & TARGET == 0 {
            return Ok(());
        }

        self.write_rule(source, target, self.value(source), 0)?;
        for update in self.reach.updates_of(source, self.dependency.value) {
            self.write_rule(source, target, self.reach.updates()[update as usize].value, 0)?;
        }
        Ok(())
    }

    fn write_rule(&mut self, source: usize, target: usize, value: u32, violations: u64) -> Result<(), E> {
        let column = self.dependency.value;
        let does = self.reach.find(target, column, value);
        if does.is_none() && self.is_fixed(target, column) {
            return Ok(());
        }

        self.when.truncate(0);
        for (&key, &wanted) in self.dependency.keys.iter().zip(&self.group.key) {
            self.require(source, key, wanted);
            self.require(target, key, wanted);
        }
        self.require(source, column, value);
        if does.is_none() {
            self.when.push(self.reach.updates_of(target, column).map(Lit::flips));
        }

        self.meter.tick(4 + self.when.items().len());
        let [source, target] = [source, target].map(|row| self.reach.rows[row]);
        (self.sink)(Pair { dependency: self.group.dependency, source, target, does, violations, when: self.when })
    }

    /// Adds the clauses for a cell to hold a value, which is its own or that of one of its updates.
    fn require(&mut self, row: usize, column: usize, value: u32) {
        match self.reach.find(row, column, value) {
            Some(update) => self.when.push([Lit::flips(update)]),
            None => self.reach.updates_of(row, column).for_each(|update| self.when.push([Lit::stays(update)])),
        }
    }
}
