//! Finds where an SQL expression ends, without parsing it.
//!
//! The span is balanced and holds no semicolon or parameter, so in parentheses it cannot reach
//! into the query around it. PostgreSQL checks the rest.

use super::cursor::Parser;
use crate::lexer::Kind;
use crate::{Error, MAX_NESTING, Span};

/// What opens a nested part, and what closes it.
const BRACKETS: [(&str, &str); 3] = [("(", ")"), ("[", "]"), ("case", "END")];

/// Some SQL in parentheses.
pub(super) struct Parenthesized {
    pub whole: Span,
    /// Without the parentheses and the comments next to them.
    pub inside: Span,
}

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Span, Error> {
        let start = self.token.span.start;
        self.skip_balanced(Self::at_expression_end)?;

        if self.token.span.start == start {
            return Err(self.unexpected("Expected an expression."));
        }
        // As a JSON operator it would have had a right operand.
        if self.previous.is("->") && self.at_action() {
            return Err(self.wrong_arrow(self.previous));
        }
        Ok(self.since(start))
    }

    /// Takes the parentheses that open here, with any SQL in them.
    pub fn parenthesized(&mut self) -> Result<Parenthesized, Error> {
        let open = self.token.span.start;
        self.advance();

        let start = self.token.span.start;
        self.skip_balanced(|_| false)?;
        let inside = Span { start, end: self.previous.span.end.max(start) };

        self.expect(")", "Expected \")\".")?;
        Ok(Parenthesized { whole: self.since(open), inside })
    }

    /// Moves to the first token outside all brackets that closes something, or where `at_end` holds.
    fn skip_balanced(&mut self, at_end: fn(&Self) -> bool) -> Result<(), Error> {
        let mut closers: Vec<&str> = Vec::new();
        let mut after_as = false;
        loop {
            let token = self.token;
            let broken = self.at_statement_end() || matches!(token.kind, Kind::Bad(_) | Kind::Blank);

            // In `o.end` and in `max(day) AS end` the word is a column.
            let is_column =
                token.kind == Kind::Word && self.previous.is(".") || after_as && token.is_any(&["case", "end"]);
            after_as = token.is("as") && !is_column;
            if is_column {
                self.advance();
                continue;
            }

            if broken || BRACKETS.iter().any(|(_, closer)| token.is(closer)) {
                match closers.pop() {
                    None => return Ok(()),
                    Some(closer) if token.is(closer) => {}
                    Some(closer) => return Err(self.unexpected(&format!("Expected \"{closer}\"."))),
                }
            } else if let Some((_, closer)) = BRACKETS.iter().find(|(opener, _)| token.is(opener)) {
                if closers.len() == MAX_NESTING {
                    let message = format!("expression is nested more than {MAX_NESTING} deep");
                    return Err(self.over_limit(message));
                }
                closers.push(closer);
            } else if closers.is_empty() && at_end(self) {
                return Ok(());
            }
            self.advance();
        }
    }

    /// Whether the current token cannot be part of an expression outside all brackets.
    fn at_expression_end(&self) -> bool {
        self.token.is_any(&[",", "|", "=>", ":", "where", "union", "intersect", "except"])
            || self.at_action()
            || self.at_cost()
            || self.at_label()
    }
}
