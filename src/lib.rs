//! Active integrity constraints for PostgreSQL. `docs/architecture.md` is the map.

#![deny(unsafe_code)]

mod api;
mod apply;
mod bind;
mod budget;
mod catalog;
mod enforce;
mod error;
mod follow;
mod ground;
mod ids;
mod ir;
mod pg;
mod plan;
mod repair;
mod report;
mod scan;
mod settings;
mod suggest;

use enforce::journal;
use pg::hooks::{self, Listeners};

pgrx::pg_module_magic!();
hooks::on_load!(start);

fn start() {
    settings::register();
    hooks::listen(Listeners {
        before_commit: journal::before_commit,
        transaction_ended: journal::transaction_ended,
        rolled_back: journal::rolled_back,
        changed: bind::cache::changed,
    });
}
