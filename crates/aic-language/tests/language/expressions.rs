//! Where an expression ends. It is pasted into queries, so PostgreSQL must see the same end.

use proptest::prelude::*;

use crate::{outline, parsed, refused_at};

/// Checks the expression before each thing that can end one.
#[track_caller]
fn is_whole(sql: &str) {
    let text =
        format!("t(a = {sql}, b = {sql} WHERE {sql}) WHERE {sql} => UPDATE t SET a = {sql} | UPDATE t SET b = {sql};");
    let sql = format!("{{{sql}}}");
    let wanted = format!("rule_1: t a={sql} b={sql} if {sql} if {sql} => update 0 a={sql} | update 0 b={sql}");
    assert_eq!(outline(&text), wanted);
}

#[test]
fn strings_hide_what_would_end_an_expression() {
    [
        "'a;b) | => , -- /*'",
        "'it''s;'",
        r"'\'",
        r"E'\';)'",
        r"e'\\'",
        r"U&'\0041;'",
        "$$;')$$",
        "$a$ $$ ; $A$ $a$",
        r#""a;)""b""#,
        "x'1f' || b'01'",
    ]
    .into_iter()
    .for_each(is_whole);
}

#[test]
fn a_string_continued_on_the_next_line_keeps_its_escapes() {
    is_whole("E'a'\n'\\';'");
    is_whole("E'a' -- gap\r\n  '\\';'");
    is_whole("E'a' || '\\'");
}

#[test]
fn a_prefix_counts_only_at_the_start_of_a_word() {
    is_whole(r"date'\'");
    is_whole("a$$b + c$1");
}

#[test]
fn comments_nest_and_cut_operators_short() {
    is_whole("1 /* ; /* ) */ ' */ + 2");
    is_whole("1 +-- ; ')\n 2");
    is_whole("1 */* ; */ 2");
    assert_eq!(outline("t WHERE /* a */ x -- b"), "rule_1: t if {x}");
}

#[test]
fn brackets_and_case_hold_separators() {
    [
        "(a | b)",
        "f(a, b => 1, c := 2)",
        "ARRAY[1, 2][a:b]",
        "CASE WHEN a | b = 1 THEN CASE c WHEN 1 THEN 2 END END",
        "count(*) FILTER (WHERE a)",
        "t.end - t.case",
    ]
    .into_iter()
    .for_each(is_whole);
}

#[test]
fn operators_that_resemble_ours_belong_to_sql() {
    [
        "a || b",
        "|/ a",
        "a -> 'k' ->> 'l'",
        "a -> update",
        "a <-> b",
        "a::numeric(5, 2) >= 1.5e-3",
        "a NOT IN (1) AND b BETWEEN .5 AND 2.",
        "a IS NOT DISTINCT FROM b",
        "delete LIKE 'x' OR insert AT TIME ZONE 'UTC' > cost",
    ]
    .into_iter()
    .for_each(is_whole);
}

#[test]
fn an_expression_cannot_reach_into_the_query_around_it() {
    [
        "t WHERE true▸) OR (true",
        "t WHERE (true▸; SELECT 1)",
        "t WHERE (a▸]",
        "t WHERE (CASE WHEN a THEN b▸)",
        "t WHERE a ▸END",
        "t WHERE a ▸UNION SELECT 1",
        "t WHERE a = ▸$1",
        "t WHERE a ▸/* )",
    ]
    .into_iter()
    .for_each(|text| drop(refused_at(text)));
}

proptest! {
    #[test]
    fn any_quoted_text_is_one_constant(text in r#"[-'"\\$;()/*|e \n\u{a0}\u{feff}’–]{0,12}"#) {
        let doubled = text.replace('\'', "''");
        let escaped = text.replace('\\', r"\\").replace('\'', r"\'");
        for sql in [format!("'{doubled}'"), format!("E'{escaped}'"), format!("$q${text}$q$")] {
            let set = parsed(&format!("t WHERE {sql} => DELETE t"));
            prop_assert_eq!(set.rules[0].condition.map(|span| span.of(&set.source)), Some(&*sql));
        }
    }
}
