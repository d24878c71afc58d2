//! An order of a repair's changes that the constraints accept.
//!
//! Foreign keys are checked at the end of a statement, so steps share one: deletions, then updates,
//! then insertions. Unique keys are checked at once, so an update waits for the one that frees its
//! value. A row that comes to refer to a key that changes hands waits for a later statement, or
//! else the key's own action would hit it.

use aic_engine::RuleView;
use rustc_hash::{FxHashMap, FxHashSet};

use super::choice::Choice;
use crate::error::{Error, Result};
use crate::ground::{Kind, RowId, Source};
use crate::ir::{Origin, Set};
use crate::repair::describe;

/// The literals of a foreign key's rules.
const CHILD: usize = 0;
const PARENT: usize = 1;

/// The literals of a unique key's rule: the row that takes a value, and the one that has it.
const TAKER: usize = 0;
const HOLDER: usize = 1;

/// A chain of references is followed this far, so that a circle ends.
const DEEPEST: usize = 32;

/// For each table, how long a chain of references leads away from it. Users' triggers expect parents first.
pub fn depths(set: &Set) -> Vec<isize> {
    let mut references = Vec::new();
    for rule in &set.rules {
        for child in rule.positives() {
            references.extend(rule.negatives().map(|parent| (rule.literals[child].table, rule.literals[parent].table)));
        }
    }

    let mut depths = vec![0; set.tables.len()];
    for _ in 0..set.tables.len().min(DEEPEST) {
        for &(child, parent) in references.iter().filter(|(child, parent)| child != parent) {
            depths[child] = depths[child].max(depths[parent] + 1);
        }
    }
    depths
}

/// For the updated rows that must wait for others, how long the line before them is.
pub fn levels(choice: &Choice) -> Result<FxHashMap<RowId, isize>> {
    let grounder = &choice.ground.grounder;
    let mut waits = FxHashMap::<RowId, usize>::default();
    let mut frees = FxHashMap::<RowId, Vec<RowId>>::default();

    for instance in grounder.instances().iter() {
        if grounder.set.rules[instance.rule].origin != (Origin::Unique { deferrable: false }) {
            continue;
        }
        let Kind::Version(taker, _) = grounder.rows.kind(instance.binding[TAKER]) else { continue };
        let holder = instance.binding[HOLDER];

        if choice.makes(instance, TAKER) && choice.is_updated(holder) {
            *waits.entry(taker).or_default() += 1;
            frees.entry(holder).or_default().push(taker);
        }
    }

    let mut levels = FxHashMap::<RowId, isize>::default();
    let mut ready: Vec<RowId> = frees.keys().copied().filter(|row| !waits.contains_key(row)).collect();
    while let Some(holder) = ready.pop() {
        let next = levels.get(&holder).copied().unwrap_or(0) + 1;
        for taker in frees.remove(&holder).unwrap_or_default() {
            let level = levels.entry(taker).or_default();
            *level = next.max(*level);

            let left = waits.entry(taker).or_default();
            *left -= 1;
            ready.extend((*left == 0).then_some(taker));
        }
    }

    let Some(&stuck) = frees.keys().min() else { return Ok(levels) };
    let error =
        Error::Stale("no order of the repair's actions works, since rows swap the values of a unique key".into());
    let detail = format!("One of them is {}.", describe::row(grounder, stuck));
    Err(error.detail(detail).hint("Make the constraint DEFERRABLE."))
}

/// For the rows that cannot change in the first statement, the number of theirs.
pub fn statements(choice: &Choice) -> Result<FxHashMap<RowId, usize>> {
    let grounder = &choice.ground.grounder;
    let handovers = handovers(choice);
    let mut numbers = FxHashMap::<RowId, usize>::default();
    if handovers.is_empty() {
        return Ok(numbers);
    }

    // For each row, those that come after it, and by how many statements at least.
    let mut later = FxHashMap::<RowId, Vec<(RowId, usize)>>::default();
    for &(first, second) in &handovers {
        later.entry(first).or_default().push((second, 1));
    }
    for (first, second) in precedences(choice).into_iter().chain(adoptions(choice)) {
        later.entry(first).or_default().push((second, 0));
    }

    let mut pending: Vec<RowId> = handovers.iter().map(|pair| pair.0).collect();
    while let Some(first) = pending.pop() {
        for &(second, gap) in later.get(&first).into_iter().flatten() {
            grounder.budget.tick()?;
            let least = numbers.get(&first).copied().unwrap_or(0) + gap;

            // Only a circle gets this far.
            if least > handovers.len() {
                let message = "no order of the changes works, since the action of a foreign key would undo one";
                let detail = format!("It would hit {}.", describe::row(grounder, second));
                return Err(Error::Stale(message.into()).detail(detail));
            }
            if least > numbers.get(&second).copied().unwrap_or(0) {
                numbers.insert(second, least);
                pending.push(second);
            }
        }
    }
    Ok(numbers)
}

/// Pairs of a row that gives up a key with an action, and a row that comes to refer to that key.
fn handovers(choice: &Choice) -> Vec<(RowId, RowId)> {
    let grounder = &choice.ground.grounder;
    let followers = followers(choice);
    let mut pairs = Vec::new();

    for instance in grounder.instances().iter() {
        let rule = &grounder.set.rules[instance.rule];
        let Origin::ForeignKey { on_delete, on_update } = rule.origin else { continue };
        if !choice.makes(instance, CHILD) {
            continue;
        }

        let child = grounder.rows.base(instance.binding[CHILD]);
        for &parent in grounder.rows.members(instance.binding[PARENT]) {
            let has_action = match choice.comes_or_goes(parent) {
                true => on_delete,
                false => on_update && choice.is_changed(parent, &rule.literals[PARENT]),
            };
            if has_action && parent != child && !followers.contains(&(rule.name.as_str(), parent, child)) {
                pairs.push((parent, child));
            }
        }
    }
    pairs
}

/// Each cascading key's name with an updated parent and a child that takes its new key. If that equals
/// the old one, as 5.0 does 5, the key's action only writes the child again as it is.
fn followers<'s>(choice: &Choice<'_, 's>) -> FxHashSet<(&'s str, RowId, RowId)> {
    let grounder = &choice.ground.grounder;
    let mut followers = FxHashSet::default();

    for instance in grounder.instances().iter() {
        let rule = &grounder.set.rules[instance.rule];
        if rule.origin == (Origin::OnUpdate { cascades: true }) && choice.makes(instance, PARENT) {
            let [parent, child] = [PARENT, CHILD].map(|literal| grounder.rows.base(instance.binding[literal]));
            followers.insert((rule.name.as_str(), parent, child));
        }
    }
    followers
}

/// Pairs of rows of which the second must not change in an earlier statement than the first.
fn precedences(choice: &Choice) -> Vec<(RowId, RowId)> {
    let grounder = &choice.ground.grounder;
    let mut pairs = Vec::new();

    for instance in grounder.instances().iter() {
        let rule = &grounder.set.rules[instance.rule];
        let row = |literal: usize| grounder.rows.base(instance.binding[literal]);
        let child_leaves = || {
            let is_stored = matches!(grounder.rows.kind(instance.binding[CHILD]), Kind::Stored(_));
            is_stored && choice.is_changed(row(CHILD), &rule.literals[CHILD])
        };

        match rule.origin {
            // A value is freed before it is taken.
            Origin::Unique { deferrable: false } if choice.makes(instance, TAKER) => {
                pairs.push((row(HOLDER), row(TAKER)));
            }
            // A child leaves a parent no later than the parent changes.
            Origin::OnUpdate { .. } if child_leaves() && choice.makes(instance, PARENT) => {
                pairs.push((row(CHILD), row(PARENT)));
            }
            Origin::OnDelete | Origin::ForeignKey { .. } if child_leaves() => {
                let parents = grounder.rows.members(instance.binding[PARENT]);
                pairs.extend(parents.iter().map(|&parent| (row(CHILD), parent)));
            }
            _ => {}
        }
    }
    pairs
}

/// Pairs of a row whose change makes it a parent, and a changed or new child that needs it.
fn adoptions(choice: &Choice) -> Vec<(RowId, RowId)> {
    let ground = choice.ground;
    let mut pairs = Vec::new();

    for id in 0..ground.program.rule_count() as u32 {
        let Source::Instance(number) = ground.source(id) else { continue };
        let instance = ground.instance(number);
        let is_key = matches!(ground.grounder.set.rules[instance.rule].origin, Origin::ForeignKey { .. });
        if !is_key || !choice.makes(instance, CHILD) {
            continue;
        }

        // A change that ends the key's violation gives the child its parent.
        let RuleView::Rule { when, .. } = ground.program.rule(id) else { continue };
        let child = ground.grounder.rows.base(instance.binding[CHILD]);
        let ends = when.concat().into_iter().filter(|lit| !lit.is_flip() && choice.flips(lit.atom()));
        pairs.extend(ends.map(|lit| (ground.change(lit.atom()).row, child)));
    }
    pairs
}
