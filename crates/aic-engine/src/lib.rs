//! Repairs of ground active integrity constraints and revision programs.
//!
//! Every problem is stated over *flips*: an [`Atom`] stands for "this fact changes", and a repair
//! is a set of atoms. Build a [`Program`], then ask a [`Search`] for its repairs, [`check`] whether
//! a given set is one, or [`explain`] it. [`notation`] offers the same on program text,
//! and [`sheet`] writes small programs for dependencies between the columns of a table.
//!
//! ```
//! use aic_engine::{Limits, Lit, Program, Search, Semantics, check};
//!
//! // An order has no customer: delete the order, and then its line, or insert the customer.
//! let (order, customer, line) = (0, 1, 2);
//! let mut program = Program::new(vec![1, 5, 1]);
//! program.add_rule([], &[order, customer], &[]);
//! program.add_rule([&[Lit::flips(order)][..]], &[line], &[]);
//!
//! let limits = Limits::default();
//! let listing = Search::new(&program, Semantics::Justified, limits)?.cheapest(None)?;
//! assert_eq!(listing.repairs[0].atoms, [order, line]);
//! assert_eq!(listing.repairs[1].atoms, [customer]);
//! assert!(check(&program, &[order], Semantics::Justified, false, limits)?.is_some());
//! # Ok::<(), aic_engine::Error>(())
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod check;
mod explain;
mod graph;
mod limits;
mod lists;
mod lit;
pub mod notation;
mod program;
mod rules;
mod sat;
mod search;
mod semantics;
pub mod sheet;
mod solve;
mod threshold;
mod watch;

pub use check::{Flaw, check};
pub use explain::{Reason, explain};
pub use limits::{DEFAULT_STEPS, Error, Host, Limits};
pub use lit::{Atom, Lit};
pub use program::{Offer, Program, RuleId, RuleView, ThresholdView};
pub use search::{Listing, Method, Repair, Search};
pub use semantics::{Request, Semantics};
