//! The schema change that an event trigger is called for.

use pgrx::pg_sys::{self, DropBehavior::DROP_CASCADE, NodeTag};

use super::call::Call;
use super::{Oid, list_items};
use crate::error::{Error, Result};

#[derive(Default)]
pub struct Command {
    /// Tells a command from those that run inside it.
    pub identity: usize,
    /// Whether it may take away or rename something that exists.
    pub alters: bool,
    pub drops: bool,
    pub cascades: bool,
    /// The tables that a `DROP TABLE` names.
    pub dropped_tables: Vec<Oid>,
}

impl Command {
    pub fn of(call: &Call) -> Result<Self> {
        unsafe {
            let context = (*call.info).context;
            if context.is_null() || (*context).type_ != NodeTag::T_EventTriggerData {
                return Err(Error::Unsupported("this function can only run as an event trigger".into()));
            }
            let tree = (*context.cast::<pg_sys::EventTriggerData>()).parsetree;
            let mut command = Self { identity: tree as usize, alters: true, ..Self::default() };
            match (*tree).type_ {
                NodeTag::T_DropStmt => {
                    let drop = &*tree.cast::<pg_sys::DropStmt>();
                    (command.drops, command.cascades) = (true, drop.behavior == DROP_CASCADE);
                    if drop.removeType == pg_sys::ObjectType::OBJECT_TABLE {
                        command.dropped_tables = list_items(drop.objects).into_iter().map(|name| find(name)).collect();
                    }
                }
                NodeTag::T_DropOwnedStmt => {
                    (command.drops, command.cascades) = (true, (*tree.cast::<pg_sys::DropOwnedStmt>()).behavior == DROP_CASCADE);
                }
                NodeTag::T_AlterTableStmt => {
                    for part in list_items::<pg_sys::AlterTableCmd>((*tree.cast::<pg_sys::AlterTableStmt>()).cmds) {
                        if (*part).subtype == pg_sys::AlterTableType::AT_DropColumn {
                            command.drops = true;
                            command.cascades |= (*part).behavior == DROP_CASCADE;
                        }
                    }
                }
                NodeTag::T_RenameStmt | NodeTag::T_AlterObjectSchemaStmt | NodeTag::T_AlterEnumStmt => {}
                NodeTag::T_AlterFunctionStmt | NodeTag::T_CreateFunctionStmt => {}
                _ => command.alters = false,
            }
            Ok(command)
        }
    }
}

unsafe fn find(name: *mut pg_sys::List) -> Oid {
    let (no_lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    unsafe { pg_sys::RangeVarGetRelidExtended(pg_sys::makeRangeVarFromNameList(name), no_lock, missing_ok, None, std::ptr::null_mut()) }
}
