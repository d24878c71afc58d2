//! The first pass: the violations among the stored rows.

use super::route;
use super::{Grounder, Reach, RowId, lookup, sql};
use crate::bind::{Rule, within_rule};
use crate::error::Result;
use crate::pg::Type;
use crate::pg::query::Query;

impl Grounder<'_> {
    pub fn find_violations(&mut self) -> Result<()> {
        self.budget.enter("finding violations");
        for (index, rule) in self.set.written() {
            within_rule(&rule.name, || {
                rule.literals
                    .iter()
                    .try_for_each(|literal| self.set.tables[literal.table].require_all_rows(literal.relation))?;
                let _shardwise = sql::shardwise(self.set, rule);
                if self.find_groups(index)? {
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
