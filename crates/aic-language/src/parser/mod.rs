//! Rule text to syntax tree, in linear time and without recursion.

mod cursor;
mod diagnose;
mod expression;
mod literal;
mod resolve;
mod statement;

use std::collections::HashSet;

use crate::error::shorten;
use crate::lexer::Kind;
use crate::{Error, ErrorKind, MAX_RULES, MAX_TEXT, RuleSet, TableName, pasted};
use cursor::{Catalog, Pacer, Parser};

const SPLIT: &str = "Split the rules into several rule sets.";

/// Parses a rule set, and makes every check that needs no catalog.
///
/// `checkpoint` is called every few thousand tokens, and may unwind to cancel the work.
/// Whatever can be read as a pattern is one: `stored x` and `f() x` name tables.
pub fn parse(text: &str, checkpoint: &dyn Fn()) -> Result<RuleSet, Error> {
    rule_set(text, checkpoint, None)
}

/// Like [`parse`], but asks `is_relation` where a name could be a table or something else.
///
/// `name(...)` is a call unless the name is a relation or the parentheses start like a match.
/// `stored x` is `x` as it stands unless `stored` is a relation.
pub fn parse_with(
    text: &str,
    checkpoint: &dyn Fn(),
    is_relation: &dyn Fn(&TableName) -> bool,
) -> Result<RuleSet, Error> {
    rule_set(text, checkpoint, Some(is_relation))
}

fn rule_set(text: &str, checkpoint: &dyn Fn(), catalog: Option<Catalog<'_>>) -> Result<RuleSet, Error> {
    if text.len() > MAX_TEXT {
        let message = format!("rule text is longer than {} MB", MAX_TEXT >> 20);
        return Err(Error::new(ErrorKind::Limit, message, text, MAX_TEXT).hint(SPLIT));
    }
    if pasted::is_utf16(text) {
        let message = "rule text appears to be encoded in UTF-16".to_owned();
        return Err(Error::new(ErrorKind::Syntax, message, text, 0).hint("Save the file as UTF-8."));
    }
    let mut pacer = Pacer::new(checkpoint);
    let source = pasted::make_plain(text, || pacer.tick()).into_owned();
    let mut parser = Parser::new(&source, pacer, catalog);
    let (mut rules, mut costs, mut names) = (Vec::new(), Vec::new(), HashSet::new());
    while parser.token.kind != Kind::End {
        if parser.accept(";") {
            continue;
        }
        if parser.at_cost() {
            costs.push(parser.cost()?);
            continue;
        }
        if rules.len() == MAX_RULES {
            let message = format!("rule set has more than {MAX_RULES} rules");
            return Err(parser.over_limit(message).hint(SPLIT));
        }
        let start = parser.token.span.start;
        let name = parser.label()?.unwrap_or_else(|| format!("rule_{}", rules.len() + 1));
        let rule = if names.insert(name.clone()) {
            parser.rule(name.clone(), start)
        } else {
            let message = format!("rule name \"{}\" is used twice", shorten(&name));
            Err(parser.invalid(message, start).hint("Give each rule a name of its own."))
        };
        rules.push(rule.map_err(|error| Error { rule: Some(name), ..error })?);
    }
    Ok(RuleSet { source, rules, costs })
}
