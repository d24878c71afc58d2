//! The ground rules of instances whose queries are followed.
//!
//! Each binding is one way for its instance to be violated: its rows in their versions, and each
//! query's members as its outcome assumes them. The head's own changes are undone in all of that.

use aic_engine::{Atom, Lit};
use rustc_hash::FxHashMap;

use super::body::{Body, Clauses};
use super::formula::{self, Clause, Conjunction};
use super::{Encoder, Head, Source};
use crate::error::Result;
use crate::ground::frontier::{Mode, Threshold};
use crate::ids::{ChangeId, RowId, RuleId};
use crate::ir::Rule;
use crate::pg::{Value, session};

/// Making one condition of more ways than this can take long.
const FEW_WAYS: usize = 16;

/// What instances must share to be one threshold: the rule, the context, the values of the bound, and the other clauses.
type Shared = (RuleId, usize, Vec<Value>, Conjunction);

/// The thresholds that are to be added, each with the numbers and the heads of its instances.
#[derive(Default)]
pub struct Thresholds {
    /// By the rule, the context and the values of the bound.
    conditions: FxHashMap<(RuleId, usize, Vec<Value>), Option<Threshold>>,
    instances: FxHashMap<Shared, Vec<(u32, Vec<Atom>)>>,
}

impl Encoder<'_, '_> {
    fn term(&self, (change, is_made): (ChangeId, bool)) -> Lit {
        if is_made { Lit::flips(self.atom_of[change]) } else { Lit::stays(self.atom_of[change]) }
    }

    /// Adds the instance of some bindings that differ only in versions and outcomes.
    pub(super) fn add_followed(&mut self, bindings: &[u32]) -> Result<()> {
        let first = self.frontier.instances.get(bindings[0] as usize);
        let rule = &self.store.set.rules[first.rule];
        let body = Body { store: self.store, rule, atom_of: self.atom_of, head: first.head };

        let mut ways = Vec::new();
        let mut by_threshold = FxHashMap::<(usize, Vec<Value>), Vec<Conjunction>>::default();
        for &number in bindings {
            self.store.budget.tick()?;
            let binding = self.frontier.instances.get(number as usize).binding;
            let mut clauses = Clauses::default();
            body.exactly(&mut self.unstored, binding, &mut clauses)?;
            let mut way: Conjunction = clauses.iter().map(|clause| formula::sorted(clause.iter().copied())).collect();

            let Some(key) = self.tally_of(first.rule, rule, binding)? else {
                ways.extend(
                    self.assumptions(first.rule, rule, binding).map(|assumed| &way | &self.undone(assumed, first.head)),
                );
                continue;
            };
            let Some(threshold) = &self.thresholds.conditions[&(first.rule, key.0, key.1.clone())] else { continue };
            let is_absurd = |own| threshold.is_ruled_out_by(self.store.rows.updates(binding[own]));
            if first.head.is_empty() && rule.live_positives().any(is_absurd) {
                continue;
            }

            let one_of =
                threshold.one_of.iter().map(|terms| formula::sorted(terms.iter().map(|&term| self.term(term))));
            way.extend(self.undone(one_of.collect(), first.head));
            match self.as_clauses(threshold) {
                Some(clauses) => ways.push(&way | &self.undone(clauses, first.head)),
                None => by_threshold.entry(key).or_default().push(way),
            }
        }

        let (does, keeps) = self.head_atoms(first.head);
        for ((context, bound), ways) in by_threshold {
            let mut when = self.any_of(ways)?;
            when.extend(keeps.iter().map(|&atom| vec![Lit::flips(atom)]));
            self.thresholds
                .instances
                .entry((first.rule, context, bound, when))
                .or_default()
                .push((bindings[0], does.to_vec()));
        }

        // Without a head it only forbids, so each way can be a rule of its own.
        let mut rules = Vec::new();
        if first.head.is_empty() && ways.len() > FEW_WAYS {
            ways.sort_unstable();
            ways.dedup();
            rules = ways;
        } else if !ways.is_empty() {
            rules.push(self.any_of(ways)?);
        }
        for when in rules {
            self.program.add_rule(when.iter().map(Vec::as_slice), &does, &keeps);
            self.sources.push(Source::Instance(bindings[0]));
        }
        Ok(())
    }

    fn any_of(&self, ways: Vec<Conjunction>) -> Result<Conjunction> {
        formula::any_of(ways, &|| {
            session::check_stack();
            self.store.budget.tick()
        })
    }

    /// Some clauses with each change of a head taken as not made, and each that it keeps as made.
    fn undone(&self, clauses: Conjunction, head: &[Head]) -> Conjunction {
        head.iter().fold(clauses, |clauses, offer| match *offer {
            Head::Does(change) => formula::given(&clauses, self.term((change, false))),
            Head::Keeps(change) => formula::given(&clauses, self.term((change, true))),
        })
    }

    /// That just those of the members' changes are made which a binding's outcomes assume. `None` for a stale tally.
    fn assumptions(&self, id: RuleId, rule: &Rule, binding: &[RowId]) -> Option<Conjunction> {
        let contexts = self.frontier.contexts();
        let mut clauses = Conjunction::new();
        for (literal, _) in rule.followed() {
            let assumed = self.store.rows.outcome(binding[literal])?.assumed.as_deref()?;
            let members =
                contexts.find(self.store, (id, literal), binding).and_then(|own| contexts[own].members.as_ref());
            let changes = members.into_iter().flat_map(|members| members.deciding(assumed));
            clauses.extend(changes.map(|change| vec![self.term((change, assumed.binary_search(&change).is_ok()))]));
        }
        Some(clauses)
    }

    /// If a binding's query is a tally, the context and the bound under which its threshold is filed.
    fn tally_of(&mut self, id: RuleId, rule: &Rule, binding: &[RowId]) -> Result<Option<(usize, Vec<Value>)>> {
        let contexts = self.frontier.contexts();
        let Some((literal, _)) = rule.followed().next() else { return Ok(None) };
        let number = contexts.find(self.store, (id, literal), binding);
        let Some(number) = number.filter(|&number| matches!(contexts[number].mode, Mode::Tally(_))) else {
            return Ok(None);
        };

        let tally = rule.literals[literal].query().and_then(|query| query.tally.as_ref());
        let slots = tally.iter().flat_map(|tally| &tally.bound).flat_map(|bound| bound.slots());
        let bound: Vec<Value> = slots
            .filter(|slot| slot.literal != literal)
            .map(|slot| self.store.rows.reader(binding)(slot).clone())
            .collect();
        if let std::collections::hash_map::Entry::Vacant(entry) =
            self.thresholds.conditions.entry((id, number, bound.clone()))
        {
            entry.insert(contexts.threshold(self.store, &mut self.unstored, (id, literal), number, binding)?);
        }
        Ok(Some((number, bound)))
    }

    /// A threshold as clauses, if it is always reached, or has few terms and needs any or all of them.
    fn as_clauses(&self, threshold: &Threshold) -> Option<Conjunction> {
        const FEW_TERMS: usize = 8;
        let Threshold { terms, at_least, .. } = threshold;
        let lits = || terms.iter().map(|term| self.term(term.0));
        let lightest = terms.iter().map(|term| term.1).min().unwrap_or(0);

        if *at_least == 0 {
            Some(Conjunction::new())
        } else if terms.len() > FEW_TERMS {
            None
        } else if *at_least <= lightest {
            Some([formula::sorted(lits())].into())
        } else {
            let needs_all = terms.iter().map(|term| term.1).sum::<u64>() - lightest < *at_least;
            // Where the terms say that rows stay, the engine has a closed form for the threshold.
            (needs_all && lits().all(Lit::is_flip)).then(|| lits().map(|lit| Clause::from([lit])).collect())
        }
    }

    /// Adds one threshold for all instances that differ only in their heads.
    pub(super) fn add_thresholds(&mut self) -> Result<()> {
        let mut all = Vec::from_iter(std::mem::take(&mut self.thresholds.instances));
        all.sort_unstable_by_key(|own| own.1[0].0);

        for ((rule, context, bound, when), instances) in all {
            self.store.budget.tick()?;
            let Some(threshold) = &self.thresholds.conditions[&(rule, context, bound)] else { continue };
            let terms: Vec<(Lit, u64)> =
                threshold.terms.iter().map(|&(term, weight)| (self.term(term), weight)).collect();
            let heads: Vec<&[Atom]> = instances.iter().map(|instance| &instance.1[..]).collect();

            self.program.add_threshold(when.iter().map(Vec::as_slice), &terms, threshold.at_least, &heads);
            self.sources.push(Source::Bundle(self.bundles.len() as u32));
            self.bundles.push(instances.into_iter().map(|instance| instance.0).collect());
        }
        Ok(())
    }
}
