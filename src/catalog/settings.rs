//! The settings that a rule set keeps from its definition, so that it means the same for every caller.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};

use serde::{Deserialize, Serialize};

use super::read_json;
use crate::error::Result;
use crate::pg::ddl::own;
use crate::pg::query::Query;
use crate::pg::report::{self, Report};
use crate::pg::session::{self, Acting};
use crate::pg::{Oid, text};

/// The server's settings that change what a stable expression gives, and that differ by good reason.
const KEPT: [&CStr; 7] = [
    c"DateStyle",
    c"TimeZone",
    c"default_text_search_config",
    c"lc_monetary",
    c"lc_numeric",
    c"lc_time",
    c"timezone_abbreviations",
];

/// The others of that kind, and those that change how SQL is read or what it finds.
const FIXED: [(&CStr, &str); 12] = [
    (c"IntervalStyle", "postgres"),
    (c"extra_float_digits", "1"),
    (c"bytea_output", "hex"),
    (c"xmlbinary", "base64"),
    (c"xmloption", "content"),
    (c"standard_conforming_strings", "on"),
    (c"backslash_quote", "safe_encoding"),
    (c"array_nulls", "on"),
    (c"transform_null_equals", "off"),
    (c"quote_all_identifiers", "off"),
    (c"gin_fuzzy_search_limit", "0"),
    // Compiling a long condition cannot be cancelled, and these queries gain little from it.
    (c"jit", "off"),
];

/// Values by name: those of [`KEPT`], and those of the extensions whose functions the rules call.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings(pub BTreeMap<String, String>);

fn in_session(name: &CStr) -> String {
    let value = session::setting(name);
    match name == c"DateStyle" {
        true => format!("ISO, {}", value.rsplit(' ').next().unwrap_or("MDY")),
        false => value,
    }
}

fn is_kept(name: &CStr) -> bool {
    KEPT.contains(&name) || name.to_bytes().contains(&b'.')
}

impl Settings {
    /// The session's.
    pub fn of_session() -> Self {
        Self(KEPT.iter().map(|name| (name.to_string_lossy().into(), in_session(name))).collect())
    }

    /// Those that the session began with. They stand in for what version 0.1.0 did not keep.
    pub fn defaults() -> Result<Self> {
        let sql = "SELECT json_object_agg(name, reset_val)::text FROM pg_settings WHERE name = ANY ($1)";
        let names = KEPT.map(|name| name.to_string_lossy());
        let names = (crate::pg::types::TEXT_ARRAY, crate::pg::Value::from_texts(&names));
        read_json(Query::read(sql).arguments(&[names]))
    }

    /// Adds the session's values for the settings of the libraries behind `calls`, such as pg_trgm's thresholds.
    pub fn keep_those_of(&mut self, calls: impl IntoIterator<Item = Oid>) -> Result<()> {
        let calls: Vec<String> = calls.into_iter().map(|call| call.to_u32().to_string()).collect();
        let sql = "SELECT to_json(ARRAY(
            SELECT json_build_array(oid::int8, substring(probin FROM '[^/]*$')) FROM pg_proc
            WHERE probin IS NOT NULL
              AND oid = ANY ($1::oid[] || ARRAY(SELECT oprcode::oid FROM pg_operator WHERE oid = ANY ($1::oid[])))))::text";
        let calls = (crate::pg::types::TEXT_ARRAY, crate::pg::Value::from_texts(&calls));
        let functions: Vec<(u32, String)> = read_json(Query::read(sql).arguments(&[calls]))?;

        for (function, library) in functions {
            own::load_function(function.into());

            // As the caller, who must not learn of settings that only a superuser may see.
            let _settings = Acting::new(session::current_role(), true, super::SAFE_SETTINGS);
            let sql = "SELECT name, setting FROM pg_settings WHERE context = 'user' AND starts_with(name, $1 || '.')";
            Query::read(sql).arguments(&[super::text(&library)]).each(|row| {
                self.0.entry(row[0].text().unwrap_or_default()).or_insert(row[1].text().unwrap_or_default());
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Replaces the values that this server refuses, such as a locale that it lacks, with a warning.
    pub fn adapt(&mut self, set: &str) {
        for (name, value) in &mut self.0 {
            let Some(&own) = KEPT.iter().find(|own| own.to_bytes() == name.as_bytes()) else { continue };
            let trial = report::attempt(|| {
                let _setting = Acting::new(session::current_role(), true, &[(own, value)]);
                Ok(())
            });

            if trial.is_err() {
                let instead = in_session(own);
                let message = format!("rule set \"{set}\" now runs with {name} = '{instead}'");
                let detail = Some(format!("This server does not accept '{value}', under which it was defined."));
                Report { detail, ..Report::new("01000", message) }.warn();
                *value = instead;
            }
        }
    }

    /// Becomes `role`, under these settings, the fixed ones and a search path.
    pub fn act(&self, role: Oid, path: &str, restricted: bool) -> Acting {
        let name = |name: &String| CString::new(text::encode(name)).ok().filter(|name| is_kept(name));
        let kept: Vec<(CString, &str)> =
            self.0.iter().filter_map(|(own, value)| Some((name(own)?, value.as_str()))).collect();

        let mut all = vec![(c"search_path", path)];
        all.extend(kept.iter().map(|(name, value)| (name.as_c_str(), *value)));
        all.extend(FIXED);

        // A function of a rule must not get a smaller table either. The triggers of a write may.
        all.extend(restricted.then_some((c"row_security", "off")));
        Acting::new(role, restricted, &all)
    }
}
