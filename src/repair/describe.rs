//! Instances and violations in words.

use aic_engine::{Atom, RuleId};

pub use crate::ground::describe::{change, row, table, value};

use crate::ground::{ChangeId, Ground, Grounder, Group, Instance, Source};
use crate::ids::LiteralId;
use crate::ir::shape::FIRST;
use crate::ir::{Condition, Form, Origin, Query, Rule};
use crate::pg::{names, types};

/// The change that an atom stands for.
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
    let rows = rule.positives().map(|literal| row(grounder, instance.binding[literal]));
    let results = rule.queries().flat_map(|(literal, query)| result(grounder, instance, literal, query));
    let absences = rule.negatives().map(|literal| match rule.origin {
        Origin::Compound(..) => format!("no copy in {}", grounder.set.table(&rule.literals[literal]).sql()),
        _ => missing(grounder, instance, literal),
    });
    rows.chain(results).chain(absences).collect()
}

/// What the rule reads of a query's result. The extremes of a tally say nothing of any one repair.
fn result(grounder: &Grounder, instance: Instance, literal: LiteralId, query: &Query) -> Option<String> {
    let own = &grounder.set.rules[instance.rule].literals[literal];
    let outcome = grounder.rows.outcome(instance.binding[literal]).filter(|outcome| outcome.assumed.is_some())?;
    let shown = |column: usize| value(&query.columns[column].1, &outcome.values[column]);

    Some(match query.form {
        Form::NoRows => format!("no {}", names::quote(&own.name)),
        Form::Scalar if query.columns[0].1.oid == types::BOOL => {
            format!("a condition on a subquery that is {}", shown(0))
        }
        Form::Scalar => format!("a subquery that gives {}", shown(0)),
        Form::Rows => {
            let column = |&column: &usize| format!("{} = {}", names::quote(&query.columns[column].0), shown(column));
            format!("{}({})", names::quote(&own.name), own.relevant.iter().map(column).collect::<Vec<_>>().join(", "))
        }
    })
}

/// A negated literal with the values that no row has.
fn missing(grounder: &Grounder, instance: Instance, literal: LiteralId) -> String {
    let own = &grounder.set.rules[instance.rule].literals[literal];
    let columns = &grounder.set.table(own).columns;
    let pair = |condition: &Condition| {
        let (operation, side) = condition.oriented(literal).filter(|found| found.0.hashings.is_some())?;
        let column = &columns[operation.sides[side].column?.column];
        let known = &operation.sides[1 - side];
        let wanted = grounder.runtime.evaluate(known, grounder.rows.reader(instance.binding));
        Some(format!("{} = {}", column.quoted, value(&known.ty, &wanted)))
    };

    let stated: Vec<Option<String>> = own.conditions.iter().filter(|own| !own.implied).map(pair).collect();
    let rest = stated.contains(&None).then(|| "...".to_owned());
    let mut pairs: Vec<String> = stated.into_iter().flatten().chain(rest).collect();
    pairs.dedup();
    format!("no {}({})", table(grounder, grounder.set.table(own)), pairs.join(", "))
}

/// The two rows of a pair, in the order of the rule's literals.
pub fn pair(grounder: &Grounder, group: &Group, (earlier, later): (ChangeId, ChangeId)) -> Vec<String> {
    let ordered = if group.earlier == FIRST { [earlier, later] } else { [later, earlier] };
    ordered.map(|deletion| row(grounder, grounder.changes[deletion].row)).into()
}

/// A rule or constraint by its name.
pub fn rule(rule: &Rule) -> String {
    format!(
        "{} \"{}\"",
        if matches!(rule.origin, Origin::Written | Origin::Compound(..)) { "rule" } else { "constraint" },
        rule.name
    )
}

/// The rows of a ground rule. For a group they are `pair`, or else its first.
pub fn rows_of(ground: &Ground, id: RuleId, pair: Option<(Atom, Atom)>) -> Vec<String> {
    let grounder = &ground.grounder;
    match (ground.source(id), pair) {
        (Source::Instance(_) | Source::Pair(_) | Source::Bundle(_), _) => {
            ground.example(id, None).map(|instance| literals(grounder, instance)).unwrap_or_default()
        }
        (Source::Exclusion, _) if let Some(cell) = ground.program.threshold(id) => {
            let updated = cell.terms.iter().take(1).map(|term| row(grounder, ground.change(term.0.atom()).row));
            updated.map(|row| format!("two updates of one cell of {row}")).collect()
        }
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
    let of_instance = grounder.instances().iter().chain(grounder.groups().examples()).next();
    let of_instance = of_instance.map(|instance| (instance.rule, literals(grounder, instance)));
    let of_group = || {
        grounder
            .groups()
            .removals
            .first()
            .and_then(|group| Some((group.rule, pair(grounder, group, group.pairs().next()?))))
    };
    of_instance.or_else(of_group).map(|(rule, rows)| (&grounder.set.rules[rule], rows.join(" and ")))
}

/// Text as a sentence.
pub fn sentence(text: &str) -> String {
    if text.starts_with("aic.") {
        return format!("{text}.");
    }

    let mut characters = text.chars();
    characters.next().map(|first| format!("{}{}.", first.to_uppercase(), characters.as_str())).unwrap_or_default()
}
