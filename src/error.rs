//! What can go wrong, and the SQLSTATE of each.

use aic_engine::notation;
use aic_language::{ErrorKind, Place};

/// A result whose error is by default an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A message with the fields of the server's protocol.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The SQLSTATE.
    pub state: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub datatype: Option<String>,
    pub constraint: Option<String>,
    /// Where in the parsed text the error lies, in characters from 1, or 0.
    pub position: usize,
}

impl Report {
    /// A message with no further fields.
    pub fn new(state: &str, message: impl Into<String>) -> Self {
        Self { state: state.into(), message: message.into(), ..Self::default() }
    }

    /// Adds a line to the context, after the more specific ones.
    pub fn add_context(&mut self, line: &str) {
        self.context = Some(self.context.take().map_or_else(|| line.into(), |c| format!("{c}\n{line}")));
    }

    /// Adds a line to the context, unless the message says as much.
    pub fn name(&mut self, subject: &str) {
        if !self.message.contains(subject) {
            self.add_context(subject);
        }
    }
}

/// The setting that bounds some work.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Memory,
    InsertDepth,
    SearchBudget,
    CommitTimeout,
}

impl Limit {
    /// The setting's name.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Memory => "aic.memory_limit",
            Self::InsertDepth => "aic.max_insert_depth",
            Self::SearchBudget => "aic.search_budget",
            Self::CommitTimeout => "aic.commit_timeout",
        }
    }

    fn hint(self) -> &'static str {
        match self {
            Self::Memory => "Raise aic.memory_limit, ask for fewer repairs, or narrow the rules.",
            Self::InsertDepth => "If the chain of changes has an end, raise aic.max_insert_depth.",
            Self::SearchBudget => "Raise aic.search_budget, or ask for the first repairs only.",
            Self::CommitTimeout => "Raise aic.commit_timeout, or commit less at a time.",
        }
    }
}

/// An error by its kind, which decides its SQLSTATE.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The server's own error, or one of the others with more fields.
    #[error("{}", .0.message)]
    Reported(Box<Report>),
    #[error("{0}")]
    Syntax(String),
    #[error("{0}")]
    InvalidRule(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    UnknownTable(String),
    #[error("{0}")]
    UnknownColumn(String),
    #[error("{0}")]
    Ambiguous(String),
    #[error("{0}")]
    WrongType(String),
    #[error("{0} does not exist")]
    Missing(String),
    #[error("{0}")]
    BadArgument(String),
    /// A document or log entry does not fit the data, or applying it went wrong.
    #[error("{0}")]
    Stale(String),
    #[error("{0}")]
    Violated(String),
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("could not serialize access due to a concurrent change of rows that the repair needs")]
    Concurrent,
    #[error("a table was altered while its rules were in use")]
    TableChanged,
    #[error("could not use a temporary file: {0}")]
    File(#[from] std::io::Error),
    #[error("{} was reached", .0.setting())]
    Limit(Limit),
    #[error("{0}")]
    TooLarge(String),
    /// A fault of pg_aic's own.
    #[error("internal error in pg_aic: {0}")]
    Internal(String),
}

impl Error {
    /// Its SQLSTATE.
    pub fn state(&self) -> &str {
        match self {
            Self::Reported(report) => &report.state,
            Self::Syntax(_) => "42601",
            Self::InvalidRule(_) => "42P17",
            Self::Unsupported(_) => "0A000",
            Self::UnknownTable(_) => "42P01",
            Self::UnknownColumn(_) => "42703",
            Self::Ambiguous(_) => "42702",
            Self::WrongType(_) => "42804",
            Self::Missing(_) => "42704",
            Self::BadArgument(_) => "22023",
            Self::Stale(_) => "55000",
            Self::Violated(_) => "23000",
            Self::InUse(_) => "2BP01",
            Self::Forbidden(_) => "42501",
            Self::Concurrent | Self::TableChanged => "40001",
            Self::File(error) if error.kind() == std::io::ErrorKind::StorageFull => "53100",
            Self::File(_) => "58030",
            Self::Internal(_) => "XX000",
            Self::Limit(_) | Self::TooLarge(_) => "54000",
        }
    }

    /// The same error with some fields changed.
    pub fn edit(self, change: impl FnOnce(&mut Report)) -> Self {
        let mut report = Report::from(self);
        change(&mut report);
        Self::Reported(Box::new(report))
    }

    /// The same error with this `DETAIL`.
    pub fn detail(self, detail: impl Into<String>) -> Self {
        self.edit(|report| report.detail = Some(detail.into()))
    }

    /// The same error with this `HINT`.
    pub fn hint(self, hint: impl Into<String>) -> Self {
        self.edit(|report| report.hint = Some(hint.into()))
    }
}

/// Shows where in a text an error lies, ahead of any other detail.
pub fn point_at(report: &mut Report, place: &Place) {
    let shown = format!("Line {}, column {}:\n{}", place.line, place.column, place.excerpt);
    report.detail = Some(report.detail.take().map_or_else(|| shown.clone(), |rest| format!("{shown}\n{rest}")));
}

impl From<Error> for Report {
    fn from(error: Error) -> Self {
        let hint = match error {
            Error::Reported(report) => return *report,
            Error::Limit(limit) => Some(limit.hint()),
            Error::Concurrent | Error::TableChanged => Some("Retry the transaction."),
            _ => None,
        };
        Self { hint: hint.map(String::from), ..Self::new(error.state(), error.to_string()) }
    }
}

impl From<aic_language::Error> for Error {
    fn from(error: aic_language::Error) -> Self {
        let kind = match error.kind {
            ErrorKind::Syntax => Self::Syntax,
            ErrorKind::Invalid => Self::InvalidRule,
            ErrorKind::Limit => Self::TooLarge,
        };
        let placed = kind(error.message).edit(|report| {
            report.hint = error.hint;
            point_at(report, &error.place);
        });
        match error.rule {
            Some(rule) => placed.edit(|report| report.name(&format!("rule \"{rule}\""))),
            None => placed,
        }
    }
}

impl From<aic_language::document::Error> for Error {
    fn from(error: aic_language::document::Error) -> Self {
        Self::BadArgument(format!("invalid repair document: {error}"))
    }
}

impl From<aic_engine::Error> for Error {
    fn from(error: aic_engine::Error) -> Self {
        Self::Limit(match error {
            aic_engine::Error::Memory => Limit::Memory,
            aic_engine::Error::Budget => Limit::SearchBudget,
        })
    }
}

impl From<notation::Error> for Error {
    fn from(error: notation::Error) -> Self {
        let message = error.to_string();
        match error {
            notation::Error::Syntax { excerpt, .. } => Self::Syntax(message).detail(excerpt),
            notation::Error::Invalid { excerpt, .. } => Self::InvalidRule(message).detail(excerpt),
            notation::Error::Argument(_) => Self::BadArgument(message),
            notation::Error::TooLong => Self::TooLarge(message),
            notation::Error::Search(error) => error.into(),
        }
    }
}
