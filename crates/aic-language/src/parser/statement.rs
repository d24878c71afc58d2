//! The grammar of rules and `COST` statements.

use std::collections::HashSet;

use super::cursor::{Parser, is_free_name, op_of};
use crate::error::shorten;
use crate::{Action, Assignment, Cost, Error, Literal, MAX_LITERALS, Name, Op, Rule, Span, TableName};

const BITWISE_OR: &str = "A bitwise OR needs parentheses around it.";

impl Parser<'_> {
    pub fn cost(&mut self) -> Result<Cost, Error> {
        let start = self.token.span.start;
        self.advance();
        let op = self.op()?;
        let table = self.table("Expected a table.")?;
        self.expect("=", "Expected \"=\" and the cost.")?;
        let value = self.expression()?;
        self.finish("Expected \";\".")?;
        Ok(Cost { op, table, value, span: self.since(start) })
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
            self.literal(rule, start, negated, false)?;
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
                return self.finish("Expected \"|\" and another action, or \";\".");
            }
        }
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
            self.literal(rule, start, negated, in_head)?;
            if in_head {
                rule.actions.push(Action {
                    op: if negated { Op::Insert } else { Op::Delete },
                    literal: rule.literals.len() - 1,
                    reference: None,
                    values: Vec::new(),
                    span: self.since(start),
                });
            }
            if !separators.iter().any(|separator| self.accept(separator)) {
                return Ok(());
            }
        }
    }

    /// Adds to the rule the literal whose pattern starts here.
    fn literal(&mut self, rule: &mut Rule, start: usize, negated: bool, in_head: bool) -> Result<(), Error> {
        if rule.literals.len() == MAX_LITERALS {
            let message = format!("rule has more than {MAX_LITERALS} literals");
            return Err(self.over_limit(message).hint("Split it into several rules."));
        }
        let table = self.table("Expected a table.")?;
        let mut alias = self.alias()?;
        let (mut matches, mut filter) = (Vec::new(), None);
        if self.accept("(") {
            if !self.token.is_any(&["where", ")"]) {
                matches = self.assignments(None)?;
            }
            filter = self.condition()?;
            self.close()?;
            if alias.is_none() {
                alias = self.alias()?;
            }
        }
        let span = self.since(start);
        rule.literals.push(Literal { negated, in_head, table, alias, matches, filter, span });
        Ok(())
    }

    fn table(&mut self, hint: &str) -> Result<TableName, Error> {
        let first = self.name(hint)?;
        Ok(if self.accept(".") {
            TableName { schema: Some(first), name: self.name(hint)? }
        } else {
            TableName { schema: None, name: first }
        })
    }

    fn alias(&mut self) -> Result<Option<Name>, Error> {
        let present =
            self.accept("as") || is_free_name(self.token) && !(self.at_label() || self.at_cost() || self.at_action());
        present.then(|| self.name("Expected an alias.")).transpose()
    }

    fn condition(&mut self) -> Result<Option<Span>, Error> {
        self.accept("where").then(|| self.expression()).transpose()
    }

    /// `matched` holds, for each literal, the columns in its parentheses.
    fn action(&mut self, literals: &[Literal], matched: &[HashSet<&str>]) -> Result<Action, Error> {
        let start = self.token.span.start;
        let op = self.op()?;
        let name = self.table("Expected the alias or table of one of the rule's literals.")?;
        if name.schema.is_none()
            && self.previous.is_any(&["from", "into"])
            && is_free_name(self.token)
            && !self.token.is("set")
        {
            return Err(self
                .syntax("syntax error", self.previous)
                .hint("An action names its literal directly, without FROM or INTO."));
        }
        let (literal, reference) = self.resolve(op, name, literals)?;
        let mut values = Vec::new();
        if op == Op::Update {
            self.expect("set", "Expected SET and the new values.")?;
            values = self.assignments(Some(&HashSet::new()))?;
        } else if op == Op::Insert && self.accept("(") {
            values = self.assignments(Some(&matched[literal]))?;
            self.close()?;
        }
        Ok(Action { op, literal, reference, values, span: self.since(start) })
    }

    fn op(&mut self) -> Result<Op, Error> {
        let Some(op) = op_of(self.token) else {
            let hint = "Expected DELETE, INSERT or UPDATE.";
            let after_bar = self.previous.is("|").then(|| format!("{hint} {BITWISE_OR}"));
            return Err(self.unexpected(after_bar.as_deref().unwrap_or(hint)));
        };
        self.advance();
        Ok(op)
    }

    /// An action passes the columns that already have a value. A match may test a column twice.
    fn assignments(&mut self, given: Option<&HashSet<&str>>) -> Result<Vec<Assignment>, Error> {
        const FORM: &str = "Expected column = value, with a bare column name on the left. \
                            Other conditions go after WHERE.";
        let (mut pairs, mut seen) = (Vec::new(), HashSet::new());
        loop {
            let column = self.name(FORM)?;
            self.expect("=", FORM)?;
            if let Some(given) = given
                && (given.contains(column.text.as_str()) || !seen.insert(column.text.clone()))
            {
                let message = format!("column \"{}\" is given twice", shorten(&column.text));
                return Err(self
                    .invalid(message, column.span.start)
                    .hint("Give it one value. An INSERT takes those in its literal's parentheses by itself."));
            }
            pairs.push(Assignment { column, value: self.expression()? });
            if !self.accept(",") {
                return Ok(pairs);
            }
        }
    }

    fn close(&mut self) -> Result<(), Error> {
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
