//! Tests of the rule language and repair documents, through the public interface.

mod documents;
mod errors;
mod expressions;
mod grammar;
mod limits;
mod names;
mod outline;
mod pasted;
mod queries;

use aic_language::{Error, RuleSet};

#[track_caller]
fn parsed(text: &str) -> RuleSet {
    aic_language::parse(text, &|| {}).unwrap_or_else(|error| panic!("{text}\n{error:#?}"))
}

#[track_caller]
fn refused(text: &str) -> Error {
    aic_language::parse(text, &|| {}).expect_err(text)
}

/// The error of a text in which `▸` marks where it must be reported.
#[track_caller]
fn refused_at(marked: &str) -> Error {
    let (before, after) = marked.split_once('▸').expect("the text has a mark");
    let error = refused(&[before, after].concat());
    let lines: Vec<&str> = before.split('\n').collect();
    let place = (lines.len(), lines[lines.len() - 1].chars().count() + 1);
    assert_eq!((error.place.line, error.place.column), place, "{marked}\n{error:#?}");
    error
}

/// The message and the hint, for tests that look for a word in either.
fn wording(error: &Error) -> String {
    format!("{error}\n{}", error.hint.as_deref().unwrap_or_default())
}

#[track_caller]
fn outline(text: &str) -> String {
    outline::of(&parsed(text))
}
