//! The schema change that an event trigger is called for.

use pgrx::pg_sys::{self, DropBehavior::DROP_CASCADE, NodeTag};

use super::call::Call;
use super::names::{self, Qualified};
use super::{Oid, list_items, text};
use crate::error::{Error, Result};

#[derive(Default)]
pub struct Command {
    /// Tells a command from those that run inside it.
    pub identity: usize,
    /// Whether no rule can be affected.
    pub is_harmless: bool,
    /// Whether it may take away or rename something that exists.
    pub alters: bool,
    pub drops: bool,
    pub cascades: bool,
    /// The tables that a `DROP TABLE` names.
    pub dropped_tables: Vec<Oid>,
    pub drops_owned: bool,
    /// The table of an `ALTER TABLE`.
    pub altered: Oid,
    /// The columns whose type it changes, and so perhaps their values.
    pub converted: Vec<String>,
    /// Whether it does so with `USING`.
    pub computes: bool,
    /// Whether it detaches a partition in several transactions.
    pub detaches_concurrently: bool,
    pub rename: Option<Rename>,
}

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

fn parse_tree(call: &Call) -> Result<*mut pg_sys::Node> {
    unsafe {
        let context = (*call.info).context;
        if context.is_null() || (*context).type_ != NodeTag::T_EventTriggerData {
            return Err(Error::Unsupported("this function can only run as an event trigger".into()));
        }
        Ok((*context.cast::<pg_sys::EventTriggerData>()).parsetree)
    }
}

impl Command {
    pub fn identity(call: &Call) -> Result<usize> {
        parse_tree(call).map(|tree| tree as usize)
    }

    /// Reads a command that has not run yet.
    pub fn of(call: &Call) -> Result<Self> {
        let tree = parse_tree(call)?;
        unsafe {
            let mut command = Self { identity: tree as usize, alters: true, ..Self::default() };
            match (*tree).type_ {
                NodeTag::T_DropStmt => {
                    let drop = &*tree.cast::<pg_sys::DropStmt>();
                    (command.drops, command.cascades) = (true, drop.behavior == DROP_CASCADE);
                    if drop.removeType == pg_sys::ObjectType::OBJECT_TABLE {
                        command.dropped_tables = list_items(drop.objects)
                            .into_iter()
                            .map(|name| find(pg_sys::makeRangeVarFromNameList(name)))
                            .collect();
                    }
                }
                NodeTag::T_DropOwnedStmt => {
                    command.drops_owned = true;
                    (command.drops, command.cascades) =
                        (true, (*tree.cast::<pg_sys::DropOwnedStmt>()).behavior == DROP_CASCADE);
                }
                NodeTag::T_AlterTableStmt => {
                    command.altered = find((*tree.cast::<pg_sys::AlterTableStmt>()).relation);
                    for part in list_items::<pg_sys::AlterTableCmd>((*tree.cast::<pg_sys::AlterTableStmt>()).cmds) {
                        command.detaches_concurrently |= (*part).subtype == pg_sys::AlterTableType::AT_DetachPartition
                            && (*(*part).def.cast::<pg_sys::PartitionCmd>()).concurrent;
                        if (*part).subtype == pg_sys::AlterTableType::AT_AlterColumnType {
                            command.converted.extend(text::from_c((*part).name));
                            command.computes |= !(*(*part).def.cast::<pg_sys::ColumnDef>()).raw_default.is_null();
                        }
                        if (*part).subtype == pg_sys::AlterTableType::AT_DropColumn {
                            command.drops = true;
                            command.cascades |= (*part).behavior == DROP_CASCADE;
                        }
                    }
                }
                NodeTag::T_RenameStmt => command.rename = Some(rename(&*tree.cast()).unwrap_or(Rename::Other)),
                NodeTag::T_AlterObjectSchemaStmt => {
                    command.rename = Some(
                        moved_table((*tree.cast::<pg_sys::AlterObjectSchemaStmt>()).relation).unwrap_or(Rename::Other),
                    );
                }
                NodeTag::T_AlterEnumStmt | NodeTag::T_AlterFunctionStmt | NodeTag::T_CreateFunctionStmt => {}
                // These may add a partition, or give a name in a rule another meaning.
                NodeTag::T_CreateStmt | NodeTag::T_CreateForeignTableStmt => {
                    (command.alters, command.is_harmless) =
                        (false, (*tree.cast::<pg_sys::CreateStmt>()).inhRelations.is_null());
                }
                NodeTag::T_CreateSchemaStmt
                | NodeTag::T_DefineStmt
                | NodeTag::T_CreateCastStmt
                | NodeTag::T_CreateDomainStmt
                | NodeTag::T_CreateExtensionStmt
                | NodeTag::T_AlterExtensionStmt => command.alters = false,
                _ => command.is_harmless = true,
            }
            let is_temporary =
                |&table: &Oid| table != Oid::INVALID && pg_sys::isAnyTempNamespace(pg_sys::get_rel_namespace(table));
            command.is_harmless |=
                !command.dropped_tables.is_empty() && command.dropped_tables.iter().all(is_temporary);
            Ok(command)
        }
    }
}

unsafe fn rename(statement: &pg_sys::RenameStmt) -> Option<Rename> {
    unsafe {
        let (old, new) = (text::from_c(statement.subname), text::from_c(statement.newname));
        match statement.renameType {
            pg_sys::ObjectType::OBJECT_SCHEMA => Some(Rename::Schema { old: old?, new: new? }),
            pg_sys::ObjectType::OBJECT_COLUMN => {
                Some(Rename::Column { table: find(statement.relation), old: old?, new: new? })
            }
            _ => moved_table(statement.relation),
        }
    }
}

unsafe fn moved_table(name: *mut pg_sys::RangeVar) -> Option<Rename> {
    let table = (!name.is_null()).then(|| unsafe { find(name) })?;
    names::table_name(table).filter(|_| names::is_table(table)).map(|old| Rename::Table { table, old })
}

unsafe fn find(name: *mut pg_sys::RangeVar) -> Oid {
    let (no_lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    unsafe { pg_sys::RangeVarGetRelidExtended(name, no_lock, missing_ok, None, std::ptr::null_mut()) }
}
