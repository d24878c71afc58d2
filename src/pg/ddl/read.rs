//! Reads a [`Command`] from the parser's tree. A statement that is not listed here is harmless.

use pgrx::pg_sys::DropBehavior::DROP_CASCADE;
use pgrx::pg_sys::{self, AlterTableType as Step, Node, NodeTag, ObjectType, PgNode, RangeVar};

use super::{Command, Redefinition, Rename, Script, TriggerChange};
use crate::pg::node::{self, match_node};
use crate::pg::pointer::{Ptr, follow, string};
use crate::pg::{Oid, names, sys};

const EXCLUSIVE: pg_sys::LOCKMODE = pg_sys::AccessExclusiveLock as pg_sys::LOCKMODE;

/// The last part of an object's name, in any of the forms that the parser gives it.
fn last_name<T: PgNode>(name: Option<Ptr<T>>) -> Option<String> {
    let name = name?;
    match_node!(name {
        String(part) => string(follow!(part.sval)),
        List(parts) => last_name(node::nodes(Some(parts)).next_back()),
        TypeName(ty) => last_name(follow!(ty.names)),
        ObjectWithArgs(function) => last_name(follow!(function.objname)),
        RangeVar(relation) => string(follow!(relation.relname)),
        _ => None,
    })
}

/// The parts of a dotted name.
fn parts(name: Ptr<Node>) -> Vec<String> {
    node::nodes(name.cast()).filter_map(|part| last_name(Some(part))).collect()
}

/// The relation with this dotted name, or the invalid OID. It is not locked.
fn find_by_parts(parts: &[String]) -> Oid {
    let Some((name, before)) = parts.split_last() else { return Oid::INVALID };
    names::find_table(before.last().map(String::as_str), name, true).unwrap_or_default()
}

/// Like [`find_by_parts`].
fn find(name: Option<Ptr<RangeVar>>) -> Oid {
    let parts = name.into_iter().flat_map(|name| [follow!(name.schemaname), follow!(name.relname)]);
    find_by_parts(&parts.filter_map(string).collect::<Vec<_>>())
}

/// Whether an expression is a column, under any casts.
fn is_cast_of(mut expression: Ptr<Node>, column: &str) -> bool {
    while let Some(inner) = expression.cast::<pg_sys::TypeCast>().and_then(|cast| follow!(cast.arg)) {
        expression = inner;
    }
    let name = expression.cast::<pg_sys::ColumnRef>().and_then(|reference| last_name(follow!(reference.fields)));
    name.is_some_and(|name| name == column)
}

impl Command {
    pub(super) fn read(&mut self, tree: Ptr<Node>) {
        match_node!(tree {
            DropStmt(drop) => self.read_drop(drop),
            DropOwnedStmt(drop) => self.read_drop_owned(drop),
            AlterTableStmt(alter) => self.read_alter_table(alter),
            RenameStmt(rename) => self.read_rename(rename),
            AlterObjectSchemaStmt(alter) => self.read_move(alter),
            CreateStmt(create) => self.read_create_table(create),
            CreateTrigStmt(create) => self.read_create_trigger(create),
            DefineStmt(define) => self.read_define(define),
            CreateFunctionStmt(create) => self.creates(follow!(create.funcname), create.replace, Redefinition::Function),
            AlterFunctionStmt(alter) => self.redefine(follow!(alter.func), Redefinition::Function),
            ViewStmt(create) => self.creates(follow!(create.view), create.replace, Redefinition::View),
            RuleStmt(create) => if create.event == pg_sys::CmdType::CMD_SELECT {
                self.redefine(follow!(create.relation), Redefinition::View);
            },
            AlterEnumStmt(alter) => if !alter.oldVal.is_null() {
                self.redefine(follow!(alter.typeName), Redefinition::Vocabulary);
            },
            AlterTSConfigurationStmt(alter) => self.redefine(follow!(alter.cfgname), Redefinition::Vocabulary),
            AlterTSDictionaryStmt(alter) => self.redefine(follow!(alter.dictname), Redefinition::Vocabulary),
            CreateDomainStmt(create) => self.brings(follow!(create.domainname)),
            CreateEnumStmt(create) => self.brings(follow!(create.typeName)),
            CreateRangeStmt(create) => self.brings(follow!(create.typeName)),
            CompositeTypeStmt(create) => self.brings(follow!(create.typevar)),
            CreateTableAsStmt(create) => self.brings_table(follow!(create.into).and_then(|into| follow!(into.rel))),
            // No event trigger hears of the statements within it.
            CreateSchemaStmt(create) => self.targets.everything = !create.schemaElts.is_null(),
            CreatePublicationStmt(create) => self.publishes_all = create.for_all_tables,
            _ => self.read_tag(tree.type_),
        });

        self.targets.relations.retain(|&relation| relation != Oid::INVALID);
    }

    /// Reads a statement whose kind says enough.
    fn read_tag(&mut self, tag: NodeTag) {
        match tag {
            NodeTag::T_AlterDomainStmt => self.alters_type = true,
            NodeTag::T_CreateCastStmt => self.targets.everything = true,
            NodeTag::T_CreateExtensionStmt => self.script = Some(Script::Install),
            NodeTag::T_AlterExtensionStmt => {
                self.script = Some(Script::Update);
                self.targets.everything = true;
            }
            _ => {}
        }
    }

    fn brings<T: PgNode>(&mut self, name: Option<Ptr<T>>) {
        self.new_names.extend(last_name(name));
    }

    fn brings_table(&mut self, name: Option<Ptr<RangeVar>>) {
        self.brings(name.filter(|name| name.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP));
    }

    fn redefine<T: PgNode>(&mut self, name: Option<Ptr<T>>, what: Redefinition) {
        self.targets.names.extend(last_name(name));
        self.redefines = Some(what);
    }

    /// Notes a `CREATE`, perhaps with `OR REPLACE`.
    fn creates<T: PgNode>(&mut self, name: Option<Ptr<T>>, replaces: bool, what: Redefinition) {
        self.brings(name);
        if replaces {
            self.redefine(name, what);
        }
    }

    /// Notes an object that is not a relation.
    fn changes(&mut self, kind: ObjectType::Type, name: Option<Ptr<Node>>) {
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
            | OBJECT_SCHEMA => self.targets.names.extend(last_name(name)),
            OBJECT_PROCEDURE | OBJECT_POLICY | OBJECT_RULE | OBJECT_STATISTIC_EXT | OBJECT_PUBLICATION
            | OBJECT_SUBSCRIPTION | OBJECT_DOMCONSTRAINT => {}
            _ => self.targets.everything = true,
        }
    }

    fn read_drop(&mut self, drop: Ptr<pg_sys::DropStmt>) {
        use ObjectType::*;

        self.drops = true;
        self.cascades = drop.behavior == DROP_CASCADE;

        for name in node::nodes(follow!(drop.objects)) {
            match drop.removeType {
                OBJECT_TABLE | OBJECT_FOREIGN_TABLE | OBJECT_VIEW | OBJECT_MATVIEW | OBJECT_SEQUENCE | OBJECT_INDEX => {
                    self.targets.relations.push(find_by_parts(&parts(name)));
                }
                OBJECT_TRIGGER => {
                    self.altered = parts(name).split_last().map_or(Oid::INVALID, |(_, table)| find_by_parts(table));
                    self.triggers = Some(TriggerChange::Drop);
                    self.lock = Some((self.altered, EXCLUSIVE));
                }
                kind => self.changes(kind, Some(name)),
            }
        }

        if drop.removeType == OBJECT_TABLE {
            self.dropped_tables = self.targets.relations.clone();
        }
    }

    fn read_drop_owned(&mut self, drop: Ptr<pg_sys::DropOwnedStmt>) {
        self.drops = true;
        self.cascades = drop.behavior == DROP_CASCADE;
        self.targets.everything = true;

        self.dropped_owners = node::items(follow!(drop.roles)).map(|role| sys::get_rolespec_oid(role, true)).collect();
    }

    fn read_alter_table(&mut self, alter: Ptr<pg_sys::AlterTableStmt>) {
        if alter.objtype == ObjectType::OBJECT_INDEX {
            return;
        }

        self.altered = find(follow!(alter.relation));
        self.lock = follow!(alter.cmds).map(|steps| (self.altered, sys::AlterTableGetLockLevel(steps)));
        for step in node::items(follow!(alter.cmds)) {
            if self.read_step(step) {
                self.targets.relations.push(self.altered);
            }
        }

        // Tables depend on a composite type, not on the relation that holds its attributes.
        if alter.objtype == ObjectType::OBJECT_TYPE {
            self.redefine(follow!(alter.relation), Redefinition::Vocabulary);
            self.alters_type = true;
        }
    }

    /// Reads one part of an `ALTER TABLE`, and says whether it changes the table in a way that rules can mind.
    fn read_step(&mut self, step: Ptr<pg_sys::AlterTableCmd>) -> bool {
        let definition = follow!(step.def);
        match step.subtype {
            Step::AT_AddColumn => {}
            Step::AT_DropConstraint => {
                self.drops |= step.behavior == DROP_CASCADE;
                self.cascades |= step.behavior == DROP_CASCADE;
            }
            Step::AT_DropColumn => {
                self.dropped_columns.extend(string(follow!(step.name)));
                self.drops = true;
                self.cascades |= step.behavior == DROP_CASCADE;
            }
            Step::AT_AlterColumnType => {
                self.converted.extend(string(follow!(step.name)));
                let column = definition.and_then(Ptr::cast::<pg_sys::ColumnDef>);
                let using = column.and_then(|column| follow!(column.raw_default));
                self.computes |= using.is_some();

                let name = string(follow!(step.name));
                self.recomputed.extend(name.filter(|name| using.is_some_and(|using| !is_cast_of(using, name))));
            }
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            Step::AT_SetExpression => {
                self.converted.extend(string(follow!(step.name)));
                self.computes = true;
            }
            Step::AT_AttachPartition | Step::AT_DetachPartition | Step::AT_DetachPartitionFinalize => {
                let Some(partition) = definition.and_then(Ptr::cast::<pg_sys::PartitionCmd>) else { return true };
                self.targets.relations.push(find(follow!(partition.name)));
                self.attaches |= step.subtype == Step::AT_AttachPartition;
                self.detaches_concurrently |= partition.concurrent;
                self.targets.parents.push(self.altered);
                return false;
            }
            Step::AT_AddInherit | Step::AT_DropInherit => {
                self.targets.parents.push(find(definition.and_then(Ptr::cast)));
                self.attaches |= step.subtype == Step::AT_AddInherit;
            }
            Step::AT_SetUnLogged => self.makes_unlogged = true,
            Step::AT_EnableTrig..=Step::AT_DisableTrigUser => {
                self.triggers = Some(TriggerChange::Switch);
                return false;
            }
            _ => return false,
        }
        true
    }

    fn read_rename(&mut self, rename: Ptr<pg_sys::RenameStmt>) {
        use ObjectType::*;

        if [OBJECT_TRIGGER, OBJECT_TABCONSTRAINT, OBJECT_POLICY, OBJECT_RULE].contains(&rename.renameType) {
            return;
        }

        let (old, new) = (string(follow!(rename.subname)), string(follow!(rename.newname)));
        self.new_names.extend(new.clone());
        let (old, new) = (old.unwrap_or_default(), new.unwrap_or_default());

        let renamed = match rename.renameType {
            OBJECT_SCHEMA => {
                self.targets.names.push(old.clone());
                Rename::Schema { old, new }
            }
            OBJECT_COLUMN | OBJECT_ATTRIBUTE => {
                if rename.renameType == OBJECT_ATTRIBUTE {
                    self.redefine(follow!(rename.relation), Redefinition::Vocabulary);
                }
                // The table's own rules follow, and no other name can mean the column.
                self.new_names.clear();
                Rename::Column { table: self.renames_in(follow!(rename.relation)), old, new }
            }
            kind => self.renames(kind, follow!(rename.relation), follow!(rename.object)),
        };
        self.rename = Some(renamed);
    }

    fn read_move(&mut self, alter: Ptr<pg_sys::AlterObjectSchemaStmt>) {
        self.rename = Some(self.renames(alter.objectType, follow!(alter.relation), follow!(alter.object)));
    }

    fn renames(
        &mut self,
        kind: ObjectType::Type,
        relation: Option<Ptr<RangeVar>>,
        object: Option<Ptr<Node>>,
    ) -> Rename {
        if relation.is_none() {
            self.changes(kind, object);
            return Rename::Other;
        }

        let table = self.renames_in(relation);
        let old = names::table_name(table).filter(|_| names::is_table(table));
        old.map_or(Rename::Other, |old| Rename::Table { table, old })
    }

    fn renames_in(&mut self, relation: Option<Ptr<RangeVar>>) -> Oid {
        let table = find(relation);
        self.targets.relations.push(table);
        self.lock = Some((table, EXCLUSIVE));
        table
    }

    fn read_create_table(&mut self, create: Ptr<pg_sys::CreateStmt>) {
        self.brings_table(follow!(create.relation));
        self.targets.parents.extend(node::items(follow!(create.inhRelations)).map(Some).map(find));

        if let [parent] = self.targets.parents[..] {
            let mode = if create.partbound.is_null() { pg_sys::ShareUpdateExclusiveLock as i32 } else { EXCLUSIVE };
            self.lock = Some((parent, mode));
        }
    }

    fn read_create_trigger(&mut self, create: Ptr<pg_sys::CreateTrigStmt>) {
        let (table, name) = (find(follow!(create.relation)), string(follow!(create.trigname)));
        self.altered = table;
        self.triggers = Some(TriggerChange::Create { name: name.unwrap_or_default(), replaces: create.replace });
    }

    fn read_define(&mut self, define: Ptr<pg_sys::DefineStmt>) {
        // Rules use operators that they do not spell, as in a match or in BETWEEN.
        self.targets.everything = define.kind == ObjectType::OBJECT_OPERATOR;

        self.creates(follow!(define.defnames), define.replace, Redefinition::Function);
    }
}
