//! The schema objects that pg_aic makes itself: finding them, and changing them.
//!
//! Nothing here plans a query or opens a user's table to read it, and no event trigger fires.

use std::ffi::CStr;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, HeapTuple, TupleDesc};

use crate::pg::memory::scratch;
use crate::pg::{Oid, list_items, text};

fn extension() -> Oid {
    // SAFETY: The name is a C string.
    unsafe { pg_sys::get_extension_oid(c"pg_aic".as_ptr(), true) }
}

/// Whether some extension's install or upgrade script is running.
pub fn is_in_script() -> bool {
    // SAFETY: Only this thread touches it.
    unsafe { pg_sys::creating_extension }
}

/// Whether pg_aic's own script is running.
pub fn is_installing() -> bool {
    // SAFETY: Only this thread touches it.
    is_in_script() && unsafe { pg_sys::CurrentExtensionObject } == extension()
}

/// Runs `work` on the one statement of `sql`.
fn with_statement(sql: &str, work: impl FnOnce(*mut pg_sys::Node, *const std::ffi::c_char)) {
    struct Resume(bool);
    impl Drop for Resume {
        fn drop(&mut self) {
            // SAFETY: Only this thread touches it.
            unsafe { pg_sys::creating_extension = self.0 }
        }
    }

    // What the upgrade script has made for users must not become part of the extension.
    let _resume = Resume(is_in_script());
    if is_installing() {
        // SAFETY: Only this thread touches it.
        unsafe { pg_sys::creating_extension = false }
    }

    // SAFETY: The parser returns a list of `RawStmt`s, which live as long as the scratch context.
    scratch(|| unsafe {
        let sql = text::palloced(sql);
        let parsed = list_items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(sql));
        assert_eq!(parsed.len(), 1, "one statement was expected");
        work((*parsed[0]).stmt, sql);
        pg_sys::CommandCounterIncrement();
    });
}

/// Runs one statement of DDL as the current role. It needs an active snapshot.
pub fn run(sql: &str) {
    // SAFETY: The statement is wrapped as the server wraps the parts of a `CREATE SCHEMA`.
    with_statement(sql, |statement, sql| unsafe {
        let planned = crate::pg::new_node::<pg_sys::PlannedStmt>(pg_sys::NodeTag::T_PlannedStmt);
        (*planned).commandType = pg_sys::CmdType::CMD_UTILITY;
        (*planned).utilityStmt = statement;
        (*planned).stmt_location = -1;

        let within = pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND;
        pg_sys::ProcessUtility(planned, sql, false, within, null_mut(), null_mut(), pg_sys::None_Receiver, null_mut());
    });
}

/// Runs a `CREATE TRIGGER` on `relation` with `function`, whatever names `sql` has for those two.
pub fn create_trigger(relation: Oid, function: Oid, sql: &str) {
    const NONE: Oid = Oid::INVALID;

    // SAFETY: The statement's kind is checked. The server opens and locks the relation itself.
    with_statement(sql, |statement, sql| unsafe {
        assert_eq!((*statement).type_, pg_sys::NodeTag::T_CreateTrigStmt);
        pg_sys::CreateTrigger(
            statement.cast(),
            sql,
            relation,
            NONE,
            NONE,
            NONE,
            function,
            NONE,
            null_mut(),
            false,
            false,
        );
    });
}

fn address(class: Oid, object: Oid) -> pg_sys::ObjectAddress {
    pg_sys::ObjectAddress { classId: class, objectId: object, objectSubId: 0 }
}

fn drop_object(class: Oid, object: Oid) {
    let (restrict, flags) = (pg_sys::DropBehavior::DROP_RESTRICT, pg_sys::PERFORM_DELETION_INTERNAL as i32);

    // SAFETY: The server locks the object, and fails if it is gone.
    scratch(|| unsafe {
        pg_sys::performDeletion(&address(class, object), restrict, flags);
        pg_sys::CommandCounterIncrement();
    });
}

/// Drops a view, whatever the current role's rights. It needs an active snapshot.
pub fn drop_view(view: Oid) {
    drop_object(pg_sys::RelationRelationId, view);
}

/// Drops a trigger if it is still there, whatever the current role's rights. It needs an active snapshot.
pub fn drop_trigger(trigger: &Trigger) {
    // SAFETY: Any OID can be locked.
    unsafe { pg_sys::LockRelationOid(trigger.table, pg_sys::AccessExclusiveLock as i32) };
    if self::trigger(trigger.oid).is_some() {
        drop_object(pg_sys::TriggerRelationId, trigger.oid);
    }
}

/// Makes `DROP EXTENSION` take a view along without `CASCADE`.
pub fn drop_with_extension(view: Oid) {
    let (view, extension) =
        (address(pg_sys::RelationRelationId, view), address(pg_sys::ExtensionRelationId, extension()));

    // SAFETY: Both addresses are whole.
    scratch(|| unsafe { pg_sys::recordDependencyOn(&view, &extension, pg_sys::DependencyType::DEPENDENCY_AUTO) });
}

/// Reads the rows of a catalog in which a column equals a value.
///
/// # Safety
/// `index` is the invalid OID or starts with `column`, and `equality` and `value` are of that column's type.
unsafe fn scan<T>(
    (catalog, index): (Oid, u32),
    (column, equality, value): (u32, u32, Datum),
    read: impl Fn(HeapTuple, TupleDesc) -> Option<T>,
) -> Vec<T> {
    let lock = pg_sys::AccessShareLock as i32;

    // SAFETY: By this function's contract. Each tuple is read before the scan moves on.
    scratch(|| unsafe {
        let table = pg_sys::table_open(catalog, lock);
        let mut key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(&mut key, column as i16, pg_sys::BTEqualStrategyNumber as u16, equality.into(), value);
        let scan = pg_sys::systable_beginscan(table, index.into(), index != 0, null_mut(), 1, &mut key);

        let mut rows = Vec::new();
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            rows.extend(read(tuple, (*table).rd_att));
        }

        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
        rows
    })
}

/// The views with this name, in any schema.
pub fn views_named(name: &str) -> Vec<Oid> {
    let name = text::c_string(name);
    let key = (pg_sys::Anum_pg_class_relname, pg_sys::F_NAMEEQ, name.as_ptr().into());

    // SAFETY: The index starts with the name, which is compared as a C string. Its rows are of pg_class.
    unsafe {
        scan((pg_sys::RelationRelationId, pg_sys::ClassNameNspIndexId), key, |tuple, _| {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(tuple);
            (row.relkind as u8 == pg_sys::RELKIND_VIEW).then_some(row.oid)
        })
    }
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

/// # Safety
/// The tuple is a row of `pg_trigger`, which `desc` describes.
unsafe fn read_trigger(tuple: HeapTuple, desc: TupleDesc) -> Option<Trigger> {
    // SAFETY: By this function's contract. Each argument ends in a zero byte.
    unsafe {
        let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(tuple);
        if row.tgisinternal {
            return None;
        }

        let field = |number: u32| {
            let mut is_null = false;
            let value = pg_sys::heap_getattr(tuple, number as i32, desc, &mut is_null);
            (!is_null).then_some(value)
        };
        let arguments = field(pg_sys::Anum_pg_trigger_tgargs).filter(|_| row.tgnargs > 0);
        let argument = arguments.map(|bytes| pg_sys::text_to_cstring(bytes.cast_mut_ptr()));

        Some(Trigger {
            oid: row.oid,
            table: row.tgrelid,
            name: text::decode(CStr::from_ptr(row.tgname.data.as_ptr()).to_bytes()),
            function: row.tgfoid,
            argument: argument.and_then(|argument| text::from_c(argument)).unwrap_or_default(),
            kind: row.tgtype,
            transitions: (
                field(pg_sys::Anum_pg_trigger_tgoldtable).is_some(),
                field(pg_sys::Anum_pg_trigger_tgnewtable).is_some(),
            ),
            is_narrowed: row.tgattr.dim1 > 0 || field(pg_sys::Anum_pg_trigger_tgqual).is_some(),
            is_enabled: b"OA".contains(&(row.tgenabled as u8)),
            is_own: pg_sys::TransactionIdIsCurrentTransactionId(pg_sys::HeapTupleHeaderGetXmin((*tuple).t_data)),
        })
    }
}

fn triggers_where(index: u32, column: u32, value: Oid) -> Vec<Trigger> {
    let key = (column, pg_sys::F_OIDEQ, value.into());

    // SAFETY: The callers below name an OID column, with its index or none.
    unsafe { scan((pg_sys::TriggerRelationId, index), key, |tuple, desc| read_trigger(tuple, desc)) }
}

/// The trigger with this OID.
pub fn trigger(oid: Oid) -> Option<Trigger> {
    triggers_where(pg_sys::TriggerOidIndexId, pg_sys::Anum_pg_trigger_oid, oid).pop()
}

/// A relation's triggers, without those of its constraints.
pub fn triggers_on(relation: Oid) -> Vec<Trigger> {
    triggers_where(pg_sys::TriggerRelidNameIndexId, pg_sys::Anum_pg_trigger_tgrelid, relation)
}

/// The triggers that call a function.
pub fn triggers_calling(function: Oid) -> Vec<Trigger> {
    triggers_where(0, pg_sys::Anum_pg_trigger_tgfoid, function)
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
    let mut is_missing = false;

    // SAFETY: It only searches caches, and reports what is missing through the flag.
    let result = unsafe { pg_sys::pg_attribute_aclcheck_ext(relation, column, role, select, &mut is_missing) };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Loads the library of a function, which defines that library's settings.
pub fn load_function(function: Oid) {
    // SAFETY: The server fills the struct, and nothing of it is kept.
    scratch(|| unsafe { pg_sys::fmgr_info(function, &mut pg_sys::FmgrInfo::default()) });
}
