//! Rules that ask each group of a table for a row of some kind: "every team has a lead".

use super::{Key, spelling};
use crate::ids::{LiteralId, Literals};
use crate::ir::{Condition, Rule, Set};
use crate::pg::logic::Logic;

/// `t m, NOT t(key = m.key WHERE wanted)`. It is violated by the rows of the keys that have no wanted row.
pub struct Lack {
    /// The literal of the rows.
    pub member: LiteralId,
    pub keys: Vec<Key>,
    /// What the negated literal asks of its row alone.
    pub wanted: Vec<Condition>,
}

impl Lack {
    /// The shape of a rule, if it has this one.
    pub fn of(set: &Set, rule: &Rule) -> Option<Self> {
        let (member, absence) = (rule.positives().next()?, rule.negatives().next()?);
        let [own, missing] = [member, absence].map(|literal| &rule.literals[literal]);
        if rule.literals.len() != 2
            || !rule.is_plain()
            || (own.table, own.relation) != (missing.table, missing.relation)
        {
            return None;
        }

        // Where a key is NULL the row must be in no violation, as it is in no group.
        let table = set.table(own);
        let is_known = |key: &Key| {
            let excludes_null = |condition: &Condition| matches!(Logic::of(&condition.expr), Logic::Null(expr, false) if spelling(&expr) == spelling(&key.expr));
            key.matches_null
                || key.expr.column.is_some_and(|slot| table.columns[slot.column].not_null)
                || rule.conditions.iter().any(excludes_null)
        };
        let key = |condition: &Condition| {
            Key::of(&Logic::of(&condition.expr), condition).filter(|key| is_known(key) && !key.expr.is_partial())
        };

        let (wanted, joins): (Vec<&Condition>, Vec<&Condition>) =
            missing.conditions.iter().partition(|condition| condition.literals.is_within(Literals::of(absence)));
        let keys: Vec<Key> = joins.into_iter().map(key).collect::<Option<_>>()?;
        let is_safe = wanted.iter().all(|condition| !condition.expr.is_partial()) && !table.is_foreign;
        (is_safe && !keys.is_empty()).then(|| Self { member, keys, wanted: wanted.into_iter().cloned().collect() })
    }
}
