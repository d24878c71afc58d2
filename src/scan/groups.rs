//! The rows of a self-join's keys that may hold violations, one key after the other.

use super::{Batched, Found, Scanner};
use crate::error::Result;
use crate::ir::Rule;
use crate::ir::shape::{FIRST, SelfJoin};
use crate::pg::query::Query;
use crate::pg::{Type, Value, names, types};
use crate::plan::Statement;
use crate::plan::sql::{self, BATCH, Writer};

impl Scanner<'_> {
    /// Hands `sink` the number of a key, one of its rows, and that row's compared value.
    ///
    /// The rows of a key come together. Keys without a violation may be among them.
    pub fn group_members(
        &mut self,
        rule: &Rule,
        shape: &SelfJoin,
        mut sink: impl FnMut(i64, Found, Value) -> Result<()>,
    ) -> Result<()> {
        self.require_all_rows(rule)?;
        let suspects = match &shape.keys[..] {
            [(key, equality)] => self.repeated_keys(rule, key, equality)?,
            _ => None,
        };

        let writer = Writer::new(self.set, rule);
        let members = |keys: &str, join: &str| {
            let (compared, row) = (writer.expr(&shape.compared), writer.row(FIRST));
            let (source, filters) = (writer.source(FIRST), writer.all(&shape.filters));
            format!(
                "SELECT {keys}.c0::pg_catalog.int8, {compared}, {row} FROM {keys} JOIN {source} ON {join} WHERE {filters} ORDER BY 1"
            )
        };
        let result: Vec<Type> = [Type::plain(types::INT8), shape.compared.ty]
            .into_iter()
            .chain(sql::row_types(writer.table(FIRST)))
            .collect();
        let budget = self.budget;
        let receive = |row: &mut [Value]| {
            budget.tick()?;
            let number = row[0].int().unwrap_or_default();
            let compared = std::mem::take(&mut row[1]);
            sink(number, Found::of(&mut row[2..]), compared)
        };

        let _settings = self.settings(rule);
        let Some(suspects) = suspects else {
            let (keys, join) = disputed_keys(writer, shape);
            let query = format!("WITH disputed AS MATERIALIZED ({keys}) {}", members("disputed", &join));
            return Query::read(&query).expect(&result).each(receive);
        };
        let statement = Statement::new(members(BATCH, &suspects.condition));
        let relation = writer.relation(FIRST);
        self.run_once(
            Batched { statement: &statement, relation: &relation, types: &suspects.types, batch: suspects.batch },
            &result,
            receive,
        )
    }
}

/// The query for the keys whose rows differ, numbered, and the condition that joins a row to its key.
fn disputed_keys(writer: Writer, shape: &SelfJoin) -> (String, String) {
    let keys: Vec<String> = shape.keys.iter().map(|(key, _)| writer.expr(key)).collect();
    let mut outputs = String::from("pg_catalog.row_number() OVER () AS c0");
    let mut join = String::from("true");
    for ((key, (_, equality)), number) in keys.iter().zip(&shape.keys).zip(1..) {
        outputs += &format!(", {key} AS c{number}");
        join += &format!(" AND {key} {} disputed.c{number}", names::operator(equality.operator));
    }

    let compared = writer.expr(&shape.compared);
    let differ = match shape.compared.ty.has_extremes() {
        true => format!("pg_catalog.min({compared}) OPERATOR(pg_catalog.<) pg_catalog.max({compared})"),
        false => format!("pg_catalog.count(DISTINCT {compared}) OPERATOR(pg_catalog.>) 1"),
    };
    let grouping = if keys.is_empty() { "()".into() } else { keys.join(", ") };
    let (source, filters) = (writer.source(FIRST), writer.all(&shape.filters));
    (format!("SELECT {outputs} FROM {source} WHERE {filters} GROUP BY {grouping} HAVING {differ}"), join)
}
