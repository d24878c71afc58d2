//! Rows, changes and violations in words.

use aic_engine::{Atom, RuleId};
use aic_language::Op;

use crate::bind::{Column, Origin, Rule, Table};
use crate::ground::{Change, ChangeId, Ground, Grounder, Group, Instance, Kind, RowId, Source, route};
use crate::pg::types::Shape;
use crate::pg::{Type, Value, names};

const LONGEST_VALUE: usize = 60;
const MOST_COLUMNS: usize = 8;

fn value(ty: &Type, value: &Value) -> String {
    if value.is_null() {
        return "NULL".into();
    }
    let mut text = ty.output(value);
    if let Some((cut, _)) = text.char_indices().nth(LONGEST_VALUE) {
        text.replace_range(cut.., "...");
    }
    match ty.shape() {
        Shape::Bool => value.is_true().to_string(),
        Shape::Integer | Shape::Decimal => text,
        _ => names::quote_literal(&text.replace(char::is_control, " ")),
    }
}

fn cells<'a>(cells: impl Iterator<Item = (&'a Column, &'a Value)>) -> String {
    let shown = |(at, (column, own)): (usize, (&Column, &Value))| {
        if at < MOST_COLUMNS { format!("{} = {}", column.quoted, value(&column.ty, own)) } else { "...".into() }
    };
    cells.take(MOST_COLUMNS + 1).enumerate().map(shown).collect::<Vec<_>>().join(", ")
}

fn new_cells(table: &Table, change: &Change) -> String {
    cells(change.cells.iter().map(|(column, value)| (&table.columns[*column], value)))
}

/// A table's name, with its schema unless the rules' search path starts there.
pub fn table(grounder: &Grounder, table: &Table) -> String {
    if grounder.set.stored.search_path.first() == Some(&table.name.schema) {
        names::quote(&table.name.name)
    } else {
        table.sql().into()
    }
}

pub fn row(grounder: &Grounder, row: RowId) -> String {
    let (rows, own) = (&grounder.rows, grounder.rows.table(row));
    let name = table(grounder, own);
    match (rows.kind(row), rows.change(row)) {
        (Kind::Proposed(_), Some(insertion)) => format!("{name}({})", new_cells(own, &grounder.changes[insertion])),
        _ => {
            let key = cells(own.key.iter().map(|&column| (&own.columns[column], rows.value(rows.base(row), column))));
            let updates: Vec<_> =
                rows.updates(row).iter().map(|&update| new_cells(own, &grounder.changes[update])).collect();
            if updates.is_empty() {
                format!("{name}({key})")
            } else {
                format!("{name}({key}) with {}", updates.join(", "))
            }
        }
    }
}

pub fn change(grounder: &Grounder, change: &Change) -> String {
    let action = format!("{} {}", change.op.name(), row(grounder, change.row));
    if change.op == Op::Update {
        format!("{action} set {}", new_cells(grounder.rows.table(change.row), change))
    } else {
        action
    }
}

pub fn atom(ground: &Ground, atom: Atom) -> String {
    change(&ground.grounder, ground.change(atom))
}

/// The first few of some things, and how many more there are.
pub fn some(mut items: impl ExactSizeIterator<Item = String>) -> String {
    let shown = items.by_ref().take(4).collect::<Vec<_>>().join(", ");
    if items.len() == 0 { shown } else { format!("{shown} and {} more", items.len()) }
}

/// Each literal of an instance: a row, or what is missing.
pub fn literals(grounder: &Grounder, instance: Instance) -> Vec<String> {
    let rule = &grounder.set.rules[instance.rule];
    let literal = |index: usize| {
        if !rule.literals[index].negated {
            return row(grounder, instance.binding[index]);
        }
        let (own, step) = (&grounder.set.tables[rule.literals[index].table], route::absence(grounder.set, rule, index));
        let pair = |(operation, side): (&crate::bind::Operation, usize)| {
            let (column, known) =
                (operation.sides[side].column.filter(|_| operation.hashings.is_some())?, &operation.sides[1 - side]);
            Some(format!(
                "{} = {}",
                own.columns[column.column].quoted,
                value(&known.ty, &grounder.runtime.evaluate(known, grounder.rows.reader(instance.binding)))
            ))
        };
        let checks = step.checks.iter().filter(|check| !check.implied);
        let mut pairs: Vec<String> =
            checks.map(|check| route::oriented(check, index).and_then(pair).unwrap_or_else(|| "...".into())).collect();
        pairs.dedup();
        format!("no {}({})", table(grounder, own), pairs.join(", "))
    };
    rule.positives().chain(rule.negatives()).map(literal).collect()
}

/// The two rows of a pair, in the order of the rule's literals.
pub fn pair(grounder: &Grounder, group: &Group, (earlier, later): (ChangeId, ChangeId)) -> Vec<String> {
    let ordered = if group.earlier == 0 { [earlier, later] } else { [later, earlier] };
    ordered.map(|deletion| row(grounder, grounder.changes[deletion].row)).into()
}

pub fn rule(rule: &Rule) -> String {
    format!("{} \"{}\"", if rule.origin == Origin::Written { "rule" } else { "constraint" }, rule.name)
}

/// The rows of a ground rule. For a group they are `pair`, or else its first.
pub fn rows_of(ground: &Ground, id: RuleId, pair: Option<(Atom, Atom)>) -> Vec<String> {
    let grounder = &ground.grounder;
    match (ground.source(id), pair) {
        (Source::Instance(index), _) => literals(grounder, ground.instance(index)),
        (Source::Group(_), Some((one, other))) => {
            [one, other].map(|atom| row(grounder, ground.change(atom).row)).into()
        }
        (Source::Group(index), None) => ground
            .group(index)
            .pairs()
            .next()
            .map(|first| self::pair(grounder, ground.group(index), first))
            .unwrap_or_default(),
        (Source::Exclusion, _) => match ground.program.rule(id) {
            aic_engine::RuleView::Rule { when, .. } => {
                when.concat().iter().map(|lit| atom(ground, lit.atom())).collect()
            }
            aic_engine::RuleView::Group { .. } => Vec::new(),
        },
    }
}

/// `rule "name" is violated by its rows`, with `verb` for "is".
pub fn violation(ground: &Ground, id: RuleId, pair: Option<(Atom, Atom)>, verb: &str) -> String {
    let rows = rows_of(ground, id, pair).join(" and ");
    match ground.rule(id) {
        Some(own) => format!("{} {verb} violated by {rows}", rule(own)),
        None => format!("{rows} exclude each other"),
    }
}

/// A violation that the first pass found, with its rule.
pub fn first_violation<'s>(grounder: &Grounder<'s>) -> Option<(&'s Rule, String)> {
    let of_instance = grounder.instances.iter().next().map(|instance| (instance.rule, literals(grounder, instance)));
    let of_group =
        || grounder.groups.first().and_then(|group| Some((group.rule, pair(grounder, group, group.pairs().next()?))));
    of_instance.or_else(of_group).map(|(rule, rows)| (&grounder.set.rules[rule], rows.join(" and ")))
}

/// Text as a sentence.
pub fn sentence(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().map(|first| format!("{}{}.", first.to_uppercase(), characters.as_str())).unwrap_or_default()
}
