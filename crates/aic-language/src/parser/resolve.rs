//! The names within one rule: each means one literal, and each action can fix the one it names.

use super::cursor::Parser;
use crate::error::shorten;
use crate::{Error, Literal, Op, Rule, TableName};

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
    pub fn resolve(&self, op: Op, name: TableName, literals: &[Literal]) -> Result<(usize, Option<TableName>), Error> {
        let fits = |literal: &Literal| literal.negated == (op == Op::Insert);
        let by_alias =
            |literal: &Literal| name.schema.is_none() && literal.alias.is_some() && literal.name() == name.name.text;
        let by_table = |literal: &Literal| {
            literal.table.name.text == name.name.text
                && schema(&name).zip(schema(&literal.table)).is_none_or(|(a, b)| a == b)
        };
        if let Some(index) = literals.iter().position(|literal| by_alias(literal) && fits(literal)) {
            return Ok((index, None));
        }
        let candidates: Vec<usize> =
            (0..literals.len()).filter(|&i| by_table(&literals[i]) && fits(&literals[i])).collect();
        // A positive literal without an alias goes by its table's name, whatever others there are.
        let own = candidates.iter().find(|&&i| literals[i].alias.is_none() && !literals[i].negated);
        if let (Some(&index), _) | (None, &[index]) = (own, candidates.as_slice()) {
            return Ok((index, Some(name)));
        }
        let (verb, shown) = (op.name().to_uppercase(), shorten(&name.name.text));
        let (message, hint) = if !candidates.is_empty() {
            (format!("reference \"{shown}\" is ambiguous"), "Give the literal an alias, and name it by that.")
        } else if !literals.iter().any(|literal| by_alias(literal) || by_table(literal)) {
            (
                format!("{verb} names \"{shown}\", which is no literal of the rule"),
                "Name one of the rule's literals by its alias or its table.",
            )
        } else if op == Op::Insert {
            (
                format!("{verb} cannot fix the positive literal \"{shown}\""),
                "INSERT names a literal with NOT. To change a row that is there, use DELETE or UPDATE.",
            )
        } else {
            (
                format!("{verb} cannot fix the negated literal \"{shown}\""),
                "DELETE and UPDATE name a literal without NOT. To add a missing row, use INSERT.",
            )
        };
        Err(self.invalid(message, name.span().start).hint(hint))
    }
}

fn schema(table: &TableName) -> Option<&str> {
    table.schema.as_ref().map(|schema| schema.text.as_str())
}
