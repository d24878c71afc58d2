//! Writes `jsonb` in its stored format, which no server version may change.
//!
//! The server's builder holds a whole document as a tree, outside `aic.memory_limit`: 1,468 bytes for an action
//! that is stored in 111. The bytes written here are the same as the builder's.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::{Value, text, types};
use crate::error::{Error, Result};

const MAX_SIZE: usize = 0x0FFF_FFFF;
const SCALAR: u32 = 0x1000_0000;
const OBJECT: u32 = 0x2000_0000;
const ARRAY: u32 = 0x4000_0000;
const HAS_OFFSET: u32 = 0x8000_0000;
const OFFSET_STRIDE: usize = 32;

mod kind {
    pub const STRING: u32 = 0;
    pub const NUMERIC: u32 = 0x1000_0000;
    pub const FALSE: u32 = 0x2000_0000;
    pub const TRUE: u32 = 0x3000_0000;
    pub const NULL: u32 = 0x4000_0000;
    pub const CONTAINER: u32 = 0x5000_0000;
    pub const MASK: u32 = 0x7000_0000;
}

/// A JSON value to be stored.
#[derive(Clone)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    /// A finite `numeric`.
    Numeric(Value),
    String(Cow<'a, str>),
    /// A `text`.
    Text(Value),
    Array(Vec<Json<'a>>),
    /// The keys must differ.
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
    /// A `jsonb`.
    Stored(Value),
}

impl<'a> Json<'a> {
    /// A string, borrowed or owned.
    pub fn string(text: impl Into<Cow<'a, str>>) -> Self {
        Self::String(text.into())
    }

    /// The `jsonb` value.
    pub fn store(&self) -> Result<Value> {
        let mut bytes = Vec::with_capacity(256);

        match self {
            Self::Stored(value) => return Ok(value.clone()),
            Self::Array(_) | Self::Object(_) => _ = self.write(&mut bytes)?,
            scalar => _ = container(&mut bytes, SCALAR | ARRAY | 1, 1, |_, bytes| scalar.write(bytes))?,
        }
        Ok(Value::varlena(types::JSONB, &bytes))
    }

    /// Appends the data, and returns the kind of entry.
    fn write(&self, bytes: &mut Vec<u8>) -> Result<u32> {
        Ok(match self {
            Self::Null => kind::NULL,
            Self::Bool(flag) => [kind::FALSE, kind::TRUE][usize::from(*flag)],
            Self::Integer(number) => integer(bytes, *number),
            Self::Numeric(number) => {
                number.require(types::NUMERIC);
                assert!(is_finite(number), "JSON has only finite numbers");
                numeric(bytes, number.contents())
            }
            Self::String(string) => self::string(bytes, &text::encode(string)),
            Self::Text(value) => string(bytes, value.contents()),
            Self::Array(items) => {
                container(bytes, ARRAY | items.len() as u32, items.len(), |index, bytes| items[index].write(bytes))?
            }
            Self::Object(fields) => object(bytes, fields)?,
            Self::Stored(Value::Null) => kind::NULL,
            Self::Stored(value) => stored(bytes, value),
        })
    }
}

/// A `jsonb` array whose items are made one at a time.
pub fn array<'a>(count: usize, mut item: impl FnMut(usize) -> Result<Json<'a>>) -> Result<Value> {
    let mut bytes = Vec::new();
    container(&mut bytes, ARRAY | count as u32, count, |index, bytes| item(index)?.write(bytes))?;
    Ok(Value::varlena(types::JSONB, &bytes))
}

/// Whether a `numeric` is neither NaN nor infinite.
pub fn is_finite(number: &Value) -> bool {
    number.contents().first_chunk().is_some_and(|&header| u16::from_ne_bytes(header) & 0xC000 != 0xC000)
}

/// Whether a `jsonb` is the JSON null.
pub fn is_null(value: &Value) -> bool {
    scalar_kind(value) == Some(kind::NULL)
}

fn scalar_kind(value: &Value) -> Option<u32> {
    let mut words = value.contents().as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
    (words.next()? & SCALAR != 0).then(|| words.next().map(|entry| entry & kind::MASK))?
}

/// All keys, the shorter first, and then their values.
fn object(bytes: &mut Vec<u8>, fields: &[(Cow<str>, Json)]) -> Result<u32> {
    let mut sorted: SmallVec<[_; 8]> = fields.iter().map(|(key, value)| (text::encode(key), value)).collect();
    sorted.sort_unstable_by(|(left, _), (right, _)| (left.len(), left).cmp(&(right.len(), right)));

    let count = sorted.len();
    container(bytes, OBJECT | count as u32, 2 * count, |index, bytes| match sorted.get(index) {
        Some((key, _)) => Ok(string(bytes, key)),
        None => sorted[index - count].1.write(bytes),
    })
}

/// Embeds a `jsonb`. A scalar is stored as an array of one, and loses that header and entry.
fn stored(bytes: &mut Vec<u8>, value: &Value) -> u32 {
    value.require(types::JSONB);
    let scalar = scalar_kind(value);

    if matches!(scalar, None | Some(kind::NUMERIC)) {
        align(bytes);
    }
    bytes.extend(&value.contents()[if scalar.is_some() { 8 } else { 0 }..]);
    scalar.unwrap_or(kind::CONTAINER)
}

fn align(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
}

fn string(bytes: &mut Vec<u8>, contents: &[u8]) -> u32 {
    bytes.extend(contents);
    kind::STRING
}

fn numeric(bytes: &mut Vec<u8>, contents: &[u8]) -> u32 {
    align(bytes);
    bytes.extend(super::value::varlena_header(contents.len()));
    bytes.extend(contents);
    kind::NUMERIC
}

/// A short `numeric`: a header with the sign and weight, then digits of base 10,000.
fn integer(bytes: &mut Vec<u8>, number: i128) -> u32 {
    let mut words = [0u16; 11];
    let mut first = words.len();
    let mut rest = number.unsigned_abs();

    while rest > 0 {
        // Dividing 128 bits is slow.
        let high = u64::try_from(rest).map_or_else(|_| rest / 10_000, |rest| (rest / 10_000).into());
        first -= 1;
        words[first] = (rest - high * 10_000) as u16;
        rest = high;
    }

    let digits = &words[first..];
    let weight = (digits.len() as u16).saturating_sub(1);
    let end = words.len() - digits.iter().rev().take_while(|&&digit| digit == 0).count();
    words[first - 1] = 0x8000 | if number < 0 { 0x2000 } else { 0 } | weight;
    numeric(bytes, words.map(u16::to_ne_bytes)[first - 1..end].as_flattened())
}

/// A header, an entry for each child with its kind and its length or end, and then the children.
fn container(
    bytes: &mut Vec<u8>,
    header: u32,
    count: usize,
    mut child: impl FnMut(usize, &mut Vec<u8>) -> Result<u32>,
) -> Result<u32> {
    let too_large = || {
        Error::TooLarge("the result is larger than a jsonb value can be".into())
            .hint("Use aic_apply_best, or take one conflict at a time with aic_conflicts.")
    };
    if count > MAX_SIZE / 4 {
        return Err(too_large());
    }

    align(bytes);
    bytes.extend(header.to_ne_bytes());
    let entries = bytes.len();
    bytes.resize(entries + 4 * count, 0);
    let data = bytes.len();

    for index in 0..count {
        let start = bytes.len();
        let kind = child(index, bytes)?;
        if bytes.len() > MAX_SIZE {
            return Err(too_large());
        }
        let entry = match index % OFFSET_STRIDE {
            0 => kind | HAS_OFFSET | (bytes.len() - data) as u32,
            _ => kind | (bytes.len() - start) as u32,
        };
        bytes[entries + 4 * index..][..4].copy_from_slice(&entry.to_ne_bytes());
    }
    Ok(kind::CONTAINER)
}
