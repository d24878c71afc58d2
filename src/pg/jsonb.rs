//! Writes `jsonb` in its stored format, which no server version may change.
//!
//! Going through text or the server's builder would cost more than finding the repair.

use std::borrow::Cow;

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
            Self::Object(fields) => {
                let mut sorted: smallvec::SmallVec<[_; 8]> =
                    fields.iter().map(|(key, value)| (text::encode(key), value)).collect();
                sorted.sort_unstable_by(|a, b| (a.0.len(), &a.0).cmp(&(b.0.len(), &b.0)));
                container(bytes, OBJECT | sorted.len() as u32, 2 * sorted.len(), |index, bytes| {
                    match sorted.get(index) {
                        Some((key, _)) => Ok(string(bytes, key)),
                        None => sorted[index - sorted.len()].1.write(bytes),
                    }
                })?
            }
            Self::Stored(Value::Null) => kind::NULL,
            Self::Stored(value) => {
                value.require(types::JSONB);
                let contents = value.contents();
                let scalar = scalar_kind(value);
                if matches!(scalar, None | Some(kind::NUMERIC)) {
                    align(bytes);
                }
                bytes.extend(&contents[if scalar.is_some() { 8 } else { 0 }..]);
                scalar.unwrap_or(kind::CONTAINER)
            }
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
    let (mut rest, mut digits, mut count) = (number.unsigned_abs(), [0u16; 11], 0);
    while rest > 0 {
        let (high, low) = u64::try_from(rest)
            .map_or((rest / 10_000, rest % 10_000), |rest| ((rest / 10_000).into(), (rest % 10_000).into()));
        (digits[10 - count], rest, count) = (low as u16, high, count + 1);
    }
    let zeros = digits.iter().rev().take(count).take_while(|&&digit| digit == 0).count();
    digits[10 - count] = 0x8000 | if number < 0 { 0x2000 } else { 0 } | (count as u16).saturating_sub(1);
    numeric(bytes, digits.map(u16::to_ne_bytes)[10 - count..11 - zeros].as_flattened())
}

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
