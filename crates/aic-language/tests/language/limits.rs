//! The stated limits, on both sides of each, and cancellation.

use std::cell::Cell;

use aic_language::{ErrorKind, MAX_LITERALS, MAX_NESTING, MAX_RULES, MAX_TEXT, parse};

use crate::{parsed, refused};

#[track_caller]
fn holds_up_to(limit: usize, text: impl Fn(usize) -> String) {
    assert!(parse(&text(limit), &|| {}).is_ok());
    let error = parse(&text(limit + 1), &|| {}).err();
    assert_eq!(error.map(|error| error.kind), Some(ErrorKind::Limit));
}

#[test]
fn length_of_the_text() {
    holds_up_to(MAX_TEXT, |length| " ".repeat(length));
}

#[test]
fn rules_in_a_set() {
    holds_up_to(MAX_RULES, |count| "t;".repeat(count));
}

#[test]
fn literals_in_a_rule() {
    holds_up_to(MAX_LITERALS, |count| vec!["NOT t"; count].join(", "));
    holds_up_to(MAX_LITERALS, |count| format!("IN t <- {}", vec!["OUT t"; count - 1].join(", ")));
}

#[test]
fn nesting_in_an_expression() {
    for (open, close) in [("(", ")"), ("a[", "]"), ("CASE WHEN a THEN ", " END")] {
        holds_up_to(MAX_NESTING, |depth| format!("t WHERE {}1{}", open.repeat(depth), close.repeat(depth)));
    }
}

#[test]
fn nesting_in_comments_costs_no_stack() {
    parsed(&format!("t {}{}", "/* ".repeat(200_000), "*/ ".repeat(200_000)));
}

#[test]
fn an_endless_operator_is_refused() {
    let error = refused(&format!("t WHERE a {} 1", "+-".repeat(100_000)));
    assert!(error.message.starts_with("operator too long"));
}

#[test]
fn long_texts_reach_the_checkpoint() {
    let long = |part: &str| part.repeat(20_000);
    for text in [long(";"), long("\u{a0}"), format!("t WHERE 1{}", long(" + 1"))] {
        let calls = Cell::new(0);
        parse(&text, &|| calls.set(calls.get() + 1)).unwrap();
        assert!(calls.get() >= 5);
    }
}
