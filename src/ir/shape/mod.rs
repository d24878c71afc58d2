//! Shapes of rules whose violations come in groups, so that work can follow the rows and not the pairs.
//!
//! A shape is read from what the typed conditions mean, so every spelling of it is found. It says
//! which pairs of stored rows are violations, whatever the head is.

mod dependency;
mod excess;
mod formula;
mod lack;
mod overlap;

pub use dependency::{Dependency, systems};
pub use excess::{Excess, Rank, Rest};
pub use formula::{Nulls, Term};
pub use lack::Lack;
pub use overlap::{Overlap, Span};

use super::{Condition, Item, Operation, Origin, Rule, Set, Table};
use crate::ids::{LiteralId, Literals};
use crate::pg::expr::Expr;
use crate::pg::logic::Logic;
use crate::pg::runtime::Method;
use crate::pg::types;

/// The first literal of a self-join.
pub const FIRST: LiteralId = LiteralId::new(0);
/// The second literal of a self-join.
pub const SECOND: LiteralId = LiteralId::new(1);

/// What is known of the pairs of a rule `t a, t b`.
#[expect(clippy::large_enum_variant, reason = "a rule has one at most")]
pub enum Shape {
    SelfJoin(SelfJoin),
    Overlap(Overlap),
    /// Only that they lie within these keys.
    Other(Keyed),
}

/// An expression on which the two rows agree. It reads either literal.
pub struct Key {
    pub expr: Expr,
    pub equality: Method,
    /// Whether NULL agrees with NULL.
    pub matches_null: bool,
    /// The condition, if it is written as a plain equality.
    pub operation: Option<Operation>,
}

/// What the two rows of a self-join have in common, and what each must meet alone.
pub struct Keyed {
    pub keys: Vec<Key>,
    /// By literal.
    pub filters: [Vec<Condition>; 2],
    /// Whether both literals have the same filters.
    pub is_symmetric: bool,
}

/// A rule that is violated by every two rows of one key whose terms differ.
pub struct SelfJoin {
    pub keyed: Keyed,
    /// In the order in which they decide which row is the smaller.
    pub terms: Vec<Term>,
    /// The literal with the smaller terms, or `None` if they need only differ.
    pub smaller: Option<LiteralId>,
    /// Where they need only differ: the literal with the smaller primary key, if each pair counts once by that.
    pub earlier: Option<LiteralId>,
}

impl Shape {
    /// The shape of a rule, if it is a self-join.
    pub fn of(set: &Set, rule: &Rule) -> Option<Self> {
        let [a, b] = &rule.literals[..] else { return None };
        let are_rows = matches!((&a.item, &b.item), (Item::Row, Item::Row)) && rule.is_plain();
        let reads_stored = rule.expressions().flat_map(Expr::slots).any(|slot| slot.stored);
        if rule.origin != Origin::Written || !are_rows || (a.table, a.relation) != (b.table, b.relation) || reads_stored
        {
            return None;
        }

        let both = Literals::of(FIRST) | Literals::of(SECOND);
        let mut keys = Vec::new();
        let mut rest = Vec::new();
        for condition in rule.conditions.iter().filter(|condition| condition.literals == both) {
            for logic in Logic::of(&condition.expr).conjuncts() {
                match Key::of(&logic, condition) {
                    Some(key) => keys.push(key),
                    None => rest.push(logic),
                }
            }
        }

        let filters = [FIRST, SECOND].map(|literal| {
            let is_own = |condition: &&Condition| condition.literals.is_within(Literals::of(literal));
            Vec::from_iter(rule.conditions.iter().filter(is_own).cloned())
        });
        let keyed = Keyed { keys, is_symmetric: spellings(&filters[0]) == spellings(&filters[1]), filters };
        Some(Self::with(set, rule, keyed, &rest))
    }

    fn with(set: &Set, rule: &Rule, keyed: Keyed, rest: &[Logic]) -> Self {
        if let Some((terms, smaller)) = formula::recognise(rest) {
            return Self::SelfJoin(SelfJoin { keyed, terms, smaller, earlier: None });
        }

        let table = set.table(&rule.literals[FIRST]);
        let by_key = |logic: &Logic| {
            let (terms, smaller) = formula::recognise([logic])?;
            let columns = terms.iter().map(|term| term.column(table).filter(|_| !term.descending));
            smaller.filter(|_| table.has_key && columns.eq(table.key.iter().copied().map(Some)))
        };
        if let Some((place, earlier)) = rest.iter().enumerate().find_map(|(at, logic)| Some((at, by_key(logic)?)))
            && let Some((terms, None)) = formula::recognise(rest[..place].iter().chain(&rest[place + 1..]))
            && keyed.is_symmetric
        {
            return Self::SelfJoin(SelfJoin { keyed, terms, smaller: None, earlier: Some(earlier) });
        }

        match Span::of(rest) {
            Some(span) => {
                let pairs_two_rows = rest.iter().any(|logic| formula::recognise([logic]).is_some());
                Self::Overlap(Overlap { keyed, span, pairs_two_rows })
            }
            None => Self::Other(keyed),
        }
    }

    /// Its keys and filters.
    pub fn keyed(&self) -> &Keyed {
        match self {
            Self::SelfJoin(SelfJoin { keyed, .. }) | Self::Overlap(Overlap { keyed, .. }) | Self::Other(keyed) => keyed,
        }
    }
}

impl SelfJoin {
    /// The ways in which two rows of different parts are a violation: the literals of the smaller and the greater.
    /// Where pairs count once by their primary key, there is one way, which does not follow the parts.
    pub fn orders(&self) -> impl Iterator<Item = (LiteralId, LiteralId)> + use<> {
        let only = self.smaller.or(self.earlier);
        [(FIRST, SECOND), (SECOND, FIRST)].into_iter().filter(move |order| only.is_none_or(|only| only == order.0))
    }

    /// Whether every row is in one part or in no violation.
    pub fn is_regular(&self, table: &Table) -> bool {
        let is_known = |term: &Term| term.column(table).is_some_and(|column| table.columns[column].not_null);
        self.terms.iter().all(|term| term.nulls != Nulls::Irregular || is_known(term))
    }
}

impl Key {
    fn of(logic: &Logic, condition: &Condition) -> Option<Self> {
        let (expr, matches_null) = formula::equated(logic)?;
        // A query matches NULL with NULL through an array of the key.
        if matches_null && matches!(expr.ty.shape(), types::Shape::Array(_) | types::Shape::Composite(_)) {
            return None;
        }
        Some(Self { equality: Method::equality(&expr.ty)?, matches_null, operation: condition.operation.clone(), expr })
    }
}

/// Of two expressions that are the same but for their literals, that of [`FIRST`], and whether it is the left one.
fn mirrored([left, right]: &[Expr; 2]) -> Option<(&Expr, bool)> {
    let literals = [left.literals(), right.literals()];
    let is_straight = literals == [FIRST, SECOND].map(Literals::of);
    let is_mirrored =
        (is_straight || literals == [SECOND, FIRST].map(Literals::of)) && spelling(left) == spelling(right);
    is_mirrored.then_some((if is_straight { left } else { right }, is_straight))
}

/// The server's own text of an expression, whichever literal it reads.
fn spelling(expr: &Expr) -> String {
    expr.sql(|slot| format!("${}", slot.column))
}

fn spellings(conditions: &[Condition]) -> Vec<String> {
    let mut all: Vec<String> = conditions.iter().map(|condition| spelling(&condition.expr)).collect();
    all.sort();
    all.dedup();
    all
}
