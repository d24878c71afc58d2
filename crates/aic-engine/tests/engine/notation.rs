//! Program text: what it accepts, and what it says of the rest.

use crate::seeded;
use aic_engine::notation::{Error, Form, Solutions, rewrite, solve};
use aic_engine::{Limits, Request, Semantics};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

fn justified(facts: &[&str], program: &str) -> Result<Solutions, Error> {
    solve(facts, program, Request::One(Semantics::Justified), None, Limits::default())
}

#[test]
fn an_atom_is_its_text_without_blanks_and_comments() {
    let program = "\u{feff}edge( 1, % first\r\n f(-2, \"x. y\")) -> -edge(1,f(-2,\"x. y\")).";
    let found = justified(&["edge(1 , f(- 2,\"x. y\"))"], program).unwrap();
    assert_eq!(found.repairs, [["-edge(1,f(-2,\"x. y\"))"]]);
}

#[test]
fn in_and_out_can_name_atoms() {
    let found = justified(&["in(a)"], "in(a), not out -> +out.").unwrap();
    assert_eq!(found.repairs, [["+out"]]);
}

#[test]
fn deep_arguments_need_no_stack() {
    let atom = format!("{}x{}", "f(".repeat(100_000), ")".repeat(100_000));
    assert!(justified(&[], &format!("in({atom}).")).is_ok());
}

#[test]
fn a_syntax_error_gives_its_place() {
    let error = justified(&[], "a -> -a.\né -> -é -b.").unwrap_err();
    let message = "syntax error at line 2, column 9: expected \"|\" or \".\", found \"-\"";
    assert_eq!(error.to_string(), message);
}

#[test]
fn an_action_must_be_able_to_fix_its_rule() {
    let error = justified(&[], "a -> +b.").unwrap_err();
    assert!(matches!(error, Error::Invalid { line: 1, column: 6, .. }));
}

#[test]
fn bad_arguments_are_refused() {
    assert!(matches!(justified(&["a b"], ""), Err(Error::Argument(_))));
    let found = solve(&[], "in(a) | in(b).", Request::Supported, None, Limits::default());
    assert!(matches!(found, Err(Error::Argument(_))));
}

#[test]
fn names_are_read_in_any_case() {
    for semantics in Semantics::ALL {
        let name = semantics.name().to_uppercase();
        assert_eq!(Request::parse(&name), Some(Request::One(semantics)));
    }
    assert_eq!(Form::parse("Shifted"), Some(Form::Shifted));
    assert_eq!(Request::parse("preferred"), None);
}

const TOKENS: &[&str] = &[
    "a",
    "b",
    "é",
    "in",
    "out",
    "not ",
    "false",
    "(",
    ")",
    ",",
    ".",
    "|",
    "+",
    "-",
    "->",
    "<-",
    " ",
    "\n",
    "%",
    "\"",
    "\\",
    "1",
    "in(a)",
    "out(b)",
    "a -> -a.",
    "in(b).",
    "in(false)",
    "in(in)",
];

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn any_text_is_refused_or_prints_as_text_that_means_the_same(
        tokens in vec(select(TOKENS), 0..7), form in select(&[Form::Aic, Form::Revision]),
    ) {
        let text = tokens.concat();
        match rewrite(&text, form, &[], Limits::default()) {
            Ok(printed) => prop_assert_eq!(justified(&[], &printed), justified(&[], &text)),
            Err(error) => prop_assert_eq!(justified(&[], &text), Err(error)),
        }
    }
}
