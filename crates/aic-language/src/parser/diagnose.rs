//! Syntax errors, worded for their likely cause.

use super::cursor::Parser;
use crate::error::shorten;
use crate::lexer::{Flaw, Kind, Token};
use crate::{Error, ErrorKind};

impl Parser<'_> {
    /// The error for a current token that does not fit. `hint` says what would.
    pub fn unexpected(&self, hint: &str) -> Error {
        let token = self.token;
        if let Kind::Bad(flaw) = token.kind {
            let (problem, hint) = explain(match flaw {
                Flaw::OpenString | Flaw::OpenName if has_curly_quote(token) => Flaw::Quote,
                _ => flaw,
            });
            return self.syntax(problem, token).hint(hint);
        }
        if token.is("->") {
            return self.wrong_arrow(token);
        }
        if self.at_label() || self.at_cost() {
            return self
                .syntax("missing semicolon", token)
                .hint("End each statement with \";\" before the next one starts.");
        }
        self.syntax("syntax error", token).hint(hint)
    }

    /// The error for a statement that is complete but goes on. `hint` says how it could go on.
    pub fn unfinished(&self, hint: &str) -> Error {
        let gap = &self.source[self.previous.span.end..self.token.span.start];
        if self.at_action() {
            self.unexpected("Write \"=>\" before the first action, and \"|\" between actions.")
        } else if self.token.is("join") || self.previous.is("join") || self.ahead::<1>()[0].is("join") {
            self.unexpected("Join with a comma and a match, as in orders o, customers(id = o.customer_id) c.")
        } else if self.token.is("where") || self.token.is_name() && gap.contains('\n') {
            self.unexpected(&format!("{hint} A semicolon may be missing before this."))
        } else {
            self.unexpected(hint)
        }
    }

    pub fn wrong_arrow(&self, arrow: Token<'_>) -> Error {
        self.syntax("syntax error", arrow).hint("Write \"=>\", not \"->\", between a rule's body and its actions.")
    }

    pub fn syntax(&self, problem: &str, token: Token<'_>) -> Error {
        let (message, at) = match token.kind {
            // Trailing comments and empty lines would make a poor excerpt.
            Kind::End => (format!("{problem} at end of input"), self.previous.span.end),
            Kind::Bad(Flaw::Character) if token.text.starts_with(char::is_control) => {
                let code = token.text.as_bytes()[0];
                (format!("{problem} U+{code:04X}"), token.span.start)
            }
            _ => {
                let text = shorten(token.text.lines().next().unwrap_or_default());
                let text = text.replace(char::is_control, " ");
                (format!("{problem} at or near \"{text}\""), token.span.start)
            }
        };
        Error::new(ErrorKind::Syntax, message, self.source, at)
    }

    pub fn invalid(&self, message: String, at: usize) -> Error {
        Error::new(ErrorKind::Invalid, message, self.source, at)
    }

    pub fn over_limit(&self, message: String) -> Error {
        Error::new(ErrorKind::Limit, message, self.source, self.token.span.start)
    }
}

/// Whether a quote that is never closed was probably meant to end at a typographic one.
fn has_curly_quote(token: Token<'_>) -> bool {
    let line = token.text.lines().next().unwrap_or_default();
    line.contains(['‘', '’', '“', '”'])
}

fn explain(flaw: Flaw) -> (&'static str, &'static str) {
    match flaw {
        Flaw::OpenString => ("unterminated quoted string", "Close the string with '."),
        Flaw::OpenDollarString => ("unterminated dollar-quoted string", "Close the string with the tag that opens it."),
        Flaw::OpenName => ("unterminated quoted identifier", "Close the name with \"."),
        Flaw::OpenComment => ("unterminated /* comment", "Close each /* with */. Comments nest."),
        Flaw::EmptyName => ("zero-length delimited identifier", "An empty string is written ''."),
        Flaw::LongOperator => ("operator too long", "Put spaces between operators."),
        Flaw::Parameter => ("parameter in a rule", "Rules take no parameters. Write the value."),
        Flaw::Character => ("unexpected character", "Remove it, or put it in a string."),
        Flaw::Quote => (
            "typographic quote",
            "The text may have been pasted from a document. Write ' around strings and \" around names.",
        ),
        Flaw::Dash => (
            "typographic dash",
            "The text may have been pasted from a document. Write - for minus and -- for a comment.",
        ),
        Flaw::Arrow => (
            "typographic arrow",
            "The text may have been pasted from a document. Write => before actions, or <- in a revision rule.",
        ),
        Flaw::Misread => (
            "typographic quote or dash in the wrong encoding",
            "Write plain quotes and dashes, and check that client_encoding is the file's encoding.",
        ),
    }
}
