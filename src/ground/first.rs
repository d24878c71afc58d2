//! The first pass: the violations among the stored rows.

use std::cmp::Ordering;

use super::route::{self, Probe};
use super::{Grounder, Reach, RowId, lookup, sql};
use crate::bind::{Rule, within_rule};
use crate::error::Result;
use crate::pg::index::Scan;
use crate::pg::query::Query;
use crate::pg::{Type, Value};

/// An index this many times larger than the other is searched rather than walked.
const LOPSIDED: u32 = 16;

impl Grounder<'_> {
    pub fn find_violations(&mut self) -> Result<()> {
        self.budget.enter("finding violations");
        for (index, rule) in self.set.written() {
            within_rule(&rule.name, || {
                rule.literals
                    .iter()
                    .try_for_each(|literal| self.set.tables[literal.table].require_all_rows(literal.relation))?;
                let _shardwise = sql::shardwise(self.set, rule);
                if self.find_groups(index)? || self.walk_indexes(index)? {
                    return Ok(());
                }
                self.query_violations(index)?
                    .chunks_exact(rule.literals.len())
                    .try_for_each(|binding| self.record(index, binding))
            })?;
            self.budget.count(self.rows.len(), self.instances.len());
        }
        if self.reach == Reach::Everything { self.reach_everything() } else { Ok(()) }
    }

    /// The bindings of a rule's violations. Their heads may need subtransactions, which must wait
    /// until the query's parallel workers are done.
    pub(super) fn query_violations(&mut self, index: usize) -> Result<Vec<RowId>> {
        let (set, rule) = (self.set, &self.set.rules[index]);
        let table = |literal: usize| &set.tables[rule.literals[literal].table];
        let what: Vec<String> = rule.positives().map(|literal| sql::row(table(literal), literal)).collect();
        let types: Vec<Type> = rule.positives().flat_map(|literal| sql::row_types(table(literal))).collect();
        let mut bindings = Vec::new();
        Query::read(&sql::violations(set, rule, &what.join(", "))?).expect(&types).each(|mut rest| {
            for (index, literal) in rule.literals.iter().enumerate() {
                let mut row = 0;
                if !literal.negated {
                    let (own, others) = std::mem::take(&mut rest).split_at_mut(2 + table(index).kept.len());
                    let (place, values) = sql::split_row(own);
                    (row, rest) = (self.rows.intern(literal.table, place, values), others);
                }
                bindings.push(row);
            }
            self.budget.tick()
        })?;
        Ok(bindings)
    }

    /// Opens an ordered scan of a probe's index, if its first column can be read from it.
    pub(super) fn walk(&self, rule: &Rule, literal: usize, probe: &Probe) -> Result<Option<Scan>> {
        let table = &self.set.tables[rule.literals[literal].table];
        let column = probe.index.columns[0].name.as_ref().and_then(|name| table.column(name));
        let (Some(column), true) = (column, probe.index.ascending && table.is_direct(rule.literals[literal].relation))
        else {
            return Ok(None);
        };
        let mut scan = Scan::open(lookup::open(table)?, probe.index.oid.into(), &[])
            .filter(|scan| scan.stores(&table.columns[column].ty));
        scan.iter_mut().for_each(|scan| scan.seek([]));
        Ok(scan)
    }

    /// Finds the violations of `a, NOT b(key = a.column)` by walking two B-trees side by side, so
    /// that only the rows whose key is missing are read. False if the rule or the indexes do not fit.
    fn walk_indexes(&mut self, index: usize) -> Result<bool> {
        let rule = &self.set.rules[index];
        let (Some(child), Some(parent), 2) = (rule.positives().next(), rule.negatives().next(), rule.literals.len())
        else {
            return Ok(false);
        };
        let (up, down) = (route::absence(self.set, rule, parent), &route::from(self.set, rule, parent).steps[0]);
        let (Some(to_parent), Some(to_child)) = (&up.probe, &down.probe) else { return Ok(false) };
        let table = &self.set.tables[rule.literals[child].table];
        let ([reference], [ours, theirs]) =
            (&to_parent.values[..], [to_child, to_parent].map(|probe| &probe.index.columns[0]))
        else {
            return Ok(false);
        };
        let same_order = (ours.family, ours.collation) == (theirs.family, theirs.collation);
        let same_column =
            reference.column.is_some_and(|slot| Some(&table.columns[slot.column].name) == ours.name.as_ref());
        let order = to_parent.searches[0].order();
        let (true, Some(order)) = (to_parent.exact && same_order && same_column, order) else { return Ok(false) };
        let (Some(mut children), Some(mut parents)) =
            (self.walk(rule, child, to_child)?, self.walk(rule, parent, to_parent)?)
        else {
            return Ok(false);
        };
        if parents.pages() / LOPSIDED > children.pages() {
            return Ok(false);
        }
        let checks = &route::from(self.set, rule, child).checks;
        let next_parent = |parents: &mut Scan| loop {
            match parents.next_entry() {
                true if parents.key().is_null() => {}
                more => return more,
            }
        };
        let (mut more, mut last, mut missing) = (next_parent(&mut parents), Value::Null, false);
        let (mut values, mut binding) = (Vec::new(), [0; 2]);
        while children.next_entry() {
            self.budget.tick()?;
            let key = children.key().value();
            if key.is_null() {
                continue;
            }
            if key != last {
                missing = loop {
                    match more.then(|| parents.key().compare(&self.runtime, order, &key)) {
                        None | Some(Ordering::Greater) => break true,
                        Some(Ordering::Equal) if parents.is_visible() => break false,
                        Some(_) => more = next_parent(&mut parents),
                    }
                };
                last = key;
            }
            if missing && children.fetch_row() {
                values.clear();
                values.extend(table.kept_columns().map(|column| children.heap.value(column.number)));
                if checks
                    .iter()
                    .all(|check| self.runtime.holds(&check.expr, |slot| &values[table.position[slot.column]]))
                {
                    binding[child] = self.rows.intern(rule.literals[child].table, children.heap.place(), &mut values);
                    self.record(index, &binding)?;
                }
            }
        }
        Ok(true)
    }

    pub(super) fn all_rows(&mut self, index: usize, relation: usize) -> Result<Vec<RowId>> {
        let (table, mut rows) = (&self.set.tables[index], Vec::new());
        table.require_all_rows(relation)?;
        let text = format!("SELECT {} FROM {} t0", sql::row(table, 0), table.relations[relation].sql);
        Query::read(&text).expect(&sql::row_types(table).collect::<Vec<_>>()).each(|row| {
            let (place, values) = sql::split_row(row);
            rows.push(self.rows.intern(index, place, values));
            self.budget.tick()
        })?;
        Ok(rows)
    }

    /// A weak repair may delete any row, and insert any that a negated literal spells out.
    fn reach_everything(&mut self) -> Result<()> {
        let set = self.set;
        for (index, _) in set.tables.iter().enumerate().filter(|(_, table)| table.named && table.is_writable()) {
            let named = set.written().flat_map(|(_, rule)| &rule.literals).filter(|literal| literal.table == index);
            for relation in named.map(|literal| literal.relation).collect::<std::collections::BTreeSet<_>>() {
                self.all_rows(index, relation)?.into_iter().for_each(|row| _ = self.deletion(row, true));
            }
        }
        set.written()
            .try_for_each(|(_, rule)| rule.negatives().try_for_each(|literal| self.propose_constant(rule, literal)))
    }

    fn propose_constant(&mut self, rule: &Rule, literal: usize) -> Result<()> {
        let step = route::absence(self.set, rule, literal);
        let (mut binding, mut found) = (vec![RowId::MAX; rule.literals.len()], Vec::new());
        if step.inputs.is_empty() {
            self.stored(rule, step, &binding, lookup::Want::All, &mut found)?;
            binding[literal] = self.instances.add_absence(found.iter().filter_map(|found| found.1).collect());
            let named = rule.actions.iter().filter(|action| action.literal == literal).map(|action| &action.values);
            let unnamed = rule.literals[literal].given.iter().filter(|_| named.clone().next().is_none());
            for given in
                named.clone().chain(unnamed).filter(|given| given.iter().all(|value| value.value.inputs.is_empty()))
            {
                self.propose(rule, literal, given, &binding)?;
            }
        }
        Ok(())
    }
}
