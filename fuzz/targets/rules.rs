//! Rule text gives a short error, or a tree whose pieces mean the same when read on their own.

#![no_main]

use aic_language::{ErrorKind, Op, Rule, RuleSet, Span, name_chain, parse, quote_name};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match parse(text, &|| {}) {
        Ok(set) => check(&set),
        Err(error) => {
            assert!(error.message.len() < 400);
            assert_eq!(error.place.excerpt.matches('\n').count(), 1);
        }
    }
});

fn check(set: &RuleSet) {
    for rule in &set.rules {
        // The catalog stores each rule's own text. Indented, no name in it passes for a UTF-16 mark.
        let text = format!("  {}", rule.span.of(&set.source));
        let alone = parse(&text, &|| {}).expect("a rule parses alone");
        let again = expressions(&alone.rules[0]).map(|span| span.of(&alone.source));
        assert!(again.eq(expressions(rule).map(|span| span.of(&set.source))));

        expressions(rule).for_each(|span| stays_in_parentheses(span.of(&set.source)));
        for action in &rule.actions {
            assert_eq!(rule.literals[action.literal].negated, action.op == Op::Insert);
        }
        for literal in &rule.literals {
            let written = name_chain(&quote_name(literal.name()), 0);
            assert_eq!(written[0].text, literal.name());
        }
    }
    for cost in &set.costs {
        stays_in_parentheses(cost.value.of(&set.source));
    }
}

fn expressions(rule: &Rule) -> impl Iterator<Item = Span> {
    let matches = rule.literals.iter().flat_map(|literal| &literal.matches);
    let values = rule.actions.iter().flat_map(|action| &action.values);
    let filters = rule.literals.iter().filter_map(|literal| literal.filter);
    matches.chain(values).map(|pair| pair.value).chain(filters).chain(rule.condition)
}

fn stays_in_parentheses(sql: &str) {
    let wrapped = format!("({sql})");
    match parse(&format!("t WHERE {wrapped} => DELETE t"), &|| {}) {
        Ok(set) => assert_eq!(set.rules[0].condition.unwrap().of(&set.source), wrapped),
        Err(error) => assert_eq!(error.kind, ErrorKind::Limit),
    }
}
