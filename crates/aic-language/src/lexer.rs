//! Splits text into tokens where PostgreSQL would, with `standard_conforming_strings` on.
//!
//! Expressions are pasted into queries as they are written. That is safe only because both sides
//! agree on where each string, quoted name and comment ends, and so on which brackets count.
//!
//! The lexer never fails: a mistake is a token, which the parser reports when it gets there.

use crate::{Span, pasted};

/// PostgreSQL's limit on an operator's name. It also keeps `+-+-...` from taking quadratic time.
const MAX_OPERATOR: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A keyword or an unquoted name.
    Word,
    /// `"name"` or `U&"name"`, without any `UESCAPE`.
    Quoted,
    /// A string or a number.
    Constant,
    /// An operator or punctuation.
    Symbol,
    /// A byte-order mark or an unusual space, such as a no-break one.
    Blank,
    Bad(Flaw),
    End,
}

/// Why some text is no token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    OpenString,
    OpenDollarString,
    OpenName,
    OpenComment,
    EmptyName,
    LongOperator,
    Parameter,
    Character,
    Quote,
    Dash,
    Arrow,
    Misread,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub span: Span,
}

impl Token<'_> {
    /// Whether this is the given symbol or keyword. A quoted token has its quotes, so is neither.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Quoted)
    }
}

/// A position in a text. To look ahead, use a clone.
#[derive(Clone)]
pub(crate) struct Lexer<'a> {
    source: &'a str,
    at: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a str, at: usize) -> Self {
        Lexer { source, at }
    }

    /// The next token. At the end of the text that is [`Kind::End`], again and again.
    pub fn next_token(&mut self) -> Token<'a> {
        self.skip_space();
        let start = self.at;
        let rest = &self.source[start..];
        let (kind, length) = scan(rest);
        self.at += length;
        Token { kind, text: &rest[..length], span: Span { start, end: self.at } }
    }

    fn skip_space(&mut self) {
        loop {
            let rest = &self.source.as_bytes()[self.at..];
            self.at += match rest {
                [byte, ..] if is_space(*byte) => 1,
                [b'-', b'-', ..] => line(rest),
                [b'/', b'*', ..] => match block_comment(rest) {
                    Some(length) => length,
                    None => return,
                },
                _ => return,
            };
        }
    }
}

/// The kind and length of the token that `rest` starts with.
fn scan(rest: &str) -> (Kind, usize) {
    let bytes = rest.as_bytes();
    match bytes {
        [] => (Kind::End, 0),
        [b'/', b'*', ..] => (Kind::Bad(Flaw::OpenComment), bytes.len()),
        [b'\'', ..] => string(bytes, 1, false),
        [b'e' | b'E', b'\'', ..] => string(bytes, 2, true),
        [b'u' | b'U', b'&', b'\'', ..] => string(bytes, 3, false),
        [b'"', ..] => quoted_name(bytes, 1),
        [b'u' | b'U', b'&', b'"', ..] => quoted_name(bytes, 3),
        [b'$', b'0'..=b'9', ..] => (Kind::Bad(Flaw::Parameter), 1 + run(&bytes[1..], |byte| byte.is_ascii_digit())),
        [b'$', ..] => dollar_string(rest),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Constant, number(bytes)),
        [b':', b':' | b'=', ..] => (Kind::Symbol, 2),
        [b'(' | b')' | b'[' | b']' | b',' | b';' | b':' | b'.', ..] => (Kind::Symbol, 1),
        [byte, ..] if is_operator(*byte) => operator(bytes),
        [byte, ..] if is_letter(*byte) => pasted::stray(rest).unwrap_or_else(|| word(rest)),
        _ => (Kind::Bad(Flaw::Character), 1),
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0b | 0x0c)
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

fn is_operator(byte: u8) -> bool {
    b"~!@#^&|`?+-*/%<>=".contains(&byte)
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|&&byte| belongs(byte)).count()
}

fn line(bytes: &[u8]) -> usize {
    run(bytes, |byte| byte != b'\n' && byte != b'\r')
}

fn block_comment(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        match &bytes[at..] {
            [] => return None,
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

fn word(rest: &str) -> (Kind, usize) {
    let end = rest.char_indices().find(|&(at, c)| {
        if c.is_ascii() {
            !(c.is_ascii_alphanumeric() || c == '_' || c == '$')
        } else {
            pasted::stray(&rest[at..]).is_some()
        }
    });
    (Kind::Word, end.map_or(rest.len(), |(at, _)| at))
}

/// Letters count as part of a number: PostgreSQL reads `0x1f` and `1_000`, or refuses them as junk.
fn number(bytes: &[u8]) -> usize {
    let mut at = 0;
    loop {
        at += match &bytes[at..] {
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => 3,
            [byte, ..] if byte.is_ascii_alphanumeric() || b"._".contains(byte) => 1,
            _ => return at,
        };
    }
}

fn string(bytes: &[u8], mut at: usize, escapes: bool) -> (Kind, usize) {
    loop {
        at += match &bytes[at..] {
            [] => return (Kind::Bad(Flaw::OpenString), at),
            [b'\\', _, ..] if escapes => 2,
            [b'\'', b'\'', ..] => 2,
            [b'\'', after @ ..] => match continuation(after) {
                Some(gap) => gap + 2,
                None => return (Kind::Constant, at + 1),
            },
            _ => 1,
        };
    }
}

/// The length of the gap, if the string before it goes on in a later line, with the same escapes.
fn continuation(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut new_line) = (0, false);
    loop {
        match &bytes[at..] {
            [b'\'', ..] if new_line => return Some(at),
            [b'\n' | b'\r', ..] => (at, new_line) = (at + 1, true),
            [byte, ..] if is_space(*byte) => at += 1,
            comment @ [b'-', b'-', ..] => at += line(comment),
            _ => return None,
        }
    }
}

fn quoted_name(bytes: &[u8], first: usize) -> (Kind, usize) {
    let mut at = first;
    loop {
        at += match &bytes[at..] {
            [] => return (Kind::Bad(Flaw::OpenName), at),
            [b'"', b'"', ..] => 2,
            [b'"', ..] if at == first => return (Kind::Bad(Flaw::EmptyName), at + 1),
            [b'"', ..] => return (Kind::Quoted, at + 1),
            _ => 1,
        };
    }
}

fn dollar_string(rest: &str) -> (Kind, usize) {
    let tag = run(&rest.as_bytes()[1..], |byte| is_letter(byte) || byte.is_ascii_digit());
    if !rest[1 + tag..].starts_with('$') {
        return (Kind::Bad(Flaw::Character), 1);
    }
    let (delimiter, body) = rest.split_at(tag + 2);
    match body.find(delimiter) {
        Some(length) => (Kind::Constant, length + 2 * delimiter.len()),
        None => (Kind::Bad(Flaw::OpenDollarString), rest.len()),
    }
}

fn operator(bytes: &[u8]) -> (Kind, usize) {
    let mut length = 1;
    loop {
        match &bytes[length..] {
            [b'-', b'-', ..] | [b'/', b'*', ..] => break,
            [byte, ..] if is_operator(*byte) => length += 1,
            _ => break,
        }
        if length > MAX_OPERATOR {
            return (Kind::Bad(Flaw::LongOperator), length);
        }
    }
    // A sign after an operator of standard SQL belongs to the operand, as in `x=-1`.
    if !bytes[..length].iter().any(|byte| b"~!@#^&|`?%".contains(byte)) {
        while length > 1 && matches!(bytes[length - 1], b'+' | b'-') {
            length -= 1;
        }
    }
    (Kind::Symbol, length)
}
