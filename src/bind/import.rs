//! The constraints of tables as rule text.

use std::collections::BTreeSet;

use aic_language::quote_name;

use super::Depth;
use super::binder::Binder;
use super::model::Literal;
use super::table::{Fallback, Table};
use crate::catalog::facts::{ForeignKey, KeyAction, Unique};
use crate::error::{Error, Result};
use crate::pg::{Oid, names};

fn table_name(table: Oid) -> Result<String> {
    let name = names::table_name(table)
        .ok_or_else(|| Error::UnknownTable(format!("relation with OID {} does not exist", table.to_u32())))?;
    Ok(format!("{}.{}", quote_name(&name.schema), quote_name(&name.name)))
}

pub fn import(tables: &[Oid]) -> Result<String> {
    let (mut binder, mut text, mut used) = (Binder::new(Depth::Whole), String::new(), BTreeSet::new());
    for (_, &oid) in tables.iter().enumerate().filter(|(at, oid)| !tables[..*at].contains(oid)) {
        let name = table_name(oid)?;
        let place = binder.table(oid)?;
        let (table, facts) = (&binder.tables[place.0], &binder.facts[place.0]);
        if !"rpf".contains(facts.relations[place.1].kind) {
            return Err(Error::Unsupported(format!("{name} is not a table")));
        }
        let is_own = |relation: u32| [oid, table.oid].contains(&relation.into());
        let mut rules = Vec::new();
        for key in facts.foreign_keys.iter().filter(|key| is_own(key.child)) {
            rules.push((&key.name, foreign_key(&name, table, key)?));
            if key.full && key.columns.len() > 1 {
                let columns: Vec<_> =
                    key.columns.iter().map(|column| format!("c.{}", quote_name(&column.child))).collect();
                rules.push((
                    &key.name,
                    format!(
                        "{name} c WHERE num_nulls({}) NOT IN (0, {})\n  => DELETE c",
                        columns.join(", "),
                        columns.len()
                    ),
                ));
            }
        }
        for key in facts.uniques.iter().filter(|key| is_own(key.relation)) {
            rules.push((&key.name, unique(&binder, &name, place, key)?));
        }
        for check in facts.checks.iter().filter(|check| is_own(check.relation)) {
            rules.push((&check.name, format!("{name} t WHERE NOT {}\n  => DELETE t", check.expression)));
        }
        for (constraint, rule) in rules {
            let labels = [constraint.clone()].into_iter().chain((2..).map(|number| format!("{constraint}_{number}")));
            let label = labels.into_iter().find(|label| used.insert(label.clone())).unwrap_or_default();
            text += &format!("{}: {rule};\n", quote_name(&label));
        }
    }
    Ok(text)
}

fn foreign_key(name: &str, table: &Table, key: &ForeignKey) -> Result<String> {
    let matches: Vec<_> = key
        .columns
        .iter()
        .map(|column| format!("{} = c.{}", quote_name(&column.parent), quote_name(&column.child)))
        .collect();
    let set = |column: &crate::catalog::facts::KeyColumn| {
        let own = &table.columns[table.column(&column.child)?];
        let value = match (key.on_delete, &own.fallback) {
            (KeyAction::SetDefault, Fallback::Default(default)) => default.value.sql(|_| String::new()),
            (KeyAction::SetNull, _) | (KeyAction::SetDefault, Fallback::Null) if !own.not_null => "NULL".into(),
            _ => return None,
        };
        Some(format!("{} = {value}", quote_name(&own.name)))
    };
    let values: Option<Vec<String>> = key.columns.iter().filter(|column| column.cleared).map(set).collect();
    let action = values.map_or("DELETE c".into(), |values| format!("UPDATE c SET {}", values.join(", ")));
    Ok(format!("{name} c, NOT {}({}) p\n  => {action}", table_name(key.parent.into())?, matches.join(", ")))
}

/// Of two rows that clash, the one with the higher key goes.
fn unique(binder: &Binder, name: &str, place: (usize, usize), unique: &Unique) -> Result<String> {
    let (table, literals) = (&binder.tables[place.0], [Literal::new("", place, false)]);
    let on = |alias: &str, text: &str| -> Result<String> {
        let expr = binder.arena.finish(binder.catalog_expression(text, &literals, 0)?);
        let column = |column: usize| format!("{alias}.{}", quote_name(&table.columns[column].name));
        Ok(expr.column.map_or_else(|| expr.sql(|slot| column(slot.column)), |slot| column(slot.column)))
    };
    let mut conditions = Vec::new();
    for key in &unique.keys {
        let [schema, operator] = &key.operator;
        let operator = match () {
            () if unique.nulls_equal => "IS NOT DISTINCT FROM".into(),
            () if schema == "pg_catalog" && operator != "|" => operator.clone(),
            () => format!("OPERATOR({}.{operator})", quote_name(schema)),
        };
        let own = binder.catalog_expression(&key.expression, &literals, 0)?.ty().collation;
        let collation = names::collation(key.collation.into())
            .filter(|_| own != key.collation.into())
            .map(|name| format!(" COLLATE {name}"));
        conditions.push(format!(
            "{} {operator} {}{}",
            on("a", &key.expression)?,
            on("b", &key.expression)?,
            collation.unwrap_or_default()
        ));
    }
    if let Some(predicate) = &unique.predicate {
        conditions.extend([on("a", predicate)?, on("b", predicate)?]);
    }
    let is_key = |&column: &usize| unique.keys.iter().any(|key| key.expression == table.columns[column].quoted);
    let order: Vec<&str> = match () {
        () if table.has_key && !table.key.iter().all(is_key) => {
            table.key.iter().map(|&column| table.columns[column].name.as_str()).collect()
        }
        () if table.relations.len() > 1 => vec!["tableoid", "ctid"],
        () => vec!["ctid"],
    };
    let row = |alias: &str| {
        order.iter().map(|column| format!("{alias}.{}", quote_name(column))).collect::<Vec<_>>().join(", ")
    };
    conditions.push(if order.len() == 1 {
        format!("{} < {}", row("a"), row("b"))
    } else {
        format!("({}) < ({})", row("a"), row("b"))
    });
    Ok(format!("{name} a, {name} b\n  WHERE {}\n  => DELETE b", conditions.join(" AND ")))
}
