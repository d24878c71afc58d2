//! The grammar of literals: patterns, queries and calls.
//!
//! `STORED` and `LATERAL` are not reserved, and a name before parentheses can be a table or a
//! function. Text that reads as a plain pattern is one, unless the catalog lacks its table.

use super::cursor::{Parser, is_free_name};
use super::statement::Pairs;
use crate::error::shorten;
use crate::{Error, Literal, Name, Source, Span, TableName};

const EXPECTED_TABLE: &str = "Expected a table.";

impl Parser<'_> {
    /// The literal that starts here, after its sign. The caller fills in what the sign decides.
    pub fn literal(&mut self) -> Result<Literal, Error> {
        if !self.at_prefix("stored") {
            return self.rows();
        }

        let word = TableName { schema: None, name: self.name(EXPECTED_TABLE)? };
        let literal = self.rows()?;

        // `stored x(a = 1)` is also the table `stored` under the alias `x`.
        let ambiguous = literal.source == Source::Table && literal.table.schema.is_none() && literal.alias.is_none();
        if ambiguous && self.is_relation(&word).unwrap_or(true) {
            return Ok(Literal { table: word, alias: Some(literal.table.name), ..literal });
        }
        Ok(Literal { stored: true, ..literal })
    }

    /// Whether `word` is here, before something that could be a literal of its own.
    fn at_prefix(&mut self, word: &str) -> bool {
        self.token.is(word)
            && self.peek(|parser| {
                parser.advance();
                parser.at_alias() || parser.token.is("(") && !parser.at_match() && !parser.at_empty_parentheses()
            })
    }

    fn rows(&mut self) -> Result<Literal, Error> {
        // Queries and calls are lateral anyway, but SQL has taught people to say so.
        if self.at_prefix("lateral") && self.peek(Self::skips_to_query_or_call) {
            self.advance();
        }
        if self.token.is("(") {
            return self.query();
        }

        let table = self.table(EXPECTED_TABLE)?;
        if self.at_arguments_of(&table) { self.call(table) } else { self.pattern(table) }
    }

    fn skips_to_query_or_call(&mut self) -> bool {
        self.advance();
        self.token.is("(")
            || self.table(EXPECTED_TABLE).is_ok_and(|name| self.at_arguments_of(&name) && self.has_call_alias())
    }

    fn pattern(&mut self, table: TableName) -> Result<Literal, Error> {
        let mut literal = bare(table, Source::Table);
        literal.alias = self.alias()?;
        if !self.accept("(") {
            return Ok(literal);
        }

        if !self.token.is_any(&["where", ")"]) {
            literal.matches = self.assignments(Pairs::Match)?;
        }
        literal.filter = self.condition()?;
        self.close()?;

        if literal.alias.is_none() {
            literal.alias = self.alias()?;
        }
        Ok(literal)
    }

    fn query(&mut self) -> Result<Literal, Error> {
        let first = self.peek(|parser| {
            while parser.accept("(") {}
            parser.token
        });
        if first.is_any(&["delete", "insert", "update", "merge"]) {
            let message = "query in a rule cannot change rows".to_owned();
            return Err(self.invalid(message, first.span.start).hint("Write the change as an action, after \"=>\"."));
        }
        if !first.is_any(&["select", "with", "values", "table"]) {
            return Err(self.syntax("syntax error", self.token).hint("Expected a table, or a SELECT in parentheses."));
        }

        let select = self.parenthesized()?.inside;
        let Some(alias) = self.alias()? else {
            return Err(self.unexpected("A query needs an alias, as in (SELECT count(*) AS n FROM comments) c."));
        };

        let table = TableName { schema: None, name: alias.clone() };
        Ok(Literal { alias: Some(alias), columns: self.columns()?, ..bare(table, Source::Query(select)) })
    }

    fn call(&mut self, function: TableName) -> Result<Literal, Error> {
        self.parenthesized()?;
        if self.at_ordinality() {
            self.advance();
            self.advance();
        }
        let call = self.since(function.span().start);

        let Some(alias) = self.alias()? else {
            let name = shorten(&function.name.text);
            return Err(self.unexpected(&format!(
                "There is no table \"{name}\". A function that gives rows needs an alias, as in unnest(n.tags) t. \
                 A condition goes after WHERE."
            )));
        };
        Ok(Literal { alias: Some(alias), columns: self.columns()?, ..bare(function, Source::Call(call)) })
    }

    /// Whether parentheses start here that hold the arguments of a function of that name.
    fn at_arguments_of(&mut self, name: &TableName) -> bool {
        // SQL would take these words for brackets, so the call's span would not be balanced.
        let first = name.schema.as_ref().unwrap_or(&name.name).span.of(self.source);
        let is_bracket = ["case", "end"].iter().any(|word| first.eq_ignore_ascii_case(word));
        if is_bracket || !self.token.is("(") || self.at_match() {
            return false;
        }

        let empty = self.at_empty_parentheses();
        match self.is_relation(name) {
            Some(true) => false,
            Some(false) => !empty || self.has_call_alias(),
            None if empty => self.peek(Self::skips_to_what_only_calls_have),
            None => self.has_call_alias(),
        }
    }

    /// Whether an alias follows the parentheses that start here. `WITH ORDINALITY` starts like one.
    fn has_call_alias(&mut self) -> bool {
        self.peek(|parser| parser.parenthesized().is_ok() && (parser.token.is("as") || parser.at_alias()))
    }

    fn skips_to_what_only_calls_have(&mut self) -> bool {
        self.parenthesized().is_ok()
            && (self.at_ordinality() || matches!(self.alias(), Ok(Some(_))) && self.token.is("("))
    }

    /// Whether the parentheses that open here start with `column =` or `WHERE`.
    fn at_match(&mut self) -> bool {
        self.peek(|parser| {
            parser.advance();
            parser.token.is("where") || is_free_name(parser.token) && parser.name("").is_ok() && parser.token.is("=")
        })
    }

    fn at_empty_parentheses(&self) -> bool {
        self.ahead::<1>()[0].is(")")
    }

    fn at_ordinality(&self) -> bool {
        self.token.is("with") && self.ahead::<1>()[0].is("ordinality")
    }

    fn at_alias(&self) -> bool {
        is_free_name(self.token) && !(self.at_label() || self.at_cost() || self.at_action())
    }

    fn alias(&mut self) -> Result<Option<Name>, Error> {
        let present = self.accept("as") || self.at_alias();
        present.then(|| self.name("Expected an alias.")).transpose()
    }

    /// The column names or definitions after the alias of a query or a call.
    fn columns(&mut self) -> Result<Option<Span>, Error> {
        if !self.token.is("(") {
            return Ok(None);
        }
        if self.at_match() || self.at_empty_parentheses() {
            return Err(self.unexpected("Expected column names. Conditions on a query or a function go after WHERE."));
        }
        Ok(Some(self.parenthesized()?.whole))
    }
}

fn bare(table: TableName, source: Source) -> Literal {
    let span = table.span();
    Literal {
        negated: false,
        in_head: false,
        stored: false,
        source,
        table,
        alias: None,
        columns: None,
        matches: Vec::new(),
        filter: None,
        span,
    }
}
