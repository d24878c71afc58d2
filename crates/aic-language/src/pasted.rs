//! Characters that editors, word processors and wrong encodings slip into rule text.

use std::borrow::Cow;

use crate::lexer::{Flaw, Kind, Lexer};

/// The byte-order mark, and the same read as LATIN1 or WIN1252.
const MARKS: [&str; 2] = ["\u{feff}", "ï»¿"];

/// Spaces that Unicode does not class as such: two of no width, and a no-break one read as LATIN1.
const SPACES: [&str; 3] = ["\u{200b}", "\u{2060}", "Â\u{a0}"];

/// The kind and length of the stray character that `rest` starts with, if it starts with one.
pub(crate) fn stray(rest: &str) -> Option<(Kind, usize)> {
    if let Some(blank) = MARKS.iter().chain(&SPACES).find(|&blank| rest.starts_with(blank)) {
        return Some((Kind::Blank, blank.len()));
    }
    let mut chars = rest.chars();
    let first = chars.next()?;
    let flaw = match (first, chars.next()) {
        // PostgreSQL would take these for letters.
        ('\u{a0}'.., _) if first.is_whitespace() => return Some((Kind::Blank, first.len_utf8())),
        ('\u{2018}'..='\u{201f}' | '«' | '»' | '´' | '′' | '″', _) => Flaw::Quote,
        ('\u{2010}'..='\u{2015}' | '\u{2212}', _) => Flaw::Dash,
        ('⇒' | '→' | '←' | '⟹' | '⟶' | '⟵', _) => Flaw::Arrow,
        // UTF-8 punctuation read as WIN1252 or LATIN1, and WIN1252 punctuation read as LATIN1.
        ('â', Some('€' | '\u{80}')) | ('\u{91}'..='\u{97}', _) => Flaw::Misread,
        _ => return None,
    };
    Some((Kind::Bad(flaw), first.len_utf8()))
}

/// Whether the text starts like UTF-16 that was read in some other encoding.
pub(crate) fn is_utf16(text: &str) -> bool {
    ["ÿþ", "þÿ", "\u{fffe}", "\u{fffd}\u{fffd}"].iter().any(|mark| text.starts_with(mark))
        || text.bytes().take(2).any(|byte| byte == 0)
}

/// The text without its leading byte-order mark, and with a space for each blank between tokens.
pub(crate) fn make_plain<'a>(text: &'a str, mut tick: impl FnMut()) -> Cow<'a, str> {
    if text.is_ascii() {
        return text.into();
    }
    let text = MARKS.iter().find_map(|mark| text.strip_prefix(mark)).unwrap_or(text);
    let mut plain = String::with_capacity(text.len());
    let mut copied = 0;
    let mut lexer = Lexer::new(text, 0);
    loop {
        tick();
        let token = lexer.next_token();
        match token.kind {
            Kind::Blank => {
                plain.push_str(&text[copied..token.span.start]);
                plain.push(' ');
                copied = token.span.end;
            }
            // The parser stops at the same flaw, and knows which rule it is in.
            Kind::End | Kind::Bad(_) => return (plain + &text[copied..]).into(),
            _ => {}
        }
    }
}
