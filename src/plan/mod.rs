//! For a rule and a starting point: what to ask, in which order, and which values to lock.
//!
//! A plan reads no table and picks no index. That is left to the server's planner, which gets each
//! step as one SQL statement.

mod order;
mod queries;
pub mod sql;

use std::cell::OnceCell;

use crate::ids::{LiteralId, Literals};
use crate::ir::shape::{Excess, Lack, Overlap, SelfJoin, Shape};
use crate::ir::{Condition, Followed, Item, Query, Rule, Set};
use crate::pg::Type;
use crate::pg::expr::{Expr, Slot};
use crate::pg::lock::Side;
use crate::pg::query::KeptPlan;
use crate::pg::runtime::{self, Method};
use order::{Link, Node, Tree, Visit};
pub use queries::ROWS;
use sql::Writer;

/// All that is planned for one rule, each part at its first use.
struct Plans {
    tree: Tree,
    routes: Vec<OnceCell<Route>>,
    leaves: Vec<OnceCell<Step>>,
    suppositions: Vec<OnceCell<Supposition>>,
    shape: OnceCell<Option<Shape>>,
    lack: OnceCell<Option<Lack>>,
    excess: OnceCell<Option<Excess>>,
}

/// The way from a row of one literal to the rows of all positive literals.
pub struct Route {
    /// The conditions on the first row alone.
    pub checks: Vec<Condition>,
    /// What the steps read of the first row.
    pub carried: Vec<Slot>,
    /// For a literal that is no part of a binding, the edge that it hangs on. Two writers of it take turns there.
    pub stem: Option<Edge>,
    pub steps: Vec<Step>,
}

/// The statements for the results of a followed query, over a batch of its inputs.
pub struct Supposition {
    /// For the table as it is.
    pub stored: Statement,
    /// For the rows that the batch [`ROWS`] gives each case.
    pub supposed: Statement,
}

/// Finds the rows of one literal, given those of others.
pub struct Step {
    pub literal: LiteralId,
    pub checks: Vec<Condition>,
    /// What the checks read of the other literals.
    pub inputs: Vec<(Slot, Type)>,
    /// The checks that are equalities and can be hashed.
    pub keys: Vec<Key>,
    /// A query that needs the literal's row, with the conditions that join it to what is known.
    /// They only narrow the stored rows down, since the query has a step of its own.
    pub through: Option<(LiteralId, Vec<Condition>)>,
    pub edges: Vec<Edge>,
    /// By [`Want`].
    statements: [OnceCell<Statement>; 3],
}

/// What a step is to find for each of its inputs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Want {
    /// Every match.
    All,
    /// Just whether there is any match.
    Any,
    /// At most [`FEW`] matches.
    Few,
}

/// The most matches of [`Want::Few`].
pub const FEW: usize = 4;

/// A query over a batch, with its place for the server's plan.
pub struct Statement {
    pub sql: String,
    pub plan: KeptPlan,
}

/// An equality between a literal's row and what is known, with a hash for each side.
pub struct Key {
    pub own: (Expr, Method),
    pub known: (Expr, Method),
}

/// The edge of the rule's tree that a step crosses. A commit locks it before the step reads.
pub struct Edge {
    pub ends: (LiteralId, LiteralId),
    /// The end that the step comes from.
    pub side: Side,
    /// The join values on that end.
    pub values: Vec<(Expr, Method)>,
}

impl Plans {
    fn of<'r>(set: &Set, rule: &'r Rule) -> &'r Self {
        rule.derived(|| {
            let node = |literal| Node { literal, needs: rule.literals[literal].query().map(Query::needs) };
            let is_leaf = |&literal: &LiteralId| matches!(rule.literals[literal].item, Item::Absence | Item::Watch(_));
            let leaves: Vec<LiteralId> = rule.ids().filter(is_leaf).collect();
            Self {
                tree: Tree::span(rule.valued().map(node).collect(), &leaves, |near, far| link(set, rule, near, far)),
                routes: rule.ids().map(|_| OnceCell::new()).collect(),
                leaves: rule.ids().map(|_| OnceCell::new()).collect(),
                suppositions: rule.ids().map(|_| OnceCell::new()).collect(),
                shape: OnceCell::new(),
                lack: OnceCell::new(),
                excess: OnceCell::new(),
            }
        })
    }

    /// The edge that a leaf hangs on, from its stem or `from_leaf`. One with no stem has an edge to itself.
    fn stem(&self, rule: &Rule, leaf: LiteralId, from_leaf: bool) -> Edge {
        let stem = self.tree.stem(leaf).unwrap_or(leaf);
        if from_leaf { Edge::new(rule, leaf, stem) } else { Edge::new(rule, stem, leaf) }
    }

    /// The step of a visit, once the literals `known` have their rows. `conditions` are all that are to be checked.
    fn step(&self, rule: &Rule, visit: Visit, known: Literals, conditions: &[&Condition]) -> Step {
        let due = |literal: LiteralId, known: Literals| -> Vec<Condition> {
            let is_due =
                |condition: &&&Condition| condition.literals.has(literal) && condition.literals.is_within(known);
            conditions.iter().filter(is_due).map(|&condition| condition.clone()).collect()
        };
        let known = known | Literals::of(visit.literal);
        let is_fixed = |&query: &LiteralId| rule.literals[query].query().is_some_and(|own| own.followed().is_none());
        let through = visit.through.filter(is_fixed).map(|query| (query, due(query, known | Literals::of(query))));

        // A query is read under the locks of all that it watches.
        let watches = rule.ids().filter(|&id| rule.literals[id].watch().is_some_and(|own| own.query == visit.literal));
        let crossed = visit.edges.into_iter().map(|(near, far)| Edge::new(rule, near, far));
        let edges = crossed.chain(watches.map(|watch| self.stem(rule, watch, false))).collect();
        Step::new(rule, visit.literal, due(visit.literal, known), through, edges)
    }
}

/// The route to all positive literals from a row of `seed`.
pub fn route<'r>(set: &Set, rule: &'r Rule, seed: LiteralId) -> &'r Route {
    let plans = Plans::of(set, rule);
    plans.routes[seed].get_or_init(|| {
        let conditions: Vec<&Condition> = rule.conditions.iter().chain(&rule.literals[seed].conditions).collect();
        let mut known = Literals::of(seed);
        let checks = conditions.iter().filter(|own| own.literals.is_within(known)).map(|&own| own.clone()).collect();

        let mut steps = Vec::new();
        for visit in plans.tree.walk(seed) {
            let literal = visit.literal;
            steps.push(plans.step(rule, visit, known, &conditions));
            known |= Literals::of(literal);
        }

        let inputs = steps.iter().flat_map(|step| &step.inputs).map(|input| input.0);
        let mut carried: Vec<Slot> = inputs.filter(|slot| slot.literal == seed).collect();
        carried.sort_unstable();
        carried.dedup();
        let is_leaf = !matches!(rule.literals[seed].item, Item::Row);
        Route { checks, carried, stem: is_leaf.then(|| plans.stem(rule, seed, true)), steps }
    })
}

/// The step to the matches of a negated literal or a watch, once the literals that it reads have rows.
pub fn absence<'r>(set: &Set, rule: &'r Rule, literal: LiteralId) -> &'r Step {
    let plans = Plans::of(set, rule);
    plans.leaves[literal].get_or_init(|| {
        let edges = vec![plans.stem(rule, literal, false)];
        Step::new(rule, literal, rule.literals[literal].conditions.clone(), None, edges)
    })
}

/// Whether a write that wakes a watch leads to its instances by equalities, and not by reading the rule's tables.
pub fn is_correlated(set: &Set, rule: &Rule, watch: LiteralId) -> bool {
    Plans::of(set, rule).tree.stem(watch).is_some()
}

/// How to get the results of a followed query.
pub fn supposition<'r>(
    set: &Set,
    rule: &'r Rule,
    literal: LiteralId,
    query: &Query,
    followed: &Followed,
) -> &'r Supposition {
    Plans::of(set, rule).suppositions[literal].get_or_init(|| {
        let writer = Writer::over(set, rule, &query.inputs);
        Supposition {
            stored: Statement::new(sql::results(writer, literal, query, &query.select, "")),
            supposed: Statement::new(sql::results(writer, literal, query, &followed.select, &writer.state(followed))),
        }
    })
}

/// What is known of the pairs of a rule, if it joins a table with itself.
pub fn any_shape<'r>(set: &Set, rule: &'r Rule) -> Option<&'r Shape> {
    Plans::of(set, rule).shape.get_or_init(|| Shape::of(set, rule)).as_ref()
}

/// The shape by which a rule's violations can be found in groups, if it has one.
pub fn self_join<'r>(set: &Set, rule: &'r Rule) -> Option<&'r SelfJoin> {
    let Shape::SelfJoin(shape) = any_shape(set, rule)? else { return None };
    crate::settings::shortcuts().then_some(shape)
}

/// The shape by which a rule's violations can be found in one grouped pass, if it has one.
pub fn lack<'r>(set: &Set, rule: &'r Rule) -> Option<&'r Lack> {
    Plans::of(set, rule).lack.get_or_init(|| Lack::of(set, rule)).as_ref().filter(|_| crate::settings::shortcuts())
}

/// The shape by which a rule's violations can be found from the keys that have many rows, if it has one.
pub fn excess<'r>(set: &Set, rule: &'r Rule) -> Option<&'r Excess> {
    let shape = Plans::of(set, rule).excess.get_or_init(|| Excess::of(set, rule));
    shape.as_ref().filter(|_| crate::settings::shortcuts())
}

/// The shape by which a rule's violations can be found in one sorted pass, if it has one.
pub fn overlap<'r>(set: &Set, rule: &'r Rule) -> Option<&'r Overlap> {
    let Shape::Overlap(shape) = any_shape(set, rule)? else { return None };
    crate::settings::shortcuts().then_some(shape)
}

impl Step {
    fn new(
        rule: &Rule,
        literal: LiteralId,
        checks: Vec<Condition>,
        through: Option<(LiteralId, Vec<Condition>)>,
        edges: Vec<Edge>,
    ) -> Self {
        let own: Literals = [literal].into_iter().chain(through.as_ref().map(|own| own.0)).collect();
        let conditions = checks.iter().chain(through.iter().flat_map(|own| &own.1));
        let queries = rule.queries().filter(|query| own.has(query.0));
        let read = conditions.flat_map(|check| &check.expr.inputs).chain(queries.flat_map(|query| &query.1.inputs));

        let mut inputs: Vec<(Slot, Type)> = read.copied().filter(|input| !own.has(input.0.literal)).collect();
        inputs.sort_by_key(|input| input.0);
        inputs.dedup_by_key(|input| input.0);

        let keys = checks.iter().filter_map(|check| Key::of(check, literal)).collect();
        Self { literal, checks, inputs, keys, through, edges, statements: Default::default() }
    }

    /// If it only asks that some columns equal its inputs, by their types' own equality: those columns.
    pub fn equated_columns(&self) -> Option<Vec<usize>> {
        let column = |(check, &(input, ty)): (&Condition, &(Slot, Type))| {
            let (operation, own) = check.oriented(self.literal)?;
            let [own, known] = [own, 1 - own].map(|side| &operation.sides[side]);
            let is_plain = known.column == Some(input) && own.ty == ty && operation.collation == ty.collation;
            own.column.filter(|_| is_plain && runtime::is_equality_of(operation.operator, &ty)).map(|slot| slot.column)
        };
        let is_whole = self.checks.len() == self.inputs.len() && self.through.is_none();
        self.checks.iter().zip(&self.inputs).map(column).collect::<Option<_>>().filter(|_| is_whole)
    }

    /// Its query, which reads a batch of numbered inputs.
    pub fn statement(&self, set: &Set, rule: &Rule, want: Want) -> &Statement {
        self.statements[want as usize].get_or_init(|| Statement::new(sql::step(set, rule, self, want)))
    }
}

impl Statement {
    /// A statement that the server has not planned yet.
    pub fn new(sql: String) -> Self {
        Self { sql, plan: KeptPlan::default() }
    }
}

impl Key {
    fn of(condition: &Condition, literal: LiteralId) -> Option<Self> {
        let (operation, own) = condition.oriented(literal)?;
        let side = |index: usize| Some((operation.sides[index].clone(), operation.hashings?[index]));
        Some(Self { own: side(own)?, known: side(1 - own)? })
    }
}

impl Edge {
    fn new(rule: &Rule, near: LiteralId, far: LiteralId) -> Self {
        let keys = joins(rule, near, far).filter(|_| near != far).filter_map(|join| Key::of(join, near));
        Self {
            ends: (near.min(far), near.max(far)),
            side: if near < far { Side::Left } else { Side::Right },
            values: keys.map(|key| key.own).collect(),
        }
    }
}

/// The conditions that every instance meets between two literals and no other.
///
/// One inside a third, negated literal is not among them: an instance need not meet it.
fn joins(rule: &Rule, one: LiteralId, other: LiteralId) -> impl Iterator<Item = &Condition> {
    let inside = [one, other].into_iter().flat_map(|literal| &rule.literals[literal].conditions);
    let both = Literals::of(one) | Literals::of(other);
    rule.conditions.iter().chain(inside).filter(move |condition| condition.literals == both)
}

fn link(set: &Set, rule: &Rule, one: LiteralId, other: LiteralId) -> Option<Link> {
    let equalities: Vec<&Condition> = joins(rule, one, other).filter(|join| Key::of(join, one).is_some()).collect();
    if rule.literals[other].watch().is_some() && equalities.is_empty() {
        return None;
    }

    let needs = |query: LiteralId, literal| rule.literals[query].query().is_some_and(|own| own.needs().has(literal));
    let covers_key = |literal: LiteralId| {
        let Some(table) = set.tables.get(rule.literals[literal].table) else { return false };
        let is_equated = |&column: &usize| {
            equalities.iter().filter_map(|equality| equality.oriented(literal)).any(|(operation, own)| {
                operation.sides[own].column.is_some_and(|slot| slot.column == column)
                    && runtime::is_equality_of(operation.operator, &table.columns[column].ty)
            })
        };
        table.unique_keys.iter().any(|key| key.iter().all(is_equated))
    };

    // Two literals leave no choice, and a connection's first commit should not pay for one.
    let is_key = rule.literals.len() > 2 && (covers_key(one) || covers_key(other));
    Some(Link { is_lateral: needs(one, other) || needs(other, one), is_key, equalities: equalities.len() })
}
