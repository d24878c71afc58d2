//! The tables' own constraints as rules, for every table that a repair can come to change.

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::binder::Binder;
use super::model::{Action, Literal, Origin, Rule};
use super::table::Fallback;
use crate::catalog::facts::{Check, ForeignKey, KeyAction, Unique};
use crate::error::{Error, Result};
use crate::pg::expr::Slot;
use crate::pg::names;
use crate::pg::tree::Tree;

const CHILD: usize = 0;
const PARENT: usize = 1;

pub fn bind(binder: &mut Binder) -> Result<()> {
    let mut changed: Vec<usize> = (0..binder.tables.len()).filter(|&table| binder.tables[table].named).collect();
    let (mut next, mut seen) = (0, FxHashSet::default());
    while let Some(&table) = changed.get(next) {
        next += 1;
        for key in binder.facts[table].foreign_keys.clone().into_iter().filter(|key| seen.insert(key.oid)) {
            let child = foreign_key(binder, &key)?;
            if !changed.contains(&child) {
                changed.push(child);
            }
        }
    }
    // A row of an heir is changed and logged as that table's, with all of its columns.
    for heir in changed.iter().flat_map(|&table| binder.tables[table].heirs.clone()).collect::<Vec<_>>() {
        binder.table(heir)?;
    }
    // Only a new or updated row can break the others.
    for table in changed {
        let grows = |rule: &Rule| {
            let proposes = rule.literals.iter().any(|literal| literal.table == table && literal.given.is_some());
            proposes
                || rule
                    .actions
                    .iter()
                    .any(|action| action.op != Op::Delete && rule.literals[action.literal].table == table)
        };
        if binder.rules.iter().any(grows) || !binder.tables[table].updated.is_empty() {
            binder.facts[table].uniques.clone().iter().try_for_each(|key| unique(binder, key))?;
            let checks = binder.facts[table].checks.iter().cloned().chain(partition_fit(binder, table));
            checks.collect::<Vec<_>>().iter().try_for_each(|own| check(binder, own))?;
        }
    }
    Ok(())
}

fn check(binder: &mut Binder, check: &Check) -> Result<()> {
    let place = binder.table(check.relation.into())?;
    let mut rule = Rule::new(&check.name, Origin::Check, vec![Literal::new("row", place, false)]);
    let broken = binder.catalog_expression(&format!("({}) IS FALSE", check.expression), &rule.literals, 0)?;
    binder.require(&mut rule, None, broken);
    if !check.valid {
        // The server checks the whole row again, whichever column is updated.
        rule.literals[0].relevant = (0..binder.tables[place.0].live().len()).collect();
    }
    binder.add(rule)
}

/// The check that some partition takes the row.
fn partition_fit(binder: &Binder, table: usize) -> Option<Check> {
    let relations = &binder.facts[table].relations;
    let leaves = relations.iter().filter(|relation| relation.kind != 'p').filter_map(|leaf| leaf.bound.as_ref());
    let expression = leaves.map(|bound| format!("({bound}) OR ")).chain(["false".into()]).collect();
    let name = format!("{}_partitions", binder.tables[table].name.name);
    (relations[0].kind == 'p').then_some(Check { name, relation: relations[0].oid, expression, valid: true })
}

fn unique(binder: &mut Binder, unique: &Unique) -> Result<()> {
    let place = binder.table(unique.relation.into())?;
    let literals = vec![Literal::new("new", place, false), Literal::new("other", place, false)];
    let mut rule = Rule::new(&unique.name, Origin::Unique { deferrable: unique.deferrable }, literals);
    let arena = &binder.arena;
    for own in 0..2 {
        if let Some(predicate) = &unique.predicate {
            let predicate = binder.catalog_expression(predicate, &rule.literals, own)?;
            binder.require(&mut rule, None, predicate);
        }
    }
    for key in &unique.keys {
        let side = |own| binder.catalog_expression(&key.expression, &rule.literals, own);
        let (left, right) = (side(0)?, side(1)?);
        let mut clash = arena.operator(&[&key.operator[0], &key.operator[1]], left, right, key.collation.into());
        if unique.nulls_equal {
            clash = arena.either(clash, arena.null_test(left, true), arena.null_test(right, true));
        }
        binder.require(&mut rule, None, clash);
    }
    binder.add(rule)
}

/// Adds the rules of a foreign key, and returns its child table.
fn foreign_key(binder: &mut Binder, key: &ForeignKey) -> Result<usize> {
    let (on_delete, on_update) = (key.on_delete != KeyAction::Nothing, key.on_update != KeyAction::Nothing);
    let origins = [
        (Origin::ForeignKey { on_delete, on_update }, true),
        (Origin::OnDelete, on_delete),
        (Origin::OnUpdate, on_update),
    ];
    let (child, parent) = (binder.table(key.child.into())?, binder.table(key.parent.into())?);
    for (origin, _) in origins.into_iter().filter(|origin| origin.1) {
        let literals =
            vec![Literal::new("child", child, false), Literal::new("parent", parent, origin != Origin::OnUpdate)];
        let rule = key_rule(binder, key, Rule::new(&key.name, origin, literals))?;
        binder.add(rule)?;
    }
    if key.full && key.columns.len() > 1 {
        let columns: Vec<_> = key.columns.iter().map(|column| names::quote(&column.child)).collect();
        let expression = format!("num_nulls({}) IN (0, {})", columns.join(", "), columns.len());
        check(binder, &Check { name: key.name.clone(), relation: key.child, expression, valid: true })?;
    }
    Ok(child.0)
}

fn key_rule(binder: &Binder, key: &ForeignKey, mut rule: Rule) -> Result<Rule> {
    let (arena, origin, child) = (&binder.arena, rule.origin, rule.literals[CHILD].table);
    let acts = matches!(origin, Origin::OnDelete | Origin::OnUpdate);
    let action = if origin == Origin::OnUpdate { key.on_update } else { key.on_delete };
    let (mut values, mut changed) = (Vec::new(), None);
    for column in &key.columns {
        let find = |literal: usize, name: &str| {
            let column = binder.tables[rule.literals[literal].table].column(name).ok_or(Error::TableChanged)?;
            Ok::<_, Error>((
                column,
                [false, true].map(|stored| binder.column(&rule.literals, Slot { literal, column, stored })),
            ))
        };
        let (own, [reference, stored_reference]) = find(CHILD, &column.child)?;
        let (_, [target, stored_target]) = find(PARENT, &column.parent)?;
        let equal = |left: Tree, right: Tree| {
            arena.operator(&[&column.operator[0], &column.operator[1]], left, right, column.collation.into())
        };
        binder.require(&mut rule, None, arena.null_test(reference, false));
        binder.require(&mut rule, Some(PARENT), equal(if acts { stored_target } else { target }, reference));
        if acts {
            // A row that only comes to refer to the key is changed after the key's action has run.
            binder.require(&mut rule, Some(PARENT), equal(stored_target, stored_reference));
        }
        let differs = arena.is_not_true(equal(target, reference));
        changed = Some(changed.map_or(differs, |others| arena.either(others, differs, differs)));
        let null = || binder.catalog_expression("NULL", &rule.literals, CHILD);
        match (action, &binder.tables[child].columns[own].fallback) {
            _ if origin == Origin::OnDelete && !column.cleared => {}
            (KeyAction::Cascade, _) => values.push(binder.assign(child, own, target)?),
            (KeyAction::SetDefault, Fallback::Default(default)) => values.push(default.clone()),
            _ => values.push(binder.assign(child, own, null()?)?),
        }
    }
    if let (Origin::OnUpdate, Some(changed)) = (origin, changed) {
        binder.require(&mut rule, None, changed);
    }
    values.sort_by_key(|value| value.column);
    match (origin, action) {
        (Origin::OnDelete, KeyAction::Cascade) => {
            rule.actions.push(Action { op: Op::Delete, literal: CHILD, values: Vec::new() })
        }
        _ if acts && action != KeyAction::Restrict => {
            rule.actions.push(Action { op: Op::Update, literal: CHILD, values })
        }
        _ => {}
    }
    Ok(rule)
}
