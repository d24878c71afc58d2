//! A syntax tree as text, one statement a line, with braces around each expression and each
//! action's literal as its index.

use aic_language::{Action, Assignment, Cost, Into, Literal, Rule, RuleSet, Source, Span, quote_name};

pub fn of(set: &RuleSet) -> String {
    let printer = Printer(&set.source);
    let rules = set.rules.iter().map(|rule| printer.rule(rule));
    let costs = set.costs.iter().map(|cost| printer.cost(cost));
    join(rules.chain(costs), "\n")
}

struct Printer<'a>(&'a str);

impl Printer<'_> {
    fn rule(&self, rule: &Rule) -> String {
        let body = join(rule.literals.iter().map(|literal| self.literal(literal)), ", ");
        let head = join(rule.actions.iter().map(|action| self.action(action)), " | ");
        let arrow = if head.is_empty() { "" } else { " => " };
        format!("{}: {body}{}{arrow}{head}", rule.name, self.condition(rule.condition))
    }

    fn cost(&self, cost: &Cost) -> String {
        let columns: String = cost.columns.iter().map(|column| format!(" {}", quote_name(&column.text))).collect();
        format!("COST {} {}{columns}={}", cost.op.name(), cost.table, self.expression(cost.value))
    }

    fn literal(&self, literal: &Literal) -> String {
        let sign = if literal.negated { "NOT " } else { "" };
        let alias = literal.alias.as_ref().map(|alias| format!(" {}", quote_name(&alias.text)));
        let (pairs, filter) = (self.pairs(&literal.matches), self.condition(literal.filter));
        let stored = if literal.stored { "STORED " } else { "" };
        let source = match literal.source {
            Source::Table => literal.table.to_string(),
            Source::Query(select) => format!("query {}", self.expression(select)),
            Source::Call(call) => format!("call {}", self.expression(call)),
        };
        let columns = literal.columns.map(|columns| self.expression(columns)).unwrap_or_default();
        format!("{sign}{stored}{source}{}{columns}{pairs}{filter}", alias.unwrap_or_default())
    }

    fn action(&self, action: &Action) -> String {
        let into = match &action.into {
            None => String::new(),
            Some(Into::Archive(table)) => format!(" into {table}"),
            Some(Into::Merge { literal, .. }) => format!(" merged into {literal}"),
        };
        format!("{} {}{}{into}", action.op.name(), action.literal, self.pairs(&action.values))
    }

    fn pairs(&self, pairs: &[Assignment]) -> String {
        let pair = |pair: &Assignment| format!(" {}={}", quote_name(&pair.column.text), self.expression(pair.value));
        pairs.iter().map(pair).collect()
    }

    fn condition(&self, span: Option<Span>) -> String {
        span.map(|span| format!(" if {}", self.expression(span))).unwrap_or_default()
    }

    fn expression(&self, span: Span) -> String {
        format!("{{{}}}", span.of(self.0))
    }
}

fn join(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.collect::<Vec<_>>().join(separator)
}
