//! The grammar of rules and `COST` statements.

use std::collections::HashSet;

use super::cursor::{Parser, is_free_name, op_of};
use crate::error::shorten;
use crate::{Action, Assignment, Cost, Error, Into, Literal, MAX_LITERALS, Name, Op, Rule, Span, TableName};

const BITWISE_OR: &str = "A bitwise OR needs parentheses around it.";

const REFERENCE: &str = "Expected the alias or table of one of the rule's literals.";

const ONE_ACTION: &str = "A rule makes one of its actions, so write \"|\" between actions. For several changes at once, \
                          write a rule for each, or use MERGE b INTO a or DELETE t INTO archive.";

/// What a list of `column = expr` is for.
#[derive(Clone, Copy)]
pub(super) enum Pairs<'a> {
    /// A literal's match, which may test a column twice.
    Match,
    /// An action's values, with the columns that have a value already.
    Values(&'a HashSet<&'a str>),
}

impl Parser<'_> {
    pub fn cost(&mut self) -> Result<Cost, Error> {
        let start = self.token.span.start;
        self.advance();
        let op = self.op()?;
        let table = self.table("Expected a table.")?;
        let columns = self.cost_columns(op)?;

        self.expect("=", "Expected \"=\" and the cost.")?;
        let value = self.expression()?;
        self.finish("Expected \";\".")?;
        Ok(Cost { op, table, columns, value, span: self.since(start) })
    }

    fn cost_columns(&mut self, op: Op) -> Result<Vec<Name>, Error> {
        if op != Op::Update && self.token.is("(") {
            return Err(self.unexpected("Expected \"=\" and the cost. Only COST UPDATE lists columns."));
        }

        let mut columns = Vec::new();
        if self.accept("(") {
            while columns.is_empty() || self.accept(",") {
                columns.push(self.name("Expected a column.")?);
            }
            self.expect(")", "Expected \",\" or \")\".")?;
        }
        Ok(columns)
    }

    pub fn label(&mut self) -> Result<Option<String>, Error> {
        if !self.at_label() {
            return Ok(None);
        }
        let name = self.name("Put the rule's name in double quotes.")?;
        self.expect(":", "Expected \":\" after the rule's name.")?;
        Ok(Some(name.text))
    }

    /// The rule that started at `start`, after its label.
    pub fn rule(&mut self, name: String, start: usize) -> Result<Rule, Error> {
        if self.at_cost() {
            return Err(self.syntax("syntax error", self.token).hint("A COST statement has no name."));
        }
        let revision = self.at_fact() || self.at_back_arrow();
        let (literals, actions) = (Vec::new(), Vec::new());
        let span = Span { start, end: start };
        let mut rule = Rule { name, span, literals, condition: None, actions, revision };
        if revision { self.revision(&mut rule) } else { self.aic(&mut rule) }?;
        rule.span = self.since(start);
        rule.literals.shrink_to_fit();
        rule.actions.shrink_to_fit();
        Ok(rule)
    }

    fn aic(&mut self, rule: &mut Rule) -> Result<(), Error> {
        loop {
            let start = self.token.span.start;
            let negated = self.accept("not");
            self.add_literal(rule, start, negated, false)?;
            if !(self.accept(",") || self.accept("and")) {
                break;
            }
        }
        rule.condition = self.condition()?;
        if !self.accept("=>") {
            self.finish(match rule.condition {
                Some(_) => "Expected \"=>\" or \";\".",
                None => "Expected \",\", WHERE, \"=>\" or \";\".",
            })?;
            return self.check_names(rule);
        }
        self.check_names(rule)?;
        let matched: Vec<HashSet<&str>> = (rule.literals.iter())
            .map(|literal| literal.matches.iter().map(|pair| pair.column.text.as_str()).collect())
            .collect();
        loop {
            rule.actions.push(self.action(&rule.literals, &matched)?);
            if !self.accept("|") {
                return self.finish_head();
            }
        }
    }

    fn finish_head(&mut self) -> Result<(), Error> {
        if self.at_second_action() {
            return Err(self.unexpected(ONE_ACTION));
        }
        if self.token.is("where") {
            return Err(self.unexpected("The rule's WHERE goes before \"=>\". An action has none of its own."));
        }
        if self.token.is("values") {
            return Err(self.unexpected("Write the values as in INSERT t(a = 1, b = 2)."));
        }
        self.finish("Expected \"|\" and another action, or \";\".")
    }

    /// Whether an action starts here, perhaps after a comma or `AND`.
    fn at_second_action(&mut self) -> bool {
        self.peek(|parser| {
            if parser.token.is_any(&[",", "and", "or"]) {
                parser.advance();
            }
            parser.at_action()
        })
    }

    fn revision(&mut self, rule: &mut Rule) -> Result<(), Error> {
        if !self.at_back_arrow() {
            self.facts(rule, true, &["|"])?;
        }
        if !self.at_back_arrow() {
            return Err(
                self.unexpected("A rule that starts with IN or OUT is a revision rule. Expected \"|\" or \"<-\".")
            );
        }
        self.advance();
        self.advance();
        if !(self.at_statement_end() || self.token.is("where")) {
            self.facts(rule, false, &[",", "and"])?;
        }
        rule.condition = self.condition()?;
        self.finish("Expected \",\", WHERE or \";\". A revision rule's head comes before \"<-\".")?;
        if rule.literals.is_empty() {
            return Err(self.invalid("rule names no table".to_owned(), rule.span.start));
        }
        self.check_names(rule)
    }

    fn at_fact(&self) -> bool {
        self.token.is_any(&["in", "out"]) && !self.ahead::<1>()[0].is(".")
    }

    /// A head's fact is violated while it is false, so it becomes a literal of the other sign.
    fn facts(&mut self, rule: &mut Rule, in_head: bool, separators: &[&str]) -> Result<(), Error> {
        loop {
            if !self.at_fact() {
                return Err(self.unexpected("Expected IN or OUT."));
            }
            let (start, negated) = (self.token.span.start, self.token.is("in") == in_head);
            self.advance();
            self.add_literal(rule, start, negated, in_head)?;
            if in_head {
                let op = if negated { Op::Insert } else { Op::Delete };
                let literal = rule.literals.len() - 1;
                self.check_changeable(op.name(), &rule.literals[literal], start)?;

                let span = self.since(start);
                rule.actions.push(Action { op, literal, reference: None, values: Vec::new(), into: None, span });
            }
            if !separators.iter().any(|separator| self.accept(separator)) {
                return Ok(());
            }
        }
    }

    /// Adds to the rule the literal that starts here, after its sign.
    fn add_literal(&mut self, rule: &mut Rule, start: usize, negated: bool, in_head: bool) -> Result<(), Error> {
        if rule.literals.len() == MAX_LITERALS {
            let message = format!("rule has more than {MAX_LITERALS} literals");
            return Err(self.over_limit(message).hint("Split it into several rules."));
        }

        let literal = self.literal()?;
        rule.literals.push(Literal { negated, in_head, span: self.since(start), ..literal });
        Ok(())
    }

    pub fn table(&mut self, hint: &str) -> Result<TableName, Error> {
        let first = self.name(hint)?;
        Ok(if self.accept(".") {
            TableName { schema: Some(first), name: self.name(hint)? }
        } else {
            TableName { schema: None, name: first }
        })
    }

    pub fn condition(&mut self) -> Result<Option<Span>, Error> {
        self.accept("where").then(|| self.expression()).transpose()
    }

    /// `matched` holds, for each literal, the columns in its parentheses.
    fn action(&mut self, literals: &[Literal], matched: &[HashSet<&str>]) -> Result<Action, Error> {
        if self.token.is("merge") {
            return self.merge(literals);
        }

        let start = self.token.span.start;
        let op = self.op()?;
        let name = self.reference("An action names its literal directly, without FROM or INTO.")?;
        let (literal, reference) = self.resolve(op.name(), op == Op::Insert, name, literals)?;

        let (mut values, mut into) = (Vec::new(), None);
        if op == Op::Update {
            self.expect("set", "Expected SET and the new values.")?;
            values = self.assignments(Pairs::Values(&HashSet::new()))?;
        } else if op == Op::Insert && self.accept("(") {
            values = self.assignments(Pairs::Values(&matched[literal]))?;
            self.close()?;
        } else if op == Op::Delete && self.accept("into") {
            into = Some(Into::Archive(self.table("Expected the table that keeps the deleted rows.")?));
        }
        Ok(Action { op, literal, reference, values, into, span: self.since(start) })
    }

    fn merge(&mut self, literals: &[Literal]) -> Result<Action, Error> {
        const FORM: &str = "Write MERGE b INTO a, where b is the row that goes and a the one that stays.";
        let start = self.token.span.start;
        self.advance();

        let goes = self.reference(FORM)?;
        let (literal, reference) = self.resolve("merge", false, goes, literals)?;
        self.expect("into", FORM)?;

        let stays = self.table(REFERENCE)?;
        let at = stays.span().start;
        let (keeper, keeper_reference) = self.resolve("merge", false, stays, literals)?;
        if keeper == literal {
            let message = format!("MERGE names \"{}\" twice", shorten(literals[literal].name()));
            return Err(self.invalid(message, at).hint(FORM));
        }

        let into = Some(Into::Merge { literal: keeper, reference: keeper_reference });
        Ok(Action { op: Op::Delete, literal, reference, values: Vec::new(), into, span: self.since(start) })
    }

    /// The name after an action's verb. `hint` is for those who write SQL's `FROM` or `INTO` there.
    fn reference(&mut self, hint: &str) -> Result<TableName, Error> {
        let name = self.table(REFERENCE)?;
        let like_sql = name.schema.is_none() && self.previous.is_any(&["from", "into"]);
        if like_sql && is_free_name(self.token) && !self.token.is_any(&["set", "into"]) {
            return Err(self.syntax("syntax error", self.previous).hint(hint));
        }
        Ok(name)
    }

    fn op(&mut self) -> Result<Op, Error> {
        let Some(op) = op_of(self.token) else {
            let hint = "Expected DELETE, INSERT or UPDATE, or MERGE.";
            let after_bar = self.previous.is("|").then(|| format!("{hint} {BITWISE_OR}"));
            return Err(self.unexpected(after_bar.as_deref().unwrap_or(hint)));
        };
        self.advance();
        Ok(op)
    }

    pub fn assignments(&mut self, purpose: Pairs<'_>) -> Result<Vec<Assignment>, Error> {
        let form = match purpose {
            Pairs::Match => {
                "Expected column = value, with a bare column name on the left. \
                             Other conditions go after WHERE."
            }
            Pairs::Values(_) => "Expected column = value, with a bare column name on the left.",
        };

        let (mut pairs, mut seen) = (Vec::new(), HashSet::new());
        loop {
            let column = self.name(form)?;
            self.expect("=", form)?;
            if matches!(purpose, Pairs::Match) {
                self.refuse_quantifier(&column)?;
            }

            if let Pairs::Values(given) = purpose
                && (given.contains(column.text.as_str()) || !seen.insert(column.text.clone()))
            {
                let message = format!("column \"{}\" is given twice", shorten(&column.text));
                return Err(self
                    .invalid(message, column.span.start)
                    .hint("Give it one value. An INSERT takes those in its literal's parentheses by itself."));
            }

            pairs.push(Assignment { column, value: self.expression()? });
            if matches!(purpose, Pairs::Values(_)) && self.token.is(",") && self.at_second_action() {
                return Err(self.unexpected(ONE_ACTION));
            }
            if !self.accept(",") {
                return Ok(pairs);
            }
        }
    }

    /// `column = ANY (...)` looks like a pair, but its right side is no value.
    fn refuse_quantifier(&self, column: &Name) -> Result<(), Error> {
        if !(self.token.is_any(&["any", "some", "all"]) && self.ahead::<1>()[0].is("(")) {
            return Ok(());
        }
        let (column, word) = (shorten(column.span.of(self.source)), self.token.text);
        Err(self.unexpected(&format!(
            "A match gives a column one value. Write this after WHERE, as in (WHERE {column} = {word} (...))."
        )))
    }

    pub fn close(&mut self) -> Result<(), Error> {
        self.expect(")", if self.token.is("|") { BITWISE_OR } else { "Expected \")\"." })
    }

    fn finish(&self, hint: &str) -> Result<(), Error> {
        if self.at_statement_end() {
            return Ok(());
        }
        let after_condition = self.token.is("|").then(|| format!("{hint} {BITWISE_OR}"));
        Err(self.unfinished(after_condition.as_deref().unwrap_or(hint)))
    }
}
