//! Safe wrappers of the server's C interface: the only `unsafe` code of the project.
//!
//! A server error unwinds through Rust as a panic and is raised again by [`report::boundary`].
//! Guards in this module release nothing while unwinding, because the abort that follows does.

#![allow(unsafe_code)]

mod batch;
pub mod call;
pub mod catalog;
pub mod ddl;
pub mod expr;
mod fit;
pub mod hooks;
pub mod index;
pub mod jsonb;
pub mod lock;
pub mod logic;
pub mod memory;
pub mod names;
mod node;
pub mod parse;
mod place;
mod pointer;
pub mod procedure;
pub mod query;
mod relation;
pub mod report;
mod row;
pub mod runtime;
pub mod select;
pub mod session;
pub mod spill;
mod sys;
pub mod text;
pub mod tree;
pub mod trigger;
pub mod types;
pub mod value;
pub mod versions;
pub mod writes;

pub use pgrx::pg_sys::Oid;
pub use place::Place;
pub use types::Type;
pub use value::Value;

use pgrx::pg_sys;

/// The pointers of a `List`, which may be NIL.
unsafe fn list_items<T>(list: *mut pg_sys::List) -> Vec<*mut T> {
    unsafe { list_cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// The OIDs of a `List`, which may be NIL.
unsafe fn list_oids(list: *mut pg_sys::List) -> Vec<Oid> {
    unsafe { list_cells(list).iter().map(|cell| cell.oid_value).collect() }
}

unsafe fn list_cells<'a>(list: *mut pg_sys::List) -> &'a [pg_sys::ListCell] {
    match unsafe { list.as_ref() } {
        Some(list) => unsafe { std::slice::from_raw_parts(list.elements, list.length as usize) },
        None => &[],
    }
}

/// A zeroed node in the current memory context.
unsafe fn new_node<T>(tag: pg_sys::NodeTag) -> *mut T {
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>()).cast::<pg_sys::Node>();
        (*node).type_ = tag;
        node.cast()
    }
}

/// Runs `release` unless an error is unwinding.
fn unless_failing(release: impl FnOnce()) {
    if !std::thread::panicking() {
        release();
    }
}

/// Visits every node of an analysed expression or, with `raw`, of one that is only parsed.
unsafe fn walk(node: *mut pg_sys::Node, raw: bool, visit: &mut dyn FnMut(*mut pg_sys::Node)) {
    let stage = if raw { node::Stage::Parsed } else { node::Stage::Analysed };
    let root = unsafe { pointer::Ptr::new(node) };
    root.into_iter().flat_map(|root| node::descendants(root, stage)).for_each(|node| visit(node.raw()));
}
