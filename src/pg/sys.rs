//! The server's functions and variables that are safe with any arguments.
//!
//! A function belongs here if it answers every argument with a result or an error, as a catalog lookup does.
//! The traits admit numbers and strings only, so no pointer of the server's comes in or goes out.

#![allow(non_snake_case)]

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

use super::memory::scratch;
use super::{Oid, text};

/// A type without pointers.
trait Plain: Copy {}

impl Plain for () {}
impl Plain for bool {}
impl Plain for u8 {}
impl Plain for i8 {}
impl Plain for i16 {}
impl Plain for i32 {}
impl Plain for u32 {}
impl Plain for u64 {}
impl Plain for Oid {}

/// What a function may be given.
trait Argument {
    type Raw;

    /// The C form, which stays valid as long as `self` and `room`.
    fn raw(&mut self, room: &mut Option<CString>) -> Self::Raw;
}

/// A result that the function writes through a pointer.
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
        unsafe { super::list_oids(raw) }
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
            let mut call = || unsafe { Answer::read(pg_sys::$name($($argument.0.raw(&mut $argument.1)),*)) };
            if Answer::IS_ALLOCATED { scratch(call) } else { call() }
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
    static InterruptPending: i32;
    static XactIsoLevel: i32;
    static work_mem: i32;
}

// Types and operators.
functions! {
    fn IsBinaryCoercible(source: Oid, target: Oid) -> bool;
    fn format_type_with_typemod(ty: Oid, modifier: i32) -> Option<String>;
    fn generate_collation_name(collation: Oid) -> Option<String>;
    fn getBaseType(ty: Oid) -> Oid;
    fn getBaseTypeAndTypmod(ty: Oid, modifier: Out<i32>) -> Oid;
    fn getTypeInputInfo(ty: Oid, function: Out<Oid>, parameter: Out<Oid>);
    fn getTypeOutputInfo(ty: Oid, function: Out<Oid>, is_varlena: Out<bool>);
    fn get_array_type(element: Oid) -> Oid;
    fn get_base_element_type(array: Oid) -> Oid;
    fn get_collation_isdeterministic(collation: Oid) -> bool;
    fn get_element_type(array: Oid) -> Oid;
    fn get_func_rettype(function: Oid) -> Oid;
    fn get_negator(operator: Oid) -> Oid;
    fn get_opcode(operator: Oid) -> Oid;
    fn get_typ_typrelid(ty: Oid) -> Oid;
    fn get_typcollation(ty: Oid) -> Oid;
    fn get_type_io_data(
        ty: Oid, which: u32, length: Out<i16>, by_value: Out<bool>, alignment: Out<c_char>, delimiter: Out<c_char>,
        parameter: Out<Oid>, function: Out<Oid>
    );
    fn get_typlenbyval(ty: Oid, length: Out<i16>, by_value: Out<bool>);
    fn get_typlenbyvalalign(ty: Oid, length: Out<i16>, by_value: Out<bool>, alignment: Out<c_char>);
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
    fn AfterTriggerPendingOnRel(table: Oid) -> bool;
    fn CacheInvalidateRelcacheByRelid(table: Oid);
    fn CommandCounterIncrement();
    fn GetCurrentSubTransactionId() -> u32;
    fn GetDatabaseEncoding() -> i32;
    fn OpenTemporaryFile(outlasts_transaction: bool) -> pg_sys::File;
    fn PrepareTempTablespaces();
    fn PreventCommandIfReadOnly(command: &CStr);
    fn ProcessInterrupts();
    fn check_stack_depth();
}
