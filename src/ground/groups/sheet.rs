//! The rows of a system, with their values numbered for the engine's [`Sheet`].
//!
//! Values have the same number exactly if their type's equality says that they are equal. The rows
//! stay out of the [`Store`] until a change or a ground rule needs them.

use std::cmp::Ordering;

use aic_engine::sheet::{self, NULL, Order, Row, SOURCE, Sheet, TARGET};
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::error::Result;
use crate::ground::store::{Cells, Store};
use crate::ids::{LiteralId, RowId};
use crate::ir::shape::{Dependency, FIRST, Key, Nulls};
use crate::ir::{Set, Table};
use crate::pg::expr::Expr;
use crate::pg::runtime::{Method, Runtime};
use crate::pg::{Place, Type, Value};
use crate::scan::groups::{KeyValues, all_hold, evaluate};
use crate::scan::{Found, Scanner};

/// Once so many rows are read, and this share of their table, the table is read whole.
const MANY_ROWS: usize = 10_000;
const LARGE_SHARE: f64 = 0.1;
/// So it is after so many rounds of looking for the rows that share a key.
const MOST_ROUNDS: usize = 8;

/// Numbers rows of values from 1.
struct Dictionary {
    /// The equality and the hash of each value.
    methods: Vec<(Method, Method)>,
    by_bytes: FxHashMap<KeyValues, u32>,
    by_hash: FxHashMap<u64, SmallVec<[u32; 2]>>,
    /// The first values that got each number.
    values: Vec<KeyValues>,
    /// How many numbers have had their rows looked up.
    looked_up: usize,
}

impl Dictionary {
    fn new<'t>(types: impl Iterator<Item = &'t Type>) -> Self {
        let methods = types.filter_map(|ty| Method::equality(ty).zip(Method::hashing(ty))).collect();
        Self { methods, by_bytes: Default::default(), by_hash: Default::default(), values: Vec::new(), looked_up: 0 }
    }

    fn hash(&self, runtime: &Runtime, values: &[Value]) -> u64 {
        self.methods.iter().zip(values).fold(0, |hash, (methods, value)| runtime.hash(methods.1, value, hash))
    }

    fn find(&self, runtime: &Runtime, values: &[Value], hash: u64) -> Option<u32> {
        let is_it = |&number: &u32| {
            let pairs = self.values[number as usize - 1].iter().zip(values);
            self.methods.iter().zip(pairs).all(|(methods, (a, b))| runtime.equal(methods.0, a, b))
        };
        self.by_hash.get(&hash)?.iter().copied().find(is_it)
    }

    fn number(&mut self, runtime: &Runtime, values: KeyValues) -> u32 {
        if let Some(&number) = self.by_bytes.get(&values) {
            return number;
        }

        let hash = self.hash(runtime, &values);
        let number = self.find(runtime, &values, hash).unwrap_or_else(|| {
            self.values.push(values.clone());
            self.by_hash.entry(hash).or_default().push(self.values.len() as u32);
            self.values.len() as u32
        });
        self.by_bytes.insert(values, number);
        number
    }

    /// Whether some equal values differ in their bytes.
    fn has_spellings(&self) -> bool {
        self.by_bytes.len() > self.values.len()
    }
}

/// What a column of the sheet holds.
enum Content<'s> {
    /// The table's columns that some dependency copies.
    Copied(Vec<usize>),
    /// The keys of a dependency that no update changes, for the rows that meet one of its filters.
    Fixed(usize, Vec<&'s Key>),
    /// The roles in a dependency.
    Roles(usize),
}

/// A system's rows in memory.
pub struct Loaded<'s> {
    pub dependencies: Vec<Dependency<'s>>,
    pub sheet: Sheet,
    pub table: &'s Table,
    index: usize,
    contents: Vec<Content<'s>>,
    dictionaries: Vec<Dictionary>,
    places: Vec<Place>,
    /// The places, where a row can be read twice.
    seen: Option<FxHashSet<Place>>,
    /// The kept values, one row after the other.
    values: Vec<Value>,
    /// Whether a row has a NULL that the sheet cannot express.
    pub is_irregular: bool,
}

impl<'s> Loaded<'s> {
    pub fn new(set: &'s Set, dependencies: Vec<Dependency<'s>>) -> Self {
        let index = dependencies[0].rule.literals[FIRST].table;
        let table = &set.tables[index];
        let mut copied: Vec<&Vec<usize>> = dependencies.iter().map(|own| &own.columns).collect();
        copied.sort_unstable();
        copied.dedup();
        let column_of = |columns: &[usize]| copied.iter().position(|own| own[..] == *columns);

        let mut contents = Vec::from_iter(copied.iter().map(|&columns| Content::Copied(columns.clone())));
        let mut sheet = Sheet::default();
        for (number, dependency) in dependencies.iter().enumerate() {
            let keyed = &dependency.shape.keyed;
            let moving = |key: &Key| key.expr.column.and_then(|slot| column_of(&[slot.column]));
            let mut keys = Vec::from_iter(keyed.keys.iter().filter_map(moving));
            let fixed = Vec::from_iter(keyed.keys.iter().filter(|key| moving(key).is_none()));

            let has_roles = dependency.has_leader() || keyed.filters.iter().any(|own| !own.is_empty());
            let roles = has_roles.then_some(contents.len());
            contents.extend(roles.map(|_| Content::Roles(number)));
            if keys.is_empty() || !fixed.is_empty() {
                keys.push(contents.len());
                contents.push(Content::Fixed(number, fixed));
            }

            let value = column_of(&dependency.columns).unwrap_or_default();
            sheet.dependencies.push(sheet::Dependency { keys, value, counts_null: dependency.counts_null(), roles });
        }

        let dictionary = |content: &Content| match content {
            Content::Copied(columns) => Dictionary::new(columns.iter().map(|&column| &table.columns[column].ty)),
            Content::Fixed(_, keys) => Dictionary::new(keys.iter().map(|key| &key.expr.ty)),
            Content::Roles(_) => Dictionary::new([].into_iter()),
        };
        sheet.columns = vec![Vec::new(); contents.len()];
        Self {
            dictionaries: contents.iter().map(dictionary).collect(),
            seen: None,
            places: Vec::new(),
            values: Vec::new(),
            is_irregular: false,
            dependencies,
            sheet,
            table,
            index,
            contents,
        }
    }

    /// Reads the rows of the keys that are in dispute, and all that a repair of theirs can lead to.
    pub fn read_disputed(&mut self, runtime: &Runtime, scanner: &mut Scanner) -> Result<()> {
        let is_chain = self.dependencies.len() > 1;
        self.seen = is_chain.then(Default::default);
        for number in 0..self.dependencies.len() {
            if is_chain && self.is_large(scanner)? {
                return self.read_table(runtime, scanner);
            }
            let Dependency { rule, shape, .. } = self.dependencies[number];
            crate::ir::within_rule(&rule.name, || {
                scanner.disputed_rows(rule, shape, |found| self.add(runtime, found))
            })?;
        }
        if is_chain { self.read_linked(runtime, scanner) } else { Ok(()) }
    }

    /// Reads the rows that a repair of some stored rows can lead to.
    pub fn read_around(&mut self, store: &Store, scanner: &mut Scanner, rows: &[RowId]) -> Result<()> {
        self.seen = Some(Default::default());
        for &row in rows {
            store.budget.tick()?;
            let place = store.rows.place(row).unwrap_or_default();
            self.add(&store.runtime, Found { place, values: &mut store.rows.values(row).to_vec() })?;
        }
        self.read_linked(&store.runtime, scanner)
    }

    /// Where one row decides for its group, makes it the only source and the others targets.
    pub fn choose_leaders(&mut self, runtime: &Runtime) {
        let (dependency, numbered) = (&self.dependencies[0], &self.sheet.dependencies[0]);
        let Some(roles) = numbered.roles.filter(|_| dependency.has_leader()) else { return };
        let leads =
            if dependency.shape.earlier == Some(dependency.roles()[0]) { Ordering::Less } else { Ordering::Greater };

        let mut leaders = FxHashMap::<Vec<u32>, Row>::default();
        let has_value = |&row: &Row| numbered.counts_null || self.sheet.columns[numbered.value][row as usize] != NULL;
        for row in (0..self.places.len() as Row).filter(has_value) {
            let leader = leaders.entry(self.key(0, row)).or_insert(row);
            if Ranking(self, runtime).rows(row, *leader) == leads {
                *leader = row;
            }
        }

        let roles = &mut self.sheet.columns[roles];
        let sources = Vec::from_iter(leaders.into_values().map(|row| (row as usize, roles[row as usize] & SOURCE)));
        roles.iter_mut().for_each(|role| *role &= TARGET);
        sources.into_iter().for_each(|(row, role)| roles[row] = role);
    }

    fn is_large(&self, scanner: &Scanner) -> Result<bool> {
        let rows = self.places.len();
        Ok(rows > MANY_ROWS && rows as f64 > LARGE_SHARE * scanner.estimated_rows(self.dependencies[0].rule)?)
    }

    fn read_table(&mut self, runtime: &Runtime, scanner: &Scanner) -> Result<()> {
        self.seen = None;
        self.places.clear();
        self.values.clear();
        self.sheet.columns.iter_mut().for_each(Vec::clear);

        scanner.all_rows(self.dependencies[0].rule, |found| self.add(runtime, found))
    }

    /// Reads the rows that share a key with those in memory, until there are no more.
    ///
    /// Where a key is updated, one of its columns is enough: it can only get a value that is here already.
    fn read_linked(&mut self, runtime: &Runtime, scanner: &mut Scanner) -> Result<()> {
        for _ in 0..MOST_ROUNDS {
            let before = self.places.len();
            for number in 0..self.dependencies.len() {
                if self.is_large(scanner)? {
                    return self.read_table(runtime, scanner);
                }

                let column = self.sheet.dependencies[number].keys[0];
                let Dependency { rule, shape, .. } = self.dependencies[number];
                let keys = match &self.contents[column] {
                    Content::Copied(columns) => {
                        let is_it = |key: &&Key| key.expr.column.is_some_and(|slot| columns[..] == [slot.column]);
                        shape.keyed.keys.iter().find(is_it).map(std::slice::from_ref).unwrap_or_default()
                    }
                    _ => &shape.keyed.keys[..],
                };
                let filters = matches!(self.contents[column], Content::Fixed(..)).then_some(&shape.keyed);

                let dictionary = &mut self.dictionaries[column];
                let known = std::mem::replace(&mut dictionary.looked_up, dictionary.values.len());
                let wanted = dictionary.values[known..].to_vec();
                if !wanted.is_empty() {
                    scanner.rows_with(rule, keys, filters, &wanted, |found| self.add(runtime, found))?;
                }
            }
            if self.places.len() == before {
                return Ok(());
            }
        }
        self.read_table(runtime, scanner)
    }

    fn add(&mut self, runtime: &Runtime, found: Found) -> Result<()> {
        if self.seen.as_mut().is_some_and(|seen| !seen.insert(found.place)) {
            return Ok(());
        }

        for column in 0..self.contents.len() {
            let cell = self.cell(runtime, column, found.values);
            self.sheet.columns[column].push(cell);
        }
        self.places.push(found.place);
        self.values.extend(found.values.iter_mut().map(std::mem::take));
        Ok(())
    }

    /// A new row's cell. Its earlier columns are filled in. Values that are there already are made to share memory.
    fn cell(&mut self, runtime: &Runtime, column: usize, values: &mut [Value]) -> u32 {
        let table = self.table;
        let dictionary = &mut self.dictionaries[column];
        match &self.contents[column] {
            Content::Roles(number) => {
                let dependency = &self.dependencies[*number];
                let passes = |literal: LiteralId| {
                    all_hold(runtime, table, &dependency.shape.keyed.filters[literal], [&*values; 2])
                };
                let [is_source, is_target] = dependency.roles().map(passes);
                u32::from(is_source) * SOURCE + u32::from(is_target) * TARGET
            }
            Content::Fixed(number, keys) => {
                let roles = self.sheet.dependencies[*number].roles;
                if roles.is_some_and(|roles| self.sheet.columns[roles].last() == Some(&0)) {
                    return NULL;
                }
                let own: KeyValues = keys.iter().map(|key| evaluate(runtime, table, &key.expr, values)).collect();
                let is_missing = keys.iter().zip(&own).any(|(key, value)| value.is_null() && !key.matches_null);
                if is_missing { NULL } else { dictionary.number(runtime, own) }
            }
            Content::Copied(columns) => {
                let own: KeyValues = columns.iter().map(|&column| values[table.position[column]].clone()).collect();
                if own.iter().all(Value::is_null) {
                    return NULL;
                }
                if own.iter().any(Value::is_null) {
                    let setters = self.dependencies.iter().filter(|dependency| dependency.columns == *columns);
                    self.is_irregular |=
                        setters.flat_map(|own| &own.shape.terms).any(|own| own.nulls != Nulls::Counted);
                }

                let number = dictionary.number(runtime, own);
                for (&column, first) in columns.iter().zip(&dictionary.values[number as usize - 1]) {
                    if values[table.position[column]] == *first {
                        values[table.position[column]] = first.clone();
                    }
                }
                number
            }
        }
    }

    fn values(&self, row: Row) -> &[Value] {
        &self.values[row as usize * self.table.kept.len()..][..self.table.kept.len()]
    }

    fn value(&self, row: Row, column: usize) -> &Value {
        &self.values(row)[self.table.position[column]]
    }

    /// What the updates of each dependency cost, unless that is 1.
    pub fn costs(&self) -> impl Iterator<Item = Option<&'s Expr>> {
        let cells = |own: &Dependency| Vec::from_iter(own.columns.iter().map(|&column| (column, Value::Null)));
        self.dependencies.iter().map(move |own| self.table.cost(Op::Update, &cells(own)))
    }

    /// Where each row is stored.
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// Brings a row into the store.
    pub fn intern(&self, store: &mut Store, row: Row) -> RowId {
        let (place, values) = (self.places[row as usize], self.values(row));
        store
            .rows
            .find(self.index, place, values)
            .unwrap_or_else(|| store.rows.intern(self.index, place, &mut values.to_vec()))
    }

    /// The table's columns that a column of the sheet copies.
    fn copied(&self, column: usize) -> &[usize] {
        if let Content::Copied(columns) = &self.contents[column] { columns } else { &[] }
    }

    /// The column of the sheet and the number that some new cells stand for, if any row has those values.
    pub fn find(&self, runtime: &Runtime, cells: &Cells) -> Option<(usize, u32)> {
        let column =
            (0..self.contents.len()).find(|&column| cells.iter().map(|cell| &cell.0).eq(self.copied(column)))?;
        let values: KeyValues = cells.iter().map(|cell| cell.1.clone()).collect();
        let dictionary = &self.dictionaries[column];
        match values.iter().all(Value::is_null) {
            true => (!values.is_empty()).then_some((column, NULL)),
            false => Some((column, dictionary.find(runtime, &values, dictionary.hash(runtime, &values))?)),
        }
    }

    /// The rows whose bytes are copied where equal values differ in them: the least of each group, and of all.
    pub fn spellings(&self) -> Spellings {
        let mut least: FxHashMap<_, Row> = FxHashMap::default();
        for (number, dependency) in self.sheet.dependencies.iter().enumerate() {
            let column = dependency.value;
            let bytes = |row: Row| self.copied(column).iter().map(move |&own| self.value(row, own));
            let is_source =
                |&row: &Row| dependency.roles.is_none_or(|at| self.sheet.columns[at][row as usize] & SOURCE != 0);
            let rows = if self.dictionaries[column].has_spellings() { self.places.len() as Row } else { 0 };

            for row in (0..rows).filter(is_source) {
                for key in [self.key(number, row), Vec::new()] {
                    let best = least.entry((number, key, self.sheet.columns[column][row as usize])).or_insert(row);
                    if bytes(row).lt(bytes(*best)) {
                        *best = row;
                    }
                }
            }
        }
        Spellings(least)
    }

    fn key(&self, dependency: usize, row: Row) -> Vec<u32> {
        self.sheet.dependencies[dependency].keys.iter().map(|&key| self.sheet.columns[key][row as usize]).collect()
    }

    /// The cells with which a dependency gives a value to the group that `row` is in at first.
    pub fn cells(&self, spellings: &Spellings, dependency: usize, row: Row, value: u32) -> Cells {
        let column = self.sheet.dependencies[dependency].value;
        let least = |key| spellings.0.get(&(dependency, key, value));
        let holder = (!spellings.0.is_empty()).then(|| least(self.key(dependency, row)).or_else(|| least(Vec::new())));

        let cell = |(at, &own): (usize, &usize)| match (holder.flatten(), value) {
            (_, NULL) => (own, Value::Null),
            (Some(&holder), _) => (own, self.value(holder, own).clone()),
            (None, _) => (own, self.dictionaries[column].values[value as usize - 1][at].clone()),
        };
        self.copied(column).iter().enumerate().map(cell).collect()
    }
}

/// By dependency, key and value, the row to copy from.
pub struct Spellings(FxHashMap<(usize, Vec<u32>, u32), Row>);

/// The order in which the encoder ranks updates.
pub struct Ranking<'a, 's>(pub &'a Loaded<'s>, pub &'a Runtime);

impl Order for Ranking<'_, '_> {
    fn rows(&self, a: Row, b: Row) -> Ordering {
        let Self(loaded, runtime) = self;
        let by_column =
            |&own: &usize| loaded.table.columns[own].compare(runtime, loaded.value(a, own), loaded.value(b, own));
        let last_resort = |row: Row| (loaded.values(row), loaded.places[row as usize]);
        let decisive = loaded.table.key.iter().map(by_column).find(|order| order.is_ne());
        decisive.unwrap_or_else(|| last_resort(a).cmp(&last_resort(b)))
    }

    fn values(&self, column: usize, a: u32, b: u32) -> Ordering {
        let Self(loaded, runtime) = self;
        let value = |number: u32, at: usize| match number {
            NULL => &Value::Null,
            _ => &loaded.dictionaries[column].values[number as usize - 1][at],
        };
        let by_column =
            |(at, &own): (usize, &usize)| loaded.table.columns[own].compare(runtime, value(a, at), value(b, at));
        loaded.copied(column).iter().enumerate().map(by_column).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    fn has_one_cost(&self) -> bool {
        let costs = Vec::from_iter(self.0.costs().map(|cost| cost.map(std::ptr::from_ref)));
        costs.iter().all(|&cost| cost == costs[0])
    }

    fn ranks_by_row(&self, column: usize) -> bool {
        let loaded = self.0;
        let mut setters =
            loaded.sheet.dependencies.iter().zip(&loaded.dependencies).filter(|own| own.0.value == column);
        let (Some((numbered, dependency)), None) = (setters.next(), setters.next()) else { return false };

        // Where pairs count once, the last row of a group is only offered for the later literal.
        let has_fixed_keys = numbered.keys.iter().all(|&key| loaded.copied(key).is_empty());
        let ranks_alike =
            dependency.shape.earlier.is_none_or(|earlier| dependency.places[earlier] == Some(0) && has_fixed_keys);
        // Rows without a key may be equal, and then their new values decide.
        ranks_alike && (loaded.table.has_key || has_fixed_keys)
    }
}
