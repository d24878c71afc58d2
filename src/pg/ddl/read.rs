//! Reads a [`Command`] from the parser's tree. A statement that is not listed here is harmless.

use pgrx::pg_sys::DropBehavior::DROP_CASCADE;
use pgrx::pg_sys::{self, AlterTableType as Step, Node, NodeTag, ObjectType};

use super::{Command, Redefinition, Rename, TriggerChange};
use crate::pg::{Oid, list_items, names, text};

const EXCLUSIVE: pg_sys::LOCKMODE = pg_sys::AccessExclusiveLock as pg_sys::LOCKMODE;

/// A node as the struct that its tag names.
///
/// # Safety
/// `T` is that struct.
unsafe fn as_kind<T>(node: &Node) -> &T {
    // SAFETY: By this function's contract.
    unsafe { &*std::ptr::from_ref(node).cast() }
}

/// The last part of an object's name, in any of the forms that the parser gives it.
///
/// # Safety
/// `node` is a node or null.
unsafe fn last_name(node: *mut Node) -> Option<String> {
    // SAFETY: Each node is read as its tag says.
    unsafe {
        match node.as_ref()?.type_ {
            NodeTag::T_String => text::from_c((*node.cast::<pg_sys::String>()).sval),
            NodeTag::T_List => last_name(*list_items(node.cast()).last()?),
            NodeTag::T_TypeName => last_name((*node.cast::<pg_sys::TypeName>()).names.cast()),
            NodeTag::T_ObjectWithArgs => last_name((*node.cast::<pg_sys::ObjectWithArgs>()).objname.cast()),
            NodeTag::T_RangeVar => text::from_c((*node.cast::<pg_sys::RangeVar>()).relname),
            _ => None,
        }
    }
}

/// The relation with this name, or the invalid OID. It is not locked.
///
/// # Safety
/// `name` is a `RangeVar`.
unsafe fn find(name: *mut pg_sys::RangeVar) -> Oid {
    let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;

    // SAFETY: By this function's contract.
    unsafe { pg_sys::RangeVarGetRelidExtended(name, pg_sys::NoLock as i32, missing_ok, None, std::ptr::null_mut()) }
}

impl Command {
    pub(super) fn read(&mut self, tree: &Node) {
        // SAFETY: The tree is the parser's. Each node is read as its tag says, and each name is a node or null.
        unsafe {
            match tree.type_ {
                NodeTag::T_DropStmt => self.read_drop(as_kind(tree)),
                NodeTag::T_DropOwnedStmt => self.read_drop_owned(as_kind(tree)),
                NodeTag::T_AlterTableStmt => self.read_alter_table(as_kind(tree)),
                NodeTag::T_RenameStmt => self.read_rename(as_kind(tree)),
                NodeTag::T_AlterObjectSchemaStmt => self.read_move(as_kind(tree)),
                NodeTag::T_CreateStmt | NodeTag::T_CreateForeignTableStmt => self.read_create_table(as_kind(tree)),
                NodeTag::T_CreateTrigStmt => self.read_create_trigger(as_kind(tree)),
                NodeTag::T_DefineStmt => self.read_define(as_kind(tree)),
                NodeTag::T_CreateFunctionStmt => {
                    let create = as_kind::<pg_sys::CreateFunctionStmt>(tree);
                    self.brings(create.funcname.cast());
                    if create.replace {
                        self.redefine(create.funcname.cast(), Redefinition::Function);
                    }
                }
                NodeTag::T_AlterFunctionStmt => {
                    self.redefine(as_kind::<pg_sys::AlterFunctionStmt>(tree).func.cast(), Redefinition::Function);
                }
                NodeTag::T_ViewStmt => {
                    let create = as_kind::<pg_sys::ViewStmt>(tree);
                    self.brings(create.view.cast());
                    if create.replace {
                        self.redefine(create.view.cast(), Redefinition::View);
                    }
                }
                NodeTag::T_RuleStmt => {
                    let create = as_kind::<pg_sys::RuleStmt>(tree);
                    if create.event == pg_sys::CmdType::CMD_SELECT {
                        self.redefine(create.relation.cast(), Redefinition::View);
                    }
                }
                NodeTag::T_AlterEnumStmt => {
                    let alter = as_kind::<pg_sys::AlterEnumStmt>(tree);
                    if !alter.oldVal.is_null() {
                        self.redefine(alter.typeName.cast(), Redefinition::Vocabulary);
                    }
                }
                NodeTag::T_AlterTSConfigurationStmt => {
                    let name = as_kind::<pg_sys::AlterTSConfigurationStmt>(tree).cfgname;
                    self.redefine(name.cast(), Redefinition::Vocabulary);
                }
                NodeTag::T_AlterTSDictionaryStmt => {
                    let name = as_kind::<pg_sys::AlterTSDictionaryStmt>(tree).dictname;
                    self.redefine(name.cast(), Redefinition::Vocabulary);
                }
                NodeTag::T_AlterDomainStmt => self.alters_type = true,
                NodeTag::T_CreateDomainStmt => self.brings(as_kind::<pg_sys::CreateDomainStmt>(tree).domainname.cast()),
                NodeTag::T_CreateEnumStmt => self.brings(as_kind::<pg_sys::CreateEnumStmt>(tree).typeName.cast()),
                NodeTag::T_CreateRangeStmt => self.brings(as_kind::<pg_sys::CreateRangeStmt>(tree).typeName.cast()),
                NodeTag::T_CompositeTypeStmt => self.brings(as_kind::<pg_sys::CompositeTypeStmt>(tree).typevar.cast()),
                NodeTag::T_CreateTableAsStmt => {
                    self.brings_table((*as_kind::<pg_sys::CreateTableAsStmt>(tree).into).rel);
                }
                // No event trigger hears of the statements within it.
                NodeTag::T_CreateSchemaStmt => {
                    self.targets.everything = !as_kind::<pg_sys::CreateSchemaStmt>(tree).schemaElts.is_null();
                }
                NodeTag::T_CreateCastStmt | NodeTag::T_CreateExtensionStmt | NodeTag::T_AlterExtensionStmt => {
                    self.targets.everything = true;
                }
                NodeTag::T_CreatePublicationStmt => {
                    self.publishes_all = as_kind::<pg_sys::CreatePublicationStmt>(tree).for_all_tables;
                }
                _ => {}
            }
        }

        self.targets.relations.retain(|&relation| relation != Oid::INVALID);
    }

    /// # Safety
    /// `name` is a node or null.
    unsafe fn brings(&mut self, name: *mut Node) {
        // SAFETY: By this function's contract.
        self.new_names.extend(unsafe { last_name(name) });
    }

    /// # Safety
    /// `name` is a `RangeVar`.
    unsafe fn brings_table(&mut self, name: *mut pg_sys::RangeVar) {
        // SAFETY: By this function's contract.
        unsafe {
            if (*name).relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP {
                self.brings(name.cast());
            }
        }
    }

    /// # Safety
    /// `name` is a node or null.
    unsafe fn redefine(&mut self, name: *mut Node, what: Redefinition) {
        // SAFETY: By this function's contract.
        self.targets.names.extend(unsafe { last_name(name) });
        self.redefines = Some(what);
    }

    /// Notes an object that is not a relation.
    ///
    /// # Safety
    /// `name` is a node or null.
    unsafe fn changes(&mut self, kind: ObjectType::Type, name: *mut Node) {
        use ObjectType::*;

        match kind {
            OBJECT_FUNCTION
            | OBJECT_ROUTINE
            | OBJECT_AGGREGATE
            | OBJECT_TYPE
            | OBJECT_DOMAIN
            | OBJECT_COLLATION
            | OBJECT_TSCONFIGURATION
            | OBJECT_TSDICTIONARY
            | OBJECT_SCHEMA => {
                // SAFETY: By this function's contract.
                self.targets.names.extend(unsafe { last_name(name) });
            }
            OBJECT_PROCEDURE | OBJECT_POLICY | OBJECT_RULE | OBJECT_STATISTIC_EXT | OBJECT_PUBLICATION
            | OBJECT_SUBSCRIPTION | OBJECT_DOMCONSTRAINT => {}
            _ => self.targets.everything = true,
        }
    }

    fn read_drop(&mut self, drop: &pg_sys::DropStmt) {
        use ObjectType::*;

        self.drops = true;
        self.cascades = drop.behavior == DROP_CASCADE;

        // SAFETY: The objects are nodes. Those of relations and triggers are lists of names.
        unsafe {
            for name in list_items::<Node>(drop.objects) {
                match drop.removeType {
                    OBJECT_TABLE | OBJECT_FOREIGN_TABLE | OBJECT_VIEW | OBJECT_MATVIEW | OBJECT_SEQUENCE
                    | OBJECT_INDEX => self.targets.relations.push(find(pg_sys::makeRangeVarFromNameList(name.cast()))),
                    OBJECT_TRIGGER => {
                        let parts = pg_sys::list_copy(name.cast());
                        let table = pg_sys::list_truncate(parts, (*parts).length - 1);
                        self.altered = find(pg_sys::makeRangeVarFromNameList(table));
                        self.triggers = Some(TriggerChange::Drop);
                        self.lock = Some((self.altered, EXCLUSIVE));
                    }
                    kind => self.changes(kind, name),
                }
            }
        }

        if drop.removeType == OBJECT_TABLE {
            self.dropped_tables = self.targets.relations.clone();
        }
    }

    fn read_drop_owned(&mut self, drop: &pg_sys::DropOwnedStmt) {
        self.drops = true;
        self.cascades = drop.behavior == DROP_CASCADE;
        self.targets.everything = true;

        // SAFETY: The list holds `RoleSpec`s.
        let roles = unsafe { list_items::<pg_sys::RoleSpec>(drop.roles) };
        // SAFETY: As above.
        self.dropped_owners = roles.into_iter().map(|role| unsafe { pg_sys::get_rolespec_oid(role, true) }).collect();
    }

    fn read_alter_table(&mut self, alter: &pg_sys::AlterTableStmt) {
        if alter.objtype == ObjectType::OBJECT_INDEX {
            return;
        }

        // SAFETY: The statement has a relation, and its commands are `AlterTableCmd`s.
        unsafe {
            self.altered = find(alter.relation);
            self.lock = Some((self.altered, pg_sys::AlterTableGetLockLevel(alter.cmds)));
            for step in list_items::<pg_sys::AlterTableCmd>(alter.cmds) {
                if self.read_step(&*step) {
                    self.targets.relations.push(self.altered);
                }
            }

            // Tables depend on a composite type, not on the relation that holds its attributes.
            if alter.objtype == ObjectType::OBJECT_TYPE {
                self.targets.names.extend(last_name(alter.relation.cast()));
                self.alters_type = true;
            }
        }
    }

    /// Reads one part of an `ALTER TABLE`, and says whether it changes the table in a way that rules can mind.
    fn read_step(&mut self, step: &pg_sys::AlterTableCmd) -> bool {
        // SAFETY: Each kind of step has the `def` that the grammar gives it.
        unsafe {
            match step.subtype {
                Step::AT_AddColumn | Step::AT_DropConstraint => {}
                Step::AT_DropColumn => {
                    self.drops = true;
                    self.cascades |= step.behavior == DROP_CASCADE;
                }
                Step::AT_AlterColumnType => {
                    self.converted.extend(text::from_c(step.name));
                    self.computes |= !(*step.def.cast::<pg_sys::ColumnDef>()).raw_default.is_null();
                }
                #[cfg(any(feature = "pg17", feature = "pg18"))]
                Step::AT_SetExpression => {
                    self.converted.extend(text::from_c(step.name));
                    self.computes = true;
                }
                Step::AT_AttachPartition | Step::AT_DetachPartition | Step::AT_DetachPartitionFinalize => {
                    let partition = &*step.def.cast::<pg_sys::PartitionCmd>();
                    self.targets.relations.push(find(partition.name));
                    self.attaches |= step.subtype == Step::AT_AttachPartition;
                    self.detaches_concurrently |= partition.concurrent;
                    self.targets.parents.push(self.altered);
                    return false;
                }
                Step::AT_AddInherit | Step::AT_DropInherit => {
                    self.targets.parents.push(find(step.def.cast()));
                    self.attaches |= step.subtype == Step::AT_AddInherit;
                }
                Step::AT_SetUnLogged => self.makes_unlogged = true,
                Step::AT_EnableTrig..=Step::AT_DisableTrigUser => {
                    self.triggers = Some(TriggerChange::Switch);
                    return false;
                }
                _ => return false,
            }
        }
        true
    }

    fn read_rename(&mut self, rename: &pg_sys::RenameStmt) {
        use ObjectType::*;

        if [OBJECT_TRIGGER, OBJECT_TABCONSTRAINT, OBJECT_POLICY, OBJECT_RULE].contains(&rename.renameType) {
            return;
        }

        // SAFETY: The names are strings or null, and so are the nodes that the grammar gives.
        let (old, new) = unsafe { (text::from_c(rename.subname), text::from_c(rename.newname)) };
        self.new_names.extend(new.clone());
        let (old, new) = (old.unwrap_or_default(), new.unwrap_or_default());

        // SAFETY: As above.
        let renamed = unsafe {
            match rename.renameType {
                OBJECT_SCHEMA => {
                    self.targets.names.push(old.clone());
                    Rename::Schema { old, new }
                }
                OBJECT_COLUMN | OBJECT_ATTRIBUTE => {
                    if rename.renameType == OBJECT_ATTRIBUTE {
                        self.targets.names.extend(last_name(rename.relation.cast()));
                    }
                    // The table's own rules follow, and no other name can mean the column.
                    self.new_names.clear();
                    Rename::Column { table: self.renames_in(rename.relation), old, new }
                }
                kind => self.renames(kind, rename.relation, rename.object),
            }
        };
        self.rename = Some(renamed);
    }

    fn read_move(&mut self, alter: &pg_sys::AlterObjectSchemaStmt) {
        // SAFETY: The statement has a relation or an object.
        self.rename = Some(unsafe { self.renames(alter.objectType, alter.relation, alter.object) });
    }

    /// # Safety
    /// `relation` is a `RangeVar` or null, and `object` a node or null.
    unsafe fn renames(&mut self, kind: ObjectType::Type, relation: *mut pg_sys::RangeVar, object: *mut Node) -> Rename {
        if relation.is_null() {
            // SAFETY: By this function's contract.
            unsafe { self.changes(kind, object) };
            return Rename::Other;
        }

        // SAFETY: By this function's contract.
        let table = unsafe { self.renames_in(relation) };
        let old = names::table_name(table).filter(|_| names::is_table(table));
        old.map_or(Rename::Other, |old| Rename::Table { table, old })
    }

    /// # Safety
    /// `relation` is a `RangeVar`.
    unsafe fn renames_in(&mut self, relation: *mut pg_sys::RangeVar) -> Oid {
        // SAFETY: By this function's contract.
        let table = unsafe { find(relation) };
        self.targets.relations.push(table);
        self.lock = Some((table, EXCLUSIVE));
        table
    }

    fn read_create_table(&mut self, create: &pg_sys::CreateStmt) {
        // SAFETY: The table and its parents are `RangeVar`s.
        unsafe {
            self.brings_table(create.relation);
            self.targets.parents.extend(list_items(create.inhRelations).into_iter().map(|parent| find(parent)));
        }

        if let [parent] = self.targets.parents[..] {
            let mode = if create.partbound.is_null() { pg_sys::ShareUpdateExclusiveLock as i32 } else { EXCLUSIVE };
            self.lock = Some((parent, mode));
        }
    }

    fn read_create_trigger(&mut self, create: &pg_sys::CreateTrigStmt) {
        // SAFETY: The statement has a relation and a name.
        let (table, name) = unsafe { (find(create.relation), text::from_c(create.trigname)) };
        self.altered = table;
        self.triggers = Some(TriggerChange::Create { name: name.unwrap_or_default(), replaces: create.replace });
    }

    fn read_define(&mut self, define: &pg_sys::DefineStmt) {
        // Rules use operators that they do not spell, as in a match or in BETWEEN.
        self.targets.everything = define.kind == ObjectType::OBJECT_OPERATOR;

        // SAFETY: The name is a list of strings.
        unsafe {
            self.brings(define.defnames.cast());
            if define.replace {
                self.redefine(define.defnames.cast(), Redefinition::Function);
            }
        }
    }
}
