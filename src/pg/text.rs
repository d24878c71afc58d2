//! Text between the database's encoding and Rust's UTF-8.
//!
//! Bytes that have no character (in SQL_ASCII) travel as private-use code points and come back
//! as the same bytes, so no text is lost or refused on the way.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, pg_enc};

const ESCAPES: u32 = 0x10_FF00;
const UTF8: i32 = pg_enc::PG_UTF8 as i32;

fn encoding() -> pg_enc::Type {
    super::sys::GetDatabaseEncoding() as pg_enc::Type
}

fn escape(byte: u8) -> char {
    match byte.is_ascii() {
        true => char::from(byte),
        false => char::from_u32(ESCAPES + u32::from(byte)).unwrap_or_default(),
    }
}

/// Decodes without reading the catalog, for use while the server reports an error.
pub(super) fn escaped(bytes: &[u8]) -> String {
    match encoding() {
        pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII => decode(bytes),
        _ => bytes.iter().copied().map(escape).collect(),
    }
}

/// Runs one of the server's conversions, which returns its input where nothing is to do.
fn convert(bytes: &[u8], conversion: unsafe fn(*const c_char, i32, i32) -> *mut c_char) -> Vec<u8> {
    assert!(bytes.len() < 1 << 30, "a text is larger than 1 GB");

    // SAFETY: the input has that length, and any other result is a C string that is ours to free.
    unsafe {
        let result = conversion(bytes.as_ptr().cast(), bytes.len() as i32, UTF8);
        if std::ptr::eq(result.cast(), bytes.as_ptr()) {
            return bytes.to_vec();
        }
        let converted = CStr::from_ptr(result).to_bytes().to_vec();
        pg_sys::pfree(result.cast());
        converted
    }
}

/// Text of the database as a Rust string.
pub fn decode(bytes: &[u8]) -> String {
    if bytes.is_ascii() || encoding() == pg_enc::PG_UTF8 {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    if encoding() != pg_enc::PG_SQL_ASCII {
        return String::from_utf8_lossy(&convert(bytes, pg_sys::pg_server_to_any)).into_owned();
    }
    let chunks = bytes.utf8_chunks();
    chunks.flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().copied().map(escape))).collect()
}

/// A Rust string as text of the database.
pub fn encode(text: &str) -> Cow<'_, [u8]> {
    match text.is_ascii() || encoding() == pg_enc::PG_UTF8 {
        true => Cow::Borrowed(text.as_bytes()),
        false => Cow::Owned(unescape(text)),
    }
}

/// Like [`encode`], for text that may hold the result of [`escaped`] in any database.
pub(super) fn unescape(text: &str) -> Vec<u8> {
    if encoding() == pg_enc::PG_UTF8 {
        return text.into();
    }

    let is_escape = |c: char| u32::from(c) >= ESCAPES + 0x80;
    let mut bytes = Vec::with_capacity(text.len());
    for piece in text.split_inclusive(is_escape) {
        let last = piece.chars().next_back().filter(|&c| is_escape(c));
        let plain = &piece.as_bytes()[..piece.len() - last.map_or(0, char::len_utf8)];
        if plain.is_ascii() || encoding() == pg_enc::PG_SQL_ASCII {
            bytes.extend(plain);
        } else {
            bytes.extend(convert(plain, pg_sys::pg_any_to_server));
        }
        bytes.extend(last.map(|c| (u32::from(c) - ESCAPES) as u8));
    }
    bytes
}

/// A C string in the database's encoding. It ends at the first NUL, as C would read it.
pub(super) fn c_string(text: &str) -> CString {
    let mut bytes = encode(text).into_owned();
    bytes.truncate(bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len()));
    CString::new(bytes).unwrap_or_default()
}

/// A copy in the current memory context.
pub(super) fn palloced(text: &str) -> *mut c_char {
    // SAFETY: a C string that outlives the call.
    unsafe { pg_sys::pstrdup(c_string(text).as_ptr()) }
}

/// Decodes a C string.
///
/// # Safety
/// `text` is one, or null.
pub(super) unsafe fn from_c(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| decode(unsafe { CStr::from_ptr(text) }.to_bytes()))
}
