//! Updates that only satisfied instances propose.
//!
//! `orders o, NOT customers(…) => UPDATE o …` proposes an update for every order, with a customer
//! or not. Such an update can end another rule's violation, which counts under `minimal`, and under
//! `founded` in a circle of support. It is proposed for the rows of instances in reach. Only where it
//! can matter to other rows too is it proposed for the whole table.

use aic_language::Op;

use super::{Grounder, Reach, RowId, cycles};
use crate::bind::{Action, Literal, Rule, within_rule};
use crate::error::Result;

/// An update action of a rule with a negated literal.
#[derive(Clone, Copy)]
pub struct Latent<'s> {
    rule: usize,
    action: &'s Action,
    table: usize,
    /// Whether it is proposed for every row of its table.
    everywhere: bool,
}

impl<'s> Grounder<'s> {
    /// Picks the actions that matter to this reach, and proposes those that are wanted everywhere.
    fn start_latent(&mut self) -> Result<()> {
        let set = self.set;
        let actions = || {
            set.rules
                .iter()
                .enumerate()
                .flat_map(|(index, rule)| rule.actions.iter().map(move |action| (index, rule, action)))
        };
        let updates = || actions().filter(|(_, _, action)| action.op == Op::Update);
        let matters = |rule: &Rule, action: &Action| match self.reach {
            Reach::Founded => cycles::offered(rule, action).any(|node| self.is_circular(node)),
            reach => reach == Reach::Ends,
        };
        let latent = updates()
            .filter(|(_, rule, action)| rule.negatives().next().is_some() && matters(rule, action))
            .map(|(index, rule, action)| {
                let table = rule.literals[action.literal].table;
                let reads = |literal: &Literal| {
                    literal.table == table && action.values.iter().any(|value| literal.relevant.contains(&value.column))
                };
                let may_match =
                    set.rules.iter().flat_map(|rule| &rule.literals).any(|literal| literal.negated && reads(literal));
                let may_propose = updates().any(|(_, rule, other)| {
                    rule.positives().any(|literal| literal != other.literal && reads(&rule.literals[literal]))
                });
                Latent { rule: index, action, table, everywhere: may_match || may_propose }
            });
        self.latent = latent.collect();
        for latent in self.latent.clone().into_iter().filter(|latent| latent.everywhere) {
            let rows = self.all_rows(latent.table, set.rules[latent.rule].literals[latent.action.literal].relation)?;
            self.propose_latent(latent, latent.action.literal, &rows)?;
        }
        Ok(())
    }

    /// Asks for the latent updates of the stored rows of new instances.
    pub(super) fn ask_latent(&mut self) -> Result<()> {
        if self.examined.is_none() && self.violation_count() > 0 {
            self.start_latent()?;
        }
        let first = self.examined.replace(self.instances.len()).unwrap_or(0);
        for index in (first..self.instances.len()).take_while(|_| !self.latent.is_empty()) {
            self.budget.tick()?;
            let instance = self.instances.get(index);
            for row in
                self.set.rules[instance.rule].positives().map(|literal| self.rows.base(instance.binding[literal]))
            {
                let table = self.rows.table_index(row);
                if self.latent.iter().any(|latent| latent.table == table && !latent.everywhere)
                    && self.asked.insert(row)
                {
                    self.news.entry(table).or_default().asked.push(row);
                }
            }
        }
        Ok(())
    }

    /// Proposes what follows from the new and the newly asked rows of a table.
    pub(super) fn follow_latent(&mut self, table: usize, appeared: &[RowId], asked: &[RowId]) -> Result<()> {
        for latent in self.latent.clone() {
            let rule = &self.set.rules[latent.rule];
            for seed in rule.positives().filter(|&literal| rule.literals[literal].table == table) {
                let asked = asked.iter().filter(|_| seed == latent.action.literal);
                let rows =
                    appeared.iter().chain(asked.flat_map(|row| [row].into_iter().chain(self.rows.versions(*row))));
                let rows: Vec<RowId> = rows.copied().filter(|&row| self.fits(row, &rule.literals[seed])).collect();
                self.propose_latent(latent, seed, &rows)?;
            }
        }
        Ok(())
    }

    fn propose_latent(&mut self, latent: Latent, seed: usize, rows: &[RowId]) -> Result<()> {
        let rule = &self.set.rules[latent.rule];
        within_rule(&rule.name, || {
            for binding in self.join_positives(latent.rule, seed, rows, true)?.chunks_exact(rule.literals.len()) {
                self.budget.tick()?;
                let is_wanted =
                    latent.everywhere || self.asked.contains(&self.rows.base(binding[latent.action.literal]));
                if is_wanted && self.can_coexist(rule, binding) {
                    self.offer_update(latent.action, binding)?;
                }
            }
            Ok(())
        })
    }
}
