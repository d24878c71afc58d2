//! A repair as one `DO` statement, for a server that has the same rows and no pg_aic.
//!
//! It names a row by its key and by the values that the rules read, so it changes no row that has
//! been mended since. It counts the rows of each step, and fails unless all were found,
//! and with them the rows that its deletions rely on.

use std::collections::{BTreeMap, BTreeSet};

use aic_language::Op;
use rustc_hash::FxHashMap;

use super::choice::Choice;
use super::statement::{Part, insert_columns, list};
use super::{Plan, reliance, schedule};
use crate::catalog::SAFE_SETTINGS;
use crate::error::Result;
use crate::ground::Ground;
use crate::ir::{Column, Origin, Role, Rule, Set, Table};
use crate::pg::query::Query;
use crate::pg::session::{self, Acting};
use crate::pg::{Type, Value, names, types};

/// The names that a `postgres_fdw` table and its columns have on their server.
const REMOTE_NAMES: &str = "
    SELECT attname::text, quote_ident(coalesce(
               (SELECT option_value FROM pg_options_to_table(attfdwoptions) WHERE option_name = 'column_name'), attname)),
           format('%I.%I',
               coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'schema_name'), nspname),
               coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'table_name'), relname))
    FROM pg_foreign_table JOIN pg_class c ON c.oid = ftrelid JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_foreign_server s ON s.oid = ftserver JOIN pg_foreign_data_wrapper w ON w.oid = srvfdw
    JOIN pg_attribute ON attrelid = ftrelid AND attnum > 0
    WHERE ftrelid = $1 AND fdwname = 'postgres_fdw'";

const STALE: &str = "USING ERRCODE = '55000', HINT = 'Rows have changed since the repair was written. List it again.'";

/// How often each row without a key has been named in a statement, by its table and values.
type Copies = FxHashMap<(usize, String), usize>;

/// Writes the script, as the set's owner.
pub fn write(choice: &Choice, plan: &Plan) -> Result<String> {
    let ground = choice.ground;
    let survivors = reliance::of_deletions(choice)?;
    let parts = schedule::parts(ground.grounder.set, plan)?;
    let parts = schedule::for_references(&parts).unwrap_or(parts);

    // Types are then written with their schemas.
    let _settings = Acting::new(session::current_role(), true, SAFE_SETTINGS);
    let mut body = String::new();
    for statement in schedule::shared_statements(&parts) {
        body += &self::statement(ground, statement)?;
    }

    // A row without a key can be told from its deleted copy only once that is gone.
    for (&index, rows) in &survivors {
        let check = Target::new(ground.grounder.set, index)?.require(ground, rows)?;
        body.insert_str(if ground.grounder.set.tables[index].has_key { 0 } else { body.len() }, &check);
    }

    let mut tag = String::from("$repair$");
    while body.contains(&tag) {
        tag.insert(1, '_');
    }
    Ok(format!("DO {tag}\nDECLARE\n  changed bigint[];\n  count bigint;\nBEGIN\n{body}END\n{tag};\n"))
}

/// Makes the changes of some parts, and checks their numbers.
fn statement(ground: &Ground, parts: &[Part]) -> Result<String> {
    let mut copies = Copies::default();
    let mut steps = Vec::new();
    let mut checks = String::new();

    for (number, part) in parts.iter().enumerate() {
        let target = Target::new(ground.grounder.set, part.step.table)?;
        steps.push(Change { target: &target, part }.sql(ground, &mut copies)?);

        let count = if parts.len() == 1 { "count".into() } else { format!("changed[{}]", number + 1) };
        let wanted = part.items.len();
        let subject = names::quote_literal(&format!("{} on {}", part.step.op.name().to_uppercase(), target.name));
        checks += &format!(
            "  IF {count} <> {wanted} THEN\n    \
             RAISE '% changed % rows and not {wanted}, so nothing was changed', {subject}, {count}\n      \
             {STALE};\n  \
             END IF;\n"
        );
    }

    if let [only] = &steps[..] {
        return Ok(format!("  {only};\n  GET DIAGNOSTICS count = ROW_COUNT;\n{checks}"));
    }

    // Foreign keys are checked at the end of the statement, and each step runs when it is first read.
    let named = steps.iter().enumerate().map(|(number, step)| format!("step{number} AS (\n  {step}\n  RETURNING 1)"));
    let counts = (0..steps.len()).map(|number| format!("(SELECT count(*) FROM step{number})"));
    Ok(format!("  WITH {}\n  SELECT ARRAY[{}] INTO changed;\n{checks}", list(named), list(counts)))
}

/// A table as the other server knows it.
struct Target<'a> {
    table: &'a Table,
    name: String,
    /// The quoted names of the columns, by their names here, if the table is foreign.
    remote_columns: BTreeMap<String, String>,
}

impl<'a> Target<'a> {
    fn new(set: &'a Set, index: usize) -> Result<Self> {
        let table = &set.tables[index];
        let mut target = Self { table, name: table.sql().into(), remote_columns: BTreeMap::new() };
        if table.is_foreign {
            Query::read(REMOTE_NAMES).arguments(&[(types::OID, Value::from_oid(table.oid))]).each(|row| {
                let [local, remote, table] = [0, 1, 2].map(|at| row[at].text().unwrap_or_default());
                target.remote_columns.insert(local, remote);
                target.name = table;
                Ok(())
            })?;
        }
        Ok(target)
    }

    fn column<'c>(&'c self, column: &'c Column) -> &'c str {
        self.remote_columns.get(&column.name).unwrap_or(&column.quoted)
    }

    /// The table without those that inherit from it, whose rows have steps of their own.
    fn only(&self) -> String {
        if self.table.heirs.is_empty() { self.name.clone() } else { format!("ONLY {}", self.name) }
    }

    /// Some columns as one text, of the row `t` and of the item `v`. Text compares values of any type, and NULLs.
    fn lines(&self, columns: &[&Column]) -> [String; 2] {
        let theirs = list(columns.iter().map(|column| format!("t.{}", self.column(column))));
        let ours = list((0..columns.len()).map(|at| format!("v.old{at}")));
        [format!("ROW({theirs})::text COLLATE \"C\""), format!("ROW({ours})::text")]
    }

    /// That the row `t` has the values of the item `v` in some columns, of which the first `keys` are its key.
    fn is_item(&self, columns: &[&Column], keys: usize) -> String {
        let [theirs, ours] = self.lines(columns);
        let keys = columns.iter().take(keys).enumerate().map(|(at, column)| self.is_equal(column, at));
        Vec::from_iter(keys.chain([format!("{theirs} = {ours}")])).join(" AND ")
    }

    /// The comparison of a key's column, which an index can serve.
    fn is_equal(&self, column: &Column, at: usize) -> String {
        let operator = names::operator(column.ty.operators().equal);
        let operator = if operator == "OPERATOR(pg_catalog.=)" { "=" } else { &operator };

        // No operator takes a domain over an enum.
        let cast = if column.ty.oid == column.ty.base { String::new() } else { format!("::{}", base_name(&column.ty)) };
        format!("t.{}{cast} {operator} v.old{at}", self.column(column))
    }

    /// The check that the table still has rows with these kept values.
    fn require(&self, ground: &Ground, wanted: &BTreeSet<Vec<Value>>) -> Result<String> {
        let table = self.table;
        let named = naming_columns(table, &table.telling);
        let columns = Vec::from_iter(named.iter().map(|&column| &table.columns[column]));

        let mut rows = Rows::new(columns.iter().map(|column| column.ty));
        for values in wanted {
            rows.add(ground, named.iter().map(|&own| literal(&table.columns[own].ty, &values[table.position[own]])))?;
        }

        let aliases = list((0..named.len()).map(|at| format!("old{at}")));
        let is_item = self.is_item(&columns, if table.has_key { table.key.len() } else { 0 });
        Ok(format!(
            "  PERFORM FROM {} v ({aliases})\n  WHERE NOT EXISTS (SELECT FROM {} t WHERE {is_item});\n  \
             IF FOUND THEN\n    \
             RAISE 'a row of % that a deletion relies on has changed, so nothing was changed', {}\n      \
             {STALE};\n  END IF;\n",
            rows.sql(),
            self.name,
            names::quote_literal(&self.name),
        ))
    }
}

/// A step on its table.
struct Change<'a> {
    target: &'a Target<'a>,
    part: &'a Part<'a>,
}

impl<'a> Change<'a> {
    fn new_columns(&self) -> impl ExactSizeIterator<Item = &'a Column> + Clone {
        self.part.step.columns.iter().map(|&column| &self.part.table.columns[column])
    }

    /// The statement of the step.
    fn sql(&self, ground: &Ground, copies: &mut Copies) -> Result<String> {
        if self.part.step.op == Op::Insert {
            return self.insertion(ground);
        }

        let (source, filter) = self.stored_rows(ground, copies)?;
        if self.part.step.op == Op::Delete {
            return Ok(format!("DELETE FROM {} t USING {source}\n  WHERE {filter}", self.target.only()));
        }
        let assignments =
            self.new_columns().enumerate().map(|(at, own)| format!("{} = v.new{at}", self.target.column(own)));
        Ok(format!("UPDATE {} t SET {} FROM {source}\n  WHERE {filter}", self.target.only(), list(assignments)))
    }

    fn insertion(&self, ground: &Ground) -> Result<String> {
        if self.part.step.columns.is_empty() {
            return Ok(format!(
                "INSERT INTO {} SELECT FROM generate_series(1, {})",
                self.target.name,
                self.part.items.len()
            ));
        }

        let mut rows = Rows::new(self.new_columns().map(|column| column.ty));
        for item in self.part.items {
            rows.add(ground, self.new_columns().zip(&item.values).map(|(own, value)| literal(&own.ty, value)))?;
        }
        let columns = insert_columns(self.new_columns().map(|column| self.target.column(column)));
        Ok(format!("INSERT INTO {}{columns} SELECT * FROM {} v", self.target.name, rows.sql()))
    }

    /// What follows `FROM`, with the items as `v`, and the condition that joins the table `t` to them.
    fn stored_rows(&self, ground: &Ground, copies: &mut Copies) -> Result<(String, String)> {
        let store = &ground.grounder.rows;
        let table = store.table(self.part.items[0].row);
        let named = naming_columns(table, &read_columns(ground.grounder.set, table));
        let old_columns = || named.iter().map(|&column| &table.columns[column]);

        let mut aliases: Vec<String> = (0..named.len()).map(|at| format!("old{at}")).collect();
        aliases.extend((0..self.part.step.columns.len()).map(|at| format!("new{at}")));
        aliases.extend((!table.has_key).then(|| "copy".into()));

        let copy_type = (!table.has_key).then(|| Type::plain(types::INT8));
        let mut rows = Rows::new(old_columns().chain(self.new_columns()).map(|column| column.ty).chain(copy_type));
        for item in self.part.items {
            let old = named.iter().map(|&column| literal(&table.columns[column].ty, store.value(item.row, column)));
            let mut literals: Vec<String> = old.collect();

            let copy = (!table.has_key).then(|| {
                let copy = copies.entry((self.part.step.table, literals.join(","))).or_default();
                *copy += 1;
                copy.to_string()
            });
            literals.extend(self.new_columns().zip(&item.values).map(|(own, value)| literal(&own.ty, value)));
            rows.add(ground, literals.into_iter().chain(copy))?;
        }
        let items = format!("{} v ({})", rows.sql(), aliases.join(", "));

        let columns = Vec::from_iter(old_columns());
        if table.has_key {
            return Ok((items, self.target.is_item(&columns, table.key.len())));
        }

        // Equal rows are numbered, so that each item takes one of its own.
        let [theirs, ours] = self.target.lines(&columns);
        let numbered = format!(
            "(SELECT t.tableoid AS holder, t.ctid AS place, {theirs} AS line,\n      \
             row_number() OVER (PARTITION BY {theirs} ORDER BY t.tableoid, t.ctid) AS copy\n    \
             FROM {} t WHERE {theirs} IN (SELECT {ours} FROM {items})) o",
            self.target.only()
        );
        let filter = format!("o.line = {ours} AND o.copy = v.copy AND t.tableoid = o.holder AND t.ctid = o.place");
        Ok((format!("{items},\n    {numbered}"), filter))
    }
}

/// The key, and then the others of some columns.
fn naming_columns(table: &Table, columns: &[usize]) -> Vec<usize> {
    let others = columns.iter().filter(|column| !table.key.contains(column));
    table.key.iter().chain(others).copied().collect()
}

/// The columns of a table that rules read, or copy into an archive.
fn read_columns(set: &Set, table: &Table) -> Vec<usize> {
    let archives = |rule: &Rule| {
        matches!(rule.origin, Origin::Compound(_, Role::Archive(_))) && set.table(&rule.literals[0]).oid == table.oid
    };
    match set.rules.iter().any(archives) {
        true => table.kept.iter().copied().filter(|&column| column < table.live().len()).collect(),
        false => table.telling.clone(),
    }
}

/// A `VALUES` list, whose first row gives the types.
struct Rows {
    types: Vec<Type>,
    lines: Vec<String>,
}

impl Rows {
    fn new(types: impl Iterator<Item = Type>) -> Self {
        Self { types: types.collect(), lines: Vec::new() }
    }

    fn add(&mut self, ground: &Ground, literals: impl Iterator<Item = String>) -> Result<()> {
        let line = match self.lines.is_empty() {
            true => list(literals.zip(&self.types).map(|(literal, ty)| format!("{literal}::{}", base_name(ty)))),
            false => list(literals),
        };
        self.lines.push(format!("\n    ({line})"));
        ground.grounder.budget.tick()
    }

    fn sql(&self) -> String {
        format!("(VALUES{})", self.lines.join(","))
    }
}

/// A domain's value is checked when it is stored, and an old one need not pass.
fn base_name(ty: &Type) -> String {
    Type::plain(ty.base).name()
}

fn literal(ty: &Type, value: &Value) -> String {
    if value.is_null() { "NULL".into() } else { names::quote_literal(&ty.output(value)) }
}
