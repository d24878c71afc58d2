//! Counts and sums that a rule only compares with a bound, as thresholds on the changes.
//!
//! Where each member has one change at most, the total is a base plus a step for each change that is
//! made. The rule's own condition, run by the server, says from which total on it is violated.

use super::contexts::{Contexts, Members, Mode, Parts, QueryId};
use crate::error::Result;
use crate::ground::store::{Store, Unstored};
use crate::ids::{ChangeId, RowId};
use crate::ir::{Form, Tally, Total};
use crate::pg::Value;
use crate::pg::expr::Slot;

/// Sums beyond this are left to the cases, so that no sum of steps overflows.
const LARGEST: i128 = 1 << 62;

/// A change with whether it is made.
pub type Term = (ChangeId, bool);

/// The condition that the weights of the true terms add up to `at_least` or more.
#[derive(Default)]
pub struct Threshold {
    pub terms: Vec<(Term, u64)>,
    pub at_least: u64,
    /// For a sum that is NULL without any value, the terms of which one must hold as well.
    pub one_of: Option<Vec<Term>>,
}

/// A total as a function of the changes, in units of its last decimal place.
struct Linear {
    scale: u32,
    /// With no change made.
    base: i128,
    steps: Vec<(ChangeId, i128)>,
    /// The terms under which some row has a value, or `None` if one always has.
    has_value: Option<Vec<Term>>,
}

/// A number as its digits and how many of them are decimals.
type Decimal = (i128, u32);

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
        let tally = parts.followed.tally.as_ref().filter(|_| parts.rule.followed().count() == 1)?;
        let weigh = |row: Option<RowId>| row.map_or(Some(None), |row| weight(store, parts, tally, binding, row));

        let fixed: Vec<Decimal> = members
            .unchanged
            .iter()
            .map(|&row| weigh(Some(row)))
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect();
        let mut changing = Vec::new();
        for member in &members.changed {
            let [(_, before), (changes, after)] = &member.states[..] else { return None };
            changing.push((*changes.first()?, weigh(*before)?, weigh(*after)?));
        }

        let weights = || fixed.iter().copied().chain(changing.iter().flat_map(|own| own.1.into_iter().chain(own.2)));
        let scale = weights().map(|weight| weight.1).max().unwrap_or(0);
        let units = |(digits, own): Decimal| digits.checked_mul(10_i128.checked_pow(scale - own)?);
        weights()
            .try_fold(0_i128, |sum, weight| sum.checked_add(units(weight)?.checked_abs()?))
            .filter(|&sum| sum < LARGEST)?;
        let units = |weight: Option<Decimal>| weight.and_then(units).unwrap_or(0);

        let always = !fixed.is_empty() || changing.iter().any(|own| own.1.is_some() && own.2.is_some());
        let giving = changing.iter().filter(|own| own.1.is_some() != own.2.is_some());
        Some(Self {
            scale,
            base: fixed.iter().map(|&own| units(Some(own))).chain(changing.iter().map(|own| units(own.1))).sum(),
            steps: changing.iter().map(|own| (own.0, units(own.2) - units(own.1))).filter(|step| step.1 != 0).collect(),
            has_value: (!always).then(|| giving.map(|own| (own.0, own.2.is_some())).collect()),
        })
    }

    /// The least total and the greatest.
    fn range(&self) -> [i128; 2] {
        let steps = || self.steps.iter().map(|step| step.1);
        [
            self.base + steps().filter(|&step| step < 0).sum::<i128>(),
            self.base + steps().filter(|&step| step > 0).sum::<i128>(),
        ]
    }

    /// The query's columns at a total, or `None` if it then has no result.
    fn outputs(&self, parts: Parts, total: i128) -> Option<Vec<Value>> {
        let is_exists = parts.followed.tally.as_ref().is_some_and(|tally| matches!(tally.total, Total::Exists));
        match parts.query.form {
            Form::NoRows => (total == 0).then(Vec::new),
            _ if is_exists => Some(vec![Value::from_bool(total > 0)]),
            _ => Some(vec![parts.query.columns[0].1.input(&format((total, self.scale)))]),
        }
    }
}

/// The outcomes of the least and the greatest total, if the context is a tally.
///
/// The rule's condition holds for some total only if it holds for one of these.
pub fn extremes(store: &mut Store, parts: Parts, binding: &[RowId], members: &Members) -> Option<[Option<RowId>; 2]> {
    let linear = Linear::of(store, parts, binding, members)?;
    let literal = &parts.rule.literals[parts.literal];
    Some(linear.range().map(|total| Some(store.add_result(literal, &mut linear.outputs(parts, total)?, None))))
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
        let (Mode::Tally(extremes), Some(tally)) = (self[number].mode, &parts.followed.tally) else { return Ok(None) };
        let holds_for = |value: Option<&Value>| match &tally.bound {
            Some(bound) => store.runtime.holds(bound, |slot| {
                value
                    .filter(|_| slot.literal == query.1)
                    .unwrap_or_else(|| store.rows.read(binding[slot.literal], slot))
            }),
            None => true,
        };
        let holds_at = |row: RowId| holds_for(store.rows.outcome(row).and_then(|outcome| outcome.values.first()));

        // Most groups are decided by their extremes, without a look at their members.
        let [at_least, at_most] = extremes.map(|row| row.is_some_and(holds_at));
        let may_be_null = matches!(tally.total, Total::Sum { or_zero: false, .. });
        if at_least == at_most && !(at_least && may_be_null) {
            return Ok(at_least.then(Threshold::default));
        }

        let members = self.members(store, unstored, number)?;
        let Some(linear) = Linear::of(store, parts, binding, &members) else { return Ok(None) };
        let holds = |total: i128| linear.outputs(parts, total).is_some_and(|outputs| holds_for(outputs.first()));

        // The distance from the end at which it does not hold to the first total at which it does.
        let [least, most] = linear.range();
        let total_at = |distance: i128| if at_most { least + distance } else { most - distance };
        let (mut near, mut far) = (0, most - least);
        while near < far {
            let middle = near + (far - near) / 2;
            if holds(total_at(middle)) { far = middle } else { near = middle + 1 }
        }

        let term = |&(change, step): &(ChangeId, i128)| ((change, (step > 0) == at_most), step.unsigned_abs() as u64);
        Ok(Some(Threshold {
            terms: linear.steps.iter().filter(|_| near > 0).map(term).collect(),
            at_least: near as u64,
            one_of: linear.has_value.clone().filter(|_| may_be_null && holds(0)),
        }))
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
