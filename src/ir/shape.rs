//! Shapes of rules whose violations come in groups, so that work can follow the rows and not the pairs.
//!
//! A shape is read from the typed conditions, so every spelling of it is found.

use aic_language::Op;

use super::{Condition, Item, Operation, Rule, Set};
use crate::ids::{LiteralId, Literals};
use crate::pg::expr::Expr;
use crate::pg::runtime::Method;

/// The first literal of a self-join.
pub const FIRST: LiteralId = LiteralId::new(0);
/// The second literal of a self-join.
pub const SECOND: LiteralId = LiteralId::new(1);

/// `t a, t b` with equal keys and one value that differs, and only deletions in its head.
///
/// It is violated by every two rows of one key whose values differ. Its expressions read [`FIRST`].
pub struct SelfJoin {
    /// The expressions on which the two rows agree, each with its equality.
    pub keys: Vec<(Expr, Operation)>,
    /// The expression on which they differ.
    pub compared: Expr,
    /// The order of its type.
    pub order: Method,
    /// The literal with the smaller value, or `None` if the values need only differ.
    pub smaller: Option<LiteralId>,
    /// The conditions that each of the two rows meets.
    pub filters: Vec<Condition>,
}

impl SelfJoin {
    /// The shape of a rule, if it has this one.
    pub fn of(set: &Set, rule: &Rule) -> Option<Self> {
        let [a, b] = &rule.literals[..] else { return None };
        let is_self_join =
            matches!((&a.item, &b.item), (Item::Row, Item::Row)) && (a.table, a.relation) == (b.table, b.relation);
        let only_deletes = !rule.revision && rule.actions.iter().all(|action| action.op == Op::Delete);
        let is_updated = a.relevant.iter().any(|column| set.table(a).updated.contains(column));
        if !is_self_join || !only_deletes || is_updated {
            return None;
        }

        let both = Literals::of(FIRST) | Literals::of(SECOND);
        let mut keys = Vec::new();
        let mut comparisons = Vec::new();
        for condition in rule.conditions.iter().filter(|condition| condition.literals == both) {
            let (operation, first) = condition.oriented(FIRST)?;
            let side = &operation.sides[first];
            let is_mirrored = spelling(side) == spelling(&operation.sides[1 - first]);
            if !is_mirrored || operation.collation != side.ty.collation || !side.ty.is_ordered() {
                return None;
            }

            let (left, right) = if first == 0 { (FIRST, SECOND) } else { (SECOND, FIRST) };
            let operators = side.ty.operators();
            match operation.operator {
                equal if equal == operators.equal => keys.push((side.clone(), operation.clone())),
                less if less == operators.less => comparisons.push((side, Some(left))),
                greater if greater == operators.greater => comparisons.push((side, Some(right))),
                unequal if unequal == operators.unequal => comparisons.push((side, None)),
                _ => return None,
            }
        }

        let &[(compared, smaller)] = comparisons.as_slice() else { return None };
        let order = Method::order(&compared.ty)?;
        let filters = |literal| rule.conditions.iter().filter(move |own| own.literals.is_within(Literals::of(literal)));
        let spellings = |literal| {
            let mut all: Vec<String> = filters(literal).map(|filter| spelling(&filter.expr)).collect();
            all.sort();
            all
        };
        let shape =
            Self { keys, compared: compared.clone(), order, smaller, filters: filters(FIRST).cloned().collect() };
        (spellings(FIRST) == spellings(SECOND)).then_some(shape)
    }
}

/// The server's own text of an expression, whichever literal it reads.
fn spelling(expr: &Expr) -> String {
    expr.sql(|slot| format!("${}", slot.column))
}
