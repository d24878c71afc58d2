//! What a schema change reaches, by the server's own record of dependencies.

use std::mem::ManuallyDrop;

use serde::Deserialize;

use super::read_json;
use crate::error::Result;
use crate::pg::ddl::Targets;
use crate::pg::query::{KeptPlan, Query};
use crate::pg::{Oid, Value, types};

/// An object that may change.
#[derive(Deserialize)]
pub struct Dependent {
    pub oid: u32,
    /// `None` for a kind of object that no rule can name.
    pub name: Option<String>,
    /// A relation's schema.
    pub schema: Option<String>,
    /// Whether a rule can use it without spelling its name, as it can an operator or a cast.
    pub is_unspelt: bool,
}

/// An object, with the catalog that it is a row of.
pub type Address = (u32, u32);

thread_local! {
    static PLAN: ManuallyDrop<KeptPlan> = Default::default();
}

fn read(targets: &Targets, addresses: &[Address]) -> Result<Vec<Dependent>> {
    let texts = |values: &[String]| (types::TEXT_ARRAY, Value::from_texts(values));
    let oids = |oids: &[Oid]| texts(&oids.iter().map(|oid| oid.to_u32().to_string()).collect::<Vec<_>>());
    let (classes, objects): (Vec<Oid>, Vec<Oid>) =
        addresses.iter().map(|&(class, object)| (Oid::from(class), Oid::from(object))).unzip();

    let arguments =
        [oids(&targets.relations), texts(&targets.names), oids(&classes), oids(&objects), oids(&targets.parents)];
    PLAN.with(|plan| read_json(Query::read(include_str!("dependents.sql")).arguments(&arguments).plan(Some(plan))))
}

/// A command's targets, and all that depends on them.
pub fn of_targets(targets: &Targets) -> Result<Vec<Dependent>> {
    if targets.is_empty() { Ok(Vec::new()) } else { read(targets, &[]) }
}

/// What the command at hand has [`written`], and all that depends on it.
pub fn of_written() -> Result<Vec<Dependent>> {
    read(&Targets::default(), &written()?)
}

/// The objects that the command at hand has made or altered. Only an event trigger at its end can ask.
pub fn written() -> Result<Vec<Address>> {
    let sql = "SELECT to_json(ARRAY(SELECT json_build_array(classid::int8, objid::int8)
        FROM pg_event_trigger_ddl_commands() WHERE objid IS NOT NULL))::text";
    read_json(Query::read(sql))
}

/// The extensions of the database.
pub fn extensions() -> Result<Vec<u32>> {
    read_json(Query::read("SELECT to_json(ARRAY(SELECT oid::int8 FROM pg_extension))::text"))
}

/// The objects of all extensions but these.
pub fn members_of_other_extensions(extensions: &[u32]) -> Result<Vec<Dependent>> {
    let extensions: Vec<String> = extensions.iter().map(u32::to_string).collect();
    let arguments = [(types::TEXT_ARRAY, Value::from_texts(&extensions))];
    read_json(Query::read(include_str!("members.sql")).arguments(&arguments))
}
