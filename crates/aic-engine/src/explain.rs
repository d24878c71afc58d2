//! Why each atom of a set is there. Reasons are chosen by chaining forward from the violations, so
//! they form a circle only where the set has no better support.

use crate::limits::Meter;
use crate::lit::NONE;
use crate::rules::{Rule, Rules, View};
use crate::threshold::Threshold;
use crate::watch::Watch;
use crate::{Atom, Host, Limits, Lit, Offer, Program, RuleId};
use rustc_hash::FxHashMap;
use std::cmp::Reverse;
use std::collections::VecDeque;

/// Why one atom flips.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reason {
    /// The atom.
    pub atom: Atom,
    /// The rule, group or threshold that calls for it, if any does. One that supports it is preferred.
    pub rule: Option<RuleId>,
    /// Whether that rule's head offers it.
    pub offered: bool,
    /// For a group, the other atom of the pair.
    pub partner: Option<Atom>,
    /// The flips of the set that made the rule apply.
    pub causes: Vec<Atom>,
}

/// How well a rule accounts for an atom, the best first.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Grade {
    Supports,
    /// The head offers it, though the rule would hold without it.
    Offers,
    /// The rule would be violated without it, though the head does not offer it.
    Needs,
    Nothing,
}

#[derive(Copy, Clone)]
struct Call {
    grade: Grade,
    rule: RuleId,
    partner: Atom,
    /// For a threshold, the weight that flips must bring to its sum.
    needed: u64,
}

impl Call {
    const NOTHING: Self = Self { grade: Grade::Nothing, rule: NONE, partner: NONE, needed: 0 };
}

/// One reason for each atom of any set, causes before their effects except within a circle.
pub fn explain(program: &Program, atoms: &[Atom], host: &dyn Host) -> Vec<Reason> {
    let meter = Meter::new(Limits { host, ..Limits::default() });
    let set = program.flags(atoms);
    let (chosen, time) = choose(&program.rules, &set, &meter);
    let mut raisers: FxHashMap<RuleId, Vec<(Atom, u64)>> = FxHashMap::default();
    let mut reason = |atom: Atom| {
        let call = chosen.get(atom as usize).unwrap_or(&Call::NOTHING);
        let rule = (call.rule != NONE).then_some(call.rule);
        let mut causes = Vec::new();
        let view = rule.map(|id| program.rules.get(id));
        if let Some(View::Threshold(threshold)) = view {
            let earliest = raisers.entry(call.rule).or_insert_with(|| {
                let mut raisers = Vec::from_iter(raisers_of(threshold, &set));
                raisers.sort_by_key(|&(cause, _)| time[cause as usize]);
                raisers
            });
            let mut needed = call.needed;
            for &(cause, weight) in earliest.iter().filter(|raiser| raiser.0 != atom) {
                if needed == 0 {
                    break;
                }
                meter.tick(1);
                causes.push(cause);
                needed = needed.saturating_sub(weight);
            }
        }
        if let Some(rule) = view.and_then(clauses_of) {
            meter.tick(rule.when.flat().len());
            for_each_need(rule, &set, |any_of| {
                causes.extend(any_of.min_by_key(|&cause| (time[cause as usize], cause == atom)));
            });
            causes.sort_unstable();
            causes.dedup();
        }
        let partner = (call.partner != NONE).then_some(call.partner);
        Reason { atom, rule, offered: call.grade <= Grade::Offers, partner, causes }
    };

    let mut reasons = Vec::with_capacity(atoms.len());
    let mut unseen = set.clone();
    let mut path: Vec<(Reason, usize)> = Vec::new();
    for root in 0..set.len() {
        if std::mem::take(&mut unseen[root]) {
            path.push((reason(root as Atom), 0));
        }
        while let Some((top, next)) = path.last_mut() {
            meter.tick(2);
            let Some(&cause) = top.causes.get(*next) else {
                reasons.extend(path.pop().map(|(reason, _)| reason));
                continue;
            };
            *next += 1;
            if std::mem::take(&mut unseen[cause as usize]) {
                path.push((reason(cause), 0));
            }
        }
    }
    reasons.extend(atoms.iter().filter(|&&atom| atom as usize >= set.len()).map(|&a| reason(a)));
    reasons
}

/// The part of a body that is clauses.
fn clauses_of(view: View) -> Option<Rule> {
    match view {
        View::Rule(rule) => Some(rule),
        View::Threshold(threshold) => Some(threshold.guard()),
        View::Group(_) => None,
    }
}

/// The flips of the set that add to a threshold's sum, with their weights.
fn raisers_of<'a>(threshold: Threshold<'a>, set: &'a [bool]) -> impl Iterator<Item = (Atom, u64)> + 'a {
    let raising = threshold.terms().filter(|(lit, _)| lit.is_flip() && lit.holds(set));
    raising.map(|(lit, weight)| (lit.atom(), weight))
}

/// Visits each set of flips of which one is needed for the rule to apply.
fn for_each_need(rule: Rule, set: &[bool], mut visit: impl FnMut(&mut dyn Iterator<Item = Atom>)) {
    for clause in rule.when.iter() {
        let holding = clause.iter().filter(|lit| lit.holds(set));
        if holding.clone().next().is_some() && holding.clone().all(|lit| lit.is_flip()) {
            visit(&mut holding.map(|lit| lit.atom()));
        }
    }
    rule.keeps.iter().for_each(|&atom| visit(&mut std::iter::once(atom)));
}

/// Visits the atoms of the set that a rule or group accounts for.
fn for_each_call(id: RuleId, view: View, set: &[bool], visit: &mut dyn FnMut(Atom, Call)) {
    let flips = |atom: &Atom| set[*atom as usize];
    let call = |grade, partner| Call { grade, rule: id, partner, needed: 0 };
    match view {
        View::Rule(rule) if !rule.keeps.iter().all(flips) => {}
        View::Rule(rule) => {
            let done = rule.does.iter().copied().filter(flips);
            let count = done.clone().count();
            let mut failing = rule.when.iter().filter(|c| !c.iter().any(|lit| lit.holds(set)));
            let Some(first) = failing.next() else {
                let grade = if count == 1 { Grade::Supports } else { Grade::Offers };
                return done.for_each(|atom| visit(atom, call(grade, NONE)));
            };
            let mut enders: Vec<Lit> = first.iter().copied().filter(|l| !l.is_flip()).collect();
            failing.for_each(|clause| enders.retain(|lit| clause.binary_search(lit).is_ok()));
            if enders.is_empty() {
                return;
            }
            // Undoing an atom that alone makes a clause hold would not bring the violation back.
            let sole_holder = |clause: &[Lit]| {
                let mut holding = clause.iter().filter(|lit| lit.holds(set));
                holding.next().filter(|_| holding.next().is_none()).map(|lit| lit.atom())
            };
            let mut pillars: Vec<Atom> = rule.when.iter().filter_map(sole_holder).collect();
            pillars.extend(rule.keeps);
            pillars.sort_unstable();
            for atom in enders.into_iter().map(Lit::atom) {
                if rule.does.binary_search(&atom).is_ok() {
                    visit(atom, call(Grade::Offers, NONE));
                } else if count == 0 && pillars.binary_search(&atom).is_err() {
                    visit(atom, call(Grade::Needs, NONE));
                }
            }
        }
        View::Threshold(threshold) => for_each_threshold_call(id, threshold, set, visit),
        View::Group(group) => {
            let stayers = group.stayers(|atom| !flips(&atom));
            let anyone = group.stayers(|_| true);
            let kinds = [
                (Grade::Supports, stayers, group.offer),
                (Grade::Offers, anyone.filter(|_| group.offer == Offer::Both), Offer::Both),
                (Grade::Needs, stayers, Offer::Both),
            ];
            for (index, part) in group.parts.iter().enumerate() {
                let best =
                    kinds.iter().find_map(|&(grade, others, offer)| Some(call(grade, others?.partner(index, offer)?)));
                if let Some(best) = best {
                    part.iter().copied().filter(flips).for_each(|atom| visit(atom, best));
                }
            }
        }
    }
}

/// [`for_each_call`] for the heads of a threshold.
fn for_each_threshold_call(id: RuleId, threshold: Threshold, set: &[bool], mut visit: impl FnMut(Atom, Call)) {
    let flips = |atom: &Atom| set[*atom as usize];
    let sum = threshold.sum(|lit| lit.holds(set));
    let staying = threshold.sum(|lit| lit.holds(set) && !lit.is_flip());
    let call = |grade, undone: &[Atom]| {
        let weight = |lit: fn(Atom) -> Lit| undone.iter().map(|&atom| threshold.weight(lit(atom))).sum::<u128>();
        let is_reached = sum + weight(Lit::stays) - weight(Lit::flips) >= threshold.at_least;
        let needed = threshold.at_least.saturating_sub(staying + weight(Lit::stays)) as u64;
        is_reached.then_some(Call { grade, rule: id, partner: NONE, needed })
    };
    let has_idle_head = threshold.heads.iter().any(|head| !head.iter().any(flips));

    if !threshold.guard().applies(|atom| flips(&atom)) {
        if has_idle_head {
            for_each_call(id, View::Rule(threshold.guard()), set, &mut |atom, _| {
                call(Grade::Needs, &[atom]).into_iter().for_each(|call| visit(atom, call));
            });
        }
        return;
    }

    for head in threshold.heads.iter() {
        let done: Vec<Atom> = head.iter().copied().filter(flips).collect();
        if let Some(call) = call(if done.len() == 1 { Grade::Supports } else { Grade::Offers }, &done) {
            done.iter().for_each(|&atom| visit(atom, call));
        }
    }
    if has_idle_head && sum < threshold.at_least {
        // Undoing a flip that `when` asks for need not bring the violation back.
        let mut pillars = Vec::from_iter(threshold.guard().needs());
        pillars.sort_unstable();
        let lowering = threshold.terms().filter(|term| !term.0.is_flip()).map(|term| term.0.atom());
        for atom in lowering.filter(|atom| flips(atom) && pillars.binary_search(atom).is_err()) {
            call(Grade::Needs, &[atom]).into_iter().for_each(|call| visit(atom, call));
        }
    }
}

/// The calls that wait for flips to raise the sum of their threshold.
#[derive(Default)]
struct Sums {
    /// For each flip, the thresholds that it adds to.
    raises: FxHashMap<Atom, Vec<(RuleId, u64)>>,
    reached: FxHashMap<RuleId, u64>,
    /// For each threshold, its calls with the most needy first.
    waiting: FxHashMap<RuleId, Vec<(Atom, Call)>>,
}

impl Sums {
    fn is_enough(&self, call: Call) -> bool {
        call.needed == 0 || self.reached.get(&call.rule).is_some_and(|&reached| reached >= call.needed)
    }

    fn release(&mut self, atom: Atom, ready: &mut Vec<(Atom, Call)>) {
        for (id, weight) in self.raises.remove(&atom).unwrap_or_default() {
            let reached = self.reached.entry(id).or_default();
            *reached = reached.saturating_add(weight);

            let waiting = self.waiting.entry(id).or_default();
            ready.extend(waiting.drain(waiting.partition_point(|(_, call)| call.needed > *reached)..));
        }
    }
}

/// The call chosen for each atom, and when chaining reached the atom, if it did.
fn choose(rules: &Rules, set: &[bool], meter: &Meter) -> (Vec<Call>, Vec<u32>) {
    let mut chosen = vec![Call::NOTHING; set.len()];
    let mut sums = Sums::default();
    let mut watch = Watch::new(set.len(), rules.len());
    let mut awake = VecDeque::new();
    for (id, view) in rules.iter(meter) {
        let mut calls = false;
        for_each_call(id, view, set, &mut |atom, call| {
            calls = true;
            if call.grade < chosen[atom as usize].grade {
                chosen[atom as usize] = call;
            }
        });
        if let (true, View::Threshold(threshold)) = (calls, view) {
            for (atom, weight) in raisers_of(threshold, set) {
                sums.raises.entry(atom).or_default().push((id, weight));
            }
        }
        if let (true, Some(rule)) = (calls, clauses_of(view)) {
            for_each_need(rule, set, |any_of| watch.wait(id, any_of));
        }
        if calls && watch.is_awake(id) {
            awake.push_back(id);
        }
    }

    let (mut time, mut clock) = (vec![NONE; set.len()], 0);
    let mut queues: [VecDeque<(Atom, Call)>; 3] = Default::default();
    let mut ready = Vec::new();
    loop {
        while let Some(id) = awake.pop_front() {
            meter.tick(rules.get(id).size());
            let mut waiting = Vec::new();
            for_each_call(id, rules.get(id), set, &mut |atom, call| {
                if sums.is_enough(call) { &mut ready } else { &mut waiting }.push((atom, call));
            });
            if !waiting.is_empty() {
                waiting.sort_by_key(|(_, call)| Reverse(call.needed));
                sums.waiting.insert(id, waiting);
            }
        }
        for (atom, call) in ready.drain(..) {
            // An offer, even in a circle, says more than a rule that makes none.
            if call.grade != Grade::Needs || chosen[atom as usize].grade == Grade::Needs {
                queues[call.grade as usize].push_back((atom, call));
            }
        }
        let Some((atom, call)) = queues.iter_mut().find_map(VecDeque::pop_front) else {
            return (chosen, time);
        };
        meter.tick(1);
        if time[atom as usize] == NONE {
            (chosen[atom as usize], time[atom as usize]) = (call, clock);
            clock += 1;
            watch.release(atom, |id| awake.push_back(id));
            sums.release(atom, &mut ready);
        }
    }
}
