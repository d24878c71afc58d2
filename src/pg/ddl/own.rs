//! The schema objects that pg_aic makes itself: finding them, and changing them.
//!
//! Nothing here plans a query or opens a user's table to read it, and no event trigger fires.

use std::ffi::CStr;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, Node};

use crate::pg::catalog::{self, Lookup};
use crate::pg::memory::{Context, scratch};
use crate::pg::pointer::{Ptr, follow};
use crate::pg::row::Row;
use crate::pg::sys::{self, Out};
use crate::pg::{Oid, Type, Value, node, text, types};

fn extension() -> Oid {
    sys::get_extension_oid(c"pg_aic", true)
}

/// Whether some extension's install or upgrade script is running.
pub fn is_in_script() -> bool {
    sys::creating_extension()
}

/// Whether pg_aic's own script is running.
pub fn is_installing() -> bool {
    is_in_script() && sys::CurrentExtensionObject() == extension()
}

fn set_in_script(is_in_script: bool) {
    // SAFETY: Only this thread touches it.
    unsafe { pg_sys::creating_extension = is_in_script }
}

/// Runs `work` on the one statement of `sql`, and on that as a C string.
fn with_statement(sql: &str, work: impl FnOnce(Ptr<Node>, &CStr)) {
    struct Resume(bool);
    impl Drop for Resume {
        fn drop(&mut self) {
            set_in_script(self.0);
        }
    }

    // What the upgrade script has made for users must not become part of the extension.
    let _resume = Resume(is_in_script());
    if is_installing() {
        set_in_script(false);
    }

    let sql = text::c_string(sql);
    let memory = Context::new();
    let parsed = node::items::<pg_sys::RawStmt>(sys::pg_parse_query(&memory, &sql));
    let statements: Vec<_> = parsed.filter_map(|raw| follow!(raw.stmt)).collect();
    assert_eq!(statements.len(), 1, "one statement was expected");

    memory.run(|| work(statements[0], &sql));
    sys::CommandCounterIncrement();
}

/// Runs one statement of DDL as the current role. It needs an active snapshot.
pub fn run(sql: &str) {
    with_statement(sql, |statement, sql| {
        let mut planned = pg_sys::PlannedStmt {
            type_: pg_sys::NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_UTILITY,
            utilityStmt: statement.raw(),
            stmt_location: -1,
            ..Default::default()
        };
        let (sql, within) = (sql.as_ptr(), pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND);

        // SAFETY: The statement is wrapped as the server wraps the parts of a `CREATE SCHEMA`.
        unsafe {
            pg_sys::ProcessUtility(
                &mut planned,
                sql,
                false,
                within,
                null_mut(),
                null_mut(),
                pg_sys::None_Receiver,
                null_mut(),
            );
        }
    });
}

/// Runs a `CREATE TRIGGER` on `relation` with `function`, whatever names `sql` has for those two.
pub fn create_trigger(relation: Oid, function: Oid, sql: &str) {
    const NONE: Oid = Oid::INVALID;

    with_statement(sql, |statement, sql| {
        let create = statement.cast::<pg_sys::CreateTrigStmt>().expect("the statement creates a trigger").raw();
        let sql = sql.as_ptr();

        // SAFETY: The server opens and locks the relation itself.
        unsafe {
            pg_sys::CreateTrigger(create, sql, relation, NONE, NONE, NONE, function, NONE, null_mut(), false, false)
        };
    });
}

fn address(class: Oid, object: Oid) -> pg_sys::ObjectAddress {
    pg_sys::ObjectAddress { classId: class, objectId: object, objectSubId: 0 }
}

fn drop_object(class: Oid, object: Oid) {
    let (restrict, flags) = (pg_sys::DropBehavior::DROP_RESTRICT, pg_sys::PERFORM_DELETION_INTERNAL as i32);

    scratch(|| sys::performDeletion(Out(&mut address(class, object)), restrict, flags));
    sys::CommandCounterIncrement();
}

/// Drops a view, whatever the current role's rights. It needs an active snapshot.
pub fn drop_view(view: Oid) {
    drop_object(pg_sys::RelationRelationId, view);
}

/// Drops a trigger if it is still there, whatever the current role's rights. It needs an active snapshot.
pub fn drop_trigger(trigger: &Trigger) {
    sys::LockRelationOid(trigger.table, pg_sys::AccessExclusiveLock as i32);
    if self::trigger(trigger.oid).is_some() {
        drop_object(pg_sys::TriggerRelationId, trigger.oid);
    }
}

/// Makes `DROP EXTENSION` take a view along without `CASCADE`.
pub fn drop_with_extension(view: Oid) {
    let mut view = address(pg_sys::RelationRelationId, view);
    let mut extension = address(pg_sys::ExtensionRelationId, extension());
    scratch(|| sys::recordDependencyOn(Out(&mut view), Out(&mut extension), pg_sys::DependencyType::DEPENDENCY_AUTO));
}

/// The views with this name, in any schema.
pub fn views_named(name: &str) -> Vec<Oid> {
    let mut views = Vec::new();
    catalog::CLASSES_NAMED.scan(&Type::plain(pg_sys::NAMEOID).input(name), None, |row| {
        if row.named("relkind").int() == Some(pg_sys::RELKIND_VIEW.into()) {
            views.push(row.named("oid").oid());
        }
    });
    views
}

/// A row of `pg_trigger`.
pub struct Trigger {
    pub oid: Oid,
    pub table: Oid,
    pub name: String,
    pub function: Oid,
    /// The first one, or nothing.
    pub argument: String,
    /// Its `tgtype`: the time, the level and the events.
    pub kind: i16,
    /// Whether it has a transition table of old rows, and one of new rows.
    pub transitions: (bool, bool),
    /// Whether a `WHEN` or a list of columns narrows it.
    pub is_narrowed: bool,
    /// Whether it fires in an ordinary session.
    pub is_enabled: bool,
    /// Whether this transaction wrote it.
    pub is_own: bool,
}

fn read_trigger(row: Row) -> Option<Trigger> {
    if row.named("tgisinternal").is_true() {
        return None;
    }

    let has = |name| !row.named(name).is_null();
    let number = |name| row.named(name).int().unwrap_or_default();
    // Each argument ends in a zero byte.
    let arguments = row.named("tgargs");
    let argument = arguments.contents().split(|&byte| byte == 0).next().unwrap_or_default();
    let columns = types::output(pg_sys::INT2VECTOROID, &row.named("tgattr"));

    Some(Trigger {
        oid: row.named("oid").oid(),
        table: row.named("tgrelid").oid(),
        name: types::output(pg_sys::NAMEOID, &row.named("tgname")),
        function: row.named("tgfoid").oid(),
        argument: text::decode(argument),
        kind: number("tgtype") as i16,
        transitions: (has("tgoldtable"), has("tgnewtable")),
        is_narrowed: !columns.is_empty() || has("tgqual"),
        is_enabled: b"OA".contains(&(number("tgenabled") as u8)),
        is_own: row.is_own(),
    })
}

fn triggers_where(lookup: Lookup, key: Oid) -> Vec<Trigger> {
    let mut triggers = Vec::new();
    lookup.scan(&Value::from_oid(key), None, |row| triggers.extend(read_trigger(row)));
    triggers
}

/// The trigger with this OID.
pub fn trigger(oid: Oid) -> Option<Trigger> {
    triggers_where(catalog::TRIGGER, oid).pop()
}

/// A relation's triggers, without those of its constraints.
pub fn triggers_on(relation: Oid) -> Vec<Trigger> {
    triggers_where(catalog::TRIGGERS_OF, relation)
}

/// The triggers that call a function.
pub fn triggers_calling(function: Oid) -> Vec<Trigger> {
    triggers_where(catalog::TRIGGERS_CALLING, function)
}

/// The function of a schema that has this name and no arguments, whatever the current role's rights.
pub fn function_in(schema: Oid, name: &CStr) -> Option<Oid> {
    let cache = pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32;

    // SAFETY: The cache's keys are a name, a vector of types and a schema. A row's first column is its OID.
    let found = scratch(|| unsafe {
        let arguments = pg_sys::buildoidvector(null(), 0);
        pg_sys::GetSysCacheOid(cache, 1, name.as_ptr().into(), arguments.into(), schema.into(), Datum::null())
    });
    Some(found).filter(|&found| found != Oid::INVALID)
}

/// Whether a role was granted `SELECT` on a column by itself. A right to the whole relation does not count.
pub fn is_granted_column(role: Oid, relation: Oid, column: i16) -> bool {
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    let result = sys::pg_attribute_aclcheck_ext(relation, column, role, select, Out(&mut false));
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Loads the library of a function, which defines that library's settings.
pub fn load_function(function: Oid) {
    // SAFETY: The server fills the struct, and nothing of it is kept.
    scratch(|| unsafe { pg_sys::fmgr_info(function, &mut pg_sys::FmgrInfo::default()) });
}
