//! The constraints of tables as rule text, which means the same under any search path.

use std::collections::BTreeSet;

use aic_language::quote_name;
use pgrx::pg_sys::{DEFAULT_COLLATION_OID, VARCHAROID};

use super::binder::{Binder, SOLE};
use super::{Depth, native};
use crate::catalog::constraints::{self, Check, ForeignKey, KeyAction, KeyColumn, Test, Unique};
use crate::catalog::{SAFE_SETTINGS, facts};
use crate::error::{Error, Result};
use crate::ir::{Fallback, Item, Literal, Table};
use crate::pg::names::where_clause;
use crate::pg::session::{self, Acting};
use crate::pg::tree::Tree;
use crate::pg::{Oid, Type, names, types};

/// A constraint's name, a remark on its action, and its rule.
struct Imported {
    name: String,
    remark: Option<String>,
    rule: String,
}

/// Writes the rules for the constraints of one relation.
struct Importer<'a> {
    binder: &'a Binder,
    /// The relation as the rules name it.
    name: String,
    literals: [Literal; 1],
}

fn table_name(table: Oid) -> Result<String> {
    let missing = || Error::UnknownTable(format!("relation with OID {} does not exist", table.to_u32()));
    let name = names::table_name(table).ok_or_else(missing)?;
    Ok(format!("{}.{}", quote_name(&name.schema), quote_name(&name.name)))
}

/// The rules for the foreign keys, unique keys and checks of these tables and their partitions.
pub fn import(tables: &[Oid]) -> Result<String> {
    let _settings = Acting::new(session::current_role(), true, SAFE_SETTINGS);
    let mut binder = Binder::new(Depth::Whole);
    let mut seen = BTreeSet::new();
    let mut rules = Vec::new();
    for &table in tables {
        let name = table_name(table)?;
        let (index, relation) = binder.table(table)?;
        if !"rpf".contains(binder.tables[index].relations[relation].kind) {
            return Err(Error::Unsupported(format!("{name} is not a table")));
        }

        // A partition is bound by the constraints of the table at its top too.
        let top = binder.tables[index].oid;
        if top != table && !tables.contains(&top) && !seen.contains(&table.to_u32()) {
            rules.extend(Importer::new(&binder, table, (index, relation))?.rules(top)?);
        }
        for own in facts::of_table(table, false)?.relations {
            if seen.insert(own.oid) {
                let place = binder.table(own.oid.into())?;
                rules.extend(Importer::new(&binder, own.oid.into(), place)?.rules(own.oid.into())?);
            }
        }
    }
    Ok(labelled(rules))
}

/// The rules as text, each under its constraint's name or, if that is taken, a numbered one.
fn labelled(rules: Vec<Imported>) -> String {
    let mut used = BTreeSet::new();
    let mut text = String::new();
    for Imported { name, remark, rule } in rules {
        let mut labels = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
        let label = labels.find(|label| used.insert(label.clone())).unwrap_or_default();
        text.extend(remark.map(|remark| format!("-- {remark}\n")));
        text += &format!("{}: {rule};\n", quote_name(&label));
    }
    text
}

impl<'a> Importer<'a> {
    fn new(binder: &'a Binder, relation: Oid, place: (usize, usize)) -> Result<Self> {
        Ok(Self { binder, name: table_name(relation)?, literals: [Literal::new("", Item::Row, place)] })
    }

    fn table(&self) -> &Table {
        &self.binder.tables[self.literals[SOLE].table]
    }

    /// The rules for the constraints that `owner` declares.
    fn rules(&self, owner: Oid) -> Result<Vec<Imported>> {
        let mut rules = Vec::new();
        for key in constraints::foreign_keys(owner).iter().filter(|key| key.child == owner) {
            rules.push(self.foreign_key(key)?);
            rules.extend((key.full && key.columns.len() > 1).then(|| self.full_match(key)).transpose()?);
        }
        for index in constraints::uniques(owner) {
            rules.push(self.unique(&index)?);
        }
        for check in constraints::checks(owner, owner == self.table().oid) {
            rules.push(self.check(&check)?);
        }
        Ok(rules)
    }

    /// An expression over the row that goes by `alias`.
    fn on(&self, alias: &str, tree: Tree) -> String {
        let expr = self.binder.arena.finish(tree);
        let column = |column: usize| format!("{alias}.{}", quote_name(&self.table().columns[column].name));
        match expr.column {
            Some(slot) if expr.ty.collation == self.table().columns[slot.column].ty.collation => column(slot.column),
            _ => expr.text(|slot| column(slot.column)),
        }
    }

    fn foreign_key(&self, key: &ForeignKey) -> Result<Imported> {
        let cleared = key.columns.iter().filter(|column| column.cleared);
        let values: Option<Vec<String>> = cleared.map(|column| self.cleared(key, column)).collect();
        let remark = match key.on_delete {
            _ if values.is_some() => None,
            KeyAction::Cascade => None,
            KeyAction::Restrict => Some("The key says RESTRICT, which repairs nothing"),
            KeyAction::Nothing => Some("The key has no action of its own"),
            KeyAction::SetNull | KeyAction::SetDefault => Some("The key's own action cannot be written as a rule"),
        };
        let action = values.map_or("DELETE c".into(), |values| format!("UPDATE c SET {}", values.join(", ")));

        Ok(Imported {
            name: key.name.clone(),
            remark: remark.map(|cause| format!("{cause}, so this rule would DELETE the orphans.")),
            rule: format!("{}\n  => {action}", self.orphans(key)?),
        })
    }

    /// The body for the rows that lack a parent, under the key's own operators and collations.
    fn orphans(&self, key: &ForeignKey) -> Result<String> {
        let parents = facts::columns(key.parent, false);
        let (mut pairs, mut matches) = (Vec::new(), Vec::from_iter(own_rows("p", key.parent)?));
        let mut conditions = Vec::from_iter(own_rows("c", key.child)?);

        for column in &key.columns {
            let ty = self.table().columns[self.table().column(&column.child).ok_or(Error::TableChanged)?].ty;
            let parent = parents.iter().find(|own| own.name == column.parent).ok_or(Error::TableChanged)?;
            let (target, reference) = (quote_name(&column.parent), format!("c.{}", quote_name(&column.child)));

            let is_overruled = ty.collation != parent.collation && ty.collation != DEFAULT_COLLATION_OID;
            let collation = collate(parent.collation).filter(|_| is_overruled).unwrap_or_default();
            let value = format!("{reference}{}{collation}", cast_for(column.operator, &ty));
            match operator(column.operator).as_str() {
                "=" => pairs.push(format!("{target} = {value}")),
                other => {
                    matches.push(format!("p.{target} {other} {value}"));
                    conditions.push(format!("{reference} IS NOT NULL"));
                }
            }
        }

        let pattern = format!("{}{}", pairs.join(", "), where_clause(&matches));
        Ok(format!(
            "{} c, NOT {}({}) p{}",
            self.name,
            table_name(key.parent)?,
            pattern.trim(),
            where_clause(&conditions)
        ))
    }

    /// What the key's `ON DELETE` sets a column to, if it sets it to a value that is known.
    fn cleared(&self, key: &ForeignKey, column: &KeyColumn) -> Option<String> {
        let own = &self.table().columns[self.table().column(&column.child)?];
        let value = match (key.on_delete, &own.fallback) {
            (KeyAction::SetDefault, Fallback::Default(default)) => default.value.sql(|_| String::new()),
            (KeyAction::SetNull, _) | (KeyAction::SetDefault, Fallback::Null) if !own.not_null => "NULL".into(),
            _ => return None,
        };
        Some(format!("{} = {value}", quote_name(&own.name)))
    }

    fn full_match(&self, key: &ForeignKey) -> Result<Imported> {
        let condition = has_half_key("c", key.child, key.columns.iter().map(|column| column.child.as_str()))?;
        Ok(Imported {
            name: key.name.clone(),
            remark: Some("MATCH FULL has no action of its own, so this rule would DELETE rows with half a key.".into()),
            rule: format!("{} c WHERE {condition}\n  => DELETE c", self.name),
        })
    }

    fn check(&self, check: &Check) -> Result<Imported> {
        let mut conditions = vec![match &check.test {
            Test::NotNull(column) => format!("num_nulls(t.{}) = 1", quote_name(column)),
            Test::Expression(tree) => {
                format!("NOT {}", self.on("t", self.binder.stored(tree, &self.literals, SOLE, check.relation)[0]))
            }
        }];
        conditions.extend(own_rows("t", check.relation)?.filter(|_| !check.is_inherited));

        Ok(Imported {
            name: check.name.clone(),
            remark: Some("A check has no action of its own, so this rule would DELETE the rows that fail it.".into()),
            rule: format!("{} t{}\n  => DELETE t", self.name, where_clause(&conditions)),
        })
    }

    /// Of two rows that clash, the one with the higher key goes.
    fn unique(&self, index: &Unique) -> Result<Imported> {
        let values = native::index_keys(self.binder, &self.literals, SOLE, index)?;
        let mut conditions = Vec::new();
        for (key, &value) in index.keys.iter().zip(&values) {
            let operator = if index.nulls_equal { "IS NOT DISTINCT FROM".into() } else { operator(key.operator) };
            let collation =
                collate(key.collation).filter(|_| value.ty().collation != key.collation).unwrap_or_default();
            let cast = cast_for(key.operator, &value.ty());
            conditions.push(format!(
                "{}{cast} {operator} {}{cast}{collation}",
                self.on("a", value),
                self.on("b", value)
            ));
        }
        if let Some(tree) = &index.predicate {
            let predicate = self.binder.stored(tree, &self.literals, SOLE, index.relation)[0];
            conditions.extend([self.on("a", predicate), self.on("b", predicate)]);
        }
        conditions.extend(own_rows("a", index.relation)?.into_iter().chain(own_rows("b", index.relation)?));
        conditions.push(self.order(&values));

        Ok(Imported {
            name: index.name.clone(),
            remark: Some("A unique key has no action of its own, so this rule would DELETE the later row.".into()),
            rule: format!("{0} a, {0} b\n  WHERE {1}\n  => DELETE b", self.name, conditions.join(" AND ")),
        })
    }

    /// The condition that row `a` comes before row `b`, which has the same `values`.
    fn order(&self, values: &[Tree]) -> String {
        let table = self.table();
        let indexed: Vec<usize> =
            values.iter().filter_map(|&value| self.binder.arena.finish(value).column).map(|slot| slot.column).collect();

        let columns: Vec<&str> = if table.has_key && !table.key.iter().all(|column| indexed.contains(column)) {
            table.key.iter().map(|&column| table.columns[column].name.as_str()).collect()
        } else if table.relations.len() > 1 {
            vec!["tableoid", "ctid"]
        } else {
            vec!["ctid"]
        };
        let row = |alias: &str| {
            let fields: Vec<String> = columns.iter().map(|column| format!("{alias}.{}", quote_name(column))).collect();
            if let [only] = &fields[..] { only.clone() } else { format!("({})", fields.join(", ")) }
        };
        format!("{} < {}", row("a"), row("b"))
    }
}

/// That a table's own row has only a part of a `MATCH FULL` key, whose columns are given by name.
pub fn has_half_key<'a>(alias: &str, table: Oid, key: impl Iterator<Item = &'a str>) -> Result<String> {
    let columns = Vec::from_iter(key.map(|name| format!("{alias}.{}", quote_name(name))));
    let mut conditions = vec![format!("num_nulls({}) NOT IN (0, {})", columns.join(", "), columns.len())];
    conditions.extend(own_rows(alias, table)?);
    Ok(conditions.join(" AND "))
}

/// That a row is the table's own, if others inherit from it. Its keys do not bind theirs.
pub fn own_rows(alias: &str, table: Oid) -> Result<Option<String>> {
    let name = names::quote_literal(&table_name(table)?);
    let has_heirs = !facts::of_table(table, false)?.heirs.is_empty();
    Ok(has_heirs.then(|| format!("{alias}.tableoid = {name}::regclass")))
}

fn collate(collation: Oid) -> Option<String> {
    names::collation(collation).map(|name| format!(" COLLATE {name}"))
}

/// The cast with which a right operand of this type finds this very operator, if it needs one.
fn cast_for(operator: Oid, ty: &Type) -> String {
    // No operator takes a domain over an enum.
    let wanted = names::right_operand(operator).unwrap_or(ty.base);
    let is_plain = ty.oid == wanted || (ty.oid, wanted) == (VARCHAROID, types::TEXT);
    if is_plain { String::new() } else { format!("::{}", Type::plain(wanted).name()) }
}

/// An operator as a rule can name it. A bare `|` would end the condition.
fn operator(operator: Oid) -> String {
    let qualified = names::operator(operator);
    let builtin = qualified.strip_prefix("OPERATOR(pg_catalog.").and_then(|rest| rest.strip_suffix(')'));
    builtin.filter(|&name| name != "|").map_or_else(|| qualified.clone(), String::from)
}
