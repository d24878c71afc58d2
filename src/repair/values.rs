//! SQL values as JSON and back, without loss.
//!
//! They look as `to_jsonb` writes them, except where that loses something. Then a value is its
//! text: `-0`, or an array whose bounds do not start at 1. A `json` or `jsonb` value that could be
//! taken for SQL's NULL, or would be respelt, is `{"$text": …}`.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::bind::{Column, Table};
use crate::error::{Error, Result};
use crate::pg::jsonb::{self, Json};
use crate::pg::types::{self, Shape};
use crate::pg::{Type, Value, report, session};

const WRAPPER: &str = "$text";

pub fn to_json(ty: &Type, value: &Value) -> Json<'static> {
    if value.is_null() {
        return Json::Null;
    }
    match ty.shape() {
        Shape::Bool => Json::Bool(value.is_true()),
        Shape::Integer => Json::Integer(value.int().unwrap_or_default().into()),
        Shape::Text => Json::Text(value.clone()),
        Shape::DateTime => Json::string(ty.iso_8601(value)),
        Shape::Decimal if ty.base == types::NUMERIC && jsonb::is_finite(value) => Json::Numeric(value.clone()),
        Shape::Decimal => match ty.output(value) {
            text if text == "-0" || text.ends_with(char::is_alphabetic) => Json::string(text),
            text => Json::Numeric(Type::plain(types::NUMERIC).input(&text)),
        },
        Shape::Json => embed(ty, value)
            .map_or_else(|| Json::Object(vec![(WRAPPER.into(), Json::string(ty.output(value)))]), Json::Stored),
        Shape::Array(element) => array(&element, value).unwrap_or_else(|| Json::string(ty.output(value))),
        Shape::Composite(fields) => {
            session::check_stack();
            Json::Object(
                fields
                    .into_iter()
                    .zip(value.fields())
                    .map(|((name, ty), field)| (name.into(), to_json(&ty, &field)))
                    .collect(),
            )
        }
        Shape::Other => Json::string(ty.output(value)),
    }
}

/// A JSON value as `jsonb`, if that reads back the same.
fn embed(ty: &Type, value: &Value) -> Option<Value> {
    let stored = if ty.base == types::JSONB {
        value.clone()
    } else {
        let (jsonb, text) = (Type::plain(types::JSONB), value.text()?);
        may_be_stored(&text).then(|| jsonb.input(&text)).filter(|stored| jsonb.output(stored) == text)?
    };
    let may_look_wrapped = stored.contents().windows(WRAPPER.len()).any(|bytes| bytes == WRAPPER.as_bytes());
    (!jsonb::is_null(&stored) && !may_look_wrapped).then_some(stored)
}

/// Whether valid JSON has only escapes and numbers that `jsonb` writes. It refuses some of the others.
fn may_be_stored(json: &str) -> bool {
    /// The most digits that a `numeric` takes after its point.
    const DIGITS: usize = 16_383;

    let (mut rest, mut in_string, mut digits) = (json.as_bytes(), false, 0);
    loop {
        rest = match rest {
            [] => return true,
            [b'\\', b'u', b'0', b'0', b'0', b'0', ..] => return false,
            [b'\\', b'u', b'0', b'0', b'0' | b'1', rest @ ..] => rest,
            [b'\\', b'u', ..] => return false,
            [b'\\', _, rest @ ..] => rest,
            [b'e' | b'E', ..] if digits > 0 => return false,
            [byte, rest @ ..] => {
                in_string ^= *byte == b'"';
                digits = if byte.is_ascii_digit() && !in_string { digits + 1 } else { 0 };
                rest
            }
        };
        if digits > DIGITS {
            return false;
        }
    }
}

fn array(element: &Type, value: &Value) -> Option<Json<'static>> {
    let (lengths, values) = element.elements_of(value)?;
    // Such an element could be taken for another dimension.
    let nests = |value: &Value| !value.is_null() && element.output(value).trim_start().starts_with('[');
    if matches!(element.shape(), Shape::Array(_))
        || (matches!(element.shape(), Shape::Json) && values.iter().any(nests))
    {
        return None;
    }
    let mut level: Vec<Json> = values.iter().map(|value| to_json(element, value)).collect();
    for &length in lengths.iter().skip(1).rev() {
        level = level.chunks(length).map(|items| Json::Array(items.to_vec())).collect();
    }
    Some(Json::Array(level))
}

/// An object of some columns of a table.
pub fn object<'t, 'v>(table: &'t Table, cells: impl IntoIterator<Item = (usize, &'v Value)>) -> Json<'t> {
    let field = |(column, value): (usize, &Value)| {
        (table.columns[column].name.as_str().into(), to_json(&table.columns[column].ty, value))
    };
    Json::Object(cells.into_iter().map(field).collect())
}

/// The text that the type's input function reads, or `None` for NULL.
pub fn to_text(ty: &Type, json: &RawValue) -> Result<Option<String>> {
    session::check_stack();
    session::check_interrupts();
    let raw = json.get();
    let misfit = || Error::BadArgument(format!("a JSON value does not fit type {}", ty.name()));
    let fields = || serde_json::from_str::<BTreeMap<String, &RawValue>>(raw).map_err(|_| misfit());
    let quoted = |text: String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    Ok(Some(match (ty.shape(), raw.as_bytes().first()) {
        _ if raw == "null" => return Ok(None),
        (Shape::Json, _) => {
            match fields().ok().filter(|fields| fields.len() == 1).and_then(|fields| fields.get(WRAPPER).copied()) {
                Some(wrapped) => serde_json::from_str(wrapped.get()).map_err(|_| misfit())?,
                None => raw.into(),
            }
        }
        (_, Some(b'"')) => serde_json::from_str(raw).map_err(|_| misfit())?,
        (Shape::Array(element), Some(b'[')) => {
            let item = |item: &RawValue| match item.get().starts_with('[') {
                true => Ok(to_text(ty, item)?.unwrap_or_default()),
                false => Ok(to_text(&element, item)?.map_or("NULL".into(), quoted)),
            };
            // An array has at most six dimensions.
            if raw.bytes().take_while(|&byte| byte == b'[').count() > 6 {
                return Err(misfit());
            }
            let items = serde_json::from_str::<Vec<&RawValue>>(raw).map_err(|_| misfit())?;
            format!(
                "{{{}}}",
                items.into_iter().map(item).collect::<Result<Vec<_>>>()?.join(&element.delimiter().to_string())
            )
        }
        (Shape::Composite(own), Some(b'{')) => {
            let given = fields()?;

            // An attribute may have been added or dropped since. Both at once may be a rename.
            let known = own.iter().filter(|field| given.contains_key(&field.0)).count();
            if known < own.len() && known < given.len() {
                return Err(misfit());
            }
            let field = |(name, ty): &(String, Type)| {
                Ok(given.get(name).map(|json| to_text(ty, json)).transpose()?.flatten().map(quoted).unwrap_or_default())
            };
            format!("({})", own.iter().map(field).collect::<Result<Vec<_>>>()?.join(","))
        }
        (_, Some(b'[' | b'{')) => return Err(misfit()),
        _ => raw.into(),
    }))
}

/// Reads a column's value. One that its type refuses is a bad argument.
pub fn from_json(column: &Column, json: &RawValue) -> Result<Value> {
    let read = || Ok(to_text(&column.ty, json)?.map_or(Value::Null, |text| column.ty.input(&text)));
    report::amend(read, |report| {
        report.add_context(&format!("column \"{}\"", column.name));
        if report.state.starts_with("22") {
            report.state = Error::BadArgument(String::new()).state().into();
        }
    })
}
