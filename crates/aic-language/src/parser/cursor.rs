//! The parser's position: the current token, the one before, and a look ahead.

use crate::lexer::{Kind, Lexer, Token};
use crate::names::read_name;
use crate::{Error, Name, Op, Span, TableName};

const STEPS_PER_CHECKPOINT: usize = 2048;

/// Words that can follow an operand or a literal, and so are never an unquoted name there.
const CONNECTIVES: [&str; 6] = ["and", "as", "in", "not", "or", "where"];

/// The other words that can follow an operand in SQL.
const SQL_INFIXES: [&str; 13] = [
    "at", "between", "collate", "escape", "ilike", "is", "isnull", "like", "notnull", "operator", "overlaps",
    "similar", "array",
];

/// Says whether a name is a relation's.
pub(super) type Catalog<'a> = &'a dyn Fn(&TableName) -> bool;

/// Calls the caller's checkpoint once in a while.
pub(super) struct Pacer<'a> {
    checkpoint: &'a dyn Fn(),
    steps: usize,
}

impl<'a> Pacer<'a> {
    pub fn new(checkpoint: &'a dyn Fn()) -> Self {
        Pacer { checkpoint, steps: 0 }
    }

    pub fn tick(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_CHECKPOINT) {
            (self.checkpoint)();
        }
    }
}

pub(super) struct Parser<'a> {
    pub source: &'a str,
    pub token: Token<'a>,
    pub previous: Token<'a>,
    /// Stands just after `token`.
    lexer: Lexer<'a>,
    pacer: Pacer<'a>,
    catalog: Option<Catalog<'a>>,
}

impl<'a> Parser<'a> {
    pub fn new(source: &'a str, pacer: Pacer<'a>, catalog: Option<Catalog<'a>>) -> Self {
        let mut lexer = Lexer::new(source, 0);
        let previous = Token { kind: Kind::End, text: "", span: Span { start: 0, end: 0 } };
        Parser { source, token: lexer.next_token(), previous, lexer, pacer, catalog }
    }

    /// `None` without a catalog.
    pub fn is_relation(&self, name: &TableName) -> Option<bool> {
        self.catalog.map(|catalog| catalog(name))
    }

    /// Lets `look` move on, and then comes back.
    pub fn peek<T>(&mut self, look: impl FnOnce(&mut Self) -> T) -> T {
        let position = (self.token, self.previous, self.lexer.clone());
        let seen = look(self);
        (self.token, self.previous, self.lexer) = position;
        seen
    }

    pub fn advance(&mut self) {
        self.pacer.tick();
        self.previous = self.token;
        self.token = self.lexer.next_token();
    }

    /// The tokens after the current one.
    pub fn ahead<const N: usize>(&self) -> [Token<'a>; N] {
        let mut lexer = self.lexer.clone();
        std::array::from_fn(|_| lexer.next_token())
    }

    pub fn accept(&mut self, text: &str) -> bool {
        let found = self.token.is(text);
        if found {
            self.advance();
        }
        found
    }

    pub fn expect(&mut self, text: &str, hint: &str) -> Result<(), Error> {
        if self.accept(text) { Ok(()) } else { Err(self.unexpected(hint)) }
    }

    /// From `start` to the end of the last token taken.
    pub fn since(&self, start: usize) -> Span {
        Span { start, end: self.previous.span.end }
    }

    /// Takes a name. After a dot any word is one.
    pub fn name(&mut self, hint: &str) -> Result<Name, Error> {
        if !(is_free_name(self.token) || self.token.is_name() && self.previous.is(".")) {
            return Err(self.unexpected(hint));
        }
        let Some(name) = read_name(self.token, &mut self.lexer) else {
            return Err(self.syntax("invalid Unicode escape", self.token));
        };
        self.token.span = name.span;
        self.advance();
        Ok(name)
    }

    pub fn at_statement_end(&self) -> bool {
        self.token.kind == Kind::End || self.token.is(";")
    }

    /// Whether a rule's name and its colon start here.
    pub fn at_label(&self) -> bool {
        let escaped = || matches!(self.ahead(), [word, _, colon] if word.is("uescape") && colon.is(":"));
        self.token.is_name() && self.ahead::<1>()[0].is(":") || self.token.kind == Kind::Quoted && escaped()
    }

    /// Whether a `COST` statement starts here, as opposed to a table or column called `cost`.
    pub fn at_cost(&self) -> bool {
        self.token.is("cost") && matches!(self.ahead(), [verb, table] if op_of(verb).is_some() && is_free_name(table))
    }

    /// Whether an action starts here, as opposed to a column or alias called `update`.
    pub fn at_action(&self) -> bool {
        if self.token.is("merge") {
            return matches!(self.ahead(), [name, next] if is_free_name(name) && next.is_any(&["into", "."]));
        }
        op_of(self.token).is_some()
            && matches!(self.ahead(), [next] if is_free_name(next) && !next.is_any(&SQL_INFIXES))
    }

    /// Whether `<-` is here. As in SQL it is two tokens, so that `id<-1` is a comparison.
    pub fn at_back_arrow(&self) -> bool {
        self.token.is("<")
            && self.source[self.token.span.end..].starts_with('-')
            && self.ahead::<1>()[0].span.start == self.token.span.end
    }
}

pub(super) fn op_of(token: Token<'_>) -> Option<Op> {
    Op::ALL.into_iter().find(|op| token.is(op.name()))
}

pub(super) fn is_free_name(token: Token<'_>) -> bool {
    token.is_name() && !token.is_any(&CONNECTIVES)
}
