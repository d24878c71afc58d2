//! The old rows of a log entry, as values of their table's row type. Each fits that type as it is today.

use rustc_hash::FxHashSet;

use crate::catalog::log::{self, Fields};
use crate::error::{Error, Result};
use crate::pg::catalog::{CHILDREN_OF, CLASS, PARENTS_OF};
use crate::pg::query::{Batch, Query};
use crate::pg::types::{self, Shape};
use crate::pg::{Oid, Type, Value, lock, names, report, session, writes};
use crate::repair::values;

/// Hands `sink` the rows that an entry deleted or updated in a table, its partitions and its heirs.
pub fn old_rows(row_type: &Type, id: i64, mut sink: impl FnMut(&[Value]) -> Result<()>) -> Result<()> {
    let table = row_type.table();
    if table == Oid::INVALID || !names::is_table(table) {
        let error = Error::BadArgument(format!("type {} is not the row type of a table", row_type.name()));
        return Err(error.hint("Pass NULL::some_table."));
    }
    lock::table_definition(table);
    let Shape::Composite(columns) = row_type.shape() else { return Err(Error::TableChanged) };

    let set = log::header(id)?.set()?;
    let _owner = set.act(&set.path_setting(), true);
    let logged_names = logged_names(table);

    let column_types: Vec<Type> = columns.iter().map(|column| column.1).collect();
    let mut batch = Batch::new("logged", &column_types);
    log::each_action(id, |action| {
        if action.op != aic_language::Op::Insert && logged_names.contains(&action.table) {
            batch.add(&typed(&columns, &action.old_row)?);
        }
        Ok(())
    })?;

    // The rows of a partition are logged under its root, with those of the other partitions.
    let bound = "SELECT pg_catalog.pg_get_partition_constraintdef($1)";
    let bound = Query::read(bound).arguments(&[(types::OID, Value::from_oid(table))]).value()?.text();
    let aliases: Vec<String> = columns.iter().map(|column| names::quote(&column.0)).collect();
    let query = match bound {
        Some(bound) => format!("SELECT * FROM logged t ({}) WHERE {bound}", aliases.join(", ")),
        None => "TABLE logged".into(),
    };
    Query::read(&query).batches(&[batch]).each(|row| sink(row))
}

/// The names under which a table's rows can be logged: its own, its heirs', and those that it is a partition of.
fn logged_names(table: Oid) -> FxHashSet<String> {
    let mut tables = vec![table];
    let mut next = 0;
    while let Some(&parent) = tables.get(next) {
        session::check_interrupts();
        tables.extend(CHILDREN_OF.rows(parent, ["inhrelid"]).into_iter().map(|[child]| child.oid()));
        next += 1;
    }

    let mut top = table;
    while CLASS.row(top, ["relispartition"]).is_some_and(|[is_partition]| is_partition.is_true()) {
        let Some([parent]) = PARENTS_OF.row(top, ["inhparent"]) else { break };
        top = parent.oid();
        tables.push(top);
    }
    tables.into_iter().filter_map(names::table_name).map(|name| name.to_string()).collect()
}

/// A column that was added since is NULL.
fn typed(columns: &[(String, Type)], fields: &Fields) -> Result<Vec<Value>> {
    let mut row = Vec::new();
    for (name, ty) in columns {
        let read = || {
            let text = fields.get(name).map(|json| values::to_text(ty, json)).transpose()?.flatten();
            let value = text.map_or(Value::Null, |text| ty.input(&text));
            writes::check_domain(ty, &value);
            Ok(value)
        };
        row.push(report::amend(read, |report| report.add_context(&format!("column \"{name}\" of a logged row")))?);
    }
    Ok(row)
}
