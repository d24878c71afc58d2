//! The texts that pg_aic reads: rule sets and repair documents.
//!
//! Nothing here reads a catalog. Names stay names, and an SQL expression or query stays a [`Span`]
//! of the source, for PostgreSQL to check and evaluate.
//!
//! ```
//! let text = "no_refund: orders o WHERE o.total < 0 => DELETE o";
//! let set = aic_language::parse(text, &|| {})?;
//! let condition = set.rules[0].condition.expect("the rule has a WHERE");
//! assert_eq!(condition.of(&set.source), "o.total < 0");
//! # Ok::<(), aic_language::Error>(())
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod clock;
pub mod document;
mod error;
mod lexer;
mod names;
mod parser;
mod pasted;
mod syntax;

pub use clock::pin_clock;
pub use error::{Error, ErrorKind, Place};
pub use names::{name_chain, quote_name};
pub use parser::{parse, parse_with};
pub use syntax::{Action, Assignment, Cost, Into, Literal, Name, Op, Rule, RuleSet, Source, Span, TableName};

/// The longest rule text, in bytes.
pub const MAX_TEXT: usize = 16 << 20;

/// The most rules in one text. Without it, the tree of `t;t;...` would take gigabytes.
pub const MAX_RULES: usize = 500_000;

/// The most literals in one rule.
pub const MAX_LITERALS: usize = 64;

/// The deepest nesting of brackets and `CASE` in one expression.
pub const MAX_NESTING: usize = 1000;
