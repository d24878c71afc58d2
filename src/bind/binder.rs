//! The state of one binding, and the steps that written rules and constraints share.

use super::model::{Assigned, Condition, Literal, Operation, Rule};
use super::scope::Scope;
use super::table::{Fallback, Table};
use super::{Depth, Mention};
use crate::catalog::SAFE_SETTINGS;
use crate::catalog::facts::{self, TableFacts};
use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::expr::Slot;
use crate::pg::runtime::Method;
use crate::pg::session::{self, Acting};
use crate::pg::tree::{Arena, Tree};

pub struct Binder {
    pub arena: Arena,
    pub depth: Depth,
    pub tables: Vec<Table>,
    /// For each table.
    pub facts: Vec<TableFacts>,
    pub rules: Vec<Rule>,
    pub mentions: Vec<Mention>,
}

impl Binder {
    pub fn new(depth: Depth) -> Self {
        Self {
            arena: Arena::new(),
            depth,
            tables: Vec::new(),
            facts: Vec::new(),
            rules: Vec::new(),
            mentions: Vec::new(),
        }
    }

    /// The index of a relation's table, and its own among that table's relations.
    pub fn table(&mut self, relation: Oid) -> Result<(usize, usize)> {
        let find = |tables: &[Table]| {
            tables
                .iter()
                .enumerate()
                .find_map(|(index, table)| Some((index, table.relations.iter().position(|own| own.oid == relation)?)))
        };
        if let Some(found) = find(&self.tables) {
            return Ok(found);
        }
        let root = facts::root_of(relation)?;
        let facts = facts::of_table(root, self.depth == Depth::Whole)?;
        self.tables.push(Table::new(root, &facts)?);
        self.facts.push(facts);
        let found = find(&self.tables).ok_or(Error::TableChanged)?;
        self.bind_defaults(found.0)?;
        Ok(found)
    }

    fn bind_defaults(&mut self, table: usize) -> Result<()> {
        let literals = [Literal::new("", (table, 0), false)];
        for column in 0..self.facts[table].columns.len() {
            let facts = &self.facts[table].columns[column];
            let fallback = match facts
                .default
                .as_deref()
                .map(|text| self.catalog_expression(text, &literals, 0))
                .transpose()?
            {
                None if facts.identity.is_empty() => Fallback::Null,
                Some(tree) if !tree.is_volatile() => {
                    let assigned = self.assign(table, column, tree)?;
                    if facts.generated.is_empty() { Fallback::Default(assigned) } else { Fallback::Generated(assigned) }
                }
                _ => Fallback::Volatile,
            };
            self.tables[table].columns[column].fallback = fallback;
        }
        Ok(())
    }

    /// Lets every column of a table be read and updated.
    pub fn open_to_all_changes(&mut self, table: usize) {
        let table = &mut self.tables[table];
        table.named = true;
        table.telling = (0..table.live().len()).collect();
        table.updated = table.telling.clone();
    }

    /// Reads an expression of the catalog, whose columns are those of the literal `own`.
    pub fn catalog_expression(&self, text: &str, literals: &[Literal], own: usize) -> Result<Tree> {
        let _settings = Acting::new(session::current_role(), true, SAFE_SETTINGS);
        let mut scope = Scope { tables: &self.tables, literals, own: Some(own), text: None, mentions: &mut Vec::new() };
        self.arena.parse(text, &mut |names, star, at| scope.resolve(names, star, at))
    }

    pub fn column(&self, literals: &[Literal], slot: Slot) -> Tree {
        self.arena.column(slot, &self.tables[literals[slot.literal].table].columns[slot.column].ty)
    }

    pub fn conditions(&self, tree: Tree) -> Vec<Condition> {
        let condition = |part: Tree| {
            let operation = part.operands().map(|(operator, collation, left, right)| {
                let sides = [left, right].map(|side| self.arena.finish(side));
                Operation {
                    operator,
                    collation,
                    hashings: Method::hashings(operator, collation, &sides[0].ty, &sides[1].ty),
                    sides,
                }
            });
            let expr = self.arena.finish(part);
            Condition { literals: expr.literals(), expr, implied: false, operation }
        };
        self.arena.conjuncts(tree).into_iter().map(condition).collect()
    }

    /// Adds a condition to the negated literal `own`, or else to the rule.
    pub fn require(&self, rule: &mut Rule, own: Option<usize>, tree: Tree) {
        let conditions = self.conditions(tree);
        Self::conditions_of(rule, own).extend(conditions);
    }

    fn conditions_of(rule: &mut Rule, own: Option<usize>) -> &mut Vec<Condition> {
        match own.filter(|&own| rule.literals[own].negated) {
            Some(own) => &mut rule.literals[own].conditions,
            None => &mut rule.conditions,
        }
    }

    /// Adds a rule, with each literal that names a partition confined to it.
    pub fn add(&mut self, mut rule: Rule) -> Result<()> {
        for own in 0..rule.literals.len() {
            let literal = &rule.literals[own];
            if let Some(bound) = &self.facts[literal.table].relations[literal.relation].bound {
                let conditions = self.conditions(self.catalog_expression(bound, &rule.literals, own)?);
                Self::conditions_of(&mut rule, Some(own))
                    .extend(conditions.into_iter().map(|own| Condition { implied: true, ..own }));
            }
        }
        self.rules.push(rule);
        Ok(())
    }

    /// Makes a value fit a column, as an assignment in SQL does.
    pub fn assign(&self, table: usize, column: usize, mut value: Tree) -> Result<Assigned> {
        let own = &self.tables[table].columns[column];
        if value.is_untyped() {
            value = self.arena.cast(value, own.ty.base, -1, false).unwrap_or(value);
        }
        let ty = value.ty();
        let fits = ty.oid == own.ty.oid && ty.oid == ty.base && [ty.modifier, -1].contains(&own.ty.modifier);
        let cast = self
            .arena
            .cast(self.arena.column(Slot::new(0, 0), &ty), own.ty.oid, own.ty.modifier, false)
            .ok_or_else(|| {
                let message = format!(
                    "column \"{}\" is of type {} but the value is of type {}",
                    own.name,
                    own.ty.name(),
                    ty.name()
                );
                Error::WrongType(message).hint("Cast the value.")
            })?;
        Ok(Assigned { column, value: self.arena.finish(value), cast: (!fits).then(|| self.arena.finish(cast)) })
    }
}
