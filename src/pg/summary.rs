//! What a query makes of its rows, where that is simple: a total of them, or something of the first few.

use pgrx::pg_sys::{self, Node, NodeTag};

use super::expr::Expr;
use super::node::match_node;
use super::pointer::{Ptr, follow};
use super::select::Select;
use super::tree::Tree;
use super::{Oid, names, node, sys};

const EXACT_NUMBERS: [Oid; 4] = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::NUMERICOID];

const NUMBER_CASTS: [u32; 4] =
    [pg_sys::F_INT4_INT8, pg_sys::F_INT8_INT4, pg_sys::F_NUMERIC_INT4, pg_sys::F_NUMERIC_INT8];

/// The sole output of a query that adds up its rows.
pub enum Total {
    /// Whether there is any.
    Exists,
    /// How many have a value, or how many there are.
    Count(Option<Tree>),
    /// The sum of a value, and whether that of no values is 0 and not NULL.
    Sum(Tree, bool),
}

/// An order of a query's rows, of which only the first few count.
pub struct First {
    pub keys: Vec<SortKey<Tree>>,
    pub count: usize,
    /// Whether it matters which of two tied rows comes first.
    pub tells_ties_apart: bool,
    /// Whether it gives all of those rows as they are, and skips none.
    pub lists_all: bool,
}

/// A value in the default order of its type.
#[derive(Clone)]
pub struct SortKey<T> {
    pub value: T,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Select {
    /// What it adds up, with the `FILTER` of that, if it gives just `count` or `sum`. With `exists`, its rows count.
    pub fn total(self, exists: bool) -> Option<(Total, Option<Tree>)> {
        if exists {
            return self.is_row_wise().then_some((Total::Exists, None));
        }
        let &[target] = &self.targets()[..] else { return None };
        if !self.is_one_aggregate() {
            return None;
        }

        let output = uncast(target.node()).filter(|_| target.ty().is_integer()).unwrap_or(target.node());
        let coalesce = output.cast::<pg_sys::CoalesceExpr>();
        let call = coalesce.map_or(Some(output), before_zero)?.cast::<pg_sys::Aggref>()?;
        let argument = node::items::<pg_sys::TargetEntry>(follow!(call.args)).next();
        let value = argument.and_then(|argument| follow!(argument.expr)).map(|value| target.part(value));

        let total = match call.aggfnoid.to_u32() {
            _ if !call.aggdistinct.is_null() => return None,
            pg_sys::F_COUNT_ | pg_sys::F_COUNT_ANY => Total::Count(value),
            pg_sys::F_SUM_INT2 | pg_sys::F_SUM_INT4 | pg_sys::F_SUM_INT8 | pg_sys::F_SUM_NUMERIC => {
                Total::Sum(value?, coalesce.is_some())
            }
            _ => return None,
        };
        Some((total, follow!(call.aggfilter).map(|filter| target.part(filter))))
    }

    /// The rows that decide its result, if it is a lone `min` or `max`, or has `ORDER BY` and `LIMIT`.
    pub fn first(self) -> Option<First> {
        if self.is_one_aggregate() { self.extreme() } else { self.limited() }
    }

    fn extreme(self) -> Option<First> {
        let tree = self.tree();
        let [call] = Vec::from_iter(node::find::<pg_sys::Aggref>(tree.node())).try_into().ok()?;
        if call.aggfnoid.to_u32() >= pg_sys::FirstNormalObjectId || !call.aggfilter.is_null() {
            return None;
        }

        let descending = match sys::get_func_name(call.aggfnoid)?.as_str() {
            "max" => true,
            "min" => false,
            _ => return None,
        };
        let argument = node::items::<pg_sys::TargetEntry>(follow!(call.args)).next()?;
        let value = tree.part(follow!(argument.expr)?);
        let keys = vec![SortKey { value, descending, nulls_first: false }];
        (value.ty().collation == call.inputcollid).then_some(First {
            keys,
            count: 1,
            tells_ties_apart: false,
            lists_all: false,
        })
    }

    fn limited(self) -> Option<First> {
        let query = self.query();
        let is_plain = !(query.hasAggs || query.hasTargetSRFs || self.combines_groups())
            && query.distinctClause.is_null()
            && query.havingQual.is_null();
        let skipped = follow!(query.limitOffset).map_or(Some(0), whole_number)?;
        let count = whole_number(follow!(query.limitCount)?)?.checked_add(skipped)?;

        let key = |clause: Ptr<pg_sys::SortGroupClause>| {
            let mut targets = node::items::<pg_sys::TargetEntry>(follow!(query.targetList));
            let target = targets.find(|target| target.ressortgroupref == clause.tleSortGroupRef)?;
            let value = self.tree().part(follow!(target.expr)?);

            let operators = value.ty().operators();
            let descending = clause.sortop == operators.greater;
            let is_default = descending || clause.sortop == operators.less;
            is_default.then_some(SortKey { value, descending, nulls_first: clause.nulls_first })
        };
        let keys: Vec<SortKey<Tree>> = node::items(follow!(query.sortClause)).map(key).collect::<Option<_>>()?;
        (is_plain && count > 0 && !keys.is_empty()).then_some(First {
            keys,
            count,
            tells_ties_apart: true,
            lists_all: skipped == 0,
        })
    }
}

impl Expr {
    /// If it only rises or only falls with its one input: whether it takes NULL there as 0.
    pub fn monotony(&self) -> Option<bool> {
        let has_input = |node: &Ptr<Node>| node::find::<pg_sys::Param>(*node).next().is_some();
        let mut node = self.node();
        loop {
            node = match_node!(node {
                Param(_input) => return Some(false),
                CoalesceExpr(coalesce) => return before_zero(coalesce)?.cast::<pg_sys::Param>().map(|_| true),
                FuncExpr(_cast) => uncast(node)?,
                OpExpr(operation) => {
                    let [left, right] = Vec::from_iter(node::nodes(follow!(operation.args))).try_into().ok()?;
                    let is_exact = EXACT_NUMBERS.contains(&operation.opresulttype) && node.type_ == NodeTag::T_OpExpr;
                    let name = names::operator(operation.opno);
                    let sign = name.strip_prefix("OPERATOR(pg_catalog.").filter(|_| is_exact)?;
                    match (sign, has_input(&left), has_input(&right)) {
                        ("+)" | "-)" | "*)" | "/)", true, false) => left,
                        ("+)" | "-)" | "*)", false, true) => right,
                        _ => return None,
                    }
                },
                _ => return None,
            });
        }
    }
}

/// The value in a cast from one exact type to another, which changes no number.
fn uncast(expression: Ptr<Node>) -> Option<Ptr<Node>> {
    let cast = expression.cast::<pg_sys::FuncExpr>().filter(|cast| NUMBER_CASTS.contains(&cast.funcid.to_u32()))?;
    node::nodes(follow!(cast.args)).next()
}

/// The value in `coalesce(value, 0)`.
fn before_zero(coalesce: Ptr<pg_sys::CoalesceExpr>) -> Option<Ptr<Node>> {
    let [value, last] = Vec::from_iter(node::nodes(follow!(coalesce.args))).try_into().ok()?;
    (whole_number(last)? == 0).then_some(value)
}

/// The number that an expression is written as, under any cast to another exact type.
fn whole_number(expression: Ptr<Node>) -> Option<usize> {
    let expression = uncast(expression).unwrap_or(expression);

    // Without its query, the server cannot write a column.
    let is_closed = node::find::<pg_sys::Var>(expression).next().is_none();
    is_closed.then(|| sys::deparse_expression(expression, None, false, false))??.parse().ok()
}
