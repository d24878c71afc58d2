//! The server's functions and variables that are safe with any arguments.
//!
//! A function belongs here if it answers every argument with a result or an error, as a catalog lookup does, and
//! keeps no pointer that it is given. The traits admit only numbers, strings and a [`Ptr`], never a raw pointer.

#![allow(non_snake_case)]

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{
    self, FmgrInfo, FunctionCallInfoBaseData, LOCKTAG, Node, ObjectAddress, SnapshotData, TransactionId,
    Tuplestorestate,
};

use super::memory::{Context, scratch};
use super::pointer::Ptr;
use super::{Oid, node, text};

/// A type without pointers.
trait Plain: Copy {}

impl Plain for () {}
impl Plain for bool {}
impl Plain for u8 {}
impl Plain for i8 {}
impl Plain for i16 {}
impl Plain for u16 {}
impl Plain for i32 {}
impl Plain for u32 {}
impl Plain for i64 {}
impl Plain for u64 {}
impl Plain for Oid {}
impl Plain for TransactionId {}
impl Plain for LOCKTAG {}
impl Plain for pg_sys::QualCost {}
impl Plain for ObjectAddress {}

/// What a function may be given.
trait Argument {
    type Raw;

    /// The C form, which stays valid as long as `self` and `room`.
    fn raw(&mut self, room: &mut Option<CString>) -> Self::Raw;
}

/// A value that the function reads or writes through a pointer.
pub(super) struct Out<'a, T>(pub &'a mut T);

impl<T: Plain> Argument for T {
    type Raw = T;

    fn raw(&mut self, _: &mut Option<CString>) -> T {
        *self
    }
}

impl<T: Plain> Argument for Out<'_, T> {
    type Raw = *mut T;

    fn raw(&mut self, _: &mut Option<CString>) -> *mut T {
        self.0
    }
}

impl<T> Argument for Ptr<'_, T> {
    type Raw = *mut T;

    fn raw(&mut self, _: &mut Option<CString>) -> *mut T {
        Ptr::raw(*self)
    }
}

impl<T> Argument for Option<Ptr<'_, T>> {
    type Raw = *mut T;

    fn raw(&mut self, _: &mut Option<CString>) -> *mut T {
        self.map_or(std::ptr::null_mut(), Ptr::raw)
    }
}

impl Argument for &CStr {
    type Raw = *const c_char;

    fn raw(&mut self, _: &mut Option<CString>) -> *const c_char {
        self.as_ptr()
    }
}

impl Argument for &str {
    type Raw = *const c_char;

    fn raw(&mut self, room: &mut Option<CString>) -> *const c_char {
        room.insert(text::c_string(self)).as_ptr()
    }
}

/// What a function may return.
trait Returned {
    type Raw;
    /// Whether the server allocates the result, which must then be freed.
    const IS_ALLOCATED: bool = true;

    /// # Safety
    /// A pointer is null or points to a whole value of its kind.
    unsafe fn read(raw: Self::Raw) -> Self;
}

impl<T: Plain> Returned for T {
    type Raw = T;
    const IS_ALLOCATED: bool = false;

    unsafe fn read(raw: T) -> T {
        raw
    }
}

impl Returned for Option<String> {
    type Raw = *const c_char;

    unsafe fn read(raw: *const c_char) -> Self {
        // SAFETY: the caller's promise.
        unsafe { text::from_c(raw) }
    }
}

impl Returned for Vec<Oid> {
    type Raw = *mut pg_sys::List;

    unsafe fn read(raw: *mut pg_sys::List) -> Self {
        // SAFETY: the caller's promise.
        node::oids(unsafe { Ptr::new(raw) })
    }
}

macro_rules! functions {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $ty:ty),*) $(-> $result:ty)?;)*) => {$(
        $(#[$attribute])*
        #[inline]
        #[allow(clippy::too_many_arguments)]
        pub(super) fn $name($($argument: $ty),*) $(-> $result)? {
            #[allow(unused_parens)]
            type Answer = ($($result)?);
            $(let mut $argument = ($argument, None);)*
            // SAFETY: the arguments are numbers, or pointers that outlive the call and the reading of its result.
            // The function takes any such values, and a pointer that it returns is null or valid.
            #[allow(unused_mut)]
            let mut call = || unsafe { Answer::read(pg_sys::$name($(Argument::raw(&mut $argument.0, &mut $argument.1)),*)) };
            if Answer::IS_ALLOCATED { scratch(call) } else { call() }
        }
    )*};
}

/// Functions that return null or a struct, which they make in the given context or of their arguments.
macro_rules! makers {
    ($(fn $name:ident<$a:lifetime>($($argument:ident: $ty:ty),*) -> $result:ty;)*) => {$(
        pub(super) fn $name<$a>(memory: &$a Context, $($argument: $ty),*) -> Option<Ptr<$a, $result>> {
            $(let mut $argument = ($argument, None);)*
            // SAFETY: as for the other functions. What the result points to is in the context or lasts as long.
            memory.run(|| unsafe { Ptr::new(pg_sys::$name($(Argument::raw(&mut $argument.0, &mut $argument.1)),*)) })
        }
    )*};
}

macro_rules! variables {
    ($(static $name:ident: $ty:ty;)*) => {$(
        #[inline]
        pub(super) fn $name() -> $ty {
            // SAFETY: a backend has one thread, and the read is volatile since a signal handler may write.
            unsafe { (&raw const pg_sys::$name).read_volatile() }
        }
    )*};
}

variables! {
    static CurrentExtensionObject: Oid;
    static InterruptPending: i32;
    static XactIsoLevel: i32;
    static MyDatabaseId: Oid;
    static SessionReplicationRole: i32;
    static creating_extension: bool;
    static enable_bitmapscan: bool;
    static enable_indexonlyscan: bool;
    static enable_indexscan: bool;
    static max_locks_per_xact: i32;
    static work_mem: i32;
}

// Types and operators.
functions! {
    fn IsBinaryCoercible(source: Oid, target: Oid) -> bool;
    fn format_type_with_typemod(ty: Oid, modifier: i32) -> Option<String>;
    fn func_volatile(function: Oid) -> c_char;
    fn generate_collation_name(collation: Oid) -> Option<String>;
    fn getBaseType(ty: Oid) -> Oid;
    fn getBaseTypeAndTypmod(ty: Oid, modifier: Out<i32>) -> Oid;
    fn getTypeInputInfo(ty: Oid, function: Out<Oid>, parameter: Out<Oid>);
    fn getTypeOutputInfo(ty: Oid, function: Out<Oid>, is_varlena: Out<bool>);
    fn get_array_type(element: Oid) -> Oid;
    fn get_base_element_type(array: Oid) -> Oid;
    fn get_collation_isdeterministic(collation: Oid) -> bool;
    fn get_commutator(operator: Oid) -> Oid;
    fn get_element_type(array: Oid) -> Oid;
    fn get_func_leakproof(function: Oid) -> bool;
    fn get_func_rettype(function: Oid) -> Oid;
    fn get_negator(operator: Oid) -> Oid;
    fn get_op_hash_functions(operator: Oid, left: Out<Oid>, right: Out<Oid>) -> bool;
    fn get_op_opfamily_strategy(operator: Oid, family: Oid) -> i32;
    fn get_opfamily_member(family: Oid, left: Oid, right: Oid, strategy: i16) -> Oid;
    fn get_opfamily_proc(family: Oid, left: Oid, right: Oid, number: i16) -> Oid;
    fn get_opcode(operator: Oid) -> Oid;
    fn get_func_name(function: Oid) -> Option<String>;
    fn get_opname(operator: Oid) -> Option<String>;
    fn get_typ_typrelid(ty: Oid) -> Oid;
    fn get_typcollation(ty: Oid) -> Oid;
    fn get_type_io_data(
        ty: Oid, which: u32, length: Out<i16>, by_value: Out<bool>, alignment: Out<c_char>, delimiter: Out<c_char>,
        parameter: Out<Oid>, function: Out<Oid>
    );
    fn get_typlenbyval(ty: Oid, length: Out<i16>, by_value: Out<bool>);
    fn get_typlenbyvalalign(ty: Oid, length: Out<i16>, by_value: Out<bool>, alignment: Out<c_char>);
    fn op_hashjoinable(operator: Oid, left: Oid) -> bool;
    fn op_input_types(operator: Oid, left: Out<Oid>, right: Out<Oid>);
    fn get_typtype(ty: Oid) -> c_char;
    fn op_strict(operator: Oid) -> bool;
    fn type_is_collatable(ty: Oid) -> bool;
    fn type_is_rowtype(ty: Oid) -> bool;
}

// Schemas, tables and names.
functions! {
    fn fetch_search_path(with_implicit: bool) -> Vec<Oid>;
    fn get_attname(table: Oid, number: i16, missing_ok: bool) -> Option<String>;
    fn get_attnum(table: Oid, name: &str) -> i16;
    fn get_atttype(table: Oid, number: i16) -> Oid;
    fn get_namespace_name(schema: Oid) -> Option<String>;
    fn get_namespace_oid(name: &str, missing_ok: bool) -> Oid;
    fn get_rel_name(table: Oid) -> Option<String>;
    fn get_rel_namespace(table: Oid) -> Oid;
    fn get_rel_relkind(table: Oid) -> c_char;
    fn get_rel_type_id(table: Oid) -> Oid;
    fn get_relname_relid(name: &str, schema: Oid) -> Oid;
    fn isAnyTempNamespace(schema: Oid) -> bool;
    fn quote_identifier(name: &str) -> Option<String>;
    fn quote_literal_cstr(value: &str) -> Option<String>;
}

// Roles, rights and settings.
functions! {
    fn AtEOXact_GUC(is_commit: bool, level: i32);
    fn GetConfigOption(name: &CStr, missing_ok: bool, restrict_privileged: bool) -> Option<String>;
    fn GetOuterUserId() -> Oid;
    fn GetUserId() -> Oid;
    fn GetUserIdAndSecContext(role: Out<Oid>, flags: Out<i32>);
    fn GetUserNameFromId(role: Oid, missing_ok: bool) -> Option<String>;
    fn MarkGUCPrefixReserved(prefix: &CStr);
    fn NewGUCNestLevel() -> i32;
    fn SetUserIdAndSecContext(role: Oid, flags: i32);
    fn check_enable_rls(table: Oid, role: Oid, quietly: bool) -> i32;
    fn has_privs_of_role(role: Oid, other: Oid) -> bool;
    #[cfg(not(feature = "pg15"))]
    fn object_ownercheck(catalog: Oid, object: Oid, role: Oid) -> bool;
    fn pg_attribute_aclcheck_all(table: Oid, role: Oid, rights: pg_sys::AclMode, how: u32) -> u32;
    fn pg_attribute_aclcheck_ext(table: Oid, column: i16, role: Oid, rights: pg_sys::AclMode, is_missing: Out<bool>) -> u32;
    fn pg_class_aclcheck_ext(table: Oid, role: Oid, rights: pg_sys::AclMode, is_missing: Out<bool>) -> u32;
    fn pg_class_aclcheck(table: Oid, role: Oid, rights: pg_sys::AclMode) -> u32;
    #[cfg(feature = "pg15")]
    fn pg_class_ownercheck(table: Oid, role: Oid) -> bool;
    fn set_config_option(
        name: &CStr, value: &str, context: u32, source: u32, action: u32, change: bool, level: i32, is_reload: bool
    ) -> i32;
}

// The transaction and the process.
functions! {
    fn AcceptInvalidationMessages();
    fn ActiveSnapshotSet() -> bool;
    fn AfterTriggerPendingOnRel(table: Oid) -> bool;
    fn CacheInvalidateRelcacheByRelid(table: Oid);
    fn CommandCounterIncrement();
    fn GetCurrentCommandId(is_used: bool) -> u32;
    fn GetCurrentSubTransactionId() -> u32;
    fn GetDatabaseEncoding() -> i32;
    fn IsSubTransaction() -> bool;
    fn OpenTemporaryFile(outlasts_transaction: bool) -> pg_sys::File;
    fn PrepareTempTablespaces();
    fn PreventCommandIfReadOnly(command: &CStr);
    fn ProcessInterrupts();
    fn TransactionIdIsCurrentTransactionId(transaction: TransactionId) -> bool;
    fn XidInMVCCSnapshot(transaction: TransactionId, snapshot: Ptr<SnapshotData>) -> bool;
    fn check_stack_depth();
}

// Locks. The server checks the mode.
functions! {
    fn LockAcquire(tag: Out<LOCKTAG>, mode: i32, for_session: bool, dont_wait: bool) -> u32;
    fn LockDatabaseObject(catalog: Oid, object: Oid, part: u16, mode: i32);
    fn LockRelationOid(table: Oid, mode: i32);
    fn ConditionalLockRelationOid(table: Oid, mode: i32) -> bool;
    fn LockRelease(tag: Out<LOCKTAG>, mode: i32, for_session: bool) -> bool;
    fn UnlockRelationOid(table: Oid, mode: i32);
}

// Calls from SQL, and running queries.
functions! {
    fn ExecFindJunkAttributeInTlist(targets: Ptr<pg_sys::List>, name: &CStr) -> i16;
    fn InitMaterializedSRF(call: Ptr<FunctionCallInfoBaseData>, flags: u32);
    fn get_fn_expr_argtype(function: Ptr<FmgrInfo>, index: i32) -> Oid;
    fn get_fn_expr_rettype(function: Ptr<FmgrInfo>) -> Oid;
    fn tuplestore_tuple_count(store: Ptr<Tuplestorestate>) -> i64;
}

// Schema changes.
functions! {
    fn AlterTableGetLockLevel(steps: Ptr<pg_sys::List>) -> i32;
    fn get_extension_oid(name: &CStr, missing_ok: bool) -> Oid;
    fn get_rolespec_oid(role: Ptr<pg_sys::RoleSpec>, missing_ok: bool) -> Oid;
    fn performDeletion(object: Out<ObjectAddress>, behavior: u32, flags: i32);
    fn recordDependencyOn(depender: Out<ObjectAddress>, referenced: Out<ObjectAddress>, kind: u32);
}

// Expressions. Each of these fails on a node that is none.
functions! {
    fn assign_expr_collations(state: Ptr<pg_sys::ParseState>, expression: Ptr<Node>);
    fn bms_next_member(set: Option<Ptr<pg_sys::Bitmapset>>, last: i32) -> i32;
    fn contain_mutable_functions(expression: Ptr<Node>) -> bool;
    fn contain_volatile_functions(expression: Ptr<Node>) -> bool;
    fn cost_qual_eval_node(cost: Out<pg_sys::QualCost>, condition: Ptr<Node>, planner: Option<Ptr<pg_sys::PlannerInfo>>);
    fn deparse_expression(
        expression: Ptr<Node>, tables: Option<Ptr<pg_sys::List>>, with_tables: bool, with_casts: bool
    ) -> Option<String>;
    fn exprCollation(expression: Ptr<Node>) -> Oid;
    fn exprType(expression: Ptr<Node>) -> Oid;
    fn exprTypmod(expression: Ptr<Node>) -> i32;
}

makers! {
    fn coerce_to_boolean<'a>(state: Ptr<pg_sys::ParseState>, condition: Ptr<'a, Node>, clause: &CStr) -> Node;
    fn makeBoolConst<'a>(value: bool, is_null: bool) -> Node;
    fn makeNullConst<'a>(ty: Oid, modifier: i32, collation: Oid) -> pg_sys::Const;
    fn make_parsestate<'a>(parent: Option<Ptr<'a, pg_sys::ParseState>>) -> pg_sys::ParseState;
    fn pg_parse_query<'a>(sql: &CStr) -> pg_sys::List;
    fn raw_parser<'a>(sql: &CStr, mode: u32) -> pg_sys::List;
}
