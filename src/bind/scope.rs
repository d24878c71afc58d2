//! What the names in an expression mean: the literal's own row first, then the positive literals.

use aic_language::{Name, Span, name_chain};

use crate::error::{Error, Result};
use crate::ids::LiteralId;
use crate::ir::{Literal, Meaning, Mention, Table};
use crate::pg::expr::Slot;
use crate::pg::names;
use crate::pg::parse::Reference;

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
    (distance(best) <= 1 + name.len() / 4).then(|| format!("Perhaps you meant {}.", aic_language::quote_name(best)))
}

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
        let written = self.text.map(|(source, _)| name_chain(source, at)).unwrap_or_default();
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
                None => return Err(unknown_column(name, self.visible().map(|literal| self.table(literal)))),
            },
            ([name], _) => self.called(name)?,
            ([schema, name], _) => self.called(name).and_then(|literal| {
                let relation = self.table(literal).relations[self.literals[literal].relation].oid;
                let fits = names::table_name(relation).is_some_and(|own| own.schema == *schema && own.name == *name);
                if fits {
                    Ok(literal)
                } else {
                    Err(Error::UnknownTable(format!("the rule has no literal called {schema}.{name}")))
                }
            })?,
            _ => return Err(Error::Syntax(format!("improper qualified name: {}", names.join(".")))),
        };
        let table = &self.tables[self.literals[literal].table];
        let relation = table.relations[self.literals[literal].relation].oid;
        let by_table = self.text.is_some_and(|(_, unaliased)| unaliased[literal]);
        if let (true, Some([first, .., last] | [first @ last])) = (by_table, written.get(..qualifier.len())) {
            let meaning = if qualifier.len() == 1 { Meaning::Alias(relation) } else { Meaning::Table(relation) };
            self.mentions.push(Mention { span: Span { start: first.span.start, end: last.span.end }, meaning });
        }
        let Some(name) = column else {
            let columns = table.live().iter().enumerate().map(|(column, own)| (Slot::new(literal, column), own.ty));
            return Ok(Reference::Row(names::row_type(table.oid), columns.collect()));
        };
        let column = table.column(name).ok_or_else(|| unknown_column(name, [table].into_iter()))?;
        if let Some(Name { span, .. }) = written.get(qualifier.len()) {
            let alias = &self.literals[literal].name;
            if qualifier.is_empty()
                && Some(literal) != self.own
                && self.called(alias).is_ok_and(|found| found == literal)
            {
                self.mentions.push(Mention {
                    span: Span { start: span.start, end: span.start },
                    meaning: Meaning::Unqualified(alias.clone()),
                });
            }
            self.mentions
                .push(Mention { span: *span, meaning: Meaning::Column(table.oid, table.columns[column].number) });
        }
        Ok(Reference::Column(Slot::new(literal, column), table.columns[column].ty))
    }

    fn table(&self, literal: LiteralId) -> &Table {
        &self.tables[self.literals[literal].table]
    }

    fn positives(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        (0..self.literals.len()).map(LiteralId::new).filter(|&literal| !self.literals[literal].is_negated())
    }

    fn visible(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.own.into_iter().chain(self.positives().filter(|&literal| Some(literal) != self.own))
    }

    fn is_called(&self, literal: LiteralId, name: &str) -> bool {
        self.literals[literal].name == name
    }

    /// The literal that has a column of this name.
    fn holder(&self, name: &str) -> Result<Option<LiteralId>> {
        let mut holders = self.visible().filter(|&literal| self.table(literal).column(name).is_some());
        match (holders.next(), holders.next()) {
            (Some(first), Some(second)) if Some(first) != self.own => {
                let [first, second] =
                    [first, second].map(|literal| aic_language::quote_name(&self.literals[literal].name));
                let error = Error::Ambiguous(format!("column reference \"{name}\" is ambiguous"));
                Err(error.hint(format!("Write {first}.{0} or {second}.{0}.", aic_language::quote_name(name))))
            }
            (first, _) => Ok(first),
        }
    }

    fn called(&self, name: &str) -> Result<LiteralId> {
        let mut positives = self.positives().filter(|&literal| self.is_called(literal, name));
        match (positives.next(), positives.next()) {
            (Some(_), Some(_)) => {
                Err(Error::Ambiguous(format!("two literals are called \"{name}\"")).hint("Give each an alias."))
            }
            (Some(literal), None) => Ok(literal),
            (None, _) => self.own.filter(|&own| self.is_called(own, name)).ok_or_else(|| {
                let error = Error::UnknownTable(format!("the rule has no positive literal called \"{name}\""));
                let hint = match self.literals.iter().any(|literal| literal.name == name) {
                    true => Some(
                        "A negated literal has no row. Only the WHERE inside its parentheses can read its columns."
                            .into(),
                    ),
                    false => suggestion(name, self.visible().map(|literal| self.literals[literal].name.as_str())),
                };
                error.edit(|report| report.hint = hint)
            }),
        }
    }
}
