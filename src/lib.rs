//! Active integrity constraints for PostgreSQL. `docs/architecture.md` is the map.

#![deny(unsafe_code)]

mod budget;
mod error;
mod pg;
mod settings;

pgrx::pg_module_magic!();
