//! The places in an expression that read the time of the transaction or the statement.

use crate::Span;
use crate::lexer::{Kind, Lexer, Token};

/// The functions that give the time as a `timestamptz`.
const FUNCTIONS: [&str; 3] = ["now", "transaction_timestamp", "statement_timestamp"];

/// The keywords that give the time, with their types.
const KEYWORDS: [(&str, &str); 5] = [
    ("current_timestamp", "timestamptz"),
    ("current_date", "date"),
    ("current_time", "timetz"),
    ("localtimestamp", "timestamp"),
    ("localtime", "time"),
];

/// An SQL expression with `time`, an expression of type `timestamptz`, wherever it reads the clock.
/// `None` if it does not read it.
///
/// ```
/// let pinned = aic_language::pin_clock("now() - t.now", "x");
/// assert_eq!(pinned.as_deref(), Some("((x)::pg_catalog.timestamptz) - t.now"));
/// ```
pub fn pin_clock(expression: &str, time: &str) -> Option<String> {
    let mut lexer = Lexer::new(expression, 0);
    let tokens = std::iter::repeat_with(|| lexer.next_token());
    let tokens: Vec<Token> = tokens.take_while(|token| token.kind != Kind::End).collect();

    let mut pinned = String::new();
    let mut copied = 0;
    for at in 0..tokens.len() {
        let is_qualified = at > 0 && tokens[at - 1].is(".");
        let Some((span, ty)) = reading(&tokens[at..]).filter(|_| !is_qualified) else { continue };

        pinned += &expression[copied..span.start];
        pinned += &format!("(({time})::pg_catalog.{ty})");
        copied = span.end;
    }
    (copied > 0).then(|| pinned + &expression[copied..])
}

/// The reading of the clock that the tokens start with, and its type.
fn reading(tokens: &[Token]) -> Option<(Span, String)> {
    let up_to = |last: &Token| Span { start: tokens[0].span.start, end: last.span.end };
    let call = match tokens {
        [schema, dot, call @ ..] if schema.is("pg_catalog") && dot.is(".") => call,
        _ => tokens,
    };
    if let [name, open, close, ..] = call
        && name.is_any(&FUNCTIONS)
        && open.is("(")
        && close.is(")")
    {
        return Some((up_to(close), "timestamptz".into()));
    }

    let (_, ty) = KEYWORDS.into_iter().find(|(keyword, _)| tokens[0].is(keyword))?;
    match tokens {
        [_, open, digits, close, ..] if open.is("(") && digits.kind == Kind::Constant && close.is(")") => {
            Some((up_to(close), format!("{ty}({})", digits.text)))
        }
        _ => Some((tokens[0].span, ty.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::pin_clock;

    #[test]
    fn every_spelling_is_pinned() {
        let pinned = pin_clock("PG_CATALOG.Now ( ) || localtime(0) || current_date", "t");
        let wanted = "((t)::pg_catalog.timestamptz) || ((t)::pg_catalog.time(0)) || ((t)::pg_catalog.date)";
        assert_eq!(pinned.as_deref(), Some(wanted));
    }

    #[test]
    fn strings_columns_and_other_schemas_are_not() {
        assert_eq!(pin_clock("'now()' || now || t.localtime || mine.now() /* now() */", "t"), None);
    }
}
