//! Rules that set a limit on a count: "at most five tokens a user", or "only the newest five".

use super::spelling;
use crate::ids::{LiteralId, Literals};
use crate::ir::{Condition, Followed, Operation, Query, Rule, Set, Total};
use crate::pg::expr::{Expr, Slot};
use crate::pg::logic::Logic;
use crate::pg::runtime::{self, Runtime};
use crate::pg::{Value, types};

/// `(SELECT count(*) FROM t WHERE key = value AND …) > constant`. Only the keys with enough rows can violate it.
pub struct Excess {
    /// The literal for the counted rows.
    pub watch: LiteralId,
    pub keys: Vec<Correlation>,
    /// What is asked of a counted row alone.
    pub filters: Vec<Condition>,
    /// The `FILTER` of the count, and the value that must not be NULL.
    pub counted: (Option<Expr>, Option<Expr>),
    pub bound: Bound,
    pub rest: Rest,
}

/// Which counts are too many.
pub enum Bound {
    /// A condition that reads nothing else.
    Where(Expr),
    MoreThan(usize),
}

/// `own = outer`, in either order.
pub struct Correlation {
    /// The side that reads the counted row.
    pub own: Expr,
    pub outer: Expr,
    pub operation: Operation,
    pub is_own_left: bool,
}

/// Which rows of a key are counted.
pub enum Rest {
    All,
    Ahead(Rank),
    /// All, but the rule asks for the rows of this literal that are `NOT IN` the first few.
    Unlisted(LiteralId),
    /// Some of them.
    Other,
}

/// The counted rows are those that come before the row of a literal on the same table.
pub struct Rank {
    pub literal: LiteralId,
    /// What orders the counted rows.
    pub terms: Vec<Expr>,
    pub descending: bool,
    pub counts_ties: bool,
}

impl Excess {
    /// The shape of a rule, if it has this one.
    pub fn of(set: &Set, rule: &Rule) -> Option<Self> {
        let (query, own) = rule.queries().next().filter(|_| rule.queries().count() == 1)?;
        let Some(tally) = &own.tally else { return Self::of_list(set, rule, query, own) };
        let Total::Count(value) = &tally.total else { return None };
        own.columns.first().filter(|column| column.1.oid == types::INT8)?;
        let bound = tally.bound.clone().filter(|bound| bound.literals() == Literals::of(query))?;

        let (watch, literal) = (tally.watch, &rule.literals[tally.watch]);
        let (mut keys, mut filters, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for condition in literal.conditions.iter().chain(&literal.watch()?.residual) {
            match Correlation::of(condition, watch) {
                Some(key) if !key.outer.inputs.is_empty() => keys.push(key),
                _ if condition.literals.is_within(Literals::of(watch)) => filters.push(condition.clone()),
                _ => others.push(condition),
            }
        }

        // Keys that no row asks for are counted too, so nothing may fail on them.
        let parts = keys.iter().map(|key| &key.own).chain(filters.iter().map(|filter| &filter.expr));
        let is_safe = |expr: &Expr| !expr.is_partial() && expr.literals().is_within(Literals::of(watch));
        let is_local = rule.on_tables().all(|literal| !set.table(literal).is_foreign);
        if !is_local || !own.views.is_empty() || !parts.chain(value).chain(&tally.filter).all(is_safe) {
            return None;
        }

        let rest = match others[..] {
            [] => Rest::All,
            [only] => Rank::of(set, rule, watch, &keys, only).map_or(Rest::Other, Rest::Ahead),
            _ => Rest::Other,
        };
        let counted = (tally.filter.clone(), value.clone());
        Some(Self { watch, keys, filters, counted, bound: Bound::Where(bound), rest })
    }

    /// `t WHERE t.id NOT IN (SELECT id FROM t WHERE key = t.key ORDER BY … LIMIT n)`. A key with no more rows lists all.
    fn of_list(set: &Set, rule: &Rule, query: LiteralId, own: &Query) -> Option<Self> {
        let Followed { watch, top: Some(top), .. } = own.followed()? else { return None };
        let (watch, [value, listed]) = (*watch, top.listed?);
        let [counted, row] = [watch, value.literal].map(|id| &rule.literals[id]);
        let table = set.tables.get(row.table).filter(|table| table.has_places() && own.views.is_empty())?;

        let is_own = |theirs: Slot, ours: Slot| {
            ours.literal == value.literal && ours.column == theirs.column && table.columns[ours.column].not_null
        };
        let is_mirrored = |key: &Correlation| key.own.column.zip(key.outer.column).is_some_and(|(a, b)| is_own(a, b));
        let key = |condition| Correlation::of(condition, watch).filter(is_mirrored);
        let keys: Vec<Correlation> = counted.conditions.iter().map(key).collect::<Option<_>>()?;

        let is_one_table = (counted.table, counted.relation) == (row.table, row.relation);
        let is_plain = counted.watch()?.residual.is_empty() && own.inputs.len() == keys.len() + 1;
        let is_unlisted = |condition: &Condition| {
            condition.literals == Literals::of(query) && condition.expr.text(|_| "$".into()) == "((NOT $))"
        };
        let fits = is_one_table && is_plain && is_own(listed, value) && rule.conditions.iter().any(is_unlisted);

        let (bound, rest) = (Bound::MoreThan(top.count), Rest::Unlisted(value.literal));
        fits.then_some(Self { watch, keys, filters: Vec::new(), counted: (None, None), bound, rest })
    }
}

impl Bound {
    /// Whether a count is too many.
    pub fn holds(&self, runtime: &Runtime, count: usize) -> bool {
        let value = Value::from_int(count as i64);
        match self {
            Self::Where(condition) => runtime.holds(condition, |_| &value),
            Self::MoreThan(most) => count > *most,
        }
    }

    /// The same in SQL.
    pub fn sql(&self, count: &str) -> String {
        match self {
            Self::Where(condition) => condition.sql(|_| count.into()),
            Self::MoreThan(most) => format!("{count} OPERATOR(pg_catalog.>) {most}"),
        }
    }
}

impl Correlation {
    /// A condition as one, if `GROUP BY` would agree with it.
    fn of(condition: &Condition, watch: LiteralId) -> Option<Self> {
        let (operation, side) = condition.oriented(watch)?;
        let [own, outer] = [side, 1 - side].map(|side| operation.sides[side].clone());
        let agrees = runtime::is_equality_of(operation.operator, &own.ty)
            && own.ty.oid == own.ty.base
            && [own.ty.collation, outer.ty.collation] == [operation.collation; 2];
        agrees.then_some(Self { own, outer, operation: operation.clone(), is_own_left: side == 0 })
    }
}

impl Rank {
    fn of(set: &Set, rule: &Rule, watch: LiteralId, keys: &[Correlation], condition: &Condition) -> Option<Self> {
        let Logic::Compare(pairs, [less, counts_ties, greater]) = Logic::of(&condition.expr) else { return None };
        let literal = rule.positives().find(|&own| condition.literals == Literals::of(own) | Literals::of(watch))?;
        let side = usize::from(pairs.first()?[0].literals() != Literals::of(watch));

        let [counted, own] = [watch, literal].map(|id| &rule.literals[id]);
        let table = set.table(own);
        let is_one_table = (counted.table, counted.relation) == (own.table, own.relation) && table.has_places();

        let is_mirrored = |counted: &Expr, own: &Expr| {
            [counted.literals(), own.literals()] == [watch, literal].map(Literals::of)
                && spelling(counted) == spelling(own)
                && !counted.is_partial()
        };
        let are_mirrored = keys.iter().all(|key| is_mirrored(&key.own, &key.outer))
            && pairs.iter().all(|pair| is_mirrored(&pair[side], &pair[1 - side]));

        // A NULL in a later term would count against some rows only.
        let terms = Vec::from_iter(pairs.iter().map(|pair| pair[side].clone()));
        let is_known = |term: &Expr| term.column.is_some_and(|slot| table.columns[slot.column].not_null);
        let fits = less != greater && is_one_table && are_mirrored && terms[1..].iter().all(is_known);
        fits.then_some(Self { literal, terms, descending: greater == (side == 0), counts_ties })
    }
}
