//! Asks the server's planner what it would do. Nothing is run.

use serde::Deserialize;

use crate::error::{Error, Result};
use crate::pg::Type;
use crate::pg::query::{Batch, Query};
use crate::plan::sql::BATCH;

/// One node of a plan, under the names that `EXPLAIN (FORMAT JSON)` has in every language.
#[derive(Deserialize)]
pub struct Node {
    #[serde(rename = "Node Type")]
    pub kind: String,
    #[serde(rename = "Total Cost")]
    pub cost: f64,
    #[serde(rename = "Plan Rows")]
    pub rows: f64,
    #[serde(rename = "Relation Name")]
    pub table: Option<String>,
    #[serde(rename = "Index Name")]
    pub index: Option<String>,
    #[serde(rename = "Index Cond", alias = "Recheck Cond", alias = "TID Cond")]
    pub search: Option<String>,
    #[serde(rename = "Plans", default)]
    pub children: Vec<Node>,
}

#[derive(Deserialize)]
struct Explained {
    #[serde(rename = "Plan")]
    plan: Node,
}

impl Node {
    /// The nodes that read a table.
    pub fn scans(&self) -> Vec<&Self> {
        let mut scans = Vec::new();
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            scans.extend(node.table.is_some().then_some(node));
            pending.extend(&node.children);
        }
        scans
    }
}

/// The plan of a query under the current settings.
pub fn plan(sql: &str, batches: &[Batch]) -> Result<Node> {
    // SPI takes EXPLAIN only as a write, though it changes nothing.
    let json = Query::write(&format!("EXPLAIN (FORMAT JSON) {sql}")).batches(batches).value()?;

    let explained = serde_json::from_str::<[Explained; 1]>(&json.text().unwrap_or_default());
    let [explained] =
        explained.map_err(|_| Error::TooLarge("the plan of a rule's query is nested too deeply".into()))?;
    Ok(explained.plan)
}

/// The plan of a query over a batch of one row with columns of these types.
pub fn for_one_row(sql: &str, types: &[Type]) -> Result<Node> {
    plan(sql, &[Batch::new(BATCH, types).driving()])
}
