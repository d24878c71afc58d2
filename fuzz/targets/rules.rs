//! Rule text gives a short error, or a tree whose pieces mean the same when read on their own.

#![no_main]

use aic_language::{
    Error, ErrorKind, Into, Op, Rule, RuleSet, Source, Span, TableName, name_chain, parse, parse_with, quote_name,
};

type Parse = fn(&str) -> Result<RuleSet, Error>;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let parsers: [Parse; 2] = [|text| parse(text, &|| {}), |text| parse_with(text, &|| {}, &is_relation)];
    for parse in parsers {
        match parse(text) {
            Ok(set) => check(&set, parse),
            Err(error) => {
                assert!(error.message.len() < 400);
                assert_eq!(error.place.excerpt.matches('\n').count(), 1);
            }
        }
    }
});

fn is_relation(table: &TableName) -> bool {
    table.name.text.len() % 2 == 1
}

fn check(set: &RuleSet, parse: Parse) {
    for rule in &set.rules {
        // The catalog stores each rule's own text. Indented, no name in it passes for a UTF-16 mark.
        let text = format!("  {}", rule.span.of(&set.source));
        let alone = parse(&text).expect("a rule parses alone");
        let again = expressions(&alone.rules[0]).map(|span| span.of(&alone.source));
        assert!(again.eq(expressions(rule).map(|span| span.of(&set.source))));

        expressions(rule).for_each(|span| stays_in_parentheses(span.of(&set.source)));
        for action in &rule.actions {
            let target = &rule.literals[action.literal];
            assert_eq!(target.negated, action.op == Op::Insert);
            assert!(target.source == Source::Table && !target.stored);
            assert!(action.into.is_none() || action.op == Op::Delete);
            if let Some(Into::Merge { literal, .. }) = action.into {
                assert!(literal != action.literal && !rule.literals[literal].negated);
            }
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
    let columns = rule.literals.iter().filter_map(|literal| literal.columns);
    let sources = rule.literals.iter().filter_map(|literal| match literal.source {
        Source::Table => None,
        Source::Query(sql) | Source::Call(sql) => Some(sql),
    });
    matches.chain(values).map(|pair| pair.value).chain(filters).chain(columns).chain(sources).chain(rule.condition)
}

fn stays_in_parentheses(sql: &str) {
    let wrapped = format!("({sql})");
    match parse(&format!("t WHERE {wrapped} => DELETE t"), &|| {}) {
        Ok(set) => assert_eq!(set.rules[0].condition.unwrap().of(&set.source), wrapped),
        Err(error) => assert_eq!(error.kind, ErrorKind::Limit),
    }
}
