//! The second level: whether a proper subset of a weak repair would do.
//!
//! Each test reduces the rules to a program over the atoms of the set, which the whole set
//! satisfies, and asks for a smaller model. If some atoms can go, so can those of them that lie in
//! the earliest strong component of the graph from `needs` to `ends`. So each component is tested
//! by itself with all other atoms kept, and most components are single atoms.

use super::is_left_alone;
use crate::graph::strong_components;
use crate::limits::{Budget, Meter, Result};
use crate::lists::Lists;
use crate::rules::{Group, Rule, Rules, Value, View};
use crate::sat::{Cnf, find_model};
use crate::threshold::{Term, Threshold};
use crate::{Atom, Lit, Offer, Semantics};

/// What a subset must satisfy to refute the set.
#[derive(Copy, Clone, PartialEq, Eq)]
pub(crate) enum Test {
    /// It violates no rule.
    Minimal,
    /// It is closed under the rules, given what the whole set leaves unchanged.
    Justified,
    /// The same, for the rules split into one for each action.
    Normalized,
}

impl Test {
    /// The test against circular support that a semantics calls for.
    pub fn grounding(semantics: Semantics) -> Option<Self> {
        match semantics {
            Semantics::Justified | Semantics::JustifiedWeak => Some(Self::Justified),
            Semantics::Normalized => Some(Self::Normalized),
            _ => None,
        }
    }

    /// Whether a set that passes [`Test::grounding`] has yet to pass [`Test::Minimal`].
    pub fn needs_minimality(semantics: Semantics, rules: &Rules, meter: &Meter) -> bool {
        let is_mixed = |view| matches!(view, View::Rule(r) if !r.does.is_empty() && !r.keeps.is_empty());
        match semantics {
            Semantics::Minimal | Semantics::Founded => true,
            Semantics::Justified => rules.iter(meter).any(|(_, view)| is_mixed(view)),
            _ => false,
        }
    }
}

/// Up to `max` sets of atoms, each of which can be taken from `set` under `test`. Rules that `set`
/// violates are disregarded. Without a `budget` to share, each component gets its own.
pub(crate) fn removable_sets(
    rules: &Rules,
    set: &[bool],
    test: Test,
    max: usize,
    meter: &Meter,
    mut budget: Option<&mut Budget>,
) -> Result<Vec<Vec<Atom>>> {
    let mut charge = meter.reserve(rules.memory() + set.len())?;
    let reduct = Reduct::new(rules, set, test, meter);
    let open = |atom: Atom| reduct.open[atom as usize];
    if !reduct.open.contains(&true) {
        return Ok(Vec::new());
    }
    charge.add(2 * reduct.rules.memory() + 40 * (set.len() + reduct.rules.len()))?;
    let (component, count) = reduct.components(meter);
    let members = Lists::bucket(count, meter, || {
        (0..set.len() as Atom).filter(|&atom| open(atom)).map(|a| (component[a as usize], a))
    });
    let pieces = reduct.split(&component, meter);
    let pieces_of = Lists::bucket(count, meter, || pieces.owners.iter().copied());

    let (mut found, mut local) = (Vec::new(), Rules::default());
    for index in (0..count).rev() {
        let atoms = members.get(index);
        if atoms.is_empty() {
            continue;
        }
        let value = |atom: Atom| match component[atom as usize] as usize == index && open(atom) {
            true => Value::Open(atoms.partition_point(|&other| other < atom) as Atom),
            false => Value::Flips,
        };
        local.clear();
        for &id in pieces_of.get(index) {
            let view = match id.checked_sub(reduct.rules.len() as u32) {
                Some(id) => pieces.groups.get(id),
                None => reduct.rules.get(id),
            };
            meter.tick(view.size());
            local.add_restricted(view, value);
        }
        let mut own = meter.budget();
        let budget = budget.as_deref_mut().unwrap_or(&mut own);
        found.extend(shrink(&local, atoms, meter, budget)?);
        if found.len() >= max {
            break;
        }
    }
    Ok(found)
}

/// The atoms that some smaller model of one component lacks.
fn shrink(rules: &Rules, atoms: &[Atom], meter: &Meter, budget: &mut Budget) -> Result<Option<Vec<Atom>>> {
    if !rules.iter(meter).any(|(_, view)| view.is_violated_at_first()) {
        return Ok(Some(atoms.to_vec()));
    }
    if atoms.len() == 1 {
        return Ok(None);
    }
    let _charge = meter.reserve(32 * rules.size())?;
    let mut cnf = Cnf::new(atoms.len());
    cnf.add_weak(&rules.canonical(meter), meter);
    cnf.add((0..atoms.len() as Atom).map(Lit::stays));
    let lacking = |model: Vec<bool>| atoms.iter().zip(model).filter(|(_, kept)| !kept).map(|(&atom, _)| atom).collect();
    Ok(find_model(&cnf, meter, budget)?.map(lacking))
}

/// The rules that a subset must satisfy. They have no `keeps`.
struct Reduct {
    rules: Rules,
    /// The atoms of the set, less those that every subset plainly needs.
    open: Vec<bool>,
}

/// The rules of a reduct by component.
struct Pieces {
    /// Groups cut down to one component each. Their numbers follow those of the reduct's rules.
    groups: Rules,
    /// Pairs of a component and a rule or group that can be violated by shrinking it.
    owners: Vec<(u32, u32)>,
}

impl Reduct {
    fn new(rules: &Rules, set: &[bool], test: Test, meter: &Meter) -> Self {
        let mut reduct = Self { rules: Rules::default(), open: set.to_vec() };
        for (_, view) in rules.iter(meter) {
            match view {
                View::Rule(rule) => reduct.add_rule(rule, set, test),
                View::Group(group) => reduct.add_group(group, set, test),
                View::Threshold(threshold) => reduct.add_threshold(threshold, set, test, meter),
            }
        }
        reduct
    }

    fn add_rule(&mut self, rule: Rule, set: &[bool], test: Test) {
        let inside = |atom: Atom| set[atom as usize];
        let done = rule.does.iter().copied().filter(|&atom| inside(atom));
        let matters = match test {
            Test::Minimal => rule.ends().any(inside) && !is_left_alone(rule, set),
            Test::Justified => done.clone().next().is_some(),
            Test::Normalized => done.clone().count() == 1,
        };
        if !matters || !rule.keeps.iter().all(|&atom| inside(atom)) {
            return;
        }
        let Some(mut is_fact) = self.add_clauses(rule, set, test) else {
            return;
        };
        if test != Test::Justified {
            rule.keeps.iter().for_each(|&atom| self.rules.clauses.push([Lit::flips(atom)]));
            is_fact &= rule.keeps.is_empty();
        }
        let mut only = done.clone();
        match (only.next(), only.next()) {
            (Some(atom), None) if is_fact => self.open[atom as usize] = false,
            _ => self.rules.finish_rule(done),
        }
    }

    /// Adds the clauses of `when` that a subset can fail, and tells whether there are none. `None`
    /// if no subset satisfies them.
    fn add_clauses(&mut self, rule: Rule, set: &[bool], test: Test) -> Option<bool> {
        let is_open = |lit: &Lit| self.open[lit.atom() as usize];
        let can_hold = |lit: &&Lit| is_open(lit) && (lit.is_flip() || test == Test::Minimal);

        let mut is_fact = true;
        for clause in rule.when.iter() {
            if clause.iter().any(|lit| lit.holds(set) && !is_open(lit)) {
                continue;
            }
            if !clause.iter().any(|lit| can_hold(&lit)) {
                self.rules.abandon();
                return None;
            }
            self.rules.clauses.push(clause.iter().filter(can_hold).copied());
            is_fact = false;
        }
        Some(is_fact)
    }

    fn add_threshold(&mut self, threshold: Threshold, set: &[bool], test: Test, meter: &Meter) {
        let inside = |atom: &Atom| set[*atom as usize];
        let Some(is_fact) = self.add_clauses(threshold.guard(), set, test) else {
            return;
        };
        self.rules.abandon();

        // The atoms outside the set stay in every subset, and each head reads its own as staying.
        let missing = threshold.at_least.saturating_sub(threshold.sum(|lit| !lit.is_flip() && lit.holds(set)));
        let is_left_alone = threshold.is_reached(|atom| inside(&atom)) && threshold.is_reached(|_| false);
        let mut heads: Vec<(u128, &[Atom])> = Vec::new();
        for head in threshold.heads.iter() {
            let done = head.iter().copied().filter(inside);
            let regained: u128 = done.clone().map(|atom| threshold.weight(Lit::stays(atom))).sum();
            let needed = missing.saturating_sub(regained);
            match (done.clone().count(), test) {
                (1, _) if is_fact && needed == 0 => done.for_each(|atom| self.open[atom as usize] = false),
                (0, Test::Minimal) if is_left_alone => {}
                (_, Test::Minimal) => heads.push((missing, head)),
                (0, _) | (2.., Test::Normalized) => {}
                _ => heads.push((needed, head)),
            }
        }

        let counts = |term: &Term| inside(&term.0.atom()) && (term.0.is_flip() || test == Test::Minimal);
        let terms: Vec<Term> = threshold.terms().filter(counts).collect();
        heads.sort_unstable();
        for alike in heads.chunk_by(|a, b| a.0 == b.0) {
            meter.tick(terms.len() + threshold.when.flat().len());
            if self.add_clauses(threshold.guard(), set, test).is_some() {
                let heads = alike.iter().map(|(_, head)| head.iter().copied().filter(inside));
                self.rules.finish_threshold(terms.clone(), alike[0].0 as u64, heads);
            }
        }
    }

    fn add_group(&mut self, group: Group, set: &[bool], test: Test) {
        let offer = if test == Test::Minimal { Offer::Both } else { group.offer };
        if let Some(stayers) = group.stayers(|atom| !set[atom as usize]) {
            for (index, part) in group.parts.iter().enumerate() {
                if stayers.partner(index, offer).is_some() {
                    part.iter().for_each(|&atom| self.open[atom as usize] = false);
                }
            }
        } else if offer == Offer::Both && test != Test::Normalized {
            self.rules.add_group(group.parts.iter().map(|part| part.iter().copied()), offer);
        }
    }

    /// Strong components of the open atoms, in a graph that has a node for each rule after them.
    fn components(&self, meter: &Meter) -> (Vec<u32>, usize) {
        let atoms = self.open.len() as u32;
        let open = |atom: &Atom| self.open[*atom as usize];

        // The atoms of a threshold are tested together, so that it is not copied for each.
        let mut tied = Vec::new();
        for (id, view) in self.rules.iter(meter) {
            if let View::Threshold(threshold) = view {
                tied.extend(threshold.needs().chain(threshold.ends()).filter(open).map(|atom| (atom, atoms + id)));
            }
        }

        let edges = Lists::bucket(self.open.len() + self.rules.len(), meter, || {
            let rules = self.rules.iter(meter).filter_map(|(id, view)| match view {
                View::Rule(rule) => Some((atoms + id, rule)),
                View::Group(_) | View::Threshold(_) => None,
            });
            let rules = rules.flat_map(|(node, rule)| {
                let into = rule.needs().filter(open).map(move |atom| (atom, node));
                into.chain(rule.ends().filter(open).map(move |atom| (node, atom)))
            });
            rules.chain(tied.iter().flat_map(|&(atom, node)| [(atom, node), (node, atom)]))
        });
        strong_components(&edges, meter)
    }

    fn split(&self, component: &[u32], meter: &Meter) -> Pieces {
        let mut pieces = Pieces { groups: Rules::default(), owners: Vec::new() };
        let mut owners = Vec::new();
        for (id, view) in self.rules.iter(meter) {
            match view {
                View::Rule(rule) => {
                    // A subset violates the rule only if it lacks all of `does`, or else one atom
                    // of a clause that the whole set makes false.
                    let is_false = |clause: &&[Lit]| clause.iter().all(|lit| !lit.is_flip());
                    if let Some(&atom) = rule.does.first() {
                        owners.push(component[atom as usize]);
                    } else if let Some(clause) = rule.when.iter().find(is_false) {
                        owners.extend(clause.iter().map(|lit| component[lit.atom() as usize]));
                        owners.sort_unstable();
                        owners.dedup();
                    }
                    pieces.owners.extend(owners.drain(..).map(|owner| (owner, id)));
                }
                View::Threshold(_) => pieces.owners.push((component[self.open.len() + id as usize], id)),
                View::Group(group) => {
                    let mut members: Vec<(u32, usize, Atom)> = Vec::new();
                    for (index, part) in group.parts.iter().enumerate() {
                        members.extend(part.iter().map(|&a| (component[a as usize], index, a)));
                    }
                    members.sort_unstable();
                    for together in members.chunk_by(|a, b| a.0 == b.0) {
                        let parts = together.chunk_by(|a, b| a.1 == b.1);
                        let parts = parts.map(|part| part.iter().map(|member| member.2));
                        let id = (self.rules.len() + pieces.groups.len()) as u32;
                        if pieces.groups.add_group(parts, Offer::Both) {
                            pieces.owners.push((together[0].0, id));
                        }
                    }
                }
            }
        }
        pieces
    }
}
