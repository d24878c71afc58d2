//! A program in the paper's notation is refused, or has the same repairs in each equivalent form.

#![no_main]

use aic_engine::notation::{Error, Form, rewrite, solve};
use aic_engine::{Limits, Request, Semantics};

const FACTS: [&str; 2] = ["a", "p(1,b)"];

libfuzzer_sys::fuzz_target!(|text: &str| {
    let limits = Limits { memory: 1 << 20, steps: 20_000, ..Limits::default() };
    let repairs = |program: &str| {
        let request = Request::One(Semantics::Justified);
        match solve(&FACTS, program, request, Some(8), limits) {
            Ok(mut found) if found.optimal && !found.more => {
                found.repairs.sort();
                Some(found.repairs)
            }
            Ok(_) | Err(Error::Search(_)) => None,
            Err(error) => panic!("{program} is refused: {error}"),
        }
    };

    // Facts and atoms are read by the same parser.
    let _ = rewrite("", Form::Shifted, &[text], limits);
    if rewrite(text, Form::Shifted, &FACTS, limits).is_err() {
        return;
    }
    let _ = rewrite(text, Form::Normalized, &[], limits);
    let Some(wanted) = repairs(text) else { return };
    for form in [Form::Aic, Form::Revision, Form::Proper] {
        let rewritten = rewrite(text, form, &[], limits).ok();
        if let Some(found) = rewritten.as_deref().and_then(repairs) {
            assert_eq!(found, wanted, "{rewritten:?}");
        }
    }
});
