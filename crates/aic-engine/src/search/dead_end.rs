//! A few rules that show why a conflict has no repair. This only guides a reader: the rules are
//! those on the way from a violation to the trouble, not a minimal proof.

use super::blocks::Blocks;
use crate::limits::Result;
use crate::rules::View;
use crate::{Atom, RuleId};
use rustc_hash::FxHashMap;

const MAX_RULES: usize = 8;

pub(super) fn dead_end(blocks: &mut Blocks, conflict: usize) -> Result<Vec<RuleId>> {
    let mut trouble: Vec<RuleId> = blocks.split.broken_rule(conflict).into_iter().collect();
    for index in 0..blocks.split.conflict_blocks.get(conflict).len() {
        let block = blocks.split.conflict_blocks.get(conflict)[index];
        if trouble.is_empty() && blocks.has(block, 0)? == Some(false) {
            trouble = blocks.split.block_rules.get(block as usize).to_vec();
        }
    }
    let (rules, meter) = (&blocks.split.program.rules, &blocks.meter);
    let members = blocks.split.conflict_rules.get(conflict);
    let _charge = meter.reserve(members.iter().map(|&id| 48 * rules.get(id).size()).sum())?;

    // Breadth first from the violations: each rule leads to those that its ways out set off.
    let mut started_by: FxHashMap<Atom, Vec<RuleId>> = FxHashMap::default();
    let mut parent: FxHashMap<RuleId, Option<RuleId>> = FxHashMap::default();
    let mut order = Vec::new();
    for &id in members {
        meter.tick(8);
        match rules.get(id) {
            View::Rule(rule) if !rule.is_violated(|_| false) => {
                rule.needs().for_each(|atom| started_by.entry(atom).or_default().push(id));
            }
            View::Threshold(threshold) if !threshold.is_violated(|_| false) => {
                threshold.needs().for_each(|atom| started_by.entry(atom).or_default().push(id));
            }
            _ => {
                parent.insert(id, None);
                order.push(id);
            }
        }
    }
    let is_trouble = |id: &RuleId| trouble.binary_search(id).is_ok();
    order.sort_by_key(|id| !is_trouble(id));
    let mut next = 0;
    while let Some(&id) = order.get(next) {
        next += 1;
        let ways: Vec<Atom> = match rules.get(id) {
            View::Rule(rule) => rule.does.iter().copied().chain(rule.ends()).collect(),
            View::Group(group) => group.parts.flat().to_vec(),
            View::Threshold(threshold) => threshold.ends().collect(),
        };
        meter.tick(8 * ways.len());
        for child in ways.iter().filter_map(|atom| started_by.remove(atom)).flatten() {
            parent.entry(child).or_insert_with(|| {
                order.push(child);
                Some(id)
            });
        }
    }

    // Rules that offer nothing are the likeliest to block, so lead to the nearest of them.
    let offers = |id: &RuleId| match rules.get(*id) {
        View::Rule(rule) => !rule.does.is_empty(),
        View::Threshold(threshold) => threshold.heads.iter().all(|head| !head.is_empty()),
        View::Group(_) => false,
    };
    let mut blockers: Vec<RuleId> = order.iter().copied().filter(is_trouble).collect();
    blockers.sort_by_key(|id| (offers(id), matches!(rules.get(*id), View::Group(_))));
    let mut shown: Vec<RuleId> = std::iter::successors(blockers.first().copied(), |id| parent[id]).collect();
    shown.reverse();
    if shown.len() > MAX_RULES {
        shown.drain(1..=shown.len() - MAX_RULES);
    }
    if shown.is_empty() && !trouble.is_empty() {
        shown.extend(order.first());
    }
    for id in blockers.into_iter().chain(trouble) {
        if shown.len() < MAX_RULES && !shown.contains(&id) {
            shown.push(id);
        }
    }
    Ok(shown)
}
