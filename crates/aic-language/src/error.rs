//! What is wrong with a rule text, and where.

use std::borrow::Cow;

/// How many characters of a long line an excerpt keeps on each side of the place.
const CONTEXT: usize = 48;

/// The class of an error. Each has its own SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The text does not parse.
    Syntax,
    /// A rule parses but makes no sense.
    Invalid,
    /// The text is past a stated limit.
    Limit,
}

/// A mistake in a rule text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Its class.
    pub kind: ErrorKind,
    /// A short lower-case message, in PostgreSQL's style.
    pub message: String,
    /// What to do about it, in whole sentences.
    pub hint: Option<String>,
    /// The rule that it is in.
    pub rule: Option<String>,
    /// Where it is.
    pub place: Place,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: String, source: &str, at: usize) -> Self {
        Error { kind, message, hint: None, rule: None, place: Place::of(source, at) }
    }

    pub(crate) fn hint(self, hint: impl Into<String>) -> Self {
        Error { hint: Some(hint.into()), ..self }
    }
}

/// A place in a text, as people count it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// The line, from 1.
    pub line: usize,
    /// The character in that line, from 1.
    pub column: usize,
    /// The line, shortened if it is long, and under it a line with a caret.
    pub excerpt: String,
}

impl Place {
    /// The place of the character that holds this byte, or the end of the text if none does.
    pub fn of(source: &str, byte_offset: usize) -> Place {
        let (before, after) = source.split_at(source.floor_char_boundary(byte_offset));
        let left = &before[before.rfind(['\n', '\r']).map_or(0, |end| end + 1)..];
        let right = &after[..after.find(['\n', '\r']).unwrap_or(after.len())];
        let lead = match left.char_indices().nth_back(CONTEXT) {
            Some((cut, _)) => format!("...{}", &left[cut..]),
            None => left.to_owned(),
        };
        // A tab would move the text away from its caret.
        let shown = format!("{lead}{}", shorten(right)).replace(char::is_control, " ");
        Place {
            line: 1 + before.matches(['\n', '\r']).count() - before.matches("\r\n").count(),
            column: 1 + left.chars().count(),
            excerpt: format!("{shown}\n{}^", " ".repeat(lead.chars().count())),
        }
    }
}

/// The start of a text, short enough for a message.
pub(crate) fn shorten(text: &str) -> Cow<'_, str> {
    match text.char_indices().nth(CONTEXT) {
        Some((cut, _)) => format!("{}...", &text[..cut]).into(),
        None => text.into(),
    }
}
