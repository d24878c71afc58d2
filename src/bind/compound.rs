//! The rules that `DELETE … INTO` and `MERGE` stand for. They go by the written rule's name.
//!
//! A merge follows the foreign keys that the tables have when the set is bound.

use aic_language::Op;

use super::binder::Binder;
use super::native;
use crate::catalog::constraints::{self, ForeignKey};
use crate::catalog::facts;
use crate::error::{Error, Result};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Action, Assigned, Item, Literal, Origin, Role, Rule, Table};
use crate::pg::expr::Slot;
use crate::pg::tree::{Arena, Tree};
use crate::pg::{Oid, Type, names};

/// The row that a part of a compound action changes or copies.
const SUBJECT: LiteralId = LiteralId::new(0);
const SECOND: LiteralId = LiteralId::new(1);
const THIRD: LiteralId = LiteralId::new(2);

/// Adds the rule that copies into `archive` what the next action of `written` deletes at `literal`.
pub fn archive(
    binder: &mut Binder,
    id: RuleId,
    written: &Rule,
    literal: LiteralId,
    archive: (usize, usize),
) -> Result<()> {
    let source = written.literals[literal].table;
    let (from, to) = (&binder.tables[source], &binder.tables[archive.0]);
    if source == archive.0 || !to.is_writable() {
        return Err(Error::InvalidRule(format!("rows of {} cannot be archived in {}", from.sql(), to.sql())));
    }

    refuse_wider_heirs(from)?;

    let literals = [Literal::new("row", Item::Row, (source, 0)), Literal::new("copy", Item::Absence, archive)];
    let mut literals = literals.map(|literal| Literal { is_fixed: true, ..literal }).to_vec();
    let mut values: Vec<Assigned> = Vec::new();
    let mut kept_whole = Vec::new();
    for (column, own) in from.live().iter().enumerate() {
        let Some(target) = to.column(&own.name) else {
            let error = Error::InvalidRule(format!(
                "{} has no column \"{}\" for the rows of {}",
                to.sql(),
                own.name,
                from.sql()
            ));
            return Err(error.hint("Its values would be lost. Add the column to the archive."));
        };
        if to.columns[target].is_generated && !own.is_generated {
            let error = Error::InvalidRule(format!("column \"{}\" of {} is generated", own.name, to.sql()));
            return Err(error.hint(format!("The values that it has in {} would be lost.", from.sql())));
        }
        if !to.columns[target].is_generated {
            let value = binder.column(&literals, Slot::new(SUBJECT, column));
            values.push(binder.assign(archive.0, target, value)?);
            kept_whole.extend(survives(&binder.arena, value, &to.columns[target].ty));
        }
    }
    values.sort_by_key(|value| value.column);
    literals[SECOND].given = Some(values.clone());

    let mut rule = Rule::new(&written.name, Origin::Compound(id, Role::Archive(written.actions.len())), literals);
    kept_whole.into_iter().for_each(|condition| binder.require(&mut rule, None, condition));
    let table = &mut binder.tables[archive.0];
    table.named = true;
    table.telling.extend(values.iter().map(|value| value.column));
    rule.actions.push(Action::new(Op::Insert, SECOND, values));
    binder.compounds.push(rule);
    Ok(())
}

/// Fails if some rows of a table have columns that the table does not show.
fn refuse_wider_heirs(table: &Table) -> Result<()> {
    for &heir in &table.heirs {
        if let Some(column) = facts::columns(heir, false).iter().find(|own| table.column(&own.name).is_none()) {
            let heir = names::table_name(heir).ok_or(Error::TableChanged)?;
            let message = format!("rows of {} cannot be archived, since {heir} inherits from it", table.sql());
            return Err(Error::InvalidRule(message).detail(format!("Its column \"{}\" would be lost.", column.name)));
        }
    }
    Ok(())
}

/// The condition that a value is the same after it has been stored as another type, where that can be told.
fn survives(arena: &Arena, value: Tree, stored: &Type) -> Option<Tree> {
    let own = value.ty();
    let equal = own.operators().equal;
    if (own.oid, own.modifier) == (stored.oid, stored.modifier) || equal == Oid::INVALID {
        return None;
    }

    let back = arena.cast(arena.cast(value, stored.oid, stored.modifier, false)?, own.base, -1, true)?;
    Some(arena.any([arena.null_test(value, true), arena.compare(equal, value, back, own.collation)]))
}

/// Adds the archives' rules, and those that move what refers to a merged row.
pub fn moves(binder: &mut Binder) -> Result<()> {
    let mut pending = Vec::new();
    for (rule, id) in binder.rules.iter().zip((0..).map(RuleId::new)) {
        let merges = rule.actions.iter().filter(|action| action.merges_into.is_some());
        pending.extend(merges.map(|action| (id, rule.literals[action.literal].table)));
    }
    binder.rules.append(&mut binder.compounds);

    let mut done = Vec::new();
    while let Some((written, table)) = pending.pop() {
        if done.contains(&(written, table)) {
            continue;
        }
        done.push((written, table));

        let relations: Vec<Oid> = binder.tables[table].all_relations().collect();
        let keys = relations
            .iter()
            .flat_map(|&own| constraints::foreign_keys(own).into_iter().filter(move |key| key.parent == own));
        for key in keys {
            let child = add_move(binder, written, &key)?;
            if can_collide(binder, child, &key) {
                pending.push((written, child));
            }
        }
    }
    Ok(())
}

/// Adds the rule for one foreign key, and returns its child table.
fn add_move(binder: &mut Binder, written: RuleId, key: &ForeignKey) -> Result<usize> {
    let (child, parent) = native::key_ends(binder, key)?;
    let table = child.table;
    let literals =
        vec![child, Literal { is_fixed: true, ..parent.clone() }, Literal { name: "other".into(), ..parent }];
    let mut rule = Rule::new(&binder.rules[written].name, Origin::Compound(written, Role::Move), literals);

    let mut values = Vec::new();
    for pair in &key.columns {
        let (reference, target) = native::key_columns(binder, &rule, pair)?;
        let [old, own, new] =
            [target, reference, Slot { literal: THIRD, ..target }].map(|slot| binder.column(&rule.literals, slot));
        binder.require(&mut rule, None, binder.arena.compare(pair.operator, old, own, old.ty().collation));
        values.push(binder.assign(table, reference.column, new)?);
    }
    values.sort_by_key(|value| value.column);

    rule.actions.push(Action::new(Op::Update, SUBJECT, values));
    binder.add(rule)?;
    Ok(table)
}

/// Whether some unique index of a table may read a key's columns.
fn can_collide(binder: &Binder, table: usize, key: &ForeignKey) -> bool {
    binder.tables[table].all_relations().flat_map(constraints::uniques).any(|index| {
        let is_referring = |number: i16| {
            let name = names::column_name(index.relation, number);
            key.columns.iter().any(|pair| name.as_ref() == Some(&pair.child))
        };
        index.expressions.is_some() || index.keys.iter().any(|own| is_referring(own.column))
    })
}

/// Adds the rules that merge a moved row into the one that it would collide with. The unique keys are bound by now.
pub fn collisions(binder: &mut Binder) {
    let mut rules = Vec::new();
    for (unique, id) in
        binder.rules.iter().zip((0..).map(RuleId::new)).filter(|own| binder.unique_keys.contains(&own.1))
    {
        let mut merges = Vec::new();
        for moving in &binder.rules {
            if let Origin::Compound(written, Role::Move) = moving.origin
                && moving.literals[SUBJECT].table == unique.literals[SUBJECT].table
                && !merges.contains(&written)
            {
                merges.push(written);
            }
        }

        for written in merges {
            let literals =
                vec![Literal { is_fixed: true, ..unique.literals[SUBJECT].clone() }, unique.literals[SECOND].clone()];
            let mut rule =
                Rule::new(&binder.rules[written].name, Origin::Compound(written, Role::Collide(id)), literals);
            rule.conditions = unique.conditions.clone();
            rule.actions.push(Action::new(Op::Delete, SUBJECT, Vec::new()));
            rules.push(rule);
        }
    }
    binder.rules.extend(rules);
}
