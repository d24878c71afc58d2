//! What a statement sets off: the actions of foreign keys, and the writes of triggers and rules.
//!
//! A hook hears the end of every query. The server runs a key's action one trigger level below the
//! statement, as the only kind of write that fires no triggers of its own. So the action of a key on
//! the statement's rows is told from one that a user's trigger has set off further down.

use std::cell::{Cell, RefCell};

use aic_language::Op;
use pgrx::pg_sys::{self, CmdType};

use super::versions::{self, Versions};
use super::{Oid, Place, Type, Value, list_items, memory, report, trigger, value};

/// The tables in which something besides the statement has changed rows.
#[derive(Default)]
pub struct Effects {
    /// By the action of a foreign key on a row that the statement changed.
    pub cascaded: Vec<Oid>,
    /// By a trigger, or by what that has set off.
    pub triggered: Vec<Oid>,
}

struct Watch {
    /// The trigger level of the statement.
    depth: i32,
    effects: Effects,
}

thread_local! {
    /// One for each statement that is being watched, the innermost last.
    static WATCHES: RefCell<Vec<Watch>> = const { RefCell::new(Vec::new()) };
    /// Once the hook is set, the one that it replaced.
    static PREVIOUS: Cell<Option<pg_sys::ExecutorEnd_hook_type>> = const { Cell::new(None) };
}

/// Runs a statement, and returns what it set off.
pub fn watching<T>(statement: impl FnOnce() -> T) -> (T, Effects) {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            WATCHES.with_borrow_mut(Vec::pop);
        }
    }

    if PREVIOUS.get().is_none() {
        // SAFETY: A backend has one thread. The hook stays for good, so others may chain to it.
        PREVIOUS.set(Some(unsafe { (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(on_query_end)) }));
    }
    let watch = Watch { depth: trigger::depth(), effects: Effects::default() };
    WATCHES.with_borrow_mut(|watches| watches.push(watch));
    let _leave = Leave;

    let result = statement();
    let effects = WATCHES.with_borrow_mut(|watches| watches.last_mut().map(|own| std::mem::take(&mut own.effects)));
    (result, effects.unwrap_or_default())
}

unsafe extern "C-unwind" {
    // Without pgrx's guard, so that an error leaves by longjmp.
    fn standard_ExecutorEnd(query: *mut pg_sys::QueryDesc);
}

unsafe extern "C-unwind" fn on_query_end(query: *mut pg_sys::QueryDesc) {
    // SAFETY: The server passes a query that is started and not yet ended. This frame holds nothing
    // to drop when an error jumps over it.
    unsafe {
        if WATCHES.with_borrow(|watches| !watches.is_empty()) {
            report::boundary(|| {
                note(&*query);
                Ok(())
            });
        }
        PREVIOUS.get().flatten().unwrap_or(standard_ExecutorEnd)(query);
    }
}

/// Tells the watches of a query that has run.
///
/// # Safety
/// The query must be started and not yet ended.
unsafe fn note(query: &pg_sys::QueryDesc) {
    // SAFETY: Such a query has its state and its plan.
    let (state, plan) = unsafe { (&*query.estate, &*query.plannedstmt) };
    let has_written = plan.hasModifyingCTE || (query.operation != CmdType::CMD_SELECT && state.es_processed > 0);
    if !has_written {
        return;
    }

    let is_action = state.es_top_eflags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32 != 0;
    // SAFETY: The action of a key is a plain UPDATE or DELETE.
    if is_action && query.operation == CmdType::CMD_UPDATE && unsafe { has_changed_nothing(query) } {
        return;
    }

    // SAFETY: The list holds the tables that the query has opened for writing.
    let tables: Vec<Oid> = unsafe {
        let targets = list_items::<pg_sys::ResultRelInfo>(state.es_opened_result_relations);
        targets.into_iter().map(|target| (*(*target).ri_RelationDesc).rd_id).collect()
    };
    let depth = trigger::depth();

    WATCHES.with_borrow_mut(|watches| {
        for watch in watches.iter_mut().filter(|watch| depth > watch.depth) {
            let is_direct = is_action && depth == watch.depth + 1;
            let known = if is_direct { &mut watch.effects.cascaded } else { &mut watch.effects.triggered };
            for table in &tables {
                if !known.contains(table) {
                    known.push(*table);
                }
            }
        }
    });
}

/// Whether an UPDATE has only written rows again as they were. A key that is respelt, such as 5 to
/// 5.0, makes its action do that to the rows that have the new spelling already.
///
/// # Safety
/// The query must be an UPDATE that has run and is not yet ended.
unsafe fn has_changed_nothing(query: &pg_sys::QueryDesc) -> bool {
    // SAFETY: The top node is a ModifyTable. Its input yields each row's place in junk columns, and
    // yields the same rows again, since the query's snapshot does not see the query's own changes.
    unsafe {
        let modify = &*query.planstate.cast::<pg_sys::ModifyTableState>();
        let input = modify.ps.lefttree;
        let junk = |name: &std::ffi::CStr| {
            pg_sys::ExecFindJunkAttributeInTlist((*(*input).plan).targetlist, name.as_ptr()) as usize
        };
        let (ctid, tableoid) = (junk(c"ctid"), junk(c"tableoid"));
        let Some(only_table) = modify.resultRelInfo.as_ref().filter(|_| ctid > 0) else { return false };
        let only_table = Value::from_oid((*only_table.ri_RelationDesc).rd_id);

        let mut places = Vec::new();
        memory::within((*query.estate).es_query_cxt, || {
            pg_sys::ExecReScan(input);
            while let Some(next) = (*input).ExecProcNode {
                let slot = pg_sys::ffi::pg_guard_ffi_boundary(|| next(input));
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    break;
                }
                let table = if tableoid > 0 { value::from_slot(slot, tableoid - 1) } else { only_table.clone() };
                places.push(Place::from_values(&table, &value::from_slot(slot, ctid - 1)));
            }
        });

        let has_all = places.len() as u64 == (*query.estate).es_processed;
        let mut versions = Versions::default();
        has_all && versions::with_own_changes(|| places.into_iter().all(|place| versions.is_unchanged(place)))
    }
}

/// What a table's rewrite rules do to one kind of statement.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rewriting {
    /// There are none.
    Nothing,
    /// They add statements.
    Also,
    /// They replace it for some rows.
    Sometimes,
    /// They replace it.
    Instead,
}

/// What the rules that fire in this session do to a statement on a table.
pub fn rewriting(table: Oid, op: Op) -> Rewriting {
    let event = match op {
        Op::Delete => CmdType::CMD_DELETE,
        Op::Insert => CmdType::CMD_INSERT,
        Op::Update => CmdType::CMD_UPDATE,
    };

    // SAFETY: The rules belong to the relation, and are read while it is open.
    unsafe {
        let is_replica = pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32;
        let firing = if is_replica { b"AR" } else { b"AO" };

        let relation = pg_sys::table_open(table, pg_sys::AccessShareLock as i32);
        let rules = (*relation).rd_rules.as_ref();
        let rules = rules.map_or(&[][..], |rules| std::slice::from_raw_parts(rules.rules, rules.numLocks as usize));
        let active = rules.iter().map(|&rule| &*rule).filter(|rule| firing.contains(&(rule.enabled as u8)));
        let kinds = active.filter(|rule| rule.event == event).map(|rule| match rule.isInstead {
            false => Rewriting::Also,
            true if rule.qual.is_null() => Rewriting::Instead,
            true => Rewriting::Sometimes,
        });
        let strongest = kinds.max().unwrap_or(Rewriting::Nothing);

        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        strongest
    }
}

/// Whether a table has triggers, be they those of a foreign key, a deferrable key or an enforced set.
pub fn has_any_trigger(table: Oid) -> bool {
    // SAFETY: The relation is read while it is open.
    unsafe {
        let relation = pg_sys::table_open(table, pg_sys::AccessShareLock as i32);
        let has_triggers = !(*relation).trigdesc.is_null();
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        has_triggers
    }
}

/// Whether `LOCK TABLE` would let a role make a table's writers wait.
pub fn may_lock_table(role: Oid, table: Oid) -> bool {
    let rights = pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE | pg_sys::ACL_TRUNCATE;
    let mut is_missing = false;

    // SAFETY: It only searches caches.
    let result = unsafe { pg_sys::pg_class_aclcheck_ext(table, role, rights as pg_sys::AclMode, &mut is_missing) };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether a role could lock any row of a table, by changing it or with `FOR UPDATE`.
pub fn may_lock_rows(role: Oid, table: Oid) -> bool {
    let (update, any) = (pg_sys::ACL_UPDATE as pg_sys::AclMode, pg_sys::AclMaskHow::ACLMASK_ANY);

    // SAFETY: It only searches caches.
    let for_a_column = unsafe { pg_sys::pg_attribute_aclcheck_all(table, role, update, any) };
    may_lock_table(role, table) || for_a_column == pg_sys::AclResult::ACLCHECK_OK
}

/// Fails if a type is a domain that refuses the value.
pub fn check_domain(ty: &Type, value: &Value) {
    if ty.oid != ty.base {
        // SAFETY: The value is of the domain's base type, and nothing is kept between calls.
        memory::scratch(|| unsafe {
            pg_sys::domain_check(value.datum(), value.is_null(), ty.oid, std::ptr::null_mut(), std::ptr::null_mut())
        });
    }
}
