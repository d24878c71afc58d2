//! Reading and writing identifiers. What [`quote_name`] writes reads back as the same name.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::LazyLock;

use crate::lexer::{Kind, Lexer, Token};
use crate::{Name, Span};

/// The words of the rule language that SQL does not reserve.
const OUR_KEYWORDS: &str = "cost delete insert set update";

/// The words that PostgreSQL 15 to 18 do not take as a name everywhere.
const SQL_KEYWORDS: &str = "all analyse analyze and any array as asc asymmetric authorization \
    between bigint binary bit boolean both case cast char character check coalesce collate \
    collation column concurrently constraint create cross current_catalog current_date \
    current_role current_schema current_time current_timestamp current_user dec decimal default \
    deferrable desc distinct do else end except exists extract false fetch float for foreign \
    freeze from full grant greatest group grouping having ilike in initially inner inout int \
    integer intersect interval into is isnull join json json_array json_arrayagg json_exists \
    json_object json_objectagg json_query json_scalar json_serialize json_table json_value \
    lateral leading least left like limit localtime localtimestamp merge_action national natural \
    nchar none normalize not notnull null nullif numeric offset on only or order out outer \
    overlaps overlay placing position precision primary real references returning right row \
    select session_user setof similar smallint some substring symmetric system_user table \
    tablesample then time timestamp to trailing treat trim true union unique user using values \
    varchar variadic verbose when where window with xmlattributes xmlconcat xmlelement xmlexists \
    xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize xmltable";

static KEYWORDS: LazyLock<HashSet<&str>> =
    LazyLock::new(|| OUR_KEYWORDS.split(' ').chain(SQL_KEYWORDS.split(' ')).collect());

/// The name as it must be written in a rule, whether inside an expression or outside.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && !KEYWORDS.contains(name);
    if plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")).into() }
}

/// The dotted names, such as `a.b."C"`, that start at byte `at`. Empty if no name starts there.
pub fn name_chain(source: &str, at: usize) -> Vec<Name> {
    let mut chain = Vec::new();
    if !source.is_char_boundary(at) {
        return chain;
    }
    let mut lexer = Lexer::new(source, at);
    while let Some(name) = read_name(lexer.next_token(), &mut lexer) {
        if chain.is_empty() && name.span.start != at {
            break;
        }
        chain.push(name);
        if !lexer.next_token().is(".") {
            break;
        }
    }
    chain
}

/// The name that `token` spells, if it spells one. Takes its `UESCAPE` clause from `lexer`.
pub(crate) fn read_name(token: Token<'_>, lexer: &mut Lexer<'_>) -> Option<Name> {
    let mut span = token.span;
    let text = match token.kind {
        Kind::Word => token.text.to_ascii_lowercase(),
        Kind::Quoted => {
            let (prefix, rest) = token.text.split_once('"')?;
            let text = rest.strip_suffix('"')?.replace("\"\"", "\"");
            if prefix.is_empty() { text } else { unescape(&text, escape_mark(lexer, &mut span)?)? }
        }
        _ => return None,
    };
    Some(Name { text, span })
}

fn escape_mark(lexer: &mut Lexer<'_>, span: &mut Span) -> Option<char> {
    if !lexer.clone().next_token().is("uescape") {
        return Some('\\');
    }
    lexer.next_token();
    let mark = lexer.next_token();
    span.end = mark.span.end;
    match *mark.text.as_bytes() {
        [b'\'', c, b'\''] if !c.is_ascii_hexdigit() && !b"+\" ".contains(&c) => Some(c.into()),
        _ => None,
    }
}

/// Decodes `\XXXX` and `\+XXXXXX`. Going through UTF-16 joins surrogate pairs, as PostgreSQL does.
fn unescape(mut text: &str, mark: char) -> Option<String> {
    let mut units = Vec::new();
    while let Some((plain, rest)) = text.split_once(mark) {
        units.extend(plain.encode_utf16());
        if let Some(after) = rest.strip_prefix(mark) {
            units.push(mark as u16);
            text = after;
            continue;
        }
        let (digits, after) = match rest.strip_prefix('+') {
            Some(long) => long.split_at_checked(6)?,
            None => rest.split_at_checked(4)?,
        };
        let code = digits.chars().try_fold(0, |code, c| Some(code * 16 + c.to_digit(16)?))?;
        match u16::try_from(code) {
            Ok(0) => return None,
            Ok(unit) => units.push(unit),
            Err(_) => units.extend_from_slice(char::from_u32(code)?.encode_utf16(&mut [0; 2])),
        }
        text = after;
    }
    units.extend(text.encode_utf16());
    String::from_utf16(&units).ok()
}
