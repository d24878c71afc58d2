//! A condition taken apart into the comparisons that it is made of.
//!
//! The parts are true exactly where the condition is. `NOT` is pushed down to the comparisons, so a
//! part that is NULL can be read as false.

use pgrx::pg_sys::{self, BoolExprType, Node, NodeTag};

use super::expr::Expr;
use super::node::{self, match_node};
use super::pointer::{Ptr, follow};
use super::{Oid, Type, sys};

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
        read(condition, condition.node(), true, 0)
    }

    /// The parts that must all be true.
    pub fn conjuncts(self) -> Vec<Self> {
        match self {
            Self::All(parts) => parts.into_iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }
}

/// What it takes for a boolean node within `whole` to be `wanted`.
fn read(whole: &Expr, part: Ptr<Node>, wanted: bool, depth: usize) -> Logic {
    let logic = match_node!(part {
        BoolExpr(connective) => (depth < DEEPEST).then(|| read_connective(whole, connective, wanted, depth)),
        OpExpr(operation) => read_operation(whole, operation, wanted),
        RowCompareExpr(comparison) => read_rows(whole, comparison, wanted),
        NullTest(test) => read_null_test(whole, test, wanted),
        FuncExpr(call) => read_call(whole, call, wanted),
        _ => None,
    });
    logic.unwrap_or(Logic::Other)
}

fn parts(whole: &Expr, list: Option<Ptr<pg_sys::List>>) -> Vec<Expr> {
    node::nodes(list).map(|part| whole.part(part)).collect()
}

fn read_connective(whole: &Expr, connective: Ptr<pg_sys::BoolExpr>, wanted: bool, depth: usize) -> Logic {
    let is_not = connective.boolop == BoolExprType::NOT_EXPR;
    let wanted = wanted != is_not;
    let inner = node::nodes(follow!(connective.args)).map(|part| read(whole, part, wanted, depth + 1)).collect();

    let needs_all = is_not || (connective.boolop == BoolExprType::AND_EXPR) == wanted;
    if needs_all { Logic::All(inner) } else { Logic::Any(inner) }
}

fn read_operation(whole: &Expr, operation: Ptr<pg_sys::OpExpr>, wanted: bool) -> Option<Logic> {
    let sides: [Expr; 2] = parts(whole, follow!(operation.args)).try_into().ok()?;
    let (operator, collation) = (operation.opno, operation.inputcollid);

    match operation.xpr.type_ {
        NodeTag::T_OpExpr if operator.to_u32() == pg_sys::OID_RANGE_OVERLAP_OP => {
            wanted.then(|| Logic::Intersects(sides.into(), whole.part(operation.node())))
        }
        NodeTag::T_OpExpr => compare(vec![sides], &[operator], &[collation], wanted),
        NodeTag::T_DistinctExpr => {
            let is_equality = outcomes(&sides, operator, collation) == Some([false, true, false]);
            is_equality.then(|| Logic::Distinct(sides.into(), wanted))
        }
        _ => None,
    }
}

fn read_rows(whole: &Expr, comparison: Ptr<pg_sys::RowCompareExpr>, wanted: bool) -> Option<Logic> {
    let pairs = parts(whole, follow!(comparison.largs)).into_iter().zip(parts(whole, follow!(comparison.rargs)));
    let operators = node::oids(follow!(comparison.opnos));
    let collations = node::oids(follow!(comparison.inputcollids));
    compare(pairs.map(<[Expr; 2]>::from).collect(), &operators, &collations, wanted)
}

fn read_null_test(whole: &Expr, test: Ptr<pg_sys::NullTest>, wanted: bool) -> Option<Logic> {
    let tested = follow!(test.arg).filter(|_| !test.argisrow)?;
    let is_null = test.nulltesttype == pg_sys::NullTestType::IS_NULL;
    Some(Logic::Null(whole.part(tested.node()), is_null == wanted))
}

fn read_call(whole: &Expr, call: Ptr<pg_sys::FuncExpr>, wanted: bool) -> Option<Logic> {
    if !wanted || !OVERLAPS.contains(&call.funcid.to_u32()) {
        return None;
    }
    let [a, b, c, d] = parts(whole, follow!(call.args)).try_into().ok()?;
    Some(Logic::Overlaps([[a, b], [c, d]].into()))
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
