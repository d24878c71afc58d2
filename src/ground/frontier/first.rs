//! The first pass: the violations among the stored rows.

use std::collections::{BTreeMap, BTreeSet};

use super::Frontier;
use crate::error::Result;
use crate::ground::Reach;
use crate::ground::store::{Rows, Store};
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::{Rule, within_rule};
use crate::{plan, scan};

impl<'s> Frontier<'s> {
    /// Records every violation.
    pub fn start(&mut self, store: &mut Store<'s>) -> Result<()> {
        store.budget.enter("finding violations");
        let mut shared = self.shared_violations(store)?;
        self.find_systems(store)?;
        for (id, rule) in self.set.written() {
            within_rule(&rule.name, || {
                if self.find_by_group(store, id)? {
                    return Ok(());
                }

                let bindings = shared.remove(&id).map_or_else(|| self.violations(store, rule), Ok)?;
                bindings.chunks_exact(rule.literals.len()).try_for_each(|binding| self.record(store, id, binding))
            })?;
            self.report(store);
        }

        if self.reach == Reach::Everything { self.reach_everything(store) } else { Ok(()) }
    }

    /// The bindings of a rule's violations. Their heads may need subtransactions, which must wait
    /// until the query's parallel workers are done.
    pub(super) fn violations(&mut self, store: &mut Store, rule: &Rule) -> Result<Vec<RowId>> {
        let mut bindings = Vec::new();
        self.scanner().violations(rule, |found, mut outputs| {
            let start = bindings.len();
            bindings.resize(start + rule.literals.len(), Rows::NONE);
            for (literal, row) in rule.positives().zip(found) {
                bindings[start + literal.index()] =
                    store.rows.intern(rule.literals[literal].table, row.place, row.values);
            }
            for (id, _) in rule.queries() {
                let literal = &rule.literals[id];
                let own = outputs.split_off_mut(..literal.relevant.len()).unwrap_or_default();
                bindings[start + id.index()] = store.add_result(literal, own, Some(&[]));
            }
            Ok(())
        })?;
        Ok(bindings)
    }

    /// The bindings of the violations of those rules that share a scan.
    fn shared_violations(&mut self, store: &mut Store) -> Result<BTreeMap<RuleId, Vec<RowId>>> {
        let mut bindings = BTreeMap::new();
        for rules in self.scanner().sharing() {
            let table = self.set.rules[rules[0]].literals[0].table;
            let mut own = vec![Vec::new(); rules.len()];
            self.scanner().shared_violations(&rules, |found, flags| {
                let row = store.rows.intern(table, found.place, found.values);
                own.iter_mut().zip(flags).filter(|(_, flag)| flag.is_true()).for_each(|(rows, _)| rows.push(row));
                Ok(())
            })?;
            bindings.extend(rules.into_iter().zip(own));
        }
        Ok(bindings)
    }

    /// A weak repair may delete any row, and insert any that a negated literal spells out.
    fn reach_everything(&mut self, store: &mut Store<'s>) -> Result<()> {
        let set = self.set;
        let literals = set.written().flat_map(|(_, rule)| rule.on_tables()).filter(|literal| !literal.is_fixed);
        let named: BTreeSet<(usize, usize)> = literals.map(|literal| (literal.table, literal.relation)).collect();
        for (table, relation) in named.into_iter().filter(|place| set.tables[place.0].is_writable()) {
            for row in all_rows(store, table, relation)? {
                store.deletion(row, true);
            }
        }

        for (_, rule) in set.written() {
            rule.negatives().try_for_each(|literal| self.propose_constant(store, rule, literal))?;
        }
        Ok(())
    }

    /// Proposes the rows of a negated literal that depends on no other.
    fn propose_constant(&mut self, store: &mut Store<'s>, rule: &Rule, literal: LiteralId) -> Result<()> {
        let step = plan::absence(self.set, rule, literal);
        if !step.inputs.is_empty() {
            return Ok(());
        }

        // Every stored row may vanish by now, so the binding is kept.
        let mut binding = vec![Rows::NONE; rule.literals.len()];
        self.joiner.keep_absent(store, rule, step, &mut binding)?;

        let mut proposals: Vec<_> =
            rule.actions.iter().filter(|own| own.literal == literal).map(|own| &own.values).collect();
        if proposals.is_empty() {
            proposals.extend(&rule.literals[literal].given);
        }
        for given in proposals.into_iter().filter(|_| !binding.is_empty()) {
            if given.iter().all(|assigned| assigned.value.inputs.is_empty()) {
                super::heads::propose(store, rule, literal, given, &binding)?;
            }
        }
        Ok(())
    }
}

/// Brings every row of one of a table's relations into memory.
pub fn all_rows(store: &mut Store, table: usize, relation: usize) -> Result<Vec<RowId>> {
    let mut rows = Vec::new();
    scan::each_row(&store.set.tables[table], relation, |found| {
        rows.push(store.rows.intern(table, found.place, found.values));
        store.budget.tick()
    })?;
    Ok(rows)
}
