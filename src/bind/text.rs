//! Rule text as it is stored: one statement at a time, with names that cannot change their meaning.

use aic_language::{RuleSet, Span, name_chain, quote_name};

use crate::catalog::sets::StoredRule;
use crate::ir::{Meaning, Mention, Name};
use crate::pg::expr::Expr;
use crate::pg::session::{self, Acting};
use crate::pg::{names, parse, report};

/// Under these, the text of a tree is qualified, and its constants mean the same wherever they are read.
const TREE_SETTINGS: &[(&std::ffi::CStr, &str)] = &[
    (c"search_path", "pg_catalog, pg_temp"),
    (c"standard_conforming_strings", "on"),
    (c"quote_all_identifiers", "off"),
    (c"DateStyle", "ISO"),
    (c"IntervalStyle", "postgres"),
    (c"extra_float_digits", "1"),
];

/// The statements of a set. Each is paired with whether something that it names is gone.
pub struct Statements {
    pub rules: Vec<(StoredRule, bool)>,
    pub costs: Vec<(String, bool)>,
}

/// Writes the statements with the names that their tables and columns have now.
/// `schema` is the old and new name of a schema that was just renamed.
pub fn statements(syntax: &RuleSet, mentions: &[Mention], schema: Option<(&str, &str)>) -> Statements {
    let source = &syntax.source;
    let mut edits: Vec<(Span, Option<String>)> =
        mentions.iter().flat_map(|mention| edits(source, mention, schema)).collect();
    edits.sort_by_key(|(span, _)| (span.start, span.end));
    edits.dedup_by_key(|(span, _)| *span);
    let rewrite = |statement: Span| {
        let first = edits.partition_point(|(span, _)| span.start < statement.start);
        let (mut text, mut done, mut broken) = (String::new(), statement.start, false);
        for (span, replacement) in edits[first..].iter().take_while(|(span, _)| span.start < statement.end) {
            broken |= replacement.is_none();
            text.extend([&source[done..span.start], replacement.as_deref().unwrap_or(span.of(source))]);
            done = span.end;
        }
        (text + &source[done..statement.end], broken)
    };
    let rules = syntax.rules.iter().map(|rule| {
        let (mut definition, broken) = rewrite(rule.span);
        // A label keeps the name when an earlier rule is dropped.
        if rule.literals[0].span.start == rule.span.start || definition.starts_with("<-") {
            definition = format!("{}: {definition}", quote_name(&rule.name));
        }
        (StoredRule { name: rule.name.clone(), definition }, broken)
    });
    Statements { rules: rules.collect(), costs: syntax.costs.iter().map(|cost| rewrite(cost.span)).collect() }
}

/// The replacements for one mention, with `None` for what no longer exists.
fn edits(source: &str, mention: &Mention, schema: Option<(&str, &str)>) -> Vec<(Span, Option<String>)> {
    // The spaces keep a bare name apart from a keyword that touched its quotes.
    let spaced = |text: String| match mention.span.of(source) {
        old if old == text => text,
        _ => {
            let touches = |neighbour: Option<char>| {
                if neighbour.is_some_and(|c| c.is_alphanumeric() || c == '"') { " " } else { "" }
            };
            let (before, after) =
                (source[..mention.span.start].chars().next_back(), source[mention.span.end..].chars().next());
            format!("{}{text}{}", touches(before), touches(after))
        }
    };
    let text = match &mention.meaning {
        Meaning::Table(table) => names::table_name(*table)
            .map(|own| spaced(format!("{}.{}", quote_name(&own.schema), quote_name(&own.name)))),
        Meaning::Alias(table) => names::table_name(*table).map(|own| spaced(quote_name(&own.name).into())),
        Meaning::Column(table, number) => {
            names::column_name(*table, *number).map(|name| spaced(quote_name(&name).into()))
        }
        Meaning::Unqualified(alias) => {
            let touches = source[..mention.span.start].ends_with(char::is_alphanumeric);
            Some(format!("{}{}.", if touches { " " } else { "" }, quote_name(alias)))
        }
        Meaning::Tree { expr, is_query, names } => from_tree(expr, *is_query, names).map(spaced),
        Meaning::Expression => {
            let Some((old, new)) = schema else { return Vec::new() };
            let starts = parse::qualified_names(mention.span.of(source)).into_iter();
            let schemas = starts.filter_map(|at| name_chain(source, mention.span.start + at).into_iter().next());
            return schemas
                .filter(|name| name.text == old)
                .map(|name| (name.span, Some(quote_name(new).into())))
                .collect();
        }
    };
    vec![(mention.span, text)]
}

/// An expression or a query with today's names, all qualified. `None` if something that it uses is gone.
fn from_tree(expr: &Expr, is_query: bool, inputs: &[[Name; 2]]) -> Option<String> {
    let today = |name: &Name| match name {
        Name::Fixed(name) => Some(name.clone()),
        Name::Table(table) => names::table_name(*table).map(|own| own.name),
        Name::Column(table, number) => names::column_name(*table, *number),
    };
    let inputs: Vec<[String; 2]> =
        inputs.iter().map(|[literal, column]| Some([today(literal)?, today(column)?])).collect::<Option<_>>()?;
    let column = |slot| {
        let [literal, column] = &inputs[expr.slots().position(|own| own == slot).unwrap_or_default()];
        format!("{}.{}", quote_name(literal), quote_name(column))
    };

    let write = || {
        let _settings = Acting::new(session::current_role(), true, TREE_SETTINGS);
        let expr = expr.sheltered(&|alias| inputs.iter().any(|input| input[0] == alias));
        Ok(if is_query { expr.query_sql(column) } else { expr.text(column) })
    };
    let text = report::attempt(write).ok()?;

    // Either comes in one pair of parentheses more than it needs.
    Some(text[1..text.len() - 1].trim().into())
}
