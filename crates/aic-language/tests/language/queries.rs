//! Queries, calls, `STORED`, compound actions and costs by column.

use aic_language::{ErrorKind, Into, TableName, parse_with};

use crate::{outline, parsed, refused_at, wording};

/// The outline of one rule in a database that has just these relations.
#[track_caller]
fn among(relations: &[&str], text: &str) -> String {
    let is_relation = |table: &TableName| relations.contains(&table.name.text.as_str());
    match parse_with(text, &|| {}, &is_relation) {
        Ok(set) => outline::of(&set).replace("rule_1: ", ""),
        Err(error) => wording(&error),
    }
}

/// Checks a text whose meaning needs no catalog.
#[track_caller]
fn reads_as(text: &str, wanted: &str) {
    assert_eq!(outline(text), format!("rule_1: {wanted}"), "{text}");
    assert_eq!(among(&["t", "u"], text), wanted, "{text}");
}

#[test]
fn a_query_is_a_literal() {
    reads_as("t, (SELECT count(*) AS n FROM u) c", "t, query {SELECT count(*) AS n FROM u} c");
    reads_as("NOT ( /* a */ TABLE u -- b\n) AS c", "NOT query {TABLE u} c");
    reads_as("(VALUES (1, 2)) v(a, b)", "query {VALUES (1, 2)} v{(a, b)}");
    reads_as("((SELECT 1) UNION (SELECT 2)) v", "query {(SELECT 1) UNION (SELECT 2)} v");
    assert_eq!(parsed("(SELECT 1) Q").rules[0].literals[0].table.name.text, "q");
}

#[test]
fn a_query_can_hold_any_sql() {
    for sql in [
        "SELECT FROM u WHERE a = t.a FOR UPDATE OF u",
        "WITH d AS (DELETE FROM u RETURNING id) SELECT id FROM d",
        "WITH RECURSIVE r AS (SELECT 1 UNION ALL TABLE r) TABLE r",
        "SELECT a | b, f(c => 1), x[1:2] FROM u WHERE a IS DISTINCT FROM b EXCEPT SELECT 1, 2, 3",
        "SELECT min(day) AS case, max(day) AS end, CASE WHEN a THEN u.as END FROM u",
    ] {
        reads_as(&format!("({sql}) q"), &format!("query {{{sql}}} q"));
        reads_as(
            &format!("t(a = ({sql})) WHERE EXISTS ({sql}) => UPDATE t SET a = ARRAY({sql}) | DELETE t"),
            &format!("t a={{({sql})}} if {{EXISTS ({sql})}} => update 0 a={{ARRAY({sql})}} | delete 0"),
        );
    }
}

#[test]
fn a_call_is_a_literal() {
    reads_as("t, unnest(t.tags) x", "t, call {unnest(t.tags)} x");
    reads_as("s.f(1, b => 2) WITH ORDINALITY AS x(a, n)", "call {s.f(1, b => 2) WITH ORDINALITY} x{(a, n)}");
    reads_as("f() with ordinality x", "call {f() with ordinality} x");
    reads_as("f() x(a numeric(5, 2))", "call {f()} x{(a numeric(5, 2))}");
    assert_eq!(parsed("s.f(1) x").rules[0].literals[0].table.to_string(), "s.f");
}

#[test]
fn lateral_may_be_said() {
    reads_as("t, LATERAL (SELECT t.a) x", "t, query {SELECT t.a} x");
    reads_as("t, STORED LATERAL unnest(t.a) x", "t, STORED call {unnest(t.a)} x");
    reads_as("lateral x(a = 1)", r#""lateral" x a={1}"#);
}

#[test]
fn a_name_before_parentheses_is_a_function_only_if_it_is_no_relation() {
    assert_eq!(outline("f() x"), "rule_1: f x");
    assert_eq!(among(&["f"], "f() x"), "f x");
    assert_eq!(among(&[], "f() x"), "call {f()} x");
    assert!(among(&["f"], "f(a > 1) x").contains("Other conditions go after WHERE"));
    assert!(among(&["t"], "t, NOT EXISTS (SELECT 1)").contains("A condition goes after WHERE"));
}

#[test]
fn a_missing_table_with_a_match_is_still_a_table() {
    assert_eq!(among(&[], "f(a = 1) x, g(WHERE a) y, h()"), "f x a={1}, g y if {a}, h");
}

#[test]
fn stored_is_a_keyword_where_it_cannot_be_a_table() {
    for (text, wanted) in [
        ("STORED t x", "STORED t x"),
        ("NOT STORED t(a = 1) x", "NOT STORED t x a={1}"),
        ("STORED t AS x(a = 1)", "STORED t x a={1}"),
        ("STORED s.t", "STORED s.t"),
        ("STORED (SELECT 1) x", "STORED query {SELECT 1} x"),
        ("STORED f(1) x", "STORED call {f(1)} x"),
        ("STORED stored x", "STORED stored x"),
    ] {
        reads_as(text, wanted);
        assert_eq!(among(&["stored", "t"], text), wanted);
    }
}

#[test]
fn stored_is_a_table_where_it_cannot_be_a_keyword() {
    reads_as("stored => DELETE stored", "stored => delete 0");
    reads_as("stored AS x, stored.t, stored()", "stored x, stored.t, stored");
    reads_as("stored(select = 1), stored(WHERE a) x", r#"stored "select"={1}, stored x if {a}"#);
    reads_as(r#""stored" t"#, "stored t");
}

#[test]
fn otherwise_the_catalog_decides_what_stored_is() {
    for (text, table, keyword) in
        [("stored t", "stored t", "STORED t"), ("NOT stored t(a = 1)", "NOT stored t a={1}", "NOT STORED t a={1}")]
    {
        assert_eq!(outline(text), format!("rule_1: {table}"));
        assert_eq!(among(&["stored", "t"], text), table);
        assert_eq!(among(&["t"], text), keyword);
    }
}

#[test]
fn a_revision_rules_body_can_use_them() {
    reads_as(
        "OUT t <- IN unnest(t.a) x, OUT STORED u(a = x) y, IN (SELECT 1) z",
        "t, call {unnest(t.a)} x, NOT STORED u y a={x}, query {SELECT 1} z => delete 0",
    );
}

#[test]
fn a_literals_span_has_its_prefixes_and_columns() {
    let set = parsed("t, NOT STORED f(1) x(a) WHERE true");
    assert_eq!(set.rules[0].literals[1].span.of(&set.source), "NOT STORED f(1) x(a)");
}

#[test]
fn compound_actions_are_deletions() {
    reads_as("t => DELETE t INTO s.old | DELETE t", "t => delete 0 into s.old | delete 0");
    reads_as(
        "t a, t b WHERE a.x => UPDATE a SET x = 1 | MERGE a INTO b | merge b into a",
        "t a, t b if {a.x} => update 0 x={1} | delete 0 merged into 1 | delete 1 merged into 0",
    );
    reads_as("t merge WHERE merge IS NULL => DELETE merge", "t merge if {merge IS NULL} => delete 0");
}

#[test]
fn a_merge_keeps_a_reference_by_table_for_renaming() {
    let set = parsed("t, t b => MERGE b INTO s.t");
    let Some(Into::Merge { literal: 0, reference: Some(table) }) = &set.rules[0].actions[0].into else {
        panic!("{set:#?}");
    };
    assert_eq!(table.span().of(&set.source), "s.t");
}

#[test]
fn a_tables_name_picks_the_literal_that_can_change() {
    reads_as("STORED t was, t x => DELETE t", "STORED t was, t x => delete 1");
}

#[test]
fn an_updates_cost_can_list_columns() {
    assert_eq!(outline(r#"COST UPDATE t(a, "B") = abs(a - new.a)"#), r#"COST update t a "B"={abs(a - new.a)}"#);
}

#[test]
fn mistakes_say_what_to_write() {
    use ErrorKind::{Invalid, Syntax};
    for (kind, text, words) in [
        (Syntax, "t, (SELECT 1) ▸WHERE true", "needs an alias"),
        (Syntax, "▸(t, u)", "SELECT in parentheses"),
        (Syntax, "(SELECT 1▸; SELECT 2) x", "Expected \")\""),
        (Syntax, "case(▸1) x", "Expected column = value"),
        (Syntax, "(SELECT ▸$1) x", "parameter"),
        (Syntax, "(SELECT 1 AS a) x▸(a = 1)", "after WHERE"),
        (Syntax, "t a, t b => MERGE ▸INTO a", "MERGE b INTO a"),
        (Syntax, "t a, t b => MERGE b▸, a", "MERGE b INTO a"),
        (Syntax, "t a, t b WHERE a.x ▸MERGE b INTO a", "Write \"=>\""),
        (Syntax, "t => DELETE t INTO▸", "keeps the deleted rows"),
        (Syntax, "COST DELETE t▸(a) = 1", "Only COST UPDATE"),
        (Syntax, "COST UPDATE t(▸) = 1", "Expected a column"),
        (Invalid, "(▸DELETE FROM t RETURNING id) x", "cannot change rows"),
        (Invalid, "STORED t x => DELETE ▸x", "STORED literal"),
        (Invalid, "NOT STORED t x => INSERT ▸t", "STORED literal"),
        (Invalid, "t a, STORED t b => MERGE a INTO ▸b", "STORED literal"),
        (Invalid, "(SELECT 1) x => UPDATE ▸x SET a = 1", "the query"),
        (Invalid, "f(1) x => DELETE ▸x", "the function"),
        (Invalid, "▸OUT STORED t x <- IN u", "STORED literal"),
        (Invalid, "t a => MERGE a INTO ▸a", "twice"),
        (Invalid, "t a, NOT t b => MERGE a INTO ▸b", "negated literal"),
        (Invalid, "t x, f(1) ▸x", "two literals"),
    ] {
        let error = refused_at(text);
        assert_eq!(error.kind, kind, "{text}");
        assert!(wording(&error).contains(words), "{text}\n{error:#?}");
    }
}
