//! Counts and sums that a rule only compares with a bound, as thresholds on the changes.
//!
//! Where each member can take one change at most, the total is a base plus a step for each change that is
//! made. The rule's own condition, run by the server, says from which total on it is violated.

use smallvec::SmallVec;

use super::contexts::{Contexts, Mode, Parts, QueryId};
use super::members::{Members, Sources};
use crate::error::Result;
use crate::ground::store::{Kind, Store, Unstored};
use crate::ids::{ChangeId, LiteralId, RowId};
use crate::ir::{Form, Tally, Total};
use crate::pg::Value;
use crate::pg::expr::Slot;
use crate::settings;

/// Sums beyond this are left to the cases, so that no sum of steps overflows.
const LARGEST: i128 = 1 << 62;

/// A change with whether it is made.
pub type Term = (ChangeId, bool);

/// The condition that the weights of the true terms add up to `at_least` or more.
#[derive(Default)]
pub struct Threshold {
    /// Ascending.
    pub terms: Vec<(Term, u64)>,
    pub at_least: u64,
    /// By how much all weights together pass that.
    slack: u64,
    /// For a sum that is NULL without any value, the terms of which one must hold as well.
    pub one_of: Option<Vec<Term>>,
}

impl Threshold {
    /// Whether it cannot be reached once these changes are made.
    pub fn is_ruled_out_by(&self, made: &[ChangeId]) -> bool {
        let find = |&change: &ChangeId| self.terms.binary_search_by_key(&(change, false), |term| term.0).ok();
        made.iter().filter_map(find).any(|at| self.terms[at].1 > self.slack)
    }
}

/// A total as a function of the changes, in units of its last decimal place.
struct Linear {
    scale: u32,
    /// With no change made.
    base: i128,
    steps: Vec<(ChangeId, i128)>,
    /// The least total and the greatest.
    range: [i128; 2],
    /// The terms under which some row has a value, or `None` if one always has.
    has_value: Option<Vec<Term>>,
}

/// What a changed member adds to a total as it is stored, and after each of its changes, which exclude each other.
struct Weighed {
    before: Option<Decimal>,
    afters: SmallVec<[(ChangeId, Option<Decimal>); 1]>,
}

impl Weighed {
    fn all(&self) -> impl Iterator<Item = Option<Decimal>> {
        [self.before].into_iter().chain(self.afters.iter().map(|after| after.1))
    }
}

/// The terms under which a member has a value, unless one of them would take several changes to say.
fn giving_values(changed: &[Weighed]) -> Option<Vec<Term>> {
    let mut terms = Vec::new();
    for member in changed {
        let has_value = member.before.is_some();
        let turning = Vec::from_iter(member.afters.iter().filter(|after| after.1.is_some() != has_value));
        if has_value && turning.len() > 1 {
            return None;
        }
        terms.extend(turning.iter().map(|after| (after.0, !has_value)));
    }
    Some(terms)
}

/// A number as its digits and how many of them are decimals.
type Decimal = (i128, u32);

/// What a query adds up, if it can be encoded as that.
fn tally_of<'s>(parts: Parts<'s>) -> Option<&'s Tally> {
    parts.query.tally.as_ref().filter(|_| parts.rule.followed().count() == 1 && settings::shortcuts())
}

/// Whether a binding meets the rule's condition on a tally, given the tally's value.
fn meets_bound(store: &Store, parts: Parts, tally: &Tally, binding: &[RowId], value: Option<&Value>) -> bool {
    let read = |slot: Slot| match value {
        Some(value) if slot.literal == parts.literal => value,
        _ => store.rows.read(binding[slot.literal], slot),
    };
    tally.bound.as_ref().is_none_or(|bound| store.runtime.holds(bound, read))
}

/// The query's columns at a total, or `None` if it then has no result.
fn outputs(parts: Parts, total: Decimal) -> Option<Vec<Value>> {
    match (parts.query.form, &parts.query.tally.as_ref()?.total) {
        (Form::NoRows, _) => (total.0 == 0).then(Vec::new),
        (_, Total::Exists) => Some(vec![Value::from_bool(total.0 > 0)]),
        (_, Total::Count(_)) => Some(vec![Value::from_int(total.0 as i64)]),
        (_, Total::Sum { .. }) => Some(vec![parts.query.columns[0].1.input(&format(total))]),
    }
}

/// What a row adds to a total: `Some(None)` for nothing, and `None` for what is no plain number.
fn weight(store: &Store, parts: Parts, tally: &Tally, binding: &[RowId], row: RowId) -> Option<Option<Decimal>> {
    let read = |slot: Slot| {
        store.rows.read(if slot.literal == parts.followed.watch { row } else { binding[slot.literal] }, slot)
    };
    if tally.filter.as_ref().is_some_and(|filter| !store.runtime.holds(filter, read)) {
        return Some(None);
    }

    let (expr, is_sum) = match &tally.total {
        Total::Exists | Total::Count(None) => return Some(Some((1, 0))),
        Total::Count(Some(value)) => (value, false),
        Total::Sum { value, .. } => (value, true),
    };
    match store.runtime.evaluate(expr, read) {
        value if value.is_null() => Some(None),
        _ if !is_sum => Some(Some((1, 0))),
        value if expr.ty.is_integer() => Some(value.int().map(|number| (number.into(), 0))),
        value => parse(&expr.ty.output(&value)).map(Some),
    }
}

fn parse(text: &str) -> Option<Decimal> {
    let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
    Some((format!("{whole}{decimals}").parse().ok()?, decimals.len() as u32))
}

fn format((digits, scale): Decimal) -> String {
    format!("{digits}{}", if scale == 0 { String::new() } else { format!("e-{scale}") })
}

impl Linear {
    /// `None` unless the total is such a function.
    fn of(store: &Store, parts: Parts, binding: &[RowId], members: &Members) -> Option<Self> {
        let tally = tally_of(parts)?;
        let weigh = |row: Option<RowId>| row.map_or(Some(None), |row| weight(store, parts, tally, binding, row));

        let unchanged: Vec<_> = members.unchanged.iter().map(|&row| weigh(Some(row))).collect::<Option<_>>()?;
        let mut changed = Vec::new();
        for member in &members.changed {
            let after = |(changes, row): &(Vec<ChangeId>, _)| match changes[..] {
                [change] => Some((change, weigh(*row)?)),
                _ => None,
            };
            let afters = member.states[1..].iter().map(after).collect::<Option<_>>()?;
            changed.push(Weighed { before: weigh(member.states[0].1)?, afters });
        }

        let weights = || unchanged.iter().copied().chain(changed.iter().flat_map(Weighed::all)).flatten();
        let scale = weights().map(|weight| weight.1).max().unwrap_or(0);
        let units = |(digits, own): Decimal| digits.checked_mul(10_i128.checked_pow(scale - own)?);
        let magnitude = weights().try_fold(0_i128, |sum, weight| sum.checked_add(units(weight)?.checked_abs()?))?;
        let most_changes = changed.iter().map(|own| own.afters.len()).max().unwrap_or(1);
        if magnitude >= LARGEST / most_changes.max(1) as i128 {
            return None;
        }

        let units = |weight: Option<Decimal>| weight.and_then(units).unwrap_or(0);
        let steps = |own: &Weighed| {
            Vec::from_iter(own.afters.iter().map(|&(change, after)| (change, units(after) - units(own.before))))
        };
        let needs_value = matches!(tally.total, Total::Sum { or_zero: false, .. })
            && unchanged.iter().all(Option::is_none)
            && !changed.iter().any(|own| own.all().all(|weight| weight.is_some()));

        let total = |pick: fn(i128, i128) -> i128| {
            let of_changed = changed.iter().filter_map(|own| own.all().map(units).reduce(pick));
            unchanged.iter().copied().map(units).chain(of_changed).sum()
        };

        Some(Self {
            scale,
            base: total(|before, _| before),
            steps: changed.iter().flat_map(steps).filter(|step| step.1 != 0).collect(),
            range: [total(i128::min), total(i128::max)],
            has_value: if needs_value { Some(giving_values(&changed)?) } else { None },
        })
    }

    /// The threshold for a total of at least `edge` or, unless `upwards`, at most that.
    fn beyond(&self, edge: i128, upwards: bool) -> Threshold {
        let sign = if upwards { 1 } else { -1 };
        let term = |&(change, step): &(ChangeId, i128)| ((change, sign * step > 0), step.unsigned_abs() as u64);

        // A step the other way counts when its change is not made.
        let against: i128 = self.steps.iter().map(|step| (-sign * step.1).max(0)).sum();
        let at_least = (sign * (edge - self.base) + against) as u64;
        let mut terms = Vec::from_iter(self.steps.iter().map(term));
        terms.sort_unstable();
        let slack = terms.iter().map(|term| term.1).sum::<u64>().saturating_sub(at_least);
        Threshold { terms, at_least, slack, one_of: None }
    }
}

/// The outcomes of the least and the greatest total, if the context is a tally.
///
/// The rule's condition holds for some total only if it holds for one of these.
pub fn extremes(store: &mut Store, parts: Parts, binding: &[RowId], members: &Members) -> Option<[Option<RowId>; 2]> {
    let linear = Linear::of(store, parts, binding, members)?;
    let literal = &parts.rule.literals[parts.literal];
    Some(linear.range.map(|total| Some(store.add_result(literal, &mut outputs(parts, (total, linear.scale))?, None))))
}

/// If the unchanged rows alone take a count past its bound, the outcome at which they do. No change then matters.
///
/// This looks at few rows, where listing the members of each of a group's contexts would take its square.
pub fn decided(
    store: &mut Store,
    parts: Parts,
    binding: &[RowId],
    sources: &mut Sources,
) -> Result<Option<Option<RowId>>> {
    let Some(tally) = tally_of(parts).filter(|tally| tally.is_count()) else { return Ok(None) };
    let is_shared = |slot: Slot| slot.literal == parts.literal || parts.query.inputs.iter().any(|own| own.0 == slot);
    if !tally.bound.iter().flat_map(|bound| bound.slots()).all(is_shared) {
        return Ok(None);
    }

    let holds = |count: i128| {
        outputs(parts, (count, 0)).is_some_and(|outputs| meets_bound(store, parts, tally, binding, outputs.first()))
    };
    let (at_first, mut count) = (holds(0), 0);
    let unchanged = sources.unchanged(store, parts, binding);
    for row in own_row(store, parts, binding).into_iter().chain(unchanged.iter().copied()) {
        store.budget.tick()?;
        if !parts.reads(store, binding, row) || weight(store, parts, tally, binding, row).flatten().is_none() {
            continue;
        }

        count += 1;
        if holds(count) != at_first {
            let literal = &parts.rule.literals[parts.literal];
            return Ok(Some(
                outputs(parts, (count, 0)).map(|mut outputs| store.add_result(literal, &mut outputs, None)),
            ));
        }
    }
    Ok(None)
}

/// A changed row of the group that is there in every binding of a context, since the query's inputs are its key.
fn own_row(store: &Store, parts: Parts, binding: &[RowId]) -> Option<RowId> {
    let watch = parts.watch();
    let table = store.set.table(watch);
    let is_own = |&literal: &LiteralId| {
        let own = &parts.rule.literals[literal];
        let is_input = |&column: &usize| parts.query.inputs.iter().any(|input| input.0 == Slot::new(literal, column));
        (own.table, own.relation) == (watch.table, watch.relation)
            && table.key.iter().chain(&watch.relevant).all(is_input)
    };

    let has_fixed_key = table.has_key && table.key.iter().all(|column| !table.updated.contains(column));
    let row = binding[parts.rule.live_positives().find(is_own).filter(|_| has_fixed_key)?];
    let is_stored = matches!(store.rows.kind(row), Kind::Stored(_));
    (is_stored && store.may_vanish(row, watch) && store.matches(parts.step, binding, row)).then_some(row)
}

impl Contexts {
    /// What a binding asks of the changes of a context that is a tally. `None` if no total would do.
    pub fn threshold(
        &self,
        store: &Store,
        unstored: &mut Unstored,
        query: QueryId,
        number: usize,
        binding: &[RowId],
    ) -> Result<Option<Threshold>> {
        let parts = Parts::of(store, query);
        let (Mode::Tally(extremes), Some(tally)) = (self[number].mode, &parts.query.tally) else { return Ok(None) };
        let holds_for = |value: Option<&Value>| meets_bound(store, parts, tally, binding, value);
        let holds_at = |row: RowId| holds_for(store.rows.outcome(row).and_then(|outcome| outcome.values.first()));

        // Most groups are decided by their extremes, without a look at their members.
        let [at_least, at_most] = extremes.map(|row| row.is_some_and(holds_at));
        let may_be_null = matches!(tally.total, Total::Sum { or_zero: false, .. });
        if at_least == at_most && !(at_least && may_be_null) {
            return Ok(at_least.then(Threshold::default));
        }

        let members = self.members(store, unstored, number)?;
        let Some(linear) = Linear::of(store, parts, binding, &members) else { return Ok(None) };
        let holds =
            |total: i128| outputs(parts, (total, linear.scale)).is_some_and(|outputs| holds_for(outputs.first()));

        // The distance from the end at which it does not hold to the first total at which it does.
        let [least, most] = linear.range;
        let total_at = |distance: i128| if at_most { least + distance } else { most - distance };
        let (mut near, mut far) = (0, most - least);
        while near < far {
            let middle = near + (far - near) / 2;
            if holds(total_at(middle)) { far = middle } else { near = middle + 1 }
        }

        let threshold = if near == 0 { Threshold::default() } else { linear.beyond(total_at(near), at_most) };
        Ok(Some(Threshold { one_of: linear.has_value.clone().filter(|_| holds(0)), ..threshold }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_keep_their_digits() {
        assert_eq!(parse("-12.50"), Some((-1250, 2)));
        assert_eq!(parse("7"), Some((7, 0)));
        assert_eq!(format((-1250, 2)), "-1250e-2");
    }

    #[test]
    fn what_is_no_plain_number_is_refused() {
        assert_eq!([parse("NaN"), parse("Infinity"), parse(&"9".repeat(60))], [None; 3]);
    }
}
