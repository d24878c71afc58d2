//! The tables' own constraints as rules, for every table that a repair can come to change.
//!
//! They are built from the server's stored trees and operators, so they hold exactly where its own
//! checks do. One on a column that only an heir has is left to the server, and to the net in `apply`.

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::binder::{Binder, SOLE};
use crate::catalog::constraints::{self, Check, ForeignKey, KeyAction, KeyColumn, Test, Unique};
use crate::catalog::facts;
use crate::error::{Error, Result};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Action, Assigned, Fallback, Item, Literal, Only, Origin, Rule};
use crate::pg::expr::Slot;
use crate::pg::parse::Reference;
use crate::pg::tree::Tree;
use crate::pg::{Oid, names, report};

const CHILD: LiteralId = LiteralId::new(0);
const PARENT: LiteralId = LiteralId::new(1);

/// How many keys of an index with `NULLS NOT DISTINCT` are split into cases.
const MOST_NULL_KEYS: usize = 3;

/// Adds the constraints that bear on the written rules' tables.
pub fn bind(binder: &mut Binder) -> Result<()> {
    let changed = foreign_keys(binder)?;

    // A row of an heir is changed and logged as that table's, with all of its columns.
    let heirs: Vec<Oid> = changed.iter().flat_map(|&table| binder.tables[table].heirs.clone()).collect();
    for heir in heirs {
        binder.table(heir)?;
    }

    // Only a new or updated row can break the others.
    for table in changed {
        let on_table = |literal: &Literal| literal.table == table;
        let mut literals = binder.rules.iter().flat_map(|rule| &rule.literals);
        let has_proposals = literals.any(|literal| on_table(literal) && literal.given.is_some());
        let writes = |rule: &Rule| {
            rule.actions.iter().any(|action| action.op != Op::Delete && on_table(&rule.literals[action.literal]))
        };

        binder.tables[table].has_proposals = has_proposals;
        if has_proposals || binder.rules.iter().any(writes) || !binder.tables[table].updated.is_empty() {
            row_constraints(binder, table)?;
        }
    }
    Ok(())
}

/// Adds the keys from and to each table that can change, and returns those tables.
fn foreign_keys(binder: &mut Binder) -> Result<Vec<usize>> {
    let mut changed: Vec<usize> = (0..binder.tables.len()).filter(|&table| binder.tables[table].named).collect();
    let mut seen = FxHashSet::default();
    let mut next = 0;
    while let Some(&table) = changed.get(next) {
        next += 1;
        let keys: Vec<ForeignKey> = binder.tables[table].all_relations().flat_map(constraints::foreign_keys).collect();
        for key in keys.iter().filter(|key| seen.insert(key.oid)) {
            let child = foreign_key(binder, key)?;
            if !changed.contains(&child) {
                changed.push(child);
            }
        }
    }
    Ok(changed)
}

fn row_constraints(binder: &mut Binder, table: usize) -> Result<()> {
    let top = binder.tables[table].oid;
    let relations: Vec<Oid> = binder.tables[table].all_relations().collect();
    for &relation in &relations {
        for key in constraints::uniques(relation).iter().filter(|key| key.is_ready) {
            let literal = confined(binder, table, relation, "new", Item::Row)?;
            if_expressible(binder, table, relation, |binder| unique(binder, literal, key))?;
        }
    }

    for &relation in &relations {
        let not_nulls = if relation == top { Vec::new() } else { own_not_nulls(binder, table, relation) };
        for own in constraints::checks(relation, relation == top).iter().chain(&not_nulls) {
            let mut literal = confined(binder, table, relation, "row", Item::Row)?;
            literal.only.take_if(|_| relation == top && own.is_inherited);
            if_expressible(binder, table, relation, |binder| check(binder, literal, own))?;
        }
    }
    partition_fit(binder, table)
}

/// Binds a constraint of `relation`, unless that is an heir and it reads a column that the table lacks.
fn if_expressible(
    binder: &mut Binder,
    table: usize,
    relation: Oid,
    bind: impl FnOnce(&mut Binder) -> Result<()>,
) -> Result<()> {
    if !binder.tables[table].heirs.contains(&relation) {
        return bind(binder);
    }
    match report::attempt(|| bind(binder)) {
        Err(error) if error.state() == Error::TableChanged.state() => Ok(()),
        result => result,
    }
}

/// A literal on just the rows of `relation`, which belongs to `table`.
fn confined(binder: &Binder, table: usize, relation: Oid, name: &str, item: Item) -> Result<Literal> {
    let own = &binder.tables[table];
    let partition = own.relations.iter().position(|own| own.oid == relation);
    let mut literal = Literal::new(name, item, (table, partition.unwrap_or(0)));
    if !own.heirs.is_empty() {
        let sql = names::table_name(relation).ok_or(Error::TableChanged)?.to_string();
        literal.only = Some(Only { oid: relation, sql });
    }
    Ok(literal)
}

/// The columns that are `NOT NULL` in a partition or an heir, but not in its table.
fn own_not_nulls(binder: &Binder, table: usize, relation: Oid) -> Vec<Check> {
    let table = &binder.tables[table];
    let is_nullable = |name: &str| table.column(name).is_some_and(|column| !table.columns[column].not_null);
    let prefix = names::table_name(relation).map(|name| name.name).unwrap_or_default();

    let columns = facts::columns(relation, false).into_iter();
    let check = |column: String| Check {
        name: format!("{prefix}_{column}_not_null"),
        relation,
        test: Test::NotNull(column),
        valid: true,
        is_inherited: true,
    };
    columns.filter(|column| column.not_null && is_nullable(&column.name)).map(|column| check(column.name)).collect()
}

/// The condition under which the row of literal 0 breaks a check.
pub fn broken(binder: &Binder, literals: &[Literal], check: &Check) -> Result<Tree> {
    Ok(match &check.test {
        Test::Expression(tree) => binder.arena.is_false(binder.stored(tree, literals, SOLE, check.relation)[0]),
        Test::NotNull(name) => {
            let column = binder.tables[literals[SOLE].table].column(name).ok_or(Error::TableChanged)?;
            binder.arena.null_test(binder.column(literals, Slot::new(SOLE, column)), true)
        }
    })
}

fn check(binder: &mut Binder, literal: Literal, check: &Check) -> Result<()> {
    let mut rule = Rule::new(&check.name, Origin::Check { valid: check.valid }, vec![literal]);
    let broken = broken(binder, &rule.literals, check)?;
    binder.require(&mut rule, None, broken);
    binder.add(rule)
}

/// Adds the check that some partition takes the row.
fn partition_fit(binder: &mut Binder, table: usize) -> Result<()> {
    let own = &binder.tables[table];
    if own.relations[0].kind != 'p' {
        return Ok(());
    }

    let name = format!("{}_partitions", own.name.name);
    let mut rule = Rule::new(&name, Origin::Check { valid: true }, vec![Literal::new("row", Item::Row, (table, 0))]);
    let leaves = own.relations.iter().filter(|relation| relation.kind != 'p');
    let bounds: Option<Vec<Tree>> = leaves.map(|leaf| binder.bound(&rule.literals, SOLE, leaf.oid)).collect();

    // A partition without a bound takes every row.
    let Some(bounds) = bounds else { return Ok(()) };
    binder.require(&mut rule, None, binder.arena.is_false(binder.arena.any(bounds)));
    binder.add(rule)
}

/// The values that an index holds for the row of the literal `own`.
pub fn index_keys(binder: &Binder, literals: &[Literal], own: LiteralId, index: &Unique) -> Result<Vec<Tree>> {
    let expressions = index.expressions.iter().flat_map(|trees| binder.stored(trees, literals, own, index.relation));
    let mut expressions = expressions.collect::<Vec<_>>().into_iter();

    let mut keys = Vec::new();
    for key in &index.keys {
        keys.push(match key.column {
            0 => expressions.next().ok_or(Error::TableChanged)?,
            number => match binder.reference(literals, own, index.relation, number)? {
                Reference::Column(slot, ty) => binder.arena.column(slot, &ty),
                Reference::Row(..) => return Err(Error::TableChanged),
            },
        });
    }
    Ok(keys)
}

/// Where NULLs are equal, each way for the first keys to be NULL gets a rule, whose plain equalities an index can serve.
fn unique(binder: &mut Binder, literal: Literal, index: &Unique) -> Result<()> {
    let cases = if index.nulls_equal { 1 << index.keys.len().min(MOST_NULL_KEYS) } else { 1 };
    (0..cases).try_for_each(|nulls| unique_case(binder, literal.clone(), index, nulls))
}

/// The rule of an index for the rows whose first keys are NULL where `nulls` has a bit.
fn unique_case(binder: &mut Binder, literal: Literal, index: &Unique, nulls: usize) -> Result<()> {
    let table = literal.table;
    let literals = vec![literal.clone(), Literal { name: "other".into(), ..literal }];
    let mut rule = Rule::new(&index.name, Origin::Unique { deferrable: index.deferrable }, literals);
    let arena = &binder.arena;

    let predicate =
        |own| index.predicate.as_ref().map(|tree| binder.stored(tree, &rule.literals, own, index.relation)[0]);
    let predicates = [predicate(CHILD), predicate(PARENT)];
    let ours = index_keys(binder, &rule.literals, CHILD, index)?;
    let theirs = index_keys(binder, &rule.literals, PARENT, index)?;
    for predicate in predicates.into_iter().flatten() {
        binder.require(&mut rule, None, predicate);
    }

    for (at, (key, (&left, right))) in index.keys.iter().zip(ours.iter().zip(theirs)).enumerate() {
        let are_equal = arena.compare(key.operator, left, right, key.collation);
        let are_null = || arena.all([arena.null_test(left, true), arena.null_test(right, true)]);
        let clash = match index.nulls_equal {
            true if at >= MOST_NULL_KEYS => arena.any([are_equal, are_null()]),
            true if nulls >> at & 1 == 1 => are_null(),
            _ => are_equal,
        };
        binder.require(&mut rule, None, clash);
    }

    if nulls == 0 && rule.literals[CHILD].relation == 0 && (index.expressions.is_some() || index.predicate.is_some()) {
        let computed = arena.all(ours.iter().map(|&key| arena.null_test(key, false)));
        let entry = arena.finish(predicates[0].map_or(computed, |predicate| arena.guarded(predicate, computed)));
        binder.tables[table].indexed.push(entry);
    }
    if !index.excludes {
        binder.unique_keys.push(RuleId::new(binder.rules.len()));
    }
    binder.add(rule)
}

/// A literal on one end of a foreign key. The rows of an heir are those of the bound table that it inherits from.
fn key_end(binder: &mut Binder, relation: Oid, columns: &[&str], name: &str) -> Result<Literal> {
    let ancestor = binder.tables.iter().position(|table| {
        table.heirs.contains(&relation) && columns.iter().all(|column| table.column(column).is_some())
    });
    let table = match ancestor {
        Some(table) => table,
        None => binder.table(relation)?.0,
    };
    confined(binder, table, relation, name, Item::Row)
}

/// The literals for the child and the parent of a foreign key.
pub fn key_ends(binder: &mut Binder, key: &ForeignKey) -> Result<(Literal, Literal)> {
    let references: Vec<&str> = key.columns.iter().map(|column| column.child.as_str()).collect();
    let targets: Vec<&str> = key.columns.iter().map(|column| column.parent.as_str()).collect();
    Ok((key_end(binder, key.child, &references, "child")?, key_end(binder, key.parent, &targets, "parent")?))
}

/// Adds the rules of a foreign key, and returns its child table.
fn foreign_key(binder: &mut Binder, key: &ForeignKey) -> Result<usize> {
    let (child, parent) = key_ends(binder, key)?;
    let no_parent = Literal { item: Item::Absence, ..parent.clone() };

    let on_delete = key.on_delete != KeyAction::Nothing;
    let on_update = key.on_update != KeyAction::Nothing;
    let mut rules = vec![(Origin::ForeignKey { on_delete, on_update }, no_parent.clone())];
    rules.extend(on_delete.then_some((Origin::OnDelete, no_parent)));
    rules.extend(on_update.then_some((Origin::OnUpdate { cascades: key.on_update == KeyAction::Cascade }, parent)));
    for (origin, parent) in rules {
        let mut rule = Rule::new(&key.name, origin, vec![child.clone(), parent]);
        key_body(binder, key, &mut rule)?;
        rule.actions.extend(key_action(binder, key, &rule)?);
        binder.add(rule)?;
    }

    if key.full && key.columns.len() > 1 {
        let mut rule = Rule::new(&key.name, Origin::Check { valid: true }, vec![child.clone()]);
        let columns: Vec<String> = key.columns.iter().map(|column| names::quote(&column.child)).collect();
        let nulls = format!("pg_catalog.num_nulls({})", columns.join(", "));
        let is_partial = format!("{nulls} OPERATOR(pg_catalog.<>) ALL ('{{0, {}}}')", columns.len());
        let is_partial = binder.parse(&is_partial, &rule.literals, SOLE)?;
        binder.require(&mut rule, None, is_partial);
        binder.add(rule)?;
    }
    Ok(child.table)
}

/// The child's and the parent's column of one pair.
pub fn key_columns(binder: &Binder, rule: &Rule, pair: &KeyColumn) -> Result<(Slot, Slot)> {
    let slot = |literal: LiteralId, name: &str| {
        let column = binder.tables[rule.literals[literal].table].column(name).ok_or(Error::TableChanged)?;
        Ok::<_, Error>(Slot::new(literal, column))
    };
    Ok((slot(CHILD, &pair.child)?, slot(PARENT, &pair.parent)?))
}

fn key_body(binder: &Binder, key: &ForeignKey, rule: &mut Rule) -> Result<()> {
    let arena = &binder.arena;
    let stored = |slot: Slot| Slot { stored: true, ..slot };
    for pair in &key.columns {
        let (reference, target) = key_columns(binder, rule, pair)?;
        let collation = binder.column(&rule.literals, target).ty().collation;
        let equal = |target, reference| {
            let [target, reference] = [target, reference].map(|slot| binder.column(&rule.literals, slot));
            arena.compare(pair.operator, target, reference, collation)
        };

        let conditions = match rule.origin {
            Origin::ForeignKey { .. } => vec![equal(target, reference)],
            // A row that only comes to refer to the key is changed after the key's action has run.
            _ => vec![equal(stored(target), reference), equal(stored(target), stored(reference))],
        };
        let is_given = arena.null_test(binder.column(&rule.literals, reference), false);
        binder.require(rule, None, is_given);
        binder.require(rule, Some(PARENT), arena.all(conditions));

        // The action runs whenever the key's bytes change, even to a value that is equal.
        if matches!(rule.origin, Origin::OnUpdate { .. }) {
            rule.literals[PARENT].rewritten.push(target.column);
        }
    }
    Ok(())
}

/// The key's own action, unless it has none or one whose values only the server will know.
fn key_action(binder: &Binder, key: &ForeignKey, rule: &Rule) -> Result<Option<Action>> {
    let action = match rule.origin {
        Origin::OnDelete => key.on_delete,
        Origin::OnUpdate { .. } => key.on_update,
        _ => KeyAction::Nothing,
    };
    match action {
        KeyAction::Nothing | KeyAction::Restrict => return Ok(None),
        KeyAction::Cascade if rule.origin == Origin::OnDelete => {
            return Ok(Some(Action::new(Op::Delete, CHILD, Vec::new())));
        }
        _ => {}
    }

    let child = rule.literals[CHILD].table;
    let mut values: Vec<Assigned> = Vec::new();
    for pair in key.columns.iter().filter(|pair| pair.cleared || rule.origin != Origin::OnDelete) {
        let (reference, target) = key_columns(binder, rule, pair)?;
        values.push(match (action, &binder.tables[child].columns[reference.column].fallback) {
            (KeyAction::Cascade, _) => binder.assign(child, reference.column, binder.column(&rule.literals, target))?,
            (KeyAction::SetDefault, Fallback::Default(default)) => default.clone(),
            (KeyAction::SetDefault, Fallback::Volatile) => return Ok(None),
            _ => binder.assign(child, reference.column, binder.arena.null())?,
        });
    }
    values.sort_by_key(|value| value.column);
    Ok(Some(Action::new(Op::Update, CHILD, values)))
}
