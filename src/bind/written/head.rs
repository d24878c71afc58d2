//! Binds a rule's actions.

use aic_language::{self as syntax, Assignment, Op, TableName};

use super::body::{Pairs, Unfinished};
use super::{Writer, at};
use crate::bind::compound;
use crate::error::{Error, Result};
use crate::ids::LiteralId;
use crate::ir::{Action, Assigned, Literal, Meaning, Mention};
use crate::pg::tree::Tree;

impl Writer<'_> {
    /// The values of a new or an updated row, by ascending column.
    pub(super) fn given(&self, table: usize, pairs: &[(usize, Tree)]) -> Result<Vec<Assigned>> {
        let assign = |&(column, value): &(usize, Tree)| self.binder.assign(table, column, value);
        let mut values = pairs.iter().map(assign).collect::<Result<Vec<_>>>()?;
        values.sort_by_key(|value| value.column);
        Ok(values)
    }

    /// Adds an action to a rule. `matched` are the pairs in the parentheses of its literal.
    pub(super) fn action(&mut self, draft: &mut Unfinished, written: &syntax::Action, matched: &Pairs) -> Result<()> {
        let literal = LiteralId::new(written.literal);
        let table = self.target(&draft.rule.literals[literal], written.reference.as_ref())?;

        let mut pairs = if written.op == Op::Insert { matched.clone() } else { Pairs::new() };
        for assignment in &written.values {
            let column = self.settable(table, written.op, assignment, &pairs)?;
            pairs.push((column, self.value(draft, assignment.value, None)?));
        }
        let mut action = Action::new(written.op, literal, self.given(table, &pairs)?);

        match &written.into {
            None => {}
            Some(syntax::Into::Archive(name)) => {
                let archive = self.table(name)?;
                compound::archive(self.binder, draft.id, &draft.rule, literal, archive)?;
            }
            Some(syntax::Into::Merge { literal, reference }) => {
                let other = self.target(&draft.rule.literals[*literal], reference.as_ref())?;
                if other != table {
                    let [table, other] = [table, other].map(|own| self.binder.tables[own].sql());
                    let error = Error::InvalidRule(format!("MERGE cannot merge a row of {table} into one of {other}"));
                    return Err(error.hint("Both literals must be of one table."));
                }
                action.merges_into = Some(LiteralId::new(*literal));
            }
        }
        draft.rule.actions.push(action);
        Ok(())
    }

    /// The table of a literal that an action names, perhaps by that table's name.
    fn target(&mut self, literal: &Literal, reference: Option<&TableName>) -> Result<usize> {
        if literal.query().is_some() {
            let error = Error::InvalidRule(format!("an action cannot change the view \"{}\"", literal.name));
            return Err(error.hint("Add a literal for the view's table, and name that."));
        }
        let table = &self.binder.tables[literal.table];
        if !table.is_writable() {
            return Err(Error::InvalidRule(format!("an action cannot change the materialized view {}", table.sql())));
        }

        if let Some(name) = reference {
            let relation = table.relations[literal.relation].oid;
            let meaning = if name.schema.is_some() { Meaning::Table(relation) } else { Meaning::Alias(relation) };
            self.binder.mentions.push(Mention { span: name.span(), meaning });
        }
        Ok(literal.table)
    }

    /// The column of an assignment, if an action can give it a value beside `pairs`.
    fn settable(&mut self, table: usize, op: Op, assignment: &Assignment, pairs: &Pairs) -> Result<usize> {
        let column = self.column(table, &assignment.column)?;
        let own = &self.binder.tables[table].columns[column];

        let problem = if pairs.iter().any(|pair| pair.0 == column) {
            "already has a value"
        } else if own.number < 0 {
            "is a system column"
        } else if own.is_generated || (own.is_always_identity && op == Op::Update) {
            "is generated, so it cannot be set"
        } else {
            return Ok(column);
        };
        at(self.source, assignment.column.span, || {
            Err(Error::InvalidRule(format!("column \"{}\" {problem}", own.name)))
        })
    }
}
