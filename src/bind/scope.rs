//! What the names in an expression mean: the literal's own row first, then the positive literals.

use aic_language::{Span, name_chain, quote_name};

use crate::error::{Error, Result};
use crate::ids::LiteralId;
use crate::ir::{Form, Item, Literal, Meaning, Mention, Name, Table};
use crate::pg::expr::Slot;
use crate::pg::parse::Reference;
use crate::pg::{Oid, Type, names};

/// The literals that an expression can see.
pub struct Scope<'a> {
    pub tables: &'a [Table],
    pub literals: &'a [Literal],
    /// The literal whose row comes first.
    pub own: Option<LiteralId>,
    /// For written rules, the text and the literals that go by their table's name.
    pub text: Option<(&'a str, &'a [bool])>,
    pub mentions: &'a mut Vec<Mention>,
}

/// A hint with the nearest of some names, if one is near.
pub fn suggestion<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> Option<String> {
    const LONGEST: usize = 128;
    let candidates = candidates.filter(|_| name.len() <= LONGEST);
    let distance = |candidate: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &candidate.to_lowercase());
    let best = candidates.min_by_key(|candidate| distance(candidate))?;
    (distance(best) <= 1 + name.len() / 4).then(|| format!("Perhaps you meant {}.", quote_name(best)))
}

/// The error for a column that none of these tables has.
pub fn unknown_column<'a>(name: &str, tables: impl Iterator<Item = &'a Table> + Clone) -> Error {
    let message = match tables.clone().collect::<Vec<_>>().as_slice() {
        [table] => format!("column \"{name}\" of table {} does not exist", table.sql()),
        _ => format!("column \"{name}\" does not exist"),
    };
    let hint = suggestion(name, tables.flat_map(Table::live).map(|column| column.name.as_str()));
    Error::UnknownColumn(message).edit(|report| report.hint = hint)
}

impl Scope<'_> {
    /// Resolves the dotted names that start at byte `at` of the rule text.
    pub fn resolve(&mut self, names: &[String], star: bool, at: usize) -> Result<Reference> {
        let (qualifier, column) = match names.split_last() {
            Some((column, qualifier)) if !star => (qualifier, Some(column)),
            _ => (names, None),
        };
        let literal = match (qualifier, column) {
            ([], Some(name)) => match self.holder(name)? {
                Some(literal) => literal,
                None if self.visible().any(|literal| self.is_called(literal, name)) => {
                    return self.resolve(names, true, at);
                }
                None => return Err(self.unknown(name, self.visible())),
            },
            ([name], _) => self.called(name)?,
            ([schema, name], _) => self.called_in(schema, name)?,
            _ => return Err(Error::Syntax(format!("improper qualified name: {}", names.join(".")))),
        };

        let written = self.text.map(|(source, _)| name_chain(source, at)).unwrap_or_default();
        if let (Name::Table(relation), Some([first, .., last] | [first @ last])) =
            (self.name(literal), written.get(..qualifier.len()))
        {
            let meaning = if qualifier.len() == 1 { Meaning::Alias(relation) } else { Meaning::Table(relation) };
            self.mentions.push(Mention { span: Span { start: first.span.start, end: last.span.end }, meaning });
        }
        let Some(name) = column else { return Ok(self.whole_row(literal)) };

        let (slot, ty) = self.column(literal, name)?;
        if let Some(written) = written.get(qualifier.len()) {
            if qualifier.is_empty() {
                self.mention_unqualified(literal, written.span.start);
            }
            self.mention_column(slot, written.span);
        }
        Ok(Reference::Column(slot, ty))
    }

    /// The column of a literal that has this name.
    pub fn column(&self, literal: LiteralId, name: &str) -> Result<(Slot, Type)> {
        let mut found = self.columns(literal).into_iter().enumerate().filter(|(_, column)| column.0 == name);
        match (found.next(), found.next()) {
            (Some((column, (_, ty))), None) => Ok((Slot::new(literal, column), ty)),
            (Some(_), Some(_)) => Err(Error::Ambiguous(format!("column reference \"{name}\" is ambiguous"))),
            (None, _) => Err(self.unknown(name, [literal].into_iter())),
        }
    }

    /// Notes that a piece of the text names a column.
    pub fn mention_column(&mut self, slot: Slot, span: Span) {
        if let Name::Column(table, number) = self.column_name(slot) {
            self.mentions.push(Mention { span, meaning: Meaning::Column(table, number) });
        }
    }

    /// A bare column is stored with its literal's name, so that no new column can take its meaning.
    fn mention_unqualified(&mut self, literal: LiteralId, start: usize) {
        let alias = &self.literals[literal].name;
        if Some(literal) != self.own && self.called(alias).is_ok_and(|found| found == literal) {
            self.mentions
                .push(Mention { span: Span { start, end: start }, meaning: Meaning::Unqualified(alias.clone()) });
        }
    }

    /// What a literal goes by.
    pub fn name(&self, literal: LiteralId) -> Name {
        let by_table = self.text.is_some_and(|(_, unaliased)| unaliased.get(literal.index()) == Some(&true));
        let relation = self.relation(literal).filter(|_| by_table);
        relation.map_or_else(|| Name::Fixed(self.literals[literal].name.clone()), Name::Table)
    }

    /// What a column goes by.
    pub fn column_name(&self, slot: Slot) -> Name {
        let literal = &self.literals[slot.literal];
        match literal.query() {
            None => {
                Name::Column(self.tables[literal.table].oid, self.tables[literal.table].columns[slot.column].number)
            }
            Some(query) => match query.named_view {
                Some(view) => Name::Column(view, slot.column as i16 + 1),
                None => Name::Fixed(query.columns[slot.column].0.clone()),
            },
        }
    }

    /// The table or view that a literal names.
    fn relation(&self, literal: LiteralId) -> Option<Oid> {
        let own = &self.literals[literal];
        own.query().map_or_else(|| Some(self.tables[own.table].relations[own.relation].oid), |query| query.named_view)
    }

    fn columns(&self, literal: LiteralId) -> Vec<(&str, Type)> {
        let own = &self.literals[literal];
        match own.query() {
            Some(query) => query.columns.iter().map(|(name, ty)| (name.as_str(), *ty)).collect(),
            None => self.tables[own.table].columns.iter().map(|column| (column.name.as_str(), column.ty)).collect(),
        }
    }

    fn whole_row(&self, literal: LiteralId) -> Reference {
        let own = &self.literals[literal];
        let slots =
            self.columns(literal).into_iter().enumerate().map(|(column, own)| (Slot::new(literal, column), own.1));
        match own.query() {
            Some(query) if query.is_call && query.columns.len() == 1 => {
                Reference::Column(Slot::new(literal, 0), query.columns[0].1)
            }
            Some(query) => {
                Reference::Row(query.named_view.map_or(crate::pg::parse::ANY_ROW, names::row_type), slots.collect())
            }
            None => {
                let table = &self.tables[own.table];
                Reference::Row(names::row_type(table.oid), slots.take(table.live().len()).collect())
            }
        }
    }

    fn unknown(&self, name: &str, literals: impl Iterator<Item = LiteralId> + Clone) -> Error {
        if literals.clone().all(|literal| self.literals[literal].query().is_none()) {
            return unknown_column(name, literals.map(|literal| &self.tables[self.literals[literal].table]));
        }

        let hint = suggestion(name, literals.flat_map(|literal| self.columns(literal)).map(|column| column.0));
        Error::UnknownColumn(format!("column \"{name}\" does not exist")).edit(|report| report.hint = hint)
    }

    fn positives(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        let has_row = |literal: &Literal| match &literal.item {
            Item::Row => true,
            Item::Query(query) => query.form == Form::Rows,
            Item::Absence | Item::Watch(_) => false,
        };
        (0..self.literals.len()).map(LiteralId::new).filter(move |&literal| has_row(&self.literals[literal]))
    }

    fn visible(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.own.into_iter().chain(self.positives().filter(|&literal| Some(literal) != self.own))
    }

    fn is_called(&self, literal: LiteralId, name: &str) -> bool {
        self.literals[literal].name == name
    }

    /// The literal that has a column of this name.
    fn holder(&self, name: &str) -> Result<Option<LiteralId>> {
        let mut holders = self.visible().filter(|&literal| self.columns(literal).iter().any(|column| column.0 == name));
        match (holders.next(), holders.next()) {
            (Some(first), Some(second)) if Some(first) != self.own => {
                let [first, second] = [first, second].map(|literal| quote_name(&self.literals[literal].name));
                let error = Error::Ambiguous(format!("column reference \"{name}\" is ambiguous"));
                Err(error.hint(format!("Write {first}.{0} or {second}.{0}.", quote_name(name))))
            }
            (first, _) => Ok(first),
        }
    }

    fn called_in(&self, schema: &str, name: &str) -> Result<LiteralId> {
        let literal = self.called(name)?;
        let own = self.relation(literal).and_then(names::table_name);
        match own.is_some_and(|own| own.schema == schema && own.name == name) {
            true => Ok(literal),
            false => Err(Error::UnknownTable(format!("the rule has no literal called {schema}.{name}"))),
        }
    }

    fn called(&self, name: &str) -> Result<LiteralId> {
        let mut positives = self.positives().filter(|&literal| self.is_called(literal, name));
        let first = positives.next();
        if positives.next().is_some() {
            return Err(Error::Ambiguous(format!("two literals are called \"{name}\"")).hint("Give each an alias."));
        }
        if let Some(literal) = first.or(self.own.filter(|&own| self.is_called(own, name))) {
            return Ok(literal);
        }

        let hint = match self.literals.iter().any(|literal| literal.name == name) {
            true => {
                Some("A negated literal has no row. Only the WHERE inside its parentheses can read its columns.".into())
            }
            false => suggestion(name, self.visible().map(|literal| self.literals[literal].name.as_str())),
        };
        Err(Error::UnknownTable(format!("the rule has no positive literal called \"{name}\""))
            .edit(|report| report.hint = hint))
    }
}
