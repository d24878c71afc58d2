//! Updates that only satisfied instances propose.
//!
//! `orders o, NOT customers(…) => UPDATE o …` proposes an update for every order, with a customer
//! or not. Such an update can end another rule's violation, which counts under `minimal`, and under
//! `founded` in a circle of support. It is proposed for the rows of instances in reach. Only where it
//! can matter to other rows too is it proposed for the whole table.

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::join::Partners;
use super::{Frontier, first, heads};
use crate::error::Result;
use crate::ground::Reach;
use crate::ground::store::{News, Store};
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::{Action, Item, Literal, Rule, Set, cycles, within_rule};

/// The latent updates that matter to a grounding, and the rows that were asked for theirs.
#[derive(Default)]
pub struct Latent<'s> {
    /// `None` until there is a violation.
    actions: Option<Vec<LatentAction<'s>>>,
    asked: FxHashSet<RowId>,
    /// How many instances have had their rows asked.
    examined: usize,
}

/// An update action of a rule with a negated literal.
#[derive(Clone, Copy)]
struct LatentAction<'s> {
    rule: RuleId,
    action: &'s Action,
    table: usize,
    /// Whether it is proposed for every row of its table.
    everywhere: bool,
}

fn updates(set: &Set) -> impl Iterator<Item = (RuleId, &Rule, &Action)> {
    let actions = set.all_rules().flat_map(|(id, rule)| rule.actions.iter().map(move |action| (id, rule, action)));
    actions.filter(|(_, _, action)| action.op == Op::Update)
}

/// Whether a rule can have instances that no change in reach violates.
fn is_latent(rule: &Rule) -> bool {
    rule.negatives().any(|literal| !rule.literals[literal].is_fixed)
}

/// Whether an update of a row of `table` can make it a match, or lead to an update of another row.
fn reaches_other_rows(set: &Set, table: usize, action: &Action) -> bool {
    let reads = |literal: &Literal| {
        literal.follows(table) && action.values.iter().any(|value| literal.relevant.contains(&value.column))
    };
    let may_match = set
        .rules
        .iter()
        .flat_map(|rule| &rule.literals)
        .any(|literal| !matches!(literal.item, Item::Row) && reads(literal));
    let may_propose = updates(set).any(|(_, rule, other)| {
        rule.positives().any(|literal| literal != other.literal && reads(&rule.literals[literal]))
    });
    may_match || may_propose
}

impl<'s> Frontier<'s> {
    /// Picks the actions that matter to this reach, and proposes those that are wanted everywhere.
    fn start_latent(&mut self, store: &mut Store<'s>) -> Result<()> {
        let set = self.set;
        let mut actions = Vec::new();
        for (id, rule, action) in updates(set).filter(|(_, rule, _)| is_latent(rule)) {
            let is_circular = || cycles::offered(rule, action).into_iter().any(|node| self.is_circular(node));
            if self.reach == Reach::Ends || is_circular() {
                let table = rule.literals[action.literal].table;
                actions.push(LatentAction {
                    rule: id,
                    action,
                    table,
                    everywhere: reaches_other_rows(set, table, action),
                });
            }
        }

        for &latent in actions.iter().filter(|latent| latent.everywhere) {
            let target = latent.action.literal;
            let rows = first::all_rows(store, latent.table, set.rules[latent.rule].literals[target].relation)?;
            self.propose_latent(store, latent, target, &rows)?;
        }
        self.latent.actions = Some(actions);
        Ok(())
    }

    /// Asks for the latent updates of the stored rows of new instances.
    pub(super) fn ask_latent(&mut self, store: &mut Store<'s>) -> Result<()> {
        let has_violations = self.instances.len() > 0 || !self.groups.is_empty();
        if self.latent.actions.is_none() && has_violations && matches!(self.reach, Reach::Founded | Reach::Ends) {
            self.start_latent(store)?;
        }

        let Latent { actions: Some(actions), asked, examined } = &mut self.latent else { return Ok(()) };
        for number in std::mem::replace(examined, self.instances.len())..self.instances.len() {
            store.budget.tick()?;
            let instance = self.instances.get(number);
            for literal in self.set.rules[instance.rule].live_positives() {
                let row = store.rows.base(instance.binding[literal]);
                let table = store.rows.table_index(row);
                if actions.iter().any(|latent| latent.table == table && !latent.everywhere) && asked.insert(row) {
                    store.news(table).asked.push(row);
                }
            }
        }
        Ok(())
    }

    /// Proposes what follows from the new and the newly asked rows of a table.
    pub(super) fn follow_latent(&mut self, store: &mut Store<'s>, table: usize, news: &News) -> Result<()> {
        for latent in self.latent.actions.clone().unwrap_or_default() {
            let rule = &self.set.rules[latent.rule];
            for seed in rule.positives().filter(|&literal| rule.literals[literal].follows(table)) {
                let mut rows = news.appeared.clone();
                for &row in news.asked.iter().filter(|_| seed == latent.action.literal) {
                    rows.push(row);
                    rows.extend(store.rows.versions(row));
                }
                rows.retain(|&row| store.fits(row, &rule.literals[seed]));
                self.propose_latent(store, latent, seed, &rows)?;
            }
        }
        Ok(())
    }

    fn propose_latent(
        &mut self,
        store: &mut Store<'s>,
        latent: LatentAction,
        seed: LiteralId,
        rows: &[RowId],
    ) -> Result<()> {
        let rule = &self.set.rules[latent.rule];
        within_rule(&rule.name, || {
            let bindings = self.joiner.join_positives(store, latent.rule, seed, rows, Partners::All)?;
            for binding in bindings.chunks_exact(rule.literals.len()) {
                store.budget.tick()?;
                let target = store.rows.base(binding[latent.action.literal]);
                if (latent.everywhere || self.latent.asked.contains(&target))
                    && heads::can_coexist(store, rule, binding)
                {
                    self.offer_update(store, latent.action, binding)?;
                }
            }
            Ok(())
        })
    }
}
