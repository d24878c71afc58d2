//! Works out what a rule's queries read, and how they follow the changes of a repair.
//!
//! Each table that a query reads gets a literal that watches it. Whether a query must be followed is
//! known only once every action and cascade of the set is bound.

use aic_language::{MAX_LITERALS, Op, Span};
use rustc_hash::FxHashSet;

use super::binder::Binder;
use super::{conditions, summary, written};
use crate::error::{Error, Result};
use crate::ids::{LiteralId, Literals, RuleId};
use crate::ir::cycles::{self, Node};
use crate::ir::{Condition, Followed, Form, Grouped, Item, Literal, Origin, Query, Reading, Rule, Watch};
use crate::pg::logic::Logic;
use crate::pg::select::{Read, Select};
use crate::pg::tree::{Arena, Tree};
use crate::pg::{Oid, names, parse};

/// The place of a literal that has no table.
pub const NO_TABLE: (usize, usize) = (usize::MAX, 0);

/// A query as it stands in the text.
pub struct Written {
    pub literal: LiteralId,
    pub select: Select,
    pub span: Span,
    /// Whether it is a whole condition wherever it stands.
    pub is_condition: bool,
}

/// A query that may have to be followed.
pub struct Undecided {
    pub rule: RuleId,
    pub literal: LiteralId,
    /// The query, or that of the view which its literal names.
    pub select: Select,
    /// Whether only its having a row counts.
    pub is_exists: bool,
    pub watches: Vec<Watched>,
}

/// A table that a query reads.
pub struct Watched {
    pub literal: LiteralId,
    pub read: Read,
    /// Whether the watch's conditions are all that the query asks of a row.
    pub is_complete: bool,
}

/// A query that is not known to read anything yet.
pub fn new(arena: &Arena, select: Select, form: Form) -> Query {
    let is_value = form == Form::Rows || (form == Form::Scalar && !select.is_exists());
    let grouped = is_value.then(|| arena.grouped(select)).flatten().map(|grouped| Grouped {
        groups: arena.finish(grouped.groups.tree()),
        empty: arena.finish(grouped.empty.tree()),
        keys: grouped.keys.into_iter().map(|(operator, value)| (operator, arena.finish(value))).collect(),
    });

    Query {
        select: arena.finish(select.tree()),
        form,
        columns: if form == Form::Scalar { vec![(String::new(), select.tree().ty())] } else { select.columns() },
        inputs: Vec::new(),
        named_view: None,
        views: Vec::new(),
        is_call: false,
        is_stored: false,
        reading: Reading::Fixed,
        grouped,
        tally: None,
    }
}

/// Gives the first columns of a query the names of a list in parentheses.
pub fn rename_columns(arena: &Arena, query: &mut Query, list: &str) -> Result<()> {
    let nulls = vec!["NULL"; query.columns.len()].join(", ");
    let mut no_names = |_: &[String], _, _| Err(Error::Syntax("expected the names of columns".into()));
    let named = arena.parse_query(&format!("SELECT * FROM (SELECT {nulls}) query "), list, &mut no_names)?;

    let names = named.columns().into_iter().map(|column| column.0).take_while(|name| name != "?column?");
    query.columns.iter_mut().zip(names).for_each(|(column, name)| column.0 = name);
    Ok(())
}

/// Adds a literal that is not written to a rule.
pub fn add_literal(literals: &mut Vec<Literal>, literal: Literal) -> Result<LiteralId> {
    if literals.len() == MAX_LITERALS {
        let message = format!("rule has more than {MAX_LITERALS} literals, subqueries and tables in subqueries");
        return Err(Error::TooLarge(message).hint("Split it into several rules."));
    }
    literals.push(literal);
    Ok(LiteralId::new(literals.len() - 1))
}

fn query_mut(rule: &mut Rule, literal: LiteralId) -> &mut Query {
    match &mut rule.literals[literal].item {
        Item::Query(query) => query,
        _ => unreachable!("the literal was bound as a query"),
    }
}

/// Gives a rule a watch for each table that one of its queries reads. `matches` are its literal's conditions.
pub fn watch(binder: &mut Binder, id: RuleId, rule: &mut Rule, written: Written, matches: &[Tree]) -> Result<()> {
    let literal = written.literal;
    let in_matches: Vec<_> = rule.literals[literal].conditions.iter().flat_map(|own| own.expr.inputs.clone()).collect();
    let query = query_mut(rule, literal);
    query.inputs =
        query.select.inputs.iter().chain(&in_matches).copied().filter(|input| input.0.literal != literal).collect();
    query.inputs.sort_by_key(|input| input.0);
    query.inputs.dedup_by_key(|input| input.0);

    let select = query.named_view.map_or(written.select, |view| binder.arena.view(view));
    binder.arena.shelter(select.tree(), &parse::is_ours);
    written::refuse_volatile(select.tree())?;
    query.views.extend(query.named_view);
    let reads = through_views(&binder.arena, select, &mut query.views)?;

    // `x IN (query)` is true by the rows that equal x, and NULL by those for which that is unknown.
    let arena = binder.arena.clone();
    let test = select.any_test().map(|test| if written.is_condition { test } else { arena.not(arena.is_false(test)) });
    let further: Vec<Tree> = matches.iter().copied().chain(test).collect();
    let output = |node: Tree| {
        node.slot().filter(|slot| slot.literal == literal).map(|slot| slot.column).or(Select::tested_output(node))
    };
    let is_exists = query.form == Form::NoRows
        || (query.form == Form::Scalar && (select.is_exists() || (test.is_some() && written.is_condition)));

    let mut watches = Vec::new();
    for read in reads.into_iter().filter(|read| !is_system(read.relation)) {
        let watch = add_watch(binder, rule, literal, &read)?;
        let mut is_complete = false;
        if let Some(place) = read.place {
            let resolve = |number| binder.reference(&rule.literals, watch, read.relation, number);
            let (filters, is_all) = arena.filters(select, place, &further, &output, &resolve);
            require(&arena, &mut rule.literals[watch], watch, filters);
            is_complete = is_all;
        }
        watches.push(Watched { literal: watch, read, is_complete });
    }
    binder.undecided.push(Undecided { rule: id, literal, select, is_exists, watches });
    Ok(())
}

fn is_system(relation: Oid) -> bool {
    names::table_name(relation).is_some_and(|name| ["pg_catalog", "information_schema"].contains(&name.schema.as_str()))
}

/// The tables that a query reads, also through the views that it adds to `views`.
fn through_views(arena: &Arena, select: Select, views: &mut Vec<Oid>) -> Result<Vec<Read>> {
    let mut tables = Vec::new();
    let mut pending = select.reads();
    while let Some(read) = pending.pop() {
        if !read.is_view {
            tables.push(read);
        } else if !views.contains(&read.relation) {
            views.push(read.relation);
            let inner = arena.view(read.relation);
            written::refuse_volatile(inner.tree())?;
            pending.extend(inner.reads().into_iter().map(|read| Read { place: None, ..read }));
        }
    }
    Ok(tables)
}

fn add_watch(binder: &mut Binder, rule: &mut Rule, query: LiteralId, read: &Read) -> Result<LiteralId> {
    let place = binder.usable_table(read.relation)?;
    let table = &mut binder.tables[place.0];
    table.named = true;

    let column = |&number: &i16| names::column_name(read.relation, number).and_then(|name| table.column(&name));
    let relevant = match read.columns.contains(&0) {
        true => (0..table.live().len()).collect(),
        false => read.columns.iter().filter_map(column).collect(),
    };
    let watch = Literal::new("", Item::Watch(Watch { query, residual: Vec::new() }), place);
    add_literal(&mut rule.literals, Literal { relevant, is_fixed: true, ..watch })
}

/// Gives a watch the filters and equalities by which its groups are found, and the rest as its residual.
fn require(arena: &Arena, literal: &mut Literal, id: LiteralId, filters: Vec<Tree>) {
    let is_by_group = |condition: &Condition| {
        let is_equality = condition.oriented(id).is_some_and(|(operation, _)| operation.hashings.is_some());
        is_equality || condition.literals.is_within(Literals::of(id))
    };
    let mut filters = filters;
    filters.sort_by_key(|filter| filter.risk());
    let (mut by_group, mut residual): (Vec<_>, Vec<_>) =
        filters.into_iter().flat_map(|own| conditions::split(arena, own)).partition(is_by_group);

    // Without an equality, the other conditions are all that narrows the table down. A lone `<` hardly does.
    let is_ranking = matches!(&residual[..], [only] if matches!(Logic::of(&only.expr), Logic::Compare(..)));
    if !is_ranking && by_group.iter().all(|condition| condition.literals.is_within(Literals::of(id))) {
        by_group.append(&mut residual);
    }
    literal.conditions = by_group;
    if let Item::Watch(watch) = &mut literal.item {
        watch.residual = residual;
    }
}

/// Decides for each query whether the set's changes can reach it. With `strict`, one that cannot be followed is an error.
pub fn decide(binder: &mut Binder, strict: bool) -> Result<()> {
    if binder.undecided.is_empty() {
        return Ok(());
    }

    let possible = possible_changes(&binder.rules);
    for query in std::mem::take(&mut binder.undecided) {
        let reading = reading(binder, &query, &possible);
        let tally = summary::tally(binder, &query);
        let rule = &mut binder.rules[query.rule];
        if let Reading::Followed(followed) = &reading {
            rule.literals[followed.watch].is_fixed = false;
        }
        let own = query_mut(rule, query.literal);
        (own.reading, own.tally) = (reading, tally);
    }
    binder.rules.iter().filter(|_| strict).try_for_each(Rule::require_followable)
}

/// The kinds of change that a head makes, or a key's action after one of those.
pub fn possible_changes(rules: &[Rule]) -> FxHashSet<Node> {
    let mut possible = FxHashSet::default();
    loop {
        let known = possible.len();
        for rule in rules {
            let parent = || &rule.literals[1];
            let is_set_off = match rule.origin {
                Origin::OnDelete => possible.contains(&(parent().table, Op::Delete, 0)),
                Origin::OnUpdate { .. } => {
                    parent().relevant.iter().any(|&column| possible.contains(&(parent().table, Op::Update, column)))
                }
                _ => true,
            };
            possible
                .extend(rule.actions.iter().filter(|_| is_set_off).flat_map(|action| cycles::offered(rule, action)));
        }
        if possible.len() == known {
            return possible;
        }
    }
}

fn reading(binder: &Binder, query: &Undecided, possible: &FxHashSet<Node>) -> Reading {
    let rule = &binder.rules[query.rule];
    let can_change = |watched: &&Watched| {
        let literal = &rule.literals[watched.literal];
        let updates = literal.relevant.iter().map(|&column| (literal.table, Op::Update, column));
        updates.chain([Op::Delete, Op::Insert].map(|op| (literal.table, op, 0))).any(|node| possible.contains(&node))
    };
    let is_stored = rule.literals[query.literal].query().is_some_and(|own| own.is_stored);
    let changing: Vec<&Watched> = query.watches.iter().filter(|_| !is_stored).filter(can_change).collect();

    let table = |watched: &Watched| &binder.tables[rule.literals[watched.literal].table];
    let watched = match changing[..] {
        [] => return Reading::Fixed,
        [only] => only,
        [one, other, ..] if table(one).oid == table(other).oid => {
            return Reading::Refused(format!("It reads {} twice, which the set can change.", table(one).sql()));
        }
        [one, other, ..] => {
            return Reading::Refused(format!(
                "It reads both {} and {}, which the set can change.",
                table(one).sql(),
                table(other).sql()
            ));
        }
    };

    let problem = match watched.read.place {
        None => "in a view, in a nested query or on the nullable side of a join",
        Some(_) if query.select.combines_groups() => "under GROUP BY, a window or a set operation",
        Some(_) if watched.read.only && !table(watched).heirs.is_empty() => "with ONLY",
        Some(_) if watched.read.columns.iter().any(|&number| number < 0) => "with a system column",
        Some(place) => {
            let select = binder.arena.finish(binder.arena.reading(query.select, place, Followed::STATE).tree());
            let top = summary::top(binder, query, watched);
            return Reading::Followed(Followed { watch: watched.literal, select, top });
        }
    };
    Reading::Refused(format!("It reads {}, which the set can change, {problem}.", table(watched).sql()))
}
