//! Rules as plain data: every name is resolved, and every expression is typed by the server.
//!
//! Written rules and the tables' own constraints all end in the one [`Rule`] form. What later steps
//! must know of a rule's shape is derived here, once, from the server's trees and never from text.

mod changed;
pub mod cycles;
mod query;
mod rule;
mod set;
pub mod shape;
mod table;

pub use changed::Changed;
pub use query::{Followed, Form, Grouped, Query, Reading, Tally, Top, Total, Watch};
pub use rule::{Action, Assigned, Condition, Item, Literal, Only, Operation, Origin, Role, Rule, within_rule};
pub use set::{Meaning, Mention, Name, Set, within_set};
pub use table::{Column, Cost, Fallback, Table};
