//! Mistakes in rule text: their class, place and wording.

use aic_language::{ErrorKind, Place};

use crate::{refused, refused_at, wording};

#[track_caller]
fn check(kind: ErrorKind, cases: &[(&str, &str)]) {
    for (text, words) in cases {
        let error = refused_at(text);
        assert_eq!(error.kind, kind, "{text}");
        assert!(wording(&error).contains(words), "{text}\n{error:#?}");
    }
}

#[test]
fn a_syntax_error_says_what_was_expected() {
    check(
        ErrorKind::Syntax,
        &[
            ("▸=> DELETE t", "Expected a table"),
            ("t,▸", "at end of input"),
            ("t WHERE▸ -- nothing\n\n", "Expected an expression"),
            ("t AS ▸where", "Expected an alias"),
            ("a.b▸.c", "at or near \".\""),
            ("t(a ▸> 1)", "Other conditions go after WHERE"),
            ("t(t▸.a = 1)", "bare column name"),
            ("t(a = 1▸;", "Expected \")\""),
            ("t x(a = 1) ▸y", "Expected \",\""),
            ("t => ▸REMOVE t", "Expected DELETE, INSERT or UPDATE"),
            ("t => UPDATE t ▸a = 1", "Expected SET"),
            ("NOT t => INSERT t(▸)", "Expected column = value"),
            ("IN t ▸=> DELETE t", "revision rule"),
            ("IN t ▸< - IN u", "\"<-\""),
            ("IN t <- ▸u", "Expected IN or OUT"),
            ("COST DELETE t ▸2", "Expected \"=\""),
            ("c: ▸COST DELETE t = 2", "has no name"),
        ],
    );
}

#[test]
fn common_slips_get_their_own_hint() {
    check(
        ErrorKind::Syntax,
        &[
            ("t ▸-> DELETE t", "not \"->\""),
            ("t WHERE t.a > 0 ▸-> DELETE t", "not \"->\""),
            ("t WHERE t.a>0▸->DELETE t", "not \"->\""),
            ("t WHERE t.a ▸DELETE t", "Write \"=>\""),
            ("t, u => DELETE t ▸DELETE u", "\"|\" between actions"),
            ("t, u => DELETE t▸, DELETE u", "\"|\""),
            ("t, u => DELETE t ▸AND DELETE u", "one of its actions"),
            ("t, u => UPDATE t SET a = 1▸, DELETE u", "one of its actions"),
            ("t, u => UPDATE t SET a = 1▸, UPDATE u SET b = 2", "one of its actions"),
            ("t a, t b => UPDATE a SET n = 1▸, MERGE b INTO a", "one of its actions"),
            ("t => DELETE t ▸WHERE t.a", "before \"=>\""),
            ("t => UPDATE t SET a = 1 ▸WHERE t.a", "before \"=>\""),
            ("NOT t => INSERT t ▸VALUES (1)", "INSERT t(a = 1"),
            ("t, NOT u(id = ▸ANY (t.ids))", "(WHERE id = ANY (...))"),
            ("t, u(a = 1, id = ▸all(t.ids))", "(WHERE id = all (...))"),
            ("t JOIN ▸u ON true", "comma and a match"),
            ("t x ▸LEFT JOIN u ON true", "comma and a match"),
            ("t => DELETE ▸FROM t", "without FROM or INTO"),
            ("NOT t => INSERT ▸INTO t", "without FROM or INTO"),
            ("t WHERE t.a ▸| 1 = 1", "bitwise OR"),
            ("t(a = 2 ▸| 1)", "bitwise OR"),
            ("t => UPDATE t SET a = a | ▸1", "bitwise OR"),
            ("a: t\n▸b: u", "missing semicolon"),
            ("a: t WHERE t.x\n▸b: u", "missing semicolon"),
            ("t => DELETE t\n▸COST DELETE t = 2", "missing semicolon"),
            ("t => DELETE t\n▸u => DELETE u", "semicolon may be missing"),
        ],
    );
}

#[test]
fn a_bad_token_is_reported_where_it_starts() {
    check(
        ErrorKind::Syntax,
        &[
            ("t WHERE a = ▸'x;\nu", "unterminated quoted string"),
            ("t WHERE a = ▸E'x\\'", "unterminated quoted string"),
            ("t WHERE a = ▸$a$x$b$", "unterminated dollar-quoted"),
            ("▸\"t", "unterminated quoted identifier"),
            ("t; ▸/* /* */", "unterminated /* comment"),
            ("t WHERE a = ▸\"\"", "zero-length"),
            ("t WHERE a = ▸$1", "parameter"),
            ("t WHERE a = ▸{1}", "unexpected character"),
            ("▸U&\"\\00\"", "invalid Unicode escape"),
        ],
    );
}

#[test]
fn a_rule_that_parses_can_still_be_invalid() {
    check(
        ErrorKind::Invalid,
        &[
            ("a: t; ▸A: u", "used twice"),
            ("rule_2: t; ▸u", "used twice"),
            ("t x, u ▸x", "two literals"),
            ("t, ▸t", "two literals"),
            ("t, NOT u ▸t", "two literals"),
            ("t => DELETE ▸u", "no literal of the rule"),
            ("t => INSERT ▸u(id = t.id)", "as in NOT"),
            ("r.t => DELETE ▸s.t", "no literal of the rule"),
            ("t a, t b => DELETE ▸t", "ambiguous"),
            ("NOT t(a = 1), NOT t(a = 2) => INSERT ▸t", "ambiguous"),
            ("t => INSERT ▸t", "cannot fix the positive literal"),
            ("NOT t x => DELETE ▸x", "cannot fix the negated literal"),
            ("NOT t => UPDATE ▸t SET a = 1", "cannot fix the negated literal"),
            ("t => UPDATE t SET a = 1, ▸A = 2", "given twice"),
            ("NOT t(a = 1) => INSERT t(▸a = 2)", "given twice"),
            ("▸<- WHERE true", "names no table"),
        ],
    );
}

#[test]
fn an_error_names_its_rule() {
    let rule = |text| refused(text).rule;
    assert_eq!(rule("a: t; b: t WHERE").as_deref(), Some("b"));
    assert_eq!(rule("a: t; t WHERE").as_deref(), Some("rule_2"));
    assert_eq!(rule("a: t; COST DELETE t ="), None);
}

#[test]
fn the_caret_stands_under_the_place() {
    let error = refused_at("a: t;\n\tgrün: t ▸? x\nb: t");
    assert_eq!(error.place.excerpt, " grün: t ? x\n         ^");
}

#[test]
fn a_long_line_is_shown_around_the_place_only() {
    let filler = "é".repeat(10_000);
    let error = refused_at(&format!("{filler} ▸? {filler}"));
    let (line, caret) = error.place.excerpt.split_once('\n').unwrap();
    assert!(line.starts_with("...") && line.ends_with("...") && line.chars().count() < 110);
    assert_eq!(line.chars().nth(caret.len() - 1), Some('?'));
    assert!(refused(&format!("t x {filler}")).message.len() < 200);
}

#[test]
fn every_style_of_line_end_counts_once() {
    for end in ["\n", "\r\n", "\r"] {
        let place = refused(&["t;", "", " ?", "u"].join(end)).place;
        assert_eq!((place.line, place.column, &*place.excerpt), (3, 2, " ?\n ^"), "{end:?}");
    }
}

#[test]
fn any_offset_has_a_place() {
    assert_eq!(Place::of("aé", 2).column, 2);
    assert_eq!(Place::of("aé", 99).column, 3);
    assert_eq!(Place::of("", 0).excerpt, "\n^");
}
