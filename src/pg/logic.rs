//! A condition taken apart into the comparisons that it is made of.
//!
//! The parts are true exactly where the condition is. `NOT` is pushed down to the comparisons, so a
//! part that is NULL can be read as false.

use pgrx::pg_sys::{self, BoolExprType, Node, NodeTag};

use super::expr::Expr;
use super::tree::{Tree, copy};
use super::{Oid, Type, list_items, list_oids, sys, walk};

/// A condition nested deeper than this is not taken apart.
const DEEPEST: usize = 12;

/// `OVERLAPS` on two starts and two ends of one type.
const OVERLAPS: [u32; 4] = [
    pg_sys::F_OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ,
    pg_sys::F_OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP,
    pg_sys::F_OVERLAPS_TIMETZ_TIMETZ_TIMETZ_TIMETZ,
    pg_sys::F_OVERLAPS_TIME_TIME_TIME_TIME,
];

/// Whether a comparison is true where the left side is less than the right, equal to it, and greater.
pub type Outcomes = [bool; 3];

/// What a condition asks.
pub enum Logic {
    All(Vec<Logic>),
    Any(Vec<Logic>),
    /// Two rows of values in their types' own order. The first pair that is not equal decides, and NULL makes it fail.
    Compare(Vec<[Expr; 2]>, Outcomes),
    /// `IS DISTINCT FROM` under the type's own equality, or with false its opposite.
    Distinct(Box<[Expr; 2]>, bool),
    /// `IS NULL`, or with false its opposite.
    Null(Expr, bool),
    /// `&&` on two ranges, and the whole of it.
    Intersects(Box<[Expr; 2]>, Expr),
    /// `OVERLAPS`, with the two ends of each side.
    Overlaps(Box<[[Expr; 2]; 2]>),
    Other,
}

impl Logic {
    /// Takes a boolean expression apart.
    pub fn of(condition: &Expr) -> Self {
        // SAFETY: the node is the expression's own.
        unsafe { read(condition, condition.node, true, 0) }
    }

    /// The parts that must all be true.
    pub fn conjuncts(self) -> Vec<Self> {
        match self {
            Self::All(parts) => parts.into_iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }
}

/// What it takes for a node to be `wanted`.
///
/// # Safety
/// The node is a boolean one within `whole`.
unsafe fn read(whole: &Expr, node: *mut Node, wanted: bool, depth: usize) -> Logic {
    // SAFETY: each node is cast to the type that its tag names, and its arguments are within `whole` too.
    unsafe {
        let parts = |list| list_items::<Node>(list).into_iter().map(|node| part(whole, node));
        let pair = |list| <[Expr; 2]>::try_from(Vec::from_iter(parts(list))).ok();

        let logic = match (*node).type_ {
            NodeTag::T_BoolExpr if depth < DEEPEST => {
                let pg_sys::BoolExpr { boolop, args, .. } = *node.cast();
                let wanted = wanted != (boolop == BoolExprType::NOT_EXPR);
                let inner = list_items::<Node>(args).into_iter().map(|arg| read(whole, arg, wanted, depth + 1));
                let needs_all = boolop == BoolExprType::NOT_EXPR || (boolop == BoolExprType::AND_EXPR) == wanted;
                Some(if needs_all { Logic::All(inner.collect()) } else { Logic::Any(inner.collect()) })
            }
            NodeTag::T_OpExpr => {
                let pg_sys::OpExpr { opno, inputcollid, args, .. } = *node.cast();
                pair(args).and_then(|sides| match opno.to_u32() {
                    pg_sys::OID_RANGE_OVERLAP_OP => wanted.then(|| Logic::Intersects(sides.into(), part(whole, node))),
                    _ => compare(vec![sides], &[opno], &[inputcollid], wanted),
                })
            }
            NodeTag::T_RowCompareExpr => {
                let pg_sys::RowCompareExpr { opnos, inputcollids, largs, rargs, .. } = *node.cast();
                let pairs = parts(largs).zip(parts(rargs)).map(<[Expr; 2]>::from).collect();
                compare(pairs, &list_oids(opnos), &list_oids(inputcollids), wanted)
            }
            NodeTag::T_DistinctExpr => {
                let pg_sys::OpExpr { opno, inputcollid, args, .. } = *node.cast();
                let is_equality = |sides: &_| outcomes(sides, opno, inputcollid) == Some([false, true, false]);
                pair(args).filter(is_equality).map(|sides| Logic::Distinct(sides.into(), wanted))
            }
            NodeTag::T_NullTest => {
                let pg_sys::NullTest { arg, nulltesttype, argisrow, .. } = *node.cast();
                let is_null = nulltesttype == pg_sys::NullTestType::IS_NULL;
                (!argisrow).then(|| Logic::Null(part(whole, arg.cast()), is_null == wanted))
            }
            NodeTag::T_FuncExpr => {
                let pg_sys::FuncExpr { funcid, args, .. } = *node.cast();
                let ends = (wanted && OVERLAPS.contains(&funcid.to_u32())).then(|| Vec::from_iter(parts(args)));
                let ends = ends.and_then(|ends| <[Expr; 4]>::try_from(ends).ok());
                ends.map(|[a, b, c, d]| Logic::Overlaps([[a, b], [c, d]].into()))
            }
            _ => None,
        };
        logic.unwrap_or(Logic::Other)
    }
}

/// A part of an expression as an expression of its own.
///
/// # Safety
/// The node is within `whole`.
unsafe fn part(whole: &Expr, node: *mut Node) -> Expr {
    let node = whole.arena.0.run(|| copy(Tree(node)));
    // SAFETY: the copy lives in the arena and shares no node. Its parameters get back the numbers of their slots.
    unsafe {
        walk(node, false, &mut |node| {
            if (*node).type_ == NodeTag::T_Param {
                let parameter = &mut *node.cast::<pg_sys::Param>();
                parameter.paramid = whole.inputs[parameter.paramid as usize - 1].0.number();
            }
        });
        Expr::new(&whole.arena, node)
    }
}

fn compare(pairs: Vec<[Expr; 2]>, operators: &[Oid], collations: &[Oid], wanted: bool) -> Option<Logic> {
    let mut last = None;
    for ((sides, &operator), &collation) in pairs.iter().zip(operators).zip(collations) {
        last = Some(outcomes(sides, operator, collation)?);
    }
    Some(Logic::Compare(pairs, last?.map(|is_true| is_true == wanted)))
}

/// What an operator asks, if it belongs to the default order of the one type that both sides have.
fn outcomes([left, right]: &[Expr; 2], operator: Oid, collation: Oid) -> Option<Outcomes> {
    let is_own = |ty: &Type| ty.base == left.ty.base && ty.collation == collation;
    if !is_own(&left.ty) || !is_own(&right.ty) || !left.ty.is_ordered() {
        return None;
    }

    let own = left.ty.operators();
    [own.less, own.equal, own.greater].into_iter().enumerate().find_map(|(place, known)| {
        let is_known = operator == known;
        (is_known || operator == sys::get_negator(known)).then(|| [0, 1, 2].map(|at| (at == place) == is_known))
    })
}
