//! The order in which a rule's literals get their rows, from each literal that may have one first.
//!
//! All routes of a rule walk one spanning tree of its literals. So two transactions that write
//! rows of one instance meet on an edge of that tree, where they take conflicting locks.

use std::cell::OnceCell;

use crate::bind::{Condition, Operation, Rule, Set};
use crate::catalog::facts::Index;
use crate::pg::expr::{Expr, Slot};
use crate::pg::index::Search;
use crate::pg::lock::Side;
use crate::pg::query::KeptPlan;
use crate::pg::runtime::Method;
use crate::pg::{Oid, Type};

pub struct Routes {
    /// The edges between literals. A rule without a positive literal has none.
    tree: Vec<(usize, usize)>,
    from: Vec<OnceCell<Route>>,
    absences: Vec<OnceCell<Step>>,
}

pub struct Route {
    /// The conditions on the first row alone.
    pub checks: Vec<Condition>,
    /// What the steps read of the first row.
    pub carried: Vec<Slot>,
    pub steps: Vec<Step>,
}

/// Finds the rows of one literal, given those of others.
pub struct Step {
    pub literal: usize,
    pub checks: Vec<Condition>,
    /// What the checks read of the other literals.
    pub inputs: Vec<(Slot, Type)>,
    pub keys: Vec<Key>,
    pub probe: Option<Probe>,
    /// Whether some index may serve it, if not by a probe then in a query.
    pub is_indexed: bool,
    /// The query for all matches, and the one for whether there is any.
    pub queries: [OnceCell<(String, KeptPlan)>; 2],
    pub edge: Edge,
}

/// An equality between the literal's row and what is known, with a hash for each side.
pub struct Key {
    pub own: (Expr, Method),
    pub known: (Expr, Method),
}

/// A search of a B-tree.
pub struct Probe {
    pub index: Index,
    pub searches: Vec<Search>,
    pub values: Vec<Expr>,
    /// Whether the search alone decides all checks.
    pub exact: bool,
}

/// The edge of the tree that a step crosses, and the join values on its near side.
pub struct Edge {
    pub ends: (usize, usize),
    pub side: Side,
    pub values: Vec<(Expr, Method)>,
}

const fn bit(literal: usize) -> u64 {
    1 << literal
}

/// An operation with one side on `literal` alone and the other not on it, and the index of that side.
pub fn oriented(condition: &Condition, literal: usize) -> Option<(&Operation, usize)> {
    let operation = condition.operation.as_ref()?;
    let is_own = |own: &usize| {
        operation.sides[*own].literals() == bit(literal) && operation.sides[1 - own].literals() & bit(literal) == 0
    };
    (0..2).find(is_own).map(|own| (operation, own))
}

fn key(condition: &Condition, literal: usize) -> Option<Key> {
    let (operation, own) = oriented(condition, literal)?;
    let side = |index: usize| Some((operation.sides[index].clone(), operation.hashings?[index]));
    Some(Key { own: side(own)?, known: side(1 - own)? })
}

/// The equalities between two literals and no other, as seen from `near`.
fn joins(rule: &Rule, near: usize, far: usize) -> impl Iterator<Item = Key> {
    // An equality inside a NOT says nothing of the positive rows that it compares.
    let inside = [near, far].into_iter().flat_map(move |literal| &rule.literals[literal].conditions);
    (rule.conditions.iter().chain(inside))
        .filter(move |condition| condition.literals == bit(near) | bit(far))
        .filter_map(move |condition| key(condition, near))
}

impl Routes {
    fn new(rule: &Rule) -> Self {
        let (mut placed, mut tree): (Vec<usize>, _) = (rule.positives().take(1).collect(), Vec::new());
        let best = |placed: &[usize], literal: usize| {
            placed
                .iter()
                .rev()
                .map(|&near| (joins(rule, near, literal).count(), near, literal))
                .max_by_key(|edge| edge.0)
        };
        while let Some((_, near, far)) = rule
            .positives()
            .filter(|literal| !placed.contains(literal))
            .filter_map(|literal| best(&placed, literal))
            .max_by_key(|edge| edge.0)
        {
            tree.push((near, far));
            placed.push(far);
        }
        tree.extend(rule.negatives().filter_map(|literal| best(&placed, literal)).map(|(_, near, far)| (near, far)));
        Self {
            tree,
            from: rule.literals.iter().map(|_| OnceCell::new()).collect(),
            absences: rule.literals.iter().map(|_| OnceCell::new()).collect(),
        }
    }

    fn of(rule: &Rule) -> &Self {
        rule.routes.get_or_init(|| Self::new(rule))
    }
}

/// The route to all positive literals from a row of `seed`.
pub fn from<'r>(set: &Set, rule: &'r Rule, seed: usize) -> &'r Route {
    let routes = Routes::of(rule);
    routes.from[seed].get_or_init(|| {
        let conditions = || rule.conditions.iter().chain(&rule.literals[seed].conditions);
        let (mut known, mut steps) = (bit(seed), Vec::new());
        let edges = || routes.tree.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        while let Some((near, far)) =
            edges().find(|&(near, far)| known & bit(near) != 0 && known & bit(far) == 0 && !rule.literals[far].negated)
        {
            known |= bit(far);
            let checks =
                conditions().filter(|condition| condition.literals & bit(far) != 0 && condition.literals & !known == 0);
            steps.push(Step::new(set, rule, near, far, checks.cloned().collect()));
        }
        let mut carried: Vec<Slot> = steps
            .iter()
            .flat_map(|step| &step.inputs)
            .map(|input| input.0)
            .filter(|slot| slot.literal == seed)
            .collect();
        carried.sort_unstable();
        carried.dedup();
        Route {
            checks: conditions().filter(|condition| condition.literals & !bit(seed) == 0).cloned().collect(),
            carried,
            steps,
        }
    })
}

/// The step to the matches of a negated literal, once all positive ones have rows.
pub fn absence<'r>(set: &Set, rule: &'r Rule, literal: usize) -> &'r Step {
    let routes = Routes::of(rule);
    routes.absences[literal].get_or_init(|| {
        let near = routes.tree.iter().find(|edge| edge.1 == literal).map_or(literal, |edge| edge.0);
        Step::new(set, rule, near, literal, rule.literals[literal].conditions.clone())
    })
}

impl Step {
    fn new(set: &Set, rule: &Rule, near: usize, literal: usize, checks: Vec<Condition>) -> Self {
        let mut inputs: Vec<_> = checks
            .iter()
            .flat_map(|check| check.expr.inputs.iter().copied())
            .filter(|input| input.0.literal != literal)
            .collect();
        inputs.sort_by_key(|input| input.0);
        inputs.dedup_by_key(|input| input.0);
        let relation = &set.tables[rule.literals[literal].table].relations[rule.literals[literal].relation];
        let probes = relation
            .indexes
            .iter()
            .rev()
            .filter(|index| index.ordered)
            .filter_map(|index| Probe::new(set, rule, literal, &checks, index));
        // A search by constants alone finds the same rows each time, so one by a join comes first.
        let probe = probes.max_by_key(|probe| {
            (probe.values.iter().filter(|value| !value.inputs.is_empty()).count(), probe.values.len())
        });
        let values = if near == literal { Vec::new() } else { joins(rule, near, literal).map(|key| key.own).collect() };
        let edge = Edge {
            ends: (near.min(literal), near.max(literal)),
            side: if near < literal { Side::Left } else { Side::Right },
            values,
        };
        let keys: Vec<Key> = checks.iter().filter_map(|check| key(check, literal)).collect();
        let probe =
            probe.filter(|probe| inputs.is_empty() || probe.values.iter().any(|value| !value.inputs.is_empty()));
        let table = &set.tables[rule.literals[literal].table];
        let sides = checks.iter().filter_map(|check| oriented(check, literal));
        let mut joined =
            sides.filter(|(operation, own)| inputs.is_empty() || !operation.sides[1 - own].inputs.is_empty());
        let is_indexed = probe.is_some()
            || joined.any(|(operation, own)| {
                let name = operation.sides[own].column.map(|slot| &table.columns[slot.column].name);
                relation.indexes.iter().any(|index| {
                    index.columns[0].name.as_ref() == name && (operation.hashings.is_some() || !index.ordered)
                })
            });
        Self { literal, is_indexed, keys, checks, inputs, probe, queries: Default::default(), edge }
    }
}

impl Probe {
    fn new(set: &Set, rule: &Rule, literal: usize, checks: &[Condition], index: &Index) -> Option<Self> {
        let table = &set.tables[rule.literals[literal].table];
        let search = |column: &crate::catalog::facts::IndexColumn| {
            checks.iter().filter_map(|check| oriented(check, literal)).find_map(|(operation, own)| {
                let same_column = operation.sides[own]
                    .column
                    .is_some_and(|slot| Some(&table.columns[slot.column].name) == column.name.as_ref());
                let collation = Oid::from(column.collation);
                let fits = same_column && (collation == Oid::INVALID || collation == operation.collation);
                let search =
                    Search::new(column.family.into(), operation.operator, own == 1, collation).filter(|_| fits)?;
                Some((search, operation.sides[1 - own].clone()))
            })
        };
        let (searches, values): (Vec<_>, Vec<_>) = index.columns.iter().map_while(search).unzip();
        let distinct = |(at, column): (usize, &crate::catalog::facts::IndexColumn)| {
            index.columns[..at].iter().all(|other| other.name != column.name)
        };
        let exact = searches.len() == checks.len() && index.columns[..searches.len()].iter().enumerate().all(distinct);
        (!searches.is_empty()).then(|| Self { index: index.clone(), searches, values, exact })
    }
}
