//! Repair documents.

use std::cell::Cell;

use aic_language::Op;
use aic_language::document::{Action, Values, parse};

fn with_actions(actions: &str) -> String {
    format!(r#"{{"rule_set": "r", "semantics": "justified", "actions": [{actions}]}}"#)
}

/// A deletion with further fields, which override its own.
fn deletion(fields: &str) -> String {
    with_actions(&format!(r#"{{"op": "delete", "table": "t", "row": {{}}, {fields}}}"#))
}

fn action(fields: &str) -> Action {
    parse(&deletion(fields), &|| {}).unwrap().actions.remove(0)
}

#[track_caller]
fn problem(json: &str) -> String {
    parse(json, &|| {}).expect_err(json).to_string()
}

fn texts(values: &Values) -> Vec<(&str, &str)> {
    values.iter().map(|(column, value)| (column.as_str(), value.get())).collect()
}

#[test]
fn a_whole_document() {
    let json = r#"{"rule_set": "shop", "semantics": "Founded", "cost": 3, "optimal": true,
        "partial": true, "actions": [
        {"op": "delete", "table": "public.orders", "row": {"id": 7}, "rule": "a"},
        {"op": "insert", "table": "c", "row": {"name": "x", "id": null}, "rule": null},
        {"op": "update", "table": "d", "row": {"id": 4}, "set": {"hidden": true}, "note": []}]}"#;
    let document = parse(json, &|| {}).unwrap();
    assert_eq!((&*document.rule_set, &*document.semantics), ("shop", "Founded"));
    assert!(document.partial);
    let [delete, insert, update] = &document.actions[..] else { panic!("three actions") };
    assert_eq!([delete.op, insert.op, update.op], Op::ALL);
    assert_eq!((&*delete.table, delete.rule.as_deref()), ("public.orders", Some("a")));
    assert_eq!(texts(&insert.row), [("name", "\"x\""), ("id", "null")]);
    assert_eq!(insert.rule, None);
    assert_eq!(texts(&update.set), [("hidden", "true")]);
}

#[test]
fn the_empty_repair() {
    let document = parse(&with_actions(""), &|| {}).unwrap();
    assert!(document.actions.is_empty() && !document.partial);
}

#[test]
fn values_keep_their_text() {
    for value in ["123456789012345678901234567890.10", "1e400", "-0", r#"{"a": ["\u00e9"]}"#] {
        let action = action(&format!(r#""row": {{"v": {value}}}"#));
        assert_eq!(texts(&action.row), [("v", value)]);
    }
}

#[test]
fn a_row_can_be_named_by_its_place() {
    for oid in ["4294967295", "\"4294967295\""] {
        let action = action(&format!(r#""tableoid": {oid}, "ctid": "(0,1)""#));
        assert_eq!((action.tableoid, action.ctid.as_deref()), (Some(u32::MAX), Some("(0,1)")));
    }
    let action = action(r#""tableoid": null, "ctid": null"#);
    assert_eq!((action.tableoid, action.ctid), (None, None));
}

#[test]
fn a_wrong_document_names_the_field() {
    for (json, words) in [
        ("", "EOF"),
        ("[]", "expected a JSON object"),
        ("{} {}", "trailing characters"),
        (r#"{"semantics": "s", "actions": []}"#, r#""rule_set" is missing"#),
        (r#"{"rule_set": "r", "semantics": null}"#, r#""semantics" is missing"#),
        (r#"{"rule_set": 1}"#, r#""rule_set" must be a string"#),
        (r#"{"rule_set": "r", "semantics": "s"}"#, r#""actions" is missing"#),
        (r#"{"rule_set": "r", "semantics": "s", "partial": 1}"#, "true or false"),
        (r#"{"actions": {}}"#, r#"an array as "actions""#),
    ] {
        assert!(problem(json).contains(words), "{json}: {}", problem(json));
    }
}

#[test]
fn a_wrong_action_names_the_field() {
    for (fields, words) in [
        (r#""op": "drop""#, r#"not "drop""#),
        (r#""table": null"#, r#""table" is missing"#),
        (r#""row": [1]"#, r#""row" must be an object"#),
        (r#""set": {"a": 1}"#, "only an update"),
        (r#""op": "update""#, "at least one column"),
        (r#""op": "update", "set": {}"#, "at least one column"),
        (r#""tableoid": -1"#, "tableoid"),
        (r#""tableoid": 4294967296"#, "tableoid"),
        (r#""tableoid": "+1""#, "tableoid"),
        (r#""ctid": "(0,65536)""#, "ctid"),
        (r#""ctid": "(0,1)' OR true""#, "ctid"),
    ] {
        let problem = problem(&deletion(fields));
        assert!(problem.starts_with("action 1: ") && problem.contains(words), "{problem}");
    }
    let second = with_actions(r#"{"op": "insert", "table": "t", "row": {}}, 7"#);
    assert_eq!(problem(&second), "action 2: it is not a JSON object");
}

#[test]
fn a_message_stays_short_however_long_the_text() {
    let long = format!("\"{}\"", "x".repeat(100_000));
    let op = deletion(&format!(r#""op": {long}"#));
    for json in [format!(r#"{{"actions": {long}}}"#), op, long] {
        assert!(problem(&json).len() < 200);
    }
}

#[test]
fn nesting_costs_no_stack() {
    let deep = format!("{}{}", "[".repeat(200_000), "]".repeat(200_000));
    assert_eq!(action(&format!(r#""row": {{"v": {deep}}}"#)).row[0].1.get(), deep);
    problem(&with_actions(&deep));
    problem(&with_actions(&deep[..200_000]));
}

#[test]
fn every_action_reaches_the_checkpoint() {
    let json = with_actions(&[r#"{"op": "delete", "table": "t", "row": {}}"#; 100].join(","));
    let calls = Cell::new(0);
    parse(&json, &|| calls.set(calls.get() + 1)).unwrap();
    assert!(calls.get() >= 100);
}
