//! Self-joins on equal keys, grounded by group so that the cost follows the rows and not the pairs.
//!
//! The rule `t a, t(key = a.key) b WHERE a.x < b.x` with deletions in its head is violated by
//! every two rows of one key whose `x` differ. Those with equal `x` form a part.

use aic_engine::Offer;
use aic_language::Op;

use super::{ChangeId, Grounder, sql};
use crate::bind::{Condition, Rule, Set};
use crate::error::Result;
use crate::pg::expr::Slot;
use crate::pg::query::Query;
use crate::pg::{Place, Type, Value, session, types};

pub struct Group {
    pub rule: usize,
    pub offer: Offer,
    /// The literal that stands for the earlier part of each pair.
    pub earlier: usize,
    /// Whether each pair is a violation in both orders.
    pub twice: bool,
    /// The deletions of its rows, part after part.
    deletions: Box<[ChangeId]>,
    ends: Box<[u32]>,
}

impl Group {
    pub fn parts(&self) -> impl Iterator<Item = &[ChangeId]> + Clone {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.deletions[start as usize..end as usize])
    }

    /// Each pair, the earlier row first.
    pub fn pairs(&self) -> impl Iterator<Item = (ChangeId, ChangeId)> {
        self.parts().zip(&self.ends).flat_map(move |(part, &end)| {
            part.iter().flat_map(move |&one| self.deletions[end as usize..].iter().map(move |&other| (one, other)))
        })
    }

    pub fn violations(&self) -> u64 {
        let later =
            |(part, &end): (&[ChangeId], &u32)| part.len() as u64 * (self.deletions.len() as u64 - u64::from(end));
        self.parts().zip(&self.ends).map(later).sum::<u64>() << u32::from(self.twice)
    }
}

struct Shape<'r> {
    keys: Vec<&'r Condition>,
    key_columns: Vec<usize>,
    compared: usize,
    /// The literal with the smaller value, or `None` if the values need only differ.
    smaller: Option<usize>,
    /// The conditions on literal 0, which literal 1 has as well.
    filters: Vec<&'r Condition>,
}

impl<'r> Shape<'r> {
    fn of(set: &Set, rule: &'r Rule) -> Option<Self> {
        let [a, b] = &rule.literals[..] else { return None };
        let table = &set.tables[a.table];
        let plain = !a.negated && !b.negated && !rule.revision && (a.table, a.relation) == (b.table, b.relation);
        if !plain
            || rule.actions.iter().any(|action| action.op != Op::Delete)
            || a.relevant.iter().any(|column| table.updated.contains(column))
        {
            return None;
        }
        let on = |mask: u64| {
            rule.conditions
                .iter()
                .filter(move |condition| condition.literals == mask || (condition.literals == 0 && mask != 3))
        };
        let text = |mask| sql::all(on(mask), |slot| slot.column.to_string());
        let (mut keys, mut key_columns, mut comparisons) = (Vec::new(), Vec::new(), Vec::new());
        for condition in on(3) {
            let operation = condition.operation.as_ref()?;
            let (left, right) = (operation.sides[0].column?, operation.sides[1].column?);
            let ty = &table.columns[left.column].ty;
            if left.column != right.column || operation.collation != ty.collation || !ty.is_ordered() {
                return None;
            }
            let operators = ty.operators();
            match operation.operator {
                equal if equal == operators.equal => _ = (keys.push(condition), key_columns.push(left.column)),
                less if less == operators.less => comparisons.push((left.column, Some(left.literal))),
                greater if greater == operators.greater => comparisons.push((left.column, Some(right.literal))),
                unequal if unequal == operators.unequal => comparisons.push((left.column, None)),
                _ => return None,
            }
        }
        let &[(compared, smaller)] = comparisons.as_slice() else { return None };
        (text(1) == text(2)).then(|| Self { keys, key_columns, compared, smaller, filters: on(1).collect() })
    }
}

/// The rows of one key.
type Members = Vec<(Place, Vec<Value>)>;

impl Grounder<'_> {
    /// Finds the violations of a rule of this shape. False for any other rule.
    pub(super) fn find_groups(&mut self, index: usize) -> Result<bool> {
        let Some(shape) = Shape::of(self.set, &self.set.rules[index]) else { return Ok(false) };
        self.query_groups(index, &shape)?;
        Ok(true)
    }

    fn query_groups(&mut self, index: usize, shape: &Shape) -> Result<()> {
        let (set, rule) = (self.set, &self.set.rules[index]);
        let table = &set.tables[rule.literals[0].table];
        let name = |slot: Slot| sql::column(set, rule, slot);
        let (source, filter, compared) = (
            sql::source(set, rule, 0)?,
            sql::all(shape.filters.iter().copied(), name),
            name(Slot::new(0, shape.compared)),
        );
        let keys: Vec<String> = shape.key_columns.iter().map(|&column| name(Slot::new(0, column))).collect();
        let outputs: String = keys.iter().enumerate().map(|(at, key)| format!(", {key} AS k{at}")).collect();
        let differ = match table.columns[shape.compared].ty.has_extremes() {
            true => format!("pg_catalog.min({compared}) OPERATOR(pg_catalog.<) pg_catalog.max({compared})"),
            false => format!("pg_catalog.count(DISTINCT {compared}) OPERATOR(pg_catalog.>) 1"),
        };
        let position =
            |slot: Slot| shape.key_columns.iter().position(|&column| column == slot.column).unwrap_or_default();
        let join = sql::all(shape.keys.iter().copied(), |slot| {
            if slot.literal == 0 { name(slot) } else { format!("g.k{}", position(slot)) }
        });
        let grouping = if keys.is_empty() { "()".into() } else { keys.join(", ") };
        let groups = format!(
            "SELECT pg_catalog.row_number() OVER () AS n{outputs} FROM {source} WHERE {filter} GROUP BY {grouping} HAVING {differ}"
        );
        let text = format!(
            "WITH g AS MATERIALIZED ({groups}) SELECT g.n, {} FROM g JOIN {source} ON {join} WHERE {filter} ORDER BY 1",
            sql::row(table, 0)
        );
        let types: Vec<Type> = [Type::plain(types::INT8)].into_iter().chain(sql::row_types(table)).collect();
        let (mut current, mut members) = (Value::Null, Members::new());
        Query::read(&text).expect(&types).each(|row| {
            if std::mem::replace(&mut current, row[0].clone()) != row[0] {
                self.add_group(index, shape, &mut members)?;
            }
            let (place, values) = sql::split_row(&mut row[1..]);
            members.push((place, values.to_vec()));
            self.budget.tick()
        })?;
        self.add_group(index, shape, &mut members)
    }

    /// Takes the rows of one key.
    fn add_group(&mut self, index: usize, shape: &Shape, members: &mut Members) -> Result<()> {
        let rule = &self.set.rules[index];
        let table_index = rule.literals[0].table;
        let table = &self.set.tables[table_index];
        let (column, at) = (&table.columns[shape.compared], table.position[shape.compared]);
        members.retain(|member| !member.1[at].is_null());
        members.sort_by(|a, b| {
            session::check_interrupts();
            column.compare(&self.runtime, &a.1[at], &b.1[at])
        });
        let is_end = |&end: &usize| {
            members.get(end).is_none_or(|next| !column.same(&self.runtime, &members[end - 1].1[at], &next.1[at]))
        };
        let ends: Box<[u32]> = (1..=members.len()).filter(is_end).map(|end| end as u32).collect();
        let [first_end, .., last_end] = ends[..] else {
            members.clear();
            return Ok(());
        };
        let place =
            |literal: usize| rule.actions.iter().position(|action| action.literal == literal).map(|place| place as u32);
        let (last_start, follows) = (ends[ends.len() - 2], self.follows_unoffered(table_index, Op::Delete));
        let mut deletions = Vec::with_capacity(last_end as usize);
        for ((stored, mut values), number) in members.drain(..).zip(0..) {
            self.budget.tick()?;
            let plays = |literal: &usize| {
                shape
                    .smaller
                    .is_none_or(|smaller| if *literal == smaller { number < last_start } else { number >= first_end })
            };
            let offered = (0..2).filter(plays).filter_map(place).min();
            let row = self.rows.intern(table_index, stored, &mut values);
            let deletion = self.deletion(row, offered.is_some() || follows);
            offered.inspect(|&place| self.changes.offer(deletion, (index as u32, place), Vec::new()));
            deletions.push(deletion);
        }
        // Where values need only differ, a head on one literal offers each row of a pair by a rule of its own.
        let twice = shape.smaller.is_none() && place(0).is_some() == place(1).is_some();
        for earlier in
            (0..2).filter(|&earlier| shape.smaller.map_or(!twice || earlier == 0, |smaller| smaller == earlier))
        {
            let offer = match (place(earlier), place(1 - earlier)) {
                (None, None) => Offer::Neither,
                (Some(_), None) => Offer::Earlier,
                (None, Some(_)) => Offer::Later,
                (Some(_), Some(_)) => Offer::Both,
            };
            self.groups.push(Group {
                rule: index,
                offer,
                earlier,
                twice,
                deletions: deletions.as_slice().into(),
                ends: ends.clone(),
            });
        }
        Ok(())
    }
}
