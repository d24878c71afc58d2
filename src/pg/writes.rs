//! What a statement sets off: the actions of foreign keys, and the writes of triggers and rules.
//!
//! A hook hears the end of every query. The server runs a key's action one trigger level below the
//! statement, as the only kind of write that fires no triggers of its own. So the action of a key on
//! the statement's rows is told from one that a user's trigger has set off further down.

use std::cell::{Cell, RefCell};

use aic_language::Op;
use pgrx::pg_sys::{self, CmdType, PlanState, QueryDesc};

use super::pointer::{Ptr, follow};
use super::relation::Relation;
use super::row::Row;
use super::sys::{self, Out};
use super::versions::{self, Versions};
use super::{Oid, Place, Type, Value, memory, node, report, trigger};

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
                Ptr::new(query).and_then(note);
                Ok(())
            });
        }
        PREVIOUS.get().flatten().unwrap_or(standard_ExecutorEnd)(query);
    }
}

/// Tells the watches of a query that has run and is not yet ended. `None` if there is nothing to tell.
fn note(query: Ptr<QueryDesc>) -> Option<()> {
    let (state, plan) = (follow!(query.estate)?, follow!(query.plannedstmt)?);
    let has_written = plan.hasModifyingCTE || (query.operation != CmdType::CMD_SELECT && state.es_processed > 0);
    if !has_written {
        return None;
    }

    let is_action = state.es_top_eflags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32 != 0;
    if is_action && query.operation == CmdType::CMD_UPDATE && has_changed_nothing(query) {
        return None;
    }

    let targets = node::items::<pg_sys::ResultRelInfo>(follow!(state.es_opened_result_relations));
    let tables: Vec<Oid> = targets.filter_map(table_of).collect();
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
    Some(())
}

fn table_of(target: Ptr<pg_sys::ResultRelInfo>) -> Option<Oid> {
    Some(follow!(target.ri_RelationDesc)?.rd_id)
}

/// Whether an UPDATE has only written rows again as they were. A key that is respelt, such as 5 to
/// 5.0, makes its action do that to the rows that have the new spelling already.
fn has_changed_nothing(query: Ptr<QueryDesc>) -> bool {
    let Some(places) = updated_places(query) else { return false };
    let mut versions = Versions::default();
    versions::with_own_changes(|| places.into_iter().all(|place| versions.is_unchanged(place)))
}

/// Where the rows were that an UPDATE has changed, if all can be found.
///
/// The input of its ModifyTable yields each row's place in junk columns. It yields the same rows again, since the
/// query's snapshot does not see the query's own changes.
fn updated_places(query: Ptr<QueryDesc>) -> Option<Vec<Place>> {
    let state = follow!(query.estate)?;
    let modify = follow!(query.planstate)?.cast::<pg_sys::ModifyTableState>()?;
    let input = follow!(modify.ps.lefttree)?;
    let plan = follow!(input.plan)?;

    let columns = follow!(plan.targetlist)?;
    let junk = |name| (sys::ExecFindJunkAttributeInTlist(columns, name) as usize).checked_sub(1);
    let (ctid, tableoid) = (junk(c"ctid")?, junk(c"tableoid"));
    let only_table = Value::from_oid(table_of(follow!(modify.resultRelInfo)?)?);

    let mut places = Vec::new();
    memory::within(follow!(state.es_query_cxt)?, || {
        run_again(input, |row| {
            let table = tableoid.map_or_else(|| only_table.clone(), |index| row.value(index));
            places.push(Place::from_values(&table, &row.value(ctid)));
        });
    });
    (places.len() as u64 == state.es_processed).then_some(places)
}

/// Visits the rows of a part of a running query, from the start.
fn run_again(input: Ptr<PlanState>, mut visit: impl FnMut(Row)) {
    // SAFETY: The node is not ended, and each row is read before the next is asked for.
    unsafe {
        pg_sys::ExecReScan(input.raw());
        while let Some(row) = Ptr::new(pg_sys::ExecProcNode(input.raw())).map(Row::new).filter(|row| !row.is_empty()) {
            visit(row);
        }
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

    let is_replica = sys::SessionReplicationRole() == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32;
    let firing = if is_replica { b"AR" } else { b"AO" };

    let relation = Relation::existing(table);
    let data = relation.data();
    let Some(rules) = follow!(data.rd_rules) else { return Rewriting::Nothing };
    // SAFETY: The relation has that many rules, which are copied while it is open.
    let rules = (0..rules.numLocks as usize).map(|index| unsafe { **rules.rules.add(index) });

    let active = rules.filter(|rule| rule.event == event && firing.contains(&(rule.enabled as u8)));
    let kinds = active.map(|rule| match rule.isInstead {
        false => Rewriting::Also,
        true if rule.qual.is_null() => Rewriting::Instead,
        true => Rewriting::Sometimes,
    });
    kinds.max().unwrap_or(Rewriting::Nothing)
}

/// Whether a table has triggers, be they those of a foreign key, a deferrable key or an enforced set.
pub fn has_any_trigger(table: Oid) -> bool {
    !Relation::existing(table).data().trigdesc.is_null()
}

/// Whether `LOCK TABLE` would let a role make a table's writers wait.
pub fn may_lock_table(role: Oid, table: Oid) -> bool {
    let rights = pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE | pg_sys::ACL_TRUNCATE;
    let result = sys::pg_class_aclcheck_ext(table, role, rights as pg_sys::AclMode, Out(&mut false));
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether a role could lock any row of a table, by changing it or with `FOR UPDATE`.
pub fn may_lock_rows(role: Oid, table: Oid) -> bool {
    let (update, any) = (pg_sys::ACL_UPDATE as pg_sys::AclMode, pg_sys::AclMaskHow::ACLMASK_ANY);
    let for_a_column = sys::pg_attribute_aclcheck_all(table, role, update, any);
    may_lock_table(role, table) || for_a_column == pg_sys::AclResult::ACLCHECK_OK
}

/// Fails if a type is a domain that refuses the value.
pub fn check_domain(ty: &Type, value: &Value) {
    if ty.oid != ty.base {
        // SAFETY: The value is of the domain's base type, and nothing is kept between calls.
        memory::scratch(|| unsafe {
            pg_sys::domain_check(
                value.datum_as(ty.base),
                value.is_null(),
                ty.oid,
                std::ptr::null_mut(),
                std::ptr::null_mut(),
            )
        });
    }
}
