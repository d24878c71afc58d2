//! Self-joins whose head copies the values in which the two rows differ: "a postcode has one city".
//!
//! Such rules form a *system* where one sets a column that another reads. A system can be grounded
//! apart from the other rules only if they change nothing that it reads, other than by deleting rows.

use aic_language::Op;

use super::formula::own_column;
use super::{FIRST, Key, Nulls, SECOND, SelfJoin, spelling};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Action, Assigned, Condition, Rule, Set, Table};
use crate::pg::expr::Expr;
use crate::pg::runtime::Method;

/// A rule by which the rows of one key take each other's values.
pub struct Dependency<'s> {
    pub id: RuleId,
    pub rule: &'s Rule,
    pub shape: &'s SelfJoin,
    /// The columns that are compared and copied, ascending.
    pub columns: Vec<usize>,
    /// For each literal, the first place in the head that updates it.
    pub places: [Option<u32>; 2],
}

impl<'s> Dependency<'s> {
    fn of(set: &Set, id: RuleId, rule: &'s Rule, shape: &'s SelfJoin) -> Option<Self> {
        let table = set.table(&rule.literals[FIRST]);
        let mut columns: Vec<usize> = shape.terms.iter().map(|term| term.column(table)).collect::<Option<_>>()?;
        columns.sort_unstable();

        let copies = |action: &Action| {
            let is_copy = |assigned: &Assigned| {
                let is_partner = |literal: LiteralId| literal != action.literal;
                assigned.value.column.is_some_and(|slot| is_partner(slot.literal) && slot.column == assigned.column)
            };
            action.op == Op::Update
                && action.values.iter().all(is_copy)
                && action.values.iter().map(|assigned| assigned.column).eq(columns.iter().copied())
        };
        let place = |literal| rule.actions.iter().position(|action| action.literal == literal).map(|at| at as u32);
        let places = [FIRST, SECOND].map(place);
        let fits_head = match places {
            [None, None] => false,
            [Some(_), Some(_)] => shape.keyed.is_symmetric,
            _ => true,
        };

        let is_hashable = columns.iter().all(|&column| table.columns[column].is_hashable())
            && shape.keyed.keys.iter().all(|key| Method::hashing(&key.expr.ty).is_some());
        let is_dependency = shape.smaller.is_none() && !rule.revision && fits_head && rule.actions.iter().all(copies);
        (is_dependency && is_hashable && table.has_places()).then_some(Self { id, rule, shape, columns, places })
    }

    /// The literals whose filters make a row a source of values, and a target for them.
    pub fn roles(&self) -> [LiteralId; 2] {
        if self.places[SECOND].is_some() { [FIRST, SECOND] } else { [SECOND, FIRST] }
    }

    /// Whether values are only copied one way along the primary key, so that each group's first or last row decides.
    pub fn has_leader(&self) -> bool {
        self.shape.earlier.is_some() && self.places.contains(&None)
    }

    /// Whether NULL is a value like any other.
    pub fn counts_null(&self) -> bool {
        self.shape.terms.iter().all(|term| term.nulls == Nulls::Counted)
    }

    fn place(&self) -> (usize, usize) {
        (self.rule.literals[FIRST].table, self.rule.literals[FIRST].relation)
    }

    fn reads(&self, column: usize) -> bool {
        self.rule.literals.iter().any(|literal| literal.relevant.contains(&column))
    }

    fn is_linked(&self, other: &Self) -> bool {
        let feeds = |one: &Self, other: &Self| one.columns.iter().any(|&column| other.reads(column));
        self.place().0 == other.place().0 && (feeds(self, other) || feeds(other, self))
    }
}

/// The systems of a set that can be grounded apart, each in the order of its rules.
pub fn systems<'s>(set: &'s Set, shape: impl Fn(&'s Rule) -> Option<&'s SelfJoin>) -> Vec<Vec<Dependency<'s>>> {
    let updates = |rule: &Rule| rule.actions.first().is_some_and(|action| action.op == Op::Update);
    let candidates = set.written().filter(|(_, rule)| updates(rule));

    let mut systems: Vec<Vec<Dependency>> = Vec::new();
    for dependency in candidates.filter_map(|(id, rule)| Dependency::of(set, id, rule, shape(rule)?)) {
        let linked = systems.extract_if(.., |system| system.iter().any(|other| other.is_linked(&dependency)));
        let mut system: Vec<Dependency> = linked.flatten().collect();
        system.push(dependency);
        system.sort_by_key(|own| own.id);
        systems.push(system);
    }

    systems.retain(|system| system.iter().all(|own| !own.has_leader() || keeps_leaders(set, system)));
    systems.retain(|system| is_left_alone(set, system) && system.iter().all(|own| fits(set, own, system)));
    systems
}

/// Whether a system is one dependency, and no row can leave its group.
fn keeps_leaders(set: &Set, system: &[Dependency]) -> bool {
    let deletes = |rule: &Rule, action: &Action| {
        action.op == Op::Delete && rule.literals[action.literal].table == system[0].place().0
    };
    system.len() == 1 && !set.rules.iter().any(|rule| rule.actions.iter().any(|action| deletes(rule, action)))
}

/// Whether no other rule adds rows to a system's table, or updates what it reads.
fn is_left_alone(set: &Set, system: &[Dependency]) -> bool {
    let is_read = |assigned: &Assigned| system.iter().any(|own| own.reads(assigned.column));
    let disturbs = |rule: &Rule, action: &Action| {
        let changes = action.op == Op::Insert || action.values.iter().any(is_read);
        rule.literals[action.literal].table == system[0].place().0 && changes
    };
    let mut others = set.all_rules().filter(|(id, _)| system.iter().all(|own| own.id != *id));
    others.all(|(_, rule)| !rule.actions.iter().any(|action| disturbs(rule, action)))
}

/// Whether a system's updates change only the values and whole keys of one of its dependencies.
fn fits(set: &Set, dependency: &Dependency, system: &[Dependency]) -> bool {
    let table = set.table(&dependency.rule.literals[FIRST]);
    let is_fixed = |expr: &Expr| {
        let read = table.with_sources(expr.slots().map(|slot| slot.column));
        read.iter().all(|column| !table.updated.contains(column))
    };
    let is_whole_key = |key: &Key| {
        let column = own_column(&key.expr, table).filter(|_| !key.matches_null);
        column.is_some_and(|column| {
            !dependency.columns.contains(&column) && system.iter().any(|own| own.columns == [column])
        })
    };
    let agrees = |other: &Dependency| match other.columns == dependency.columns {
        true => other.counts_null() == dependency.counts_null(),
        false => other.columns.iter().all(|column| !dependency.columns.contains(column)),
    };

    let keyed = &dependency.shape.keyed;
    system.iter().all(|other| other.place() == dependency.place() && agrees(other))
        && keyed.keys.iter().all(|key| is_fixed(&key.expr) || is_whole_key(key))
        && keyed.filters.iter().flatten().all(|own| is_fixed(&own.expr) || is_kept(table, own, dependency, system))
}

/// Whether a filter that reads updated columns gives the same for a row whatever updates it gets.
fn is_kept(table: &Table, filter: &Condition, dependency: &Dependency, system: &[Dependency]) -> bool {
    if let Some(slot) = filter.expr.not_null_column() {
        let mut setters = system.iter().filter(|own| own.columns.contains(&slot.column)).peekable();
        let keeps_null = setters.peek().is_some() && setters.all(|own| !own.counts_null());
        if keeps_null || table.columns[slot.column].not_null {
            return true;
        }
    }

    // Only values that pass it are copied, and only to rows that pass it.
    let is_on = |filters: &Vec<Condition>| filters.iter().any(|own| spelling(&own.expr) == spelling(&filter.expr));
    filter.expr.slots().all(|slot| dependency.columns.contains(&slot.column))
        && dependency.shape.keyed.filters.iter().all(is_on)
        && system.iter().filter(|own| own.columns == dependency.columns).count() == 1
}
