//! The state of one binding, and the steps that written rules and constraints share.

use super::queries::Undecided;
use super::scope::Scope;
use super::{Depth, conditions};
use crate::catalog::facts::{self, TableFacts};
use crate::error::{Error, Result};
use crate::ids::{LiteralId, RuleId};
use crate::ir::{Assigned, Condition, Fallback, Item, Literal, Mention, Rule, Table};
use crate::pg::expr::Slot;
use crate::pg::parse::Reference;
use crate::pg::tree::{Arena, Tree};
use crate::pg::types::Shape;
use crate::pg::{Oid, Type, names};

/// The literal of an expression that has only one.
pub const SOLE: LiteralId = LiteralId::new(0);

/// What has been bound so far.
pub struct Binder {
    pub arena: Arena,
    pub depth: Depth,
    pub tables: Vec<Table>,
    /// For each table.
    pub facts: Vec<TableFacts>,
    pub rules: Vec<Rule>,
    pub mentions: Vec<Mention>,
    /// The parts of compound actions, until the written rules are all bound.
    pub compounds: Vec<Rule>,
    /// The rules of unique indexes, without those of exclusion constraints.
    pub unique_keys: Vec<RuleId>,
    pub undecided: Vec<Undecided>,
}

impl Binder {
    /// A binding with no tables yet.
    pub fn new(depth: Depth) -> Self {
        Self {
            arena: Arena::new(),
            depth,
            tables: Vec::new(),
            facts: Vec::new(),
            rules: Vec::new(),
            mentions: Vec::new(),
            compounds: Vec::new(),
            unique_keys: Vec::new(),
            undecided: Vec::new(),
        }
    }

    /// The index of a relation's table, and its own among that table's relations.
    pub fn table(&mut self, relation: Oid) -> Result<(usize, usize)> {
        if let Some(found) = self.find(relation) {
            return Ok(found);
        }

        let root = facts::root_of(relation)?;
        let facts = facts::of_table(root, self.depth == Depth::Whole)?;
        self.tables.push(Table::new(root, &facts)?);
        self.facts.push(facts);

        let found = self.find(relation).ok_or(Error::TableChanged)?;
        for column in 0..self.facts[found.0].columns.len() {
            self.tables[found.0].columns[column].fallback = self.fallback(found.0, column)?;
        }
        Ok(found)
    }

    /// Like [`Self::table`], for a relation that a written rule uses.
    pub fn usable_table(&mut self, relation: Oid) -> Result<(usize, usize)> {
        let place = self.table(relation)?;
        let facts = &self.facts[place.0].relations[place.1];
        let own = &self.tables[place.0];
        let name = &own.relations[place.1].sql;

        if !"rpfm".contains(facts.kind) {
            return Err(Error::Unsupported(format!("a rule cannot use {name} here, since it is not a table")));
        }
        if facts.temporary || ["pg_catalog", crate::catalog::SCHEMA].contains(&own.name.schema.as_str()) {
            return Err(Error::Unsupported(format!("a rule cannot use the temporary or system table {name}")));
        }

        let is_kin =
            |other: &&Table| other.named && (other.heirs.contains(&relation) || own.heirs.contains(&other.oid));
        let Some(other) = self.tables.iter().find(is_kin) else { return Ok(place) };
        let (own, other) = (own.sql(), other.sql());
        Err(Error::Unsupported(format!(
            "a rule set cannot use both {own} and {other}, since one inherits from the other"
        )))
    }

    fn find(&self, relation: Oid) -> Option<(usize, usize)> {
        let position = |table: &Table| table.relations.iter().position(|own| own.oid == relation);
        self.tables.iter().enumerate().find_map(|(index, table)| Some((index, position(table)?)))
    }

    /// What a column holds when nothing is given.
    fn fallback(&self, table: usize, column: usize) -> Result<Fallback> {
        let facts = &self.facts[table].columns[column];
        let literals = [Literal::new("", Item::Row, (table, 0))];
        let default = facts.default.as_ref().map(|tree| self.stored(tree, &literals, SOLE, self.tables[table].oid)[0]);
        let ty = self.tables[table].columns[column].ty;

        Ok(match default {
            None if facts.identity != ' ' => Fallback::Volatile,
            // A domain's checks see the NULL too.
            None if ty.oid != ty.base && self.depth == Depth::Whole => {
                Fallback::Default(self.assign(table, column, self.arena.null())?)
            }
            None => Fallback::Null,
            Some(tree) if tree.is_volatile() => Fallback::Volatile,
            Some(tree) if facts.generated == ' ' => Fallback::Default(self.assign(table, column, tree)?),
            Some(tree) => Fallback::Generated(self.assign(table, column, tree)?),
        })
    }

    /// Lets every column of a table be read and updated.
    pub fn open_to_all_changes(&mut self, table: usize) {
        let table = &mut self.tables[table];
        table.named = true;
        table.telling = (0..table.live().len()).collect();
        table.updated = table.telling.clone();
    }

    /// Reads the catalog's stored trees over `relation`, with the literal `own` as its row.
    pub fn stored(&self, tree: &str, literals: &[Literal], own: LiteralId, relation: Oid) -> Vec<Tree> {
        self.arena.stored(tree, &|number| self.reference(literals, own, relation, number))
    }

    /// The condition for the row of the literal `own` to lie in a partition, if there is any.
    pub fn bound(&self, literals: &[Literal], own: LiteralId, partition: Oid) -> Option<Tree> {
        self.arena.partition_bound(partition, &|number| self.reference(literals, own, partition, number))
    }

    /// A column of `relation` by its number there, which may differ from that in the literal's table.
    pub fn reference(&self, literals: &[Literal], own: LiteralId, relation: Oid, number: i16) -> Result<Reference> {
        let table = &self.tables[literals[own].table];
        let named = |name: &str| {
            let column = table.column(name).ok_or(Error::TableChanged)?;
            Ok((Slot::new(own, column), table.columns[column].ty))
        };

        if number != 0 {
            let (slot, ty) = named(&names::column_name(relation, number).ok_or(Error::TableChanged)?)?;
            return Ok(Reference::Column(slot, ty));
        }
        let row_type = names::row_type(relation);
        let Shape::Composite(fields) = Type::plain(row_type).shape() else { return Err(Error::TableChanged) };
        Ok(Reference::Row(row_type, fields.iter().map(|field| named(&field.0)).collect::<Result<_>>()?))
    }

    /// Reads an expression of our own, whose columns are those of the literal `own`.
    pub fn parse(&self, text: &str, literals: &[Literal], own: LiteralId) -> Result<Tree> {
        let mut scope = Scope { tables: &self.tables, literals, own: Some(own), text: None, mentions: &mut Vec::new() };
        self.arena.parse(text, &mut |names, star, at| scope.resolve(names, star, at))
    }

    /// A column of one of these literals.
    pub fn column(&self, literals: &[Literal], slot: Slot) -> Tree {
        self.arena.column(slot, &self.tables[literals[slot.literal].table].columns[slot.column].ty)
    }

    /// Adds a condition to the negated literal `own`, or else to the rule.
    pub fn require(&self, rule: &mut Rule, own: Option<LiteralId>, tree: Tree) {
        conditions::rule_or_literal(rule, own).extend(conditions::split(&self.arena, tree));
    }

    /// Adds a rule, with each literal that names a partition or an heir confined to it.
    pub fn add(&mut self, mut rule: Rule) -> Result<()> {
        for own in rule.ids() {
            if let Some(confinement) = self.confinement(&rule.literals, own)? {
                let parts = conditions::split(&self.arena, confinement).into_iter();
                let implied = parts.map(|part| Condition { implied: true, ..part });
                conditions::rule_or_literal(&mut rule, Some(own)).splice(..0, implied);
            }
        }
        self.rules.push(rule);
        Ok(())
    }

    fn confinement(&self, literals: &[Literal], own: LiteralId) -> Result<Option<Tree>> {
        let literal = &literals[own];
        let Some(table) = self.tables.get(literal.table) else { return Ok(None) };
        if let Some(only) = &literal.only {
            // A proposed row has no `tableoid`, and goes to the top of the family.
            let (top, wanted) = (table.oid.to_u32(), only.oid.to_u32());
            let text = format!("coalesce(tableoid, '{top}') OPERATOR(pg_catalog.=) '{wanted}'");
            return self.parse(&text, literals, own).map(Some);
        }

        let is_partition = literal.relation > 0 && self.depth == Depth::Whole;
        Ok(is_partition.then(|| self.bound(literals, own, table.relations[literal.relation].oid)).flatten())
    }

    /// Makes a value fit a column, as an assignment in SQL does.
    pub fn assign(&self, table: usize, column: usize, mut value: Tree) -> Result<Assigned> {
        let own = &self.tables[table].columns[column];
        if value.is_untyped() {
            value = self.arena.cast(value, own.ty.base, -1, false).unwrap_or(value);
        }

        let ty = value.ty();
        let fits = ty.oid == own.ty.oid && ty.oid == ty.base && [ty.modifier, -1].contains(&own.ty.modifier);
        let input = self.arena.column(Slot::new(SOLE, 0), &ty);
        let Some(cast) = self.arena.cast(input, own.ty.oid, own.ty.modifier, false) else {
            let (wanted, given) = (own.ty.name(), ty.name());
            let message = format!("column \"{}\" is of type {wanted} but the value is of type {given}", own.name);
            return Err(Error::WrongType(message).hint("Cast the value."));
        };
        Ok(Assigned { column, value: self.arena.finish(value), cast: (!fits).then(|| self.arena.finish(cast)) })
    }
}
