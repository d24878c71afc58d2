//! Reads a repair document back into atoms of the live data, and judges it.

use aic_engine::{Atom, Flaw, Request, Semantics};
use aic_language::document::{Action, Document, Values};
use aic_language::{Op, name_chain};
use rustc_hash::FxHashSet;

use super::{describe, values};
use crate::bind::{Set, Table, unknown_column};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Aim, Cells, ChangeId, Ground, Grounder, Reach, RowId};
use crate::ir::Changed;
use crate::pg::{Oid, Value, names, report, session};

pub fn parse(json: &Value) -> Result<Document> {
    let text = crate::pg::Type::plain(crate::pg::types::JSONB).output(json);
    if !text.starts_with('{') {
        return Err(Error::BadArgument("invalid repair document: it is not a JSON object".into()));
    }
    Budget::new().reserve(2 * text.len())?;
    Ok(aic_language::document::parse(&text, &session::check_interrupts)?)
}

/// The one semantics that a document claims.
pub fn semantics(set: &Set, document: &Document) -> Result<Semantics> {
    match super::parse_request(&document.semantics)? {
        Request::Strictest => {
            Err(Error::BadArgument("a repair document must name one semantics, not strictest".into()))
        }
        request => Ok(super::candidates(set, request)?[0]),
    }
}

/// The schema and name in an action's `table`.
pub fn table_name(text: &str) -> Result<(Option<String>, String)> {
    let chain = name_chain(text, 0);
    match &chain[..] {
        [name] if name.span.end == text.len() => Ok((None, name.text.clone())),
        [schema, name] if name.span.end == text.len() => Ok((Some(schema.text.clone()), name.text.clone())),
        _ => Err(Error::BadArgument(format!(
            "\"{}\" is not the name of a table",
            text.chars().take(200).collect::<String>()
        ))),
    }
}

pub fn find_table(text: &str) -> Result<Option<Oid>> {
    table_name(text).map(|(schema, name)| names::find_table(schema.as_deref(), &name, true))
}

/// An action with its names and values read.
struct Wanted<'d> {
    action: &'d Action,
    table: usize,
    row: Cells,
    set: Cells,
}

/// A document's changes among the atoms of a grounding.
pub struct Given<'s> {
    pub ground: Ground<'s>,
    pub atoms: Vec<Atom>,
}

/// Why a document is no repair under any semantics.
pub struct Foreign(pub String);

fn cells(table: &Table, given: &Values) -> Result<Cells> {
    let cell = |(name, json): &(String, Box<_>)| {
        let unknown = || {
            unknown_column(name, [table].into_iter())
                .edit(|report| report.state = Error::BadArgument(String::new()).state().into())
        };
        let column = table.column(name).filter(|&column| column < table.live().len()).ok_or_else(unknown)?;
        Ok((column, values::from_json(&table.columns[column], json)?))
    };
    let mut cells = given.iter().map(cell).collect::<Result<Cells>>()?;
    cells.sort_by_key(|cell| cell.0);
    Ok(cells)
}

fn foreign(action: &Action, problem: &str) -> Foreign {
    let shown = |values: &Values| {
        describe::some(values.iter().map(|(name, json)| format!("{} = {:.60}", names::quote(name), json.get())))
    };
    let set = if action.op == Op::Update { format!(" set {}", shown(&action.set)) } else { String::new() };
    Foreign(format!("cannot {} {}({}){set}: {problem}", action.op.name(), action.table, shown(&action.row)))
}

/// Grounds ever more widely, up to `widest`, until every action of the document is an atom.
///
/// Whether a set of changes is a repair depends only on the instances that it can make true, so
/// any grounding that has them all can judge it under every semantics.
pub fn read<'s>(
    set: &'s Set,
    budget: &'s Budget,
    document: &Document,
    widest: Reach,
) -> Result<Result<Given<'s>, Foreign>> {
    read_from(set, budget, document, widest, Start::Everywhere)
}

/// Which violations a grounding starts from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    Everywhere,
    /// Those that an action of the document may end.
    AtActions,
}

/// Like [`read`], from some of the violations.
pub fn read_from<'s>(
    set: &'s Set,
    budget: &'s Budget,
    document: &Document,
    widest: Reach,
    start: Start,
) -> Result<Result<Given<'s>, Foreign>> {
    let (mut wanted, mut last) = (Vec::new(), None);
    for (action, number) in document.actions.iter().zip(1..) {
        budget.tick()?;
        if last.is_none_or(|(name, _)| name != &action.table) {
            last = Some((&action.table, find_table(&action.table)?.and_then(|oid| set.table_of(oid))));
        }
        let Some((_, Some(table))) = last else {
            return Ok(Err(foreign(action, "no rule of the set can change this table")));
        };
        let read = || {
            Ok(Wanted {
                action,
                table,
                row: cells(&set.tables[table], &action.row)?,
                set: cells(&set.tables[table], &action.set)?,
            })
        };
        wanted.push(report::amend(read, |report| report.add_context(&format!("action {number} of the repair")))?);
    }
    let mut reaches = [Reach::Circles, Reach::Founded, Reach::Ends, Reach::Everything]
        .into_iter()
        .filter(|&reach| reach <= widest.max(Reach::Circles))
        .peekable();
    loop {
        let mut grounder = Grounder::new(set, budget, reaches.next().unwrap_or(widest));
        let candidates = stored_rows(&mut grounder, &wanted)?;
        if let Some((missing, _)) =
            wanted.iter().zip(&candidates).find(|(wanted, rows)| wanted.action.op != Op::Insert && rows.is_empty())
        {
            return Ok(Err(foreign(missing.action, "there is no such row")));
        }
        grounder.aim_at(Aim::Given(updates(&wanted, &candidates)));
        match start {
            Start::Everywhere => grounder.find_violations()?,
            Start::AtActions => find_violations_at(&mut grounder, &wanted, &candidates)?,
        }
        match changes(&mut grounder, &wanted, &candidates)? {
            Ok(changes) => {
                let ground = grounder.finish()?;
                let mut atoms: Vec<Atom> = changes.into_iter().map(|change| ground.atom(change)).collect();
                atoms.sort_unstable();
                return Ok(Ok(Given { ground, atoms }));
            }
            Err(foreign) if reaches.peek().is_none() => return Ok(Err(foreign)),
            Err(_) => {}
        }
    }
}

/// For each action, the stored rows that it may mean.
fn stored_rows(grounder: &mut Grounder, wanted: &[Wanted]) -> Result<Vec<Vec<RowId>>> {
    let mut found = vec![Vec::new(); wanted.len()];
    for (index, table) in grounder.set.tables.iter().enumerate() {
        let numbers: Vec<usize> = (0..wanted.len())
            .filter(|&number| wanted[number].table == index && wanted[number].action.op != Op::Insert)
            .collect();
        let value = |number: usize, column: usize| {
            let incomplete = || {
                Error::BadArgument(format!("action {} does not identify a row of {}", number + 1, table.sql()))
                    .detail(format!("Its \"row\" lacks column \"{}\".", table.columns[column].name))
            };
            wanted[number].row.iter().find(|cell| cell.0 == column).map(|cell| cell.1.clone()).ok_or_else(incomplete)
        };
        let keys = numbers
            .iter()
            .map(|&number| table.key.iter().map(|&column| value(number, column)).collect())
            .collect::<Result<Vec<_>>>()?;
        if !keys.is_empty() {
            for (number, mut rows) in numbers.into_iter().zip(grounder.resolve(index, &keys)?) {
                let Wanted { action, row: given, .. } = &wanted[number];
                let known = || given.iter().filter(|cell| table.position[cell.0] < table.kept.len());
                rows.retain(|&row| {
                    known().all(|(column, value)| {
                        table.columns[*column].same(&grounder.runtime, grounder.rows.value(row, *column), value)
                    })
                });
                // A rewrite of the table moves rows, and then any equal one will do.
                let is_at = |&row: &RowId| {
                    grounder.rows.place(row).is_some_and(|place| {
                        Some(place.ctid_text()) == action.ctid && action.tableoid.is_none_or(|oid| oid == place.table)
                    })
                };
                found[number] =
                    action.ctid.as_ref().and_then(|_| rows.iter().copied().find(is_at)).map_or(rows, |row| vec![row]);
            }
        }
    }
    Ok(found)
}

/// The updates among the actions. Of several equal rows, each is taken to mean the next.
fn updates(wanted: &[Wanted], candidates: &[Vec<RowId>]) -> Vec<(RowId, Cells)> {
    let mut meant = FxHashSet::default();
    let mut updates = Vec::new();
    for (wanted, rows) in wanted.iter().zip(candidates).filter(|(wanted, _)| wanted.action.op == Op::Update) {
        let column = wanted.set.first().map(|cell| cell.0);
        let row = rows.iter().copied().find(|&row| meant.insert((row, column)));
        updates.push((row.unwrap_or(rows[0]), wanted.set.clone()));
    }
    updates
}

/// Starts from the violations that have a row of an action, or that miss a row which an action makes.
fn find_violations_at(grounder: &mut Grounder, wanted: &[Wanted], candidates: &[Vec<RowId>]) -> Result<()> {
    let set = grounder.set;
    let mut made = vec![Vec::new(); set.tables.len()];

    for (wanted, rows) in wanted.iter().zip(candidates).filter(|(wanted, _)| set.has_literal(wanted.table, true)) {
        grounder.budget.tick()?;
        let table = &set.tables[wanted.table];
        let is_kept = |cell: &(usize, Value)| table.position[cell.0] < table.kept.len();

        let values = match wanted.action.op {
            Op::Insert => grounder.complete(table, &wanted.row)?,
            Op::Update if wanted.set.iter().all(is_kept) => {
                grounder.updated(table, grounder.rows.values(rows[0]), &wanted.set)?
            }
            _ => None,
        };
        if let Some(values) = values {
            made[wanted.table].extend(values.into_iter().chain([Changed::ROW.into()]));
        }
    }

    let mut rows = candidates.concat();
    rows.sort_unstable();
    rows.dedup();
    grounder.find_violations_around(&rows)?;

    // Such a violation is one that the row would start if it were lost.
    for (table, values) in made.iter().enumerate().filter(|(_, values)| !values.is_empty()) {
        grounder.find_violations_of(table, true, values)?;
    }
    Ok(())
}

fn changes(
    grounder: &mut Grounder,
    wanted: &[Wanted],
    candidates: &[Vec<RowId>],
) -> Result<Result<FxHashSet<ChangeId>, Foreign>> {
    let mut order: Vec<usize> = (0..wanted.len()).collect();
    order.sort_by_key(|&number| (wanted[number].action.op != Op::Delete, candidates[number].len()));
    let (mut taken, mut previous) = (FxHashSet::default(), None);
    for number in order {
        grounder.budget.tick()?;
        let Wanted { action, table, row, set } = &wanted[number];
        if previous.replace(action.op == Op::Delete) != Some(action.op == Op::Delete) {
            grounder.spread()?;
        }
        let own = &grounder.set.tables[*table];
        let is_free = |row: &RowId| grounder.rows.change(*row).is_none_or(|deletion| !taken.contains(&deletion));
        let change = match action.op {
            Op::Delete => {
                let is_offered = |row: &RowId| {
                    grounder.rows.change(*row).is_some_and(|deletion| grounder.changes[deletion].rank.is_some())
                };
                let free = || candidates[number].iter().copied().filter(is_free);
                let row = free().find(is_offered).or_else(|| free().next()).unwrap_or(candidates[number][0]);
                // In other tables only what a constraint brings into reach can be deleted.
                let deletable = own.is_writable() && (own.named || grounder.rows.change(row).is_some());
                deletable.then(|| grounder.deletion(row, true))
            }
            Op::Update => {
                let updates = || candidates[number].iter().filter_map(|&row| grounder.find_update(row, set));
                updates()
                    .find(|update| !taken.contains(update) && is_free(&grounder.changes[*update].row))
                    .or_else(|| updates().next())
            }
            Op::Insert if row.iter().any(|cell| !own.telling.contains(&cell.0) && !grounder.is_default(own, cell)) => {
                None
            }
            Op::Insert => grounder.complete(own, row)?.and_then(|values| grounder.find_insertion(*table, &values)),
        };
        match change {
            None => return Ok(Err(foreign(action, "no rule proposes this change"))),
            Some(change) if !taken.insert(change) => {
                return Ok(Err(foreign(action, "it is listed more often than it can be done")));
            }
            Some(change) => grounder.consider(change),
        }
    }
    Ok(Ok(taken))
}

impl Given<'_> {
    /// Why the changes are no repair under a semantics, if they are none.
    pub fn flaw(&self, semantics: Semantics, partial: bool) -> Result<Option<String>> {
        let ground = &self.ground;
        let list = |atoms: &[Atom]| describe::some(atoms.iter().map(|&atom| describe::atom(ground, atom)));
        let flaw =
            aic_engine::check(&ground.program, &self.atoms, semantics, partial, ground.grounder.budget.limits())?;
        Ok(flaw.map(|flaw| match flaw {
            Flaw::Violated { rule, pair } => describe::violation(ground, rule, pair, "would be"),
            Flaw::Unneeded(atoms) => format!("the rules hold without {}", list(&atoms)),
            Flaw::Unsupported(atom) => {
                format!("no rule that would otherwise be violated offers to {}", describe::atom(ground, atom))
            }
            Flaw::Circular(atoms) => format!("only a circle of support calls for {}", list(&atoms)),
        }))
    }
}

pub fn not_a_repair(set: &Set, semantics: &str, reason: &str) -> Error {
    let error = Error::Stale(format!(
        "the document is not a {} repair of rule set \"{}\"",
        semantics.to_lowercase(),
        set.name()
    ));
    error
        .detail(describe::sentence(reason))
        .hint("If the data has changed, list the repairs again. aic_check judges a document under every semantics.")
}
