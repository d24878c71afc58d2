//! The names within one rule: each means one literal, and each action can fix the one it names.

use super::cursor::Parser;
use crate::error::shorten;
use crate::{Error, Literal, Rule, Source, TableName};

impl Parser<'_> {
    /// Refuses two literals that expressions or actions would know by the same name.
    pub fn check_names(&self, rule: &Rule) -> Result<(), Error> {
        let named = || rule.literals.iter().filter(|literal| literal.alias.is_some() || !literal.negated);
        for (count, literal) in named().enumerate() {
            // Facts like `IN t(a = 1), IN t(a = 2)` are usual, and nothing needs to refer to them.
            let excused = |other: &Literal| rule.revision && literal.alias.is_none() && other.alias.is_none();
            if named().take(count).any(|other| other.name() == literal.name() && !excused(other)) {
                let message = format!("name \"{}\" is used for two literals", shorten(literal.name()));
                let at = literal.alias.as_ref().unwrap_or(&literal.table.name).span.start;
                return Err(self.invalid(message, at).hint("Give each literal an alias of its own."));
            }
        }
        Ok(())
    }

    /// The literal that an action names, and the name again if it was taken as a table's.
    /// `negated` is the sign that the action can fix.
    pub fn resolve(
        &self,
        verb: &str,
        negated: bool,
        name: TableName,
        literals: &[Literal],
    ) -> Result<(usize, Option<TableName>), Error> {
        let at = name.span().start;
        let (index, reference) = self.find(verb, negated, name, literals)?;
        self.check_changeable(verb, &literals[index], at)?;
        Ok((index, reference))
    }

    /// Refuses an action on rows that no repair can change.
    pub fn check_changeable(&self, verb: &str, literal: &Literal, at: usize) -> Result<(), Error> {
        let (kind, hint) = match literal.source {
            Source::Table if !literal.stored => return Ok(()),
            Source::Table => ("STORED literal", "STORED reads rows as they stand. Name a literal without it."),
            Source::Query(_) => ("query", "An action names a table's literal. Add one, and match it to the query."),
            Source::Call(_) => {
                ("function", "An action names a table's literal, such as the one that the function reads.")
            }
        };
        let message = format!("{} cannot change the {kind} \"{}\"", verb.to_uppercase(), shorten(literal.name()));
        Err(self.invalid(message, at).hint(hint))
    }

    fn find(
        &self,
        verb: &str,
        negated: bool,
        name: TableName,
        literals: &[Literal],
    ) -> Result<(usize, Option<TableName>), Error> {
        let fits = |literal: &Literal| literal.negated == negated;
        let by_alias =
            |literal: &Literal| name.schema.is_none() && literal.alias.is_some() && literal.name() == name.name.text;
        let by_table = |literal: &Literal| {
            literal.table.name.text == name.name.text
                && schema(&name).zip(schema(&literal.table)).is_none_or(|(a, b)| a == b)
        };
        if let Some(index) = literals.iter().position(|literal| by_alias(literal) && fits(literal)) {
            return Ok((index, None));
        }

        let mut candidates: Vec<usize> =
            (0..literals.len()).filter(|&i| by_table(&literals[i]) && fits(&literals[i])).collect();

        // A positive literal without an alias goes by its table's name, whatever others there are.
        if let Some(&own) = candidates.iter().find(|&&i| literals[i].alias.is_none() && !literals[i].negated) {
            return Ok((own, Some(name)));
        }

        let changeable = |&i: &usize| literals[i].source == Source::Table && !literals[i].stored;
        if candidates.iter().any(changeable) {
            candidates.retain(changeable);
        }
        if let [only] = candidates[..] {
            return Ok((only, Some(name)));
        }

        let (verb, shown) = (verb.to_uppercase(), shorten(&name.name.text));
        let known = literals.iter().any(|literal| by_alias(literal) || by_table(literal));
        let (message, hint) = if !candidates.is_empty() {
            (format!("reference \"{shown}\" is ambiguous"), "Give the literal an alias, and name it by that.")
        } else if !known {
            let hint = if negated {
                "INSERT adds the row that a negated literal misses. Add one to the body, as in NOT archive(id = t.id)."
            } else {
                "Name one of the rule's literals by its alias or its table."
            };
            (format!("{verb} names \"{shown}\", which is no literal of the rule"), hint)
        } else if negated {
            (
                format!("{verb} cannot fix the positive literal \"{shown}\""),
                "INSERT names a literal with NOT. To change a row that is there, use DELETE or UPDATE.",
            )
        } else {
            (
                format!("{verb} cannot fix the negated literal \"{shown}\""),
                "DELETE, UPDATE and MERGE name a literal without NOT. To add a missing row, use INSERT.",
            )
        };
        Err(self.invalid(message, name.span().start).hint(hint))
    }
}

fn schema(table: &TableName) -> Option<&str> {
    table.schema.as_ref().map(|schema| schema.text.as_str())
}
