//! Wrappers of the server's C interface: the only `unsafe` code of the project.
//!
//! No raw pointer leaves this folder. Within it `sys` has the functions that are safe with any arguments, `pointer`
//! and `node` borrow the server's structs, and a [`Value`] reaches the server only as its own type.
//!
//! A server error unwinds through Rust as a panic and is raised again by [`report::boundary`].
//! Guards in this module release nothing while unwinding, because the abort that follows does.

#![allow(unsafe_code)]
#![warn(clippy::undocumented_unsafe_blocks)]

mod batch;
pub mod call;
pub mod catalog;
pub mod confine;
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
pub mod summary;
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

/// Runs `release` unless an error is unwinding.
fn unless_failing(release: impl FnOnce()) {
    if !std::thread::panicking() {
        release();
    }
}
