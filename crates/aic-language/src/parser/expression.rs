//! Finds where an SQL expression ends, without parsing it.
//!
//! The span is balanced and holds no semicolon or parameter, so in parentheses it cannot reach
//! into the query around it. PostgreSQL checks the rest.

use super::cursor::Parser;
use crate::lexer::Kind;
use crate::{Error, MAX_NESTING, Span};

/// What opens a nested part, and what closes it.
const BRACKETS: [(&str, &str); 3] = [("(", ")"), ("[", "]"), ("case", "END")];

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Span, Error> {
        let start = self.token.span.start;
        let mut closers: Vec<&str> = Vec::new();
        loop {
            let token = self.token;
            let broken = self.at_statement_end() || matches!(token.kind, Kind::Bad(_) | Kind::Blank);
            // In `o.end` the word is a column.
            let is_field = token.kind == Kind::Word && self.previous.is(".");
            if is_field {
                self.advance();
                continue;
            }
            if broken || BRACKETS.iter().any(|(_, closer)| token.is(closer)) {
                match closers.pop() {
                    None => break,
                    Some(closer) if token.is(closer) => {}
                    Some(closer) => return Err(self.unexpected(&format!("Expected \"{closer}\"."))),
                }
            } else if let Some((_, closer)) = BRACKETS.iter().find(|(opener, _)| token.is(opener)) {
                if closers.len() == MAX_NESTING {
                    let message = format!("expression is nested more than {MAX_NESTING} deep");
                    return Err(self.over_limit(message));
                }
                closers.push(closer);
            } else if closers.is_empty() && self.at_expression_end() {
                break;
            }
            self.advance();
        }
        if self.token.span.start == start {
            return Err(self.unexpected("Expected an expression."));
        }
        // As a JSON operator it would have had a right operand.
        if self.previous.is("->") && self.at_action() {
            return Err(self.wrong_arrow(self.previous));
        }
        Ok(self.since(start))
    }

    /// Whether the current token cannot be part of an expression outside all brackets.
    fn at_expression_end(&self) -> bool {
        self.token.is_any(&[",", "|", "=>", ":", "where", "union", "intersect", "except"])
            || self.at_action()
            || self.at_cost()
            || self.at_label()
    }
}
