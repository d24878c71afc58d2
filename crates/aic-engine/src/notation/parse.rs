//! The parser. It never recurses: arguments nest by a counter. An atom is known by its text without
//! blanks and comments, and a statement is an aic exactly if it has the arrow `->`.

use super::Error;
use super::source::{Source, Statement, member_of};
use crate::limits::Meter;
use crate::{Atom, Lit};

/// The characters that an excerpt shows on each side of the place.
const CONTEXT: usize = 40;

#[derive(Copy, Clone)]
pub(super) struct Parser<'t> {
    text: &'t str,
    /// The current token, which is empty at the end, and where it starts.
    token: &'t str,
    at: usize,
    meter: &'t Meter<'t>,
}

fn is_word_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '\''
}

fn is_name(token: &str) -> bool {
    token.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

/// The part of a line around the byte `at`.
pub(super) fn excerpt(text: &str, at: usize) -> String {
    let in_line = |c: &char| *c != '\n' && *c != '\r';
    let before: Vec<char> = text[..at].chars().rev().take_while(in_line).take(CONTEXT).collect();
    before.into_iter().rev().chain(text[at..].chars().take_while(in_line).take(CONTEXT)).collect()
}

impl<'t> Parser<'t> {
    pub fn new(text: &'t str, meter: &'t Meter<'t>) -> Self {
        let mut parser = Self { text, token: "", at: 0, meter };
        parser.advance();
        parser
    }

    /// The length of the longest start of `text` whose characters all pass.
    fn run(&self, text: &str, mut passes: impl FnMut(char) -> bool) -> usize {
        let fails = |c| {
            self.meter.tick(1);
            !passes(c)
        };
        text.find(fails).unwrap_or(text.len())
    }

    fn advance(&mut self) {
        let mut rest = &self.text[self.at + self.token.len()..];
        let mut in_comment = false;
        rest = &rest[self.run(rest, |c| {
            in_comment = c == '%' || (in_comment && c != '\n');
            in_comment || c.is_whitespace() || c == '\u{feff}'
        })..];
        let len = match rest.chars().next() {
            None => 0,
            Some(c) if is_word_char(c) => self.run(rest, is_word_char),
            Some('"') => {
                let mut escaped = false;
                let inner = self.run(&rest[1..], |c| {
                    let goes_on = escaped || c != '"';
                    escaped = !escaped && c == '\\';
                    goes_on
                });
                // A quote that is never closed is a token by itself, which no rule accepts.
                if inner + 1 < rest.len() { inner + 2 } else { 1 }
            }
            Some(_) if rest.starts_with("->") || rest.starts_with("<-") => 2,
            Some(c) => c.len_utf8(),
        };
        (self.at, self.token) = (self.text.len() - rest.len(), &rest[..len]);
    }

    fn eat(&mut self, token: &str) -> bool {
        let found = self.token == token;
        if found {
            self.advance();
        }
        found
    }

    fn place(&self, at: usize) -> (usize, usize, String) {
        let before = &self.text[..at];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let line = 1 + before.bytes().filter(|&byte| byte == b'\n').count();
        (line, 1 + before[line_start..].chars().count(), excerpt(self.text, at))
    }

    fn expected(&self, what: &str) -> Error {
        let (line, column, excerpt) = self.place(self.at);
        let message = match self.token {
            "" => format!("expected {what} at end of input"),
            token => {
                let shown: String = token.chars().take(CONTEXT).collect();
                format!("expected {what}, found \"{shown}\"")
            }
        };
        Error::Syntax { line, column, excerpt, message }
    }

    fn expect(&mut self, token: &str, what: &str) -> Result<(), Error> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(what)) }
    }

    pub fn lone_atom(mut self, source: &mut Source) -> Result<Atom, Error> {
        let atom = self.atom(source)?;
        self.expect("", "nothing after the atom").map(|()| atom)
    }

    fn atom(&mut self, source: &mut Source) -> Result<Atom, Error> {
        let name = self.token;
        if !is_name(name) || name == "not" {
            return Err(self.expected("an atom"));
        }
        self.advance();
        if !self.eat("(") {
            return source.intern(name);
        }
        let (mut text, mut depth) = ([name, "("].concat(), 1);
        while depth > 0 {
            if self.eat("-") {
                text.push('-');
            }
            let term = self.token;
            if !(term.starts_with(is_word_char) || term.starts_with('"') && term.len() > 1) {
                return Err(self.expected("an argument"));
            }
            text.push_str(term);
            self.advance();
            if is_name(term) && self.eat("(") {
                text.push('(');
                depth += 1;
                continue;
            }
            while depth > 0 && self.eat(")") {
                text.push(')');
                depth -= 1;
            }
            if depth > 0 {
                self.expect(",", "\",\" or \")\"")?;
                text.push(',');
            }
        }
        source.intern(&text)
    }

    pub fn program(mut self, source: &mut Source) -> Result<(), Error> {
        let (mut body, mut head) = (Vec::new(), Vec::new());
        while !self.token.is_empty() {
            body.clear();
            head.clear();
            let is_revision = self.is_revision();
            if is_revision {
                self.revision(source, &mut body, &mut head)?;
            } else {
                self.aic(source, &mut body, &mut head)?;
            }
            source.add(Statement { is_revision, body: &body, head: &head }, self.meter)?;
        }
        Ok(())
    }

    /// Looks ahead for an arrow, since `in` and `out` may also be the names of atoms.
    fn is_revision(mut self) -> bool {
        if !matches!(self.token, "in" | "out" | "false" | "<-") {
            return false;
        }
        while !matches!(self.token, "" | "." | "->" | "<-") {
            self.advance();
        }
        self.token != "->"
    }

    fn aic(&mut self, source: &mut Source, body: &mut Vec<Lit>, head: &mut Vec<Lit>) -> Result<(), Error> {
        let mut more = self.token != "->";
        while more {
            let positive = !self.eat("not");
            body.push(Lit::new(self.atom(source)?, positive));
            more = self.eat(",");
        }
        self.expect("->", "\",\" or \"->\"")?;
        if self.eat("false") {
            return self.expect(".", "\".\"");
        }
        let is_in_body = member_of(body, self.meter);
        let mut useless = None;
        while head.is_empty() || self.eat("|") {
            let (at, inserts) = (self.at, self.eat("+"));
            if !inserts {
                self.expect("-", "an action such as \"+a\" or \"-a\"")?;
            }
            let action = Lit::new(self.atom(source)?, inserts);
            head.push(action);
            useless = useless.or((!is_in_body(!action)).then_some((at, action)));
        }
        self.expect(".", "\"|\" or \".\"")?;
        let Some((at, action)) = useless else {
            return Ok(());
        };
        let (line, column, text) = self.place(at);
        let (sign, not) = if action.is_flip() { ("+", "not ") } else { ("-", "") };
        let name = excerpt(source.name(action.atom()), 0);
        let message = format!("action \"{sign}{name}\" cannot fix a rule whose body lacks \"{not}{name}\"");
        Err(Error::Invalid { line, column, excerpt: text, message })
    }

    fn revision(&mut self, source: &mut Source, body: &mut Vec<Lit>, head: &mut Vec<Lit>) -> Result<(), Error> {
        if self.token != "<-" && !self.eat("false") {
            while head.is_empty() || self.eat("|") {
                head.push(self.revision_literal(source)?);
            }
        }
        if !self.eat("<-") {
            return self.expect(".", "\"|\", \"<-\" or \".\"");
        }
        let mut more = self.token != ".";
        while more {
            body.push(self.revision_literal(source)?);
            more = self.eat(",");
        }
        self.expect(".", "\",\" or \".\"")
    }

    fn revision_literal(&mut self, source: &mut Source) -> Result<Lit, Error> {
        let positive = self.eat("in");
        if !positive {
            self.expect("out", "\"in\" or \"out\"")?;
        }
        self.expect("(", "\"(\"")?;
        let atom = self.atom(source)?;
        self.expect(")", "\")\"").map(|()| Lit::new(atom, positive))
    }
}
