//! Solving one block: a connected piece of a program with its atoms renumbered from 0.
//!
//! Every way to solve a block gives the same repairs. They differ only in what they cost.

mod bound;
mod cut;
mod direct;
mod encode;
mod kernel;
mod oracle;
mod quota;
mod rank;
mod sums;
mod table;

pub(crate) use direct::{Cases, all_by_solver, all_repairs, closed_form, few_repairs};
pub(crate) use kernel::Kernel;
pub(crate) use oracle::{Oracle, Outcome};
pub(crate) use quota::Quota;
pub(crate) use rank::{Next, Ranker};
pub(crate) use table::{Table, tie_order};

use crate::Semantics;
use crate::rules::Rules;

/// The rules of a block, over the atoms below `atoms`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub atoms: usize,
    pub rules: Rules,
    pub semantics: Semantics,
}
