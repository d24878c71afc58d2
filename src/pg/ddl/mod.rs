//! The schema change that an event trigger is called for, and schema changes of our own.
//!
//! A [`Command`] errs on one side only: it may claim to concern more than it does.

pub mod own;
mod read;

use pgrx::pg_sys;

use super::call::Call;
use super::names::{self, Qualified};
use super::pointer::{Ptr, follow};
use super::{Oid, sys};
use crate::error::{Error, Result};

/// What a command that has not run yet is about to do.
#[derive(Default)]
pub struct Command {
    /// Tells a command from those that run inside it.
    pub identity: usize,
    /// The objects that it changes. Whatever depends on them may change with them.
    pub targets: Targets,
    /// The names that it brings, which could capture a name in a rule.
    pub new_names: Vec<String>,
    pub drops: bool,
    pub cascades: bool,
    /// The tables that a `DROP TABLE` names.
    pub dropped_tables: Vec<Oid>,
    /// The roles of a `DROP OWNED`.
    pub dropped_owners: Vec<Oid>,
    /// The relation of an `ALTER TABLE` or of a change of triggers.
    pub altered: Oid,
    /// Whether tables that have rows may become partitions or heirs.
    pub attaches: bool,
    /// The columns that it computes anew, or whose type it changes.
    pub converted: Vec<String>,
    /// Whether it does so with an expression.
    pub computes: bool,
    /// Those of them that get their values from more than a cast.
    pub recomputed: Vec<String>,
    pub dropped_columns: Vec<String>,
    /// Whether it detaches a partition in several transactions.
    pub detaches_concurrently: bool,
    pub makes_unlogged: bool,
    /// Whether it alters a type or a domain, of which tables are not told.
    pub alters_type: bool,
    pub redefines: Option<Redefinition>,
    pub rename: Option<Rename>,
    pub triggers: Option<TriggerChange>,
    pub script: Option<Script>,
    /// Whether it makes a publication of all tables.
    pub publishes_all: bool,
    /// The table that it will lock first, and how.
    lock: Option<(Oid, pg_sys::LOCKMODE)>,
}

/// The objects that a command changes.
#[derive(Default)]
pub struct Targets {
    pub relations: Vec<Oid>,
    /// The tables that gain or lose a partition or an heir. Their other ones stay as they are.
    pub parents: Vec<Oid>,
    /// Other objects, by name, in any schema.
    pub names: Vec<String>,
    /// Whether any rule may be affected, as by a new operator or cast.
    pub everything: bool,
}

impl Targets {
    /// Whether no object is named.
    pub fn is_empty(&self) -> bool {
        self.relations.is_empty() && self.parents.is_empty() && self.names.is_empty()
    }
}

/// What keeps its name, but may give other results from now on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Redefinition {
    Function,
    View,
    /// An enum's label, a composite type's attribute, a text search configuration or a dictionary.
    Vocabulary,
}

/// The kind of extension script that a command runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Script {
    Install,
    Update,
}

/// A change of name that rules or the log follow.
pub enum Rename {
    Schema {
        old: String,
        new: String,
    },
    /// To another name or another schema.
    Table {
        table: Oid,
        old: Qualified,
    },
    Column {
        table: Oid,
        old: String,
        new: String,
    },
    Other,
}

/// A change of the triggers of [`Command::altered`].
#[derive(PartialEq, Eq)]
pub enum TriggerChange {
    Create {
        name: String,
        replaces: bool,
    },
    Drop,
    /// Enabling or disabling.
    Switch,
}

/// The command's parse tree, which lives as long as the call.
fn parse_tree(call: &Call) -> Result<Ptr<'_, pg_sys::Node>> {
    let tree = call.context::<pg_sys::EventTriggerData>().and_then(|data| follow!(data.parsetree));
    tree.ok_or_else(|| Error::Unsupported("this function can only run as an event trigger".into()))
}

impl Command {
    /// The [`Self::identity`] of the command that an event trigger is called for.
    pub fn identity(call: &Call) -> Result<usize> {
        parse_tree(call).map(|tree| tree.raw().addr())
    }

    /// Reads a command that has not run yet.
    pub fn of(call: &Call) -> Result<Self> {
        let mut command = Self { identity: Self::identity(call)?, ..Self::default() };
        if own::is_installing() {
            return Ok(command);
        }

        command.read(parse_tree(call)?);
        Ok(command)
    }

    /// Forgets what the command that runs the script around this one answers for.
    pub fn leave_to(&mut self, script: Script) {
        // An install script can replace and alter only the functions and types that it has made.
        let changes_tables = !self.targets.relations.is_empty() || !self.targets.parents.is_empty();
        if !self.drops && (self.targets.is_empty() || (script == Script::Install && !changes_tables)) {
            self.new_names.clear();
            self.targets = Targets::default();
        }
    }

    /// Whether no rule can be affected.
    pub fn is_harmless(&self) -> bool {
        self.targets.is_empty() && !self.targets.everything && self.new_names.is_empty()
    }

    /// Takes the command's lock ahead of it, so that what is read next still holds when it runs.
    ///
    /// The server checks ownership before it locks, and so does this.
    pub fn lock_ahead(&self) {
        let Some((table, mode)) = self.lock else { return };
        if names::is_table(table) && names::owns(super::session::current_role(), table) {
            sys::LockRelationOid(table, mode);
        }
    }
}
