//! Repair documents.
//!
//! Column values stay the JSON text that they were, so that no number is rounded on the way, and
//! nesting inside them costs no stack.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::Op;
use crate::error::shorten;

/// Columns and their values, in the document's order.
pub type Values = Vec<(String, Box<RawValue>)>;

/// The parts of a repair document that are needed to check or apply it.
#[derive(Clone, Debug)]
pub struct Document {
    /// The rule set that it claims to repair.
    pub rule_set: String,
    /// The semantics, as written.
    pub semantics: String,
    /// Whether it repairs some conflicts only.
    pub partial: bool,
    /// The changes.
    pub actions: Vec<Action>,
}

/// One change of a repair document.
#[derive(Clone, Debug)]
pub struct Action {
    /// The kind of change.
    pub op: Op,
    /// The table, as an SQL name.
    pub table: String,
    /// What identifies the stored row, or the values of the new one.
    pub row: Values,
    /// The new values. Empty unless this is an update.
    pub set: Values,
    /// The rule that is said to offer it.
    pub rule: Option<String>,
    /// The partition that holds the row. With `ctid`, it tells equal rows of a keyless table apart.
    pub tableoid: Option<u32>,
    /// Where the row is stored, such as `(0,1)`. It is known to be a valid `tid`.
    pub ctid: Option<String>,
}

/// Why a text is no repair document.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It is not JSON, or not an object with an array of actions.
    #[error("{0}")]
    Json(#[from] serde_json::Error),
    /// A field of the document is wrong.
    #[error("{0}")]
    Document(#[from] Problem),
    /// An action is wrong.
    #[error("action {number}: {problem}")]
    Action {
        /// Its position, from 1.
        number: usize,
        /// What is wrong with it.
        problem: Problem,
    },
}

/// What is wrong with a document's or an action's fields.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// An action is not an object.
    #[error("it is not a JSON object")]
    NoObject,
    /// This field is absent or null.
    #[error("\"{0}\" is missing")]
    Missing(&'static str),
    /// This field does not have that type.
    #[error("\"{0}\" must be {1}")]
    Type(&'static str, &'static str),
    /// `op` is this unknown word.
    #[error("\"op\" must be \"delete\", \"insert\" or \"update\", not \"{0}\"")]
    Op(String),
    /// An update changes nothing.
    #[error("an update needs a \"set\" with at least one column")]
    NoSet,
    /// A deletion or insertion has new values.
    #[error("only an update can have a \"set\"")]
    StraySet,
}

/// Reads a repair document, ignoring the fields that it does not need.
///
/// `checkpoint` is called for each action, and may unwind to cancel the work.
pub fn parse(json: &str, checkpoint: &dyn Fn()) -> Result<Document, Error> {
    let mut reader = serde_json::Deserializer::from_str(json);
    let (fields, actions) = reader.deserialize_any(DocumentReader(checkpoint))?;
    reader.end()?;
    let read = |(raw, number)| {
        checkpoint();
        action(raw).map_err(|problem| Error::Action { number, problem })
    };
    Ok(Document {
        rule_set: fields.required("rule_set", "a string")?,
        semantics: fields.required("semantics", "a string")?,
        partial: fields.optional("partial", "true or false")?.unwrap_or(false),
        actions: (actions.ok_or(Problem::Missing("actions"))?.into_iter().zip(1..))
            .map(read)
            .collect::<Result<_, _>>()?,
    })
}

fn action(raw: &RawValue) -> Result<Action, Problem> {
    let fields: Fields = serde_json::from_str(raw.get()).map_err(|_| Problem::NoObject)?;
    let word: String = fields.required("op", "a string")?;
    let op = Op::ALL.into_iter().find(|op| op.name() == word);
    let action = Action {
        op: op.ok_or_else(|| Problem::Op(shorten(&word).into_owned()))?,
        table: fields.required("table", "a string")?,
        row: fields.required::<Fields>("row", "an object")?.into_values(),
        set: fields.optional("set", "an object")?.map(Fields::into_values).unwrap_or_default(),
        rule: fields.optional("rule", "a string")?,
        tableoid: tableoid(&fields)?,
        ctid: ctid(&fields)?,
    };
    match (action.op, action.set.is_empty()) {
        (Op::Update, true) => Err(Problem::NoSet),
        (Op::Delete | Op::Insert, false) => Err(Problem::StraySet),
        _ => Ok(action),
    }
}

/// `to_jsonb` writes an `oid` as a string, so both forms are taken.
fn tableoid(fields: &Fields) -> Result<Option<u32>, Problem> {
    const KIND: &str = "an object identifier";
    let Some(raw) = fields.optional::<&RawValue>("tableoid", KIND)? else {
        return Ok(None);
    };
    let oid = digits(raw.get().trim_matches('"'));
    oid.map(Some).ok_or(Problem::Type("tableoid", KIND))
}

fn ctid(fields: &Fields) -> Result<Option<String>, Problem> {
    const KIND: &str = "a string like \"(0,1)\"";
    let parts = |text: &str| {
        let (block, offset) = text.strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
        digits::<u32>(block).zip(digits::<u16>(offset))
    };
    match fields.optional::<String>("ctid", KIND)? {
        Some(text) if parts(&text).is_none() => Err(Problem::Type("ctid", KIND)),
        ctid => Ok(ctid),
    }
}

/// A number without the sign that `parse` alone would let through.
fn digits<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// A JSON object whose values are not yet read.
#[derive(Default)]
struct Fields<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Fields<'a> {
    fn optional<T: Deserialize<'a>>(&self, key: &'static str, kind: &'static str) -> Result<Option<T>, Problem> {
        // As in jsonb, the last of two equal keys counts.
        let Some((_, raw)) = self.0.iter().rfind(|(name, _)| name == key) else {
            return Ok(None);
        };
        serde_json::from_str(raw.get()).map_err(|_| Problem::Type(key, kind))
    }

    fn required<T: Deserialize<'a>>(&self, key: &'static str, kind: &'static str) -> Result<T, Problem> {
        self.optional(key, kind)?.ok_or(Problem::Missing(key))
    }

    fn into_values(self) -> Values {
        self.0.into_iter().map(|(column, value)| (column, value.to_owned())).collect()
    }
}

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(reader: D) -> Result<Self, D::Error> {
        reader.deserialize_map(Fields::default())
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

/// serde's own message would quote all of it, and a document encoded twice is one long string.
fn stray_string<E: de::Error>(text: &str, expected: &dyn de::Expected) -> E {
    E::invalid_type(de::Unexpected::Str(&shorten(text)), expected)
}

/// Reads the outer object, setting its actions apart so that a long list can be cancelled.
struct DocumentReader<'c>(&'c dyn Fn());

impl<'a> Visitor<'a> for DocumentReader<'_> {
    type Value = (Fields<'a>, Option<Vec<&'a RawValue>>);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Err(stray_string(text, &self))
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let (mut fields, mut actions) = (Fields::default(), None);
        while let Some(key) = map.next_key::<String>()? {
            if key == "actions" {
                actions = Some(map.next_value_seed(ActionsReader(self.0))?);
            } else {
                fields.0.push((key, map.next_value()?));
            }
        }
        Ok((fields, actions))
    }
}

struct ActionsReader<'c>(&'c dyn Fn());

impl<'a> DeserializeSeed<'a> for ActionsReader<'_> {
    type Value = Vec<&'a RawValue>;

    fn deserialize<D: Deserializer<'a>>(self, reader: D) -> Result<Self::Value, D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for ActionsReader<'_> {
    type Value = Vec<&'a RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array as \"actions\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Err(stray_string(text, &self))
    }

    fn visit_seq<S: SeqAccess<'a>>(self, mut list: S) -> Result<Self::Value, S::Error> {
        let mut actions = Vec::new();
        while let Some(action) = list.next_element()? {
            (self.0)();
            actions.push(action);
        }
        Ok(actions)
    }
}
