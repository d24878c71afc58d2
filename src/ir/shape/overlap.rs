//! Self-joins whose rows must overlap, so that in the order of their starts each meets only its neighbours.

use super::{FIRST, Keyed, SECOND, mirrored, spelling};
use crate::ids::Literals;
use crate::pg::expr::Expr;
use crate::pg::logic::Logic;
use crate::pg::runtime::Method;

/// A rule that only two rows of one key whose spans overlap can violate. It may ask more of them.
pub struct Overlap {
    pub keyed: Keyed,
    pub span: Span,
    /// Whether a row cannot violate it with itself.
    pub pairs_two_rows: bool,
}

/// What a row covers. The expressions read either literal.
pub enum Span {
    /// A range, with the condition that those of the two literals overlap.
    Range { range: Expr, overlap: Expr },
    /// Each row starts before the other ends or, unless `is_strict`, when it ends.
    Bounds { start: Expr, end: Expr, order: Method, is_strict: bool },
    /// What lies between two points, of which either may be the earlier, or NULL.
    Period { ends: [Expr; 2], order: Method },
}

/// That an expression of one literal is below an expression of the other.
struct Below<'l> {
    low: &'l Expr,
    high: &'l Expr,
    is_strict: bool,
}

impl Span {
    /// The span, if some of a rule's conditions on both rows make theirs overlap.
    pub fn of(conditions: &[Logic]) -> Option<Self> {
        conditions.iter().find_map(Self::of_one).or_else(|| Self::of_bounds(conditions))
    }

    fn of_one(logic: &Logic) -> Option<Self> {
        match logic {
            Logic::Intersects(sides, overlap) => {
                Some(Self::Range { range: mirrored(sides)?.0.clone(), overlap: overlap.clone() })
            }
            Logic::Overlaps(sides) => {
                let [[a, b], [c, d]] = (**sides).clone();
                let (starts, ends) = ([a, c], [b, d]);
                let (start, end) = (mirrored(&starts)?, mirrored(&ends)?);
                let order = Method::order(&start.0.ty).filter(|_| start.1 == end.1)?;
                Some(Self::Period { ends: [start.0.clone(), end.0.clone()], order })
            }
            _ => None,
        }
    }

    fn of_bounds(conditions: &[Logic]) -> Option<Self> {
        let of = |low, high| {
            let is_from =
                move |below: &Below| [below.low, below.high].map(Expr::literals) == [low, high].map(Literals::of);
            conditions.iter().filter_map(Below::of).filter(is_from)
        };
        let is_mirror = |one: &Below, other: &Below| {
            let (low, high) = (spelling(one.low), spelling(one.high));
            low != high && low == spelling(other.low) && high == spelling(other.high)
        };
        of(FIRST, SECOND).find_map(|one| {
            let other = of(SECOND, FIRST).find(|other| is_mirror(&one, other))?;
            let order = Method::order(&one.low.ty)?;
            let is_strict = one.is_strict && other.is_strict;
            Some(Self::Bounds { start: one.low.clone(), end: one.high.clone(), order, is_strict })
        })
    }
}

impl<'l> Below<'l> {
    fn of(logic: &'l Logic) -> Option<Self> {
        let Logic::Compare(pairs, [less, equal, greater]) = logic else { return None };
        let [[left, right]] = &pairs[..] else { return None };
        let (low, high) = if *less { (left, right) } else { (right, left) };
        (less != greater).then_some(Self { low, high, is_strict: !equal })
    }
}
