//! For a rule and a starting point: what to ask, in which order, and which values to lock.
//!
//! A plan reads no table and picks no index. That is left to the server's planner, which gets each
//! step as one SQL statement.

mod order;
pub mod sql;

use std::cell::OnceCell;

use crate::ids::{LiteralId, Literals};
use crate::ir::shape::{Overlap, SelfJoin, Shape};
use crate::ir::{Condition, Rule, Set};
use crate::pg::Type;
use crate::pg::expr::{Expr, Slot};
use crate::pg::lock::Side;
use crate::pg::query::KeptPlan;
use crate::pg::runtime::{self, Method};
use order::{Link, Tree};

/// All that is planned for one rule, each part at its first use.
struct Plans {
    tree: Tree,
    routes: Vec<OnceCell<Route>>,
    absences: Vec<OnceCell<Step>>,
    shape: OnceCell<Option<Shape>>,
}

/// The way from a row of one literal to the rows of all positive literals.
pub struct Route {
    /// The conditions on the first row alone.
    pub checks: Vec<Condition>,
    /// What the steps read of the first row.
    pub carried: Vec<Slot>,
    pub steps: Vec<Step>,
}

/// Finds the rows of one literal, given those of others.
pub struct Step {
    pub literal: LiteralId,
    pub checks: Vec<Condition>,
    /// What the checks read of the other literals.
    pub inputs: Vec<(Slot, Type)>,
    /// The checks that are equalities and can be hashed.
    pub keys: Vec<Key>,
    pub edge: Edge,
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
            let positives: Vec<LiteralId> = rule.positives().collect();
            let negatives: Vec<LiteralId> = rule.negatives().collect();
            Self {
                tree: Tree::span(&positives, &negatives, |near, far| link(set, rule, near, far)),
                routes: rule.ids().map(|_| OnceCell::new()).collect(),
                absences: rule.ids().map(|_| OnceCell::new()).collect(),
                shape: OnceCell::new(),
            }
        })
    }
}

/// The route to all positive literals from a row of `seed`.
pub fn route<'r>(set: &Set, rule: &'r Rule, seed: LiteralId) -> &'r Route {
    let plans = Plans::of(set, rule);
    plans.routes[seed].get_or_init(|| {
        let conditions = || rule.conditions.iter().chain(&rule.literals[seed].conditions);
        let mut known = Literals::of(seed);
        let checks = conditions().filter(|condition| condition.literals.is_within(known)).cloned().collect();

        let mut steps = Vec::new();
        for (near, far) in plans.tree.walk(seed) {
            known |= Literals::of(far);
            let is_due = |condition: &&Condition| condition.literals.has(far) && condition.literals.is_within(known);
            steps.push(Step::new(rule, near, far, conditions().filter(is_due).cloned().collect()));
        }

        let inputs = steps.iter().flat_map(|step| &step.inputs).map(|input| input.0);
        let mut carried: Vec<Slot> = inputs.filter(|slot| slot.literal == seed).collect();
        carried.sort_unstable();
        carried.dedup();
        Route { checks, carried, steps }
    })
}

/// The step to the matches of a negated literal, once all positive ones have rows.
pub fn absence<'r>(set: &Set, rule: &'r Rule, literal: LiteralId) -> &'r Step {
    let plans = Plans::of(set, rule);
    plans.absences[literal].get_or_init(|| {
        let near = plans.tree.stem(literal).unwrap_or(literal);
        Step::new(rule, near, literal, rule.literals[literal].conditions.clone())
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

/// The shape by which a rule's violations can be found in one sorted pass, if it has one.
pub fn overlap<'r>(set: &Set, rule: &'r Rule) -> Option<&'r Overlap> {
    let Shape::Overlap(shape) = any_shape(set, rule)? else { return None };
    crate::settings::shortcuts().then_some(shape)
}

impl Step {
    fn new(rule: &Rule, near: LiteralId, literal: LiteralId, checks: Vec<Condition>) -> Self {
        let read = checks.iter().flat_map(|check| check.expr.inputs.iter().copied());
        let mut inputs: Vec<(Slot, Type)> = read.filter(|input| input.0.literal != literal).collect();
        inputs.sort_by_key(|input| input.0);
        inputs.dedup_by_key(|input| input.0);

        let keys = checks.iter().filter_map(|check| Key::of(check, literal)).collect();
        Self { literal, checks, inputs, keys, edge: Edge::new(rule, near, literal), statements: Default::default() }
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

fn link(set: &Set, rule: &Rule, one: LiteralId, other: LiteralId) -> Link {
    let equalities: Vec<&Condition> = joins(rule, one, other).filter(|join| Key::of(join, one).is_some()).collect();
    let covers_key = |literal: LiteralId| {
        let table = set.table(&rule.literals[literal]);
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
    Link { is_key, equalities: equalities.len() }
}
