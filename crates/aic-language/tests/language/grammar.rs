//! The statements of a rule set, and which literal each action names.

use crate::{outline, parsed};

#[track_caller]
fn reads_as(text: &str, wanted: &str) {
    assert_eq!(outline(text), format!("rule_1: {wanted}"), "{text}");
}

#[test]
fn every_kind_of_statement() {
    let text = "
        order_has_customer: orders o, NOT customers(id = o.customer_id)
            => DELETE o | INSERT customers(name = 'unknown');
        one_email: users a, users(email = a.email) b WHERE a.id < b.id => DELETE b;
        hide: posts p, comments(post_id = p.id) c WHERE p.gone => UPDATE c SET gone = true, n = 0;
        has_ceo: NOT employees(WHERE role = 'ceo' AND active); -- no head
        mirror: IN spouses(a = s.b, b = s.a) <- IN spouses s;
        COST DELETE orders = 10 + total;";
    let wanted = [
        "order_has_customer: orders o, NOT customers id={o.customer_id} \
         => delete 0 | insert 1 name={'unknown'}",
        "one_email: users a, users b email={a.email} if {a.id < b.id} => delete 1",
        "hide: posts p, comments c post_id={p.id} if {p.gone} => update 1 gone={true} n={0}",
        "has_ceo: NOT employees if {role = 'ceo' AND active}",
        "mirror: NOT spouses a={s.b} b={s.a}, spouses s => insert 0",
        "COST delete orders={10 + total}",
    ];
    assert_eq!(outline(text), wanted.join("\n"));
}

#[test]
fn empty_statements_are_harmless() {
    for text in ["", " ;; ", "-- nothing", "/* a /* nested */ comment */;"] {
        assert_eq!(outline(text), "");
    }
    reads_as(";; t ;;", "t");
}

#[test]
fn unnamed_rules_are_numbered_among_rules_only() {
    let set = parsed("a;; COST DELETE a = 2; named: b; c");
    let names: Vec<&str> = set.rules.iter().map(|rule| rule.name.as_str()).collect();
    assert_eq!(names, ["rule_1", "named", "rule_3"]);
}

#[test]
fn an_alias_goes_before_or_after_the_match() {
    for text in ["t x(a = 1)", "t AS x (a = 1)", "t(a = 1) x", "t (a = 1) as x"] {
        reads_as(text, "t x a={1}");
    }
}

#[test]
fn a_match_has_pairs_a_condition_both_or_neither() {
    reads_as("t()", "t");
    reads_as("t(a = 1, a = b)", "t a={1} a={b}");
    reads_as("t(WHERE a > 1)", "t if {a > 1}");
    reads_as("t(a = 1 WHERE b AND c)", "t a={1} if {b AND c}");
}

#[test]
fn and_separates_literals_like_a_comma() {
    reads_as("a AND NOT b and c x, d", "a, NOT b, c x, d");
}

#[test]
fn keywords_and_names_fold_as_in_sql() {
    reads_as(r#"Shop.Orders O wHeRe O.x => dElEtE "o""#, "shop.orders o if {O.x} => delete 0");
    reads_as(r#""My ""Shop"""."Order;s""#, r#""My ""Shop"""."Order;s""#);
    assert_eq!(outline(r#""No: 1": t; UPPER: t"#), "No: 1: t\nupper: t");
}

#[test]
fn spaces_are_optional_around_punctuation() {
    reads_as(
        "t(a=-1)x,NOT u(b=x.a)=>DELETE x|INSERT u(c=+2)",
        "t x a={-1}, NOT u b={x.a} => delete 0 | insert 1 c={+2}",
    );
    reads_as("IN a|OUT b<-IN c", "NOT a, b, c => insert 0 | delete 1");
}

#[test]
fn the_languages_own_words_can_be_names() {
    reads_as("cost c WHERE c.cost > 0 => DELETE c", r#""cost" c if {c.cost > 0} => delete 0"#);
    reads_as("t WHERE update IS NULL", "t if {update IS NULL}");
    reads_as("t => UPDATE t SET set = delete", r#"t => update 0 "set"={delete}"#);
    reads_as("out.t, s.where", r#""out".t, s."where""#);
    assert_eq!(outline("cost: t; out: t"), "cost: t\nout: t");
}

#[test]
fn an_action_names_its_literal_by_alias_or_by_table() {
    reads_as("t x => DELETE t", "t x => delete 0");
    reads_as("s.t => DELETE t", "s.t => delete 0");
    reads_as("r.t a, s.t b => DELETE s.t", "r.t a, s.t b => delete 1");
    reads_as("t u, u t => DELETE t", "t u, u t => delete 1");
    reads_as("t x, t => DELETE t", "t x, t => delete 1");
}

#[test]
fn the_sign_picks_between_literals_of_one_table() {
    reads_as("t x, NOT t(id = x.up) => INSERT t | DELETE t", "t x, NOT t id={x.up} => insert 1 | delete 0");
}

#[test]
fn only_a_reference_by_table_is_kept_for_renaming() {
    let set = parsed("t x => DELETE x | DELETE public.t");
    let written = |index: usize| {
        let reference = set.rules[0].actions[index].reference.as_ref();
        reference.map(|table| table.span().of(&set.source))
    };
    assert_eq!((written(0), written(1)), (None, Some("public.t")));
}

#[test]
fn a_revision_rules_head_becomes_literals_of_the_other_sign() {
    let text = "IN a | OUT b <- IN c AND OUT d WHERE c.x<-1";
    reads_as(text, "NOT a, b, c, NOT d if {c.x<-1} => insert 0 | delete 1");
    let rule = &parsed(text).rules[0];
    let in_head: Vec<bool> = rule.literals.iter().map(|literal| literal.in_head).collect();
    assert_eq!(in_head, [true, true, false, false]);
    assert!(rule.revision);
}

#[test]
fn either_side_of_a_revision_rule_can_be_empty() {
    reads_as("IN t(a = 1) <-", "NOT t a={1} => insert 0");
    reads_as("OUT t <- WHERE t.a", "t if {t.a} => delete 0");
    reads_as("<- IN t(a = 1), IN t(a = 2)", "t a={1}, t a={2}");
}

#[test]
fn a_back_arrow_elsewhere_is_a_comparison() {
    reads_as("t WHERE t.id<-1", "t if {t.id<-1}");
    assert!(!parsed("t WHERE t.id<-1").rules[0].revision);
}

#[test]
fn each_kind_of_change_has_a_cost() {
    assert_eq!(
        outline("cost insert s.t=2; COST UPDATE t = greatest(a, 1)"),
        "COST insert s.t={2}\nCOST update t={greatest(a, 1)}"
    );
}

#[test]
fn spans_leave_out_outer_comments_and_the_semicolon() {
    let set = parsed("/* a */ r: t x, /* b */ NOT u(a = 1) => INSERT u(b = 2) -- c\n; COST DELETE t = 2 ;");
    let rule = &set.rules[0];
    assert_eq!(rule.span.of(&set.source), "r: t x, /* b */ NOT u(a = 1) => INSERT u(b = 2)");
    assert_eq!(rule.literals[1].span.of(&set.source), "NOT u(a = 1)");
    assert_eq!(rule.actions[0].span.of(&set.source), "INSERT u(b = 2)");
    assert_eq!(set.costs[0].span.of(&set.source), "COST DELETE t = 2");
}
