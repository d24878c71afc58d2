//! The paper's examples, in its order.

use aic_engine::Semantics::{self, Founded, FoundedWeak, Justified, JustifiedWeak, Minimal, Normalized, Weak};
use aic_engine::notation::{Form, rewrite, solve};
use aic_engine::{Flaw, Limits, Lit, Program, Request, check};

const NONE: [&str; 0] = [];
const CIRCLE: &str = "a, b -> -a. a, not b -> -a. not a, b -> -b.";
const EITHER_WAY: &str = "in(a) | out(b). out(a) | in(b).";

fn ask(facts: &[&str], program: &str, request: Request) -> Vec<String> {
    let found = solve(facts, program, request, None, Limits::default()).unwrap();
    found.repairs.iter().map(|repair| repair.join(" ")).collect()
}

fn repairs(facts: &[&str], program: &str, semantics: Semantics) -> Vec<String> {
    ask(facts, program, Request::One(semantics))
}

fn rewritten(program: &str, form: Form, atoms: &[&str]) -> String {
    rewrite(program, form, atoms, Limits::default()).unwrap()
}

#[test]
fn a_founded_weak_repair_need_not_be_minimal() {
    let program = "not a -> +a. not b, c -> +b. b, not c -> +c.";
    assert_eq!(repairs(&[], program, Founded), ["+a"]);
    assert_eq!(repairs(&[], program, FoundedWeak), ["+a", "+a +b +c"]);
}

#[test]
fn the_head_picks_one_of_two_repairs() {
    assert_eq!(repairs(&["a", "b"], "a, b -> -b.", Minimal), ["-b", "-a"]);
    assert_eq!(repairs(&["a", "b"], "a, b -> -b.", Founded), ["-b"]);
}

#[test]
fn founded_weak_repairs_can_exist_without_a_founded_one() {
    let program = "not a, b, c -> +a. not b, a, c -> +b. not c, a, b -> +c. not a -> false.";
    assert_eq!(repairs(&[], program, Minimal), ["+a"]);
    assert_eq!(repairs(&[], program, FoundedWeak), ["+a +b +c"]);
    assert_eq!(repairs(&[], program, Founded), NONE);
}

#[test]
fn a_founded_repair_can_support_itself_in_a_circle() {
    assert_eq!(repairs(&["a", "b"], CIRCLE, Founded), ["-a -b"]);
}

#[test]
fn the_circle_is_closed_but_so_is_the_empty_set() {
    let (a, b) = (0, 1);
    let mut program = Program::new(vec![1, 1]);
    program.add_rule([&[Lit::stays(b)][..]], &[a], &[]);
    program.add_rule([&[Lit::flips(b)][..]], &[a], &[]);
    program.add_rule([&[Lit::flips(a)][..]], &[b], &[]);
    let flaw = check(&program, &[a, b], Justified, false, Limits::default());
    assert_eq!(flaw, Ok(Some(Flaw::Circular(vec![a, b]))));
}

#[test]
fn the_circle_is_not_justified_until_a_choice_breaks_it() {
    assert_eq!(repairs(&["a", "b"], CIRCLE, JustifiedWeak), NONE);
    let program = "a, b -> -a | -b. a, not b -> -a. not a, b -> -b.";
    assert_eq!(repairs(&["a", "b"], program, JustifiedWeak), ["-a -b"]);
}

#[test]
fn a_justified_weak_repair_need_not_be_minimal() {
    let program = "not a, b -> +a | -b. a, not b -> -a | +b.";
    assert_eq!(repairs(&[], program, JustifiedWeak), ["", "+a +b"]);
    assert_eq!(repairs(&[], program, Minimal), [""]);
}

#[test]
fn normalization_can_lose_a_justified_repair() {
    let program = "not a, not b -> +a | +b. a, not b -> +b. not a, b -> +a.";
    assert_eq!(repairs(&[], program, Justified), ["+a +b"]);
    assert_eq!(repairs(&[], program, Normalized), NONE);
    let normalized = rewritten(program, Form::Normalized, &[]);
    assert_eq!(repairs(&[], &normalized, JustifiedWeak), NONE);
}

#[test]
fn a_supported_revision_need_not_be_minimal() {
    let program = "in(a) <- in(b). in(b) <- in(a). in(c) <- out(d).";
    assert_eq!(ask(&[], program, Request::Supported), ["+c", "+a +b +c"]);
}

#[test]
fn consistent_data_can_have_a_justified_weak_revision() {
    assert_eq!(repairs(&[], EITHER_WAY, JustifiedWeak), ["", "+a +b"]);
}

#[test]
fn revisions_are_the_minimal_weak_ones() {
    let program = format!("{EITHER_WAY} in(c) <- out(d).");
    let weak = ["+c", "+d", "+c +d", "+a +b +c", "+a +b +d", "+a +b +c +d"];
    assert_eq!(repairs(&[], &program, Weak), weak);
    assert_eq!(repairs(&[], &program, Minimal), ["+c", "+d"]);
}

#[test]
fn reasoning_by_cases_justifies_nothing() {
    let program = "in(a) <- in(a). in(a) <- out(a).";
    assert_eq!(repairs(&[], program, Minimal), ["+a"]);
    assert_eq!(repairs(&[], program, JustifiedWeak), NONE);
}

#[test]
fn founded_revisions_are_fewer_than_revisions_and_founded_weak_ones() {
    let program = "in(b) <- in(a). in(a) <- in(b). in(c) <- out(d).";
    assert_eq!(repairs(&[], program, Minimal), ["+c", "+d"]);
    assert_eq!(repairs(&[], program, FoundedWeak), ["+c", "+a +b +c"]);
    assert_eq!(repairs(&[], program, Founded), ["+c"]);
}

#[test]
fn properization_drops_the_duals_of_body_literals() {
    let program = "in(b) | out(a) <- in(a). out(d) | in(c) <- out(c).";
    let proper = "in(b) <- in(a).\nout(d) <- out(c).\n";
    assert_eq!(rewritten(program, Form::Proper, &[]), proper);
}

#[test]
fn aics_have_a_revision_program() {
    let aics = "a, b, not c -> -a | +c. not d -> +d. a -> false.";
    let revision = "out(a) | in(c) <- in(b).\nin(d).\nfalse <- in(a).\n";
    assert_eq!(rewritten(aics, Form::Revision, &[]), revision);
}

#[test]
fn a_shifted_problem_has_the_shifted_repairs() {
    let program = "a, b -> -a | -b.";
    assert_eq!(repairs(&["a", "b"], program, Founded), ["-a", "-b"]);
    let shifted = rewritten(program, Form::Shifted, &["a"]);
    assert_eq!(shifted, "not a, b -> +a | -b.\n");
    assert_eq!(repairs(&["b"], &shifted, Founded), ["+a", "-b"]);
}
