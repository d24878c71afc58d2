//! Rule sets as they are stored: text, settings and an owner.

use std::hash::BuildHasher;

use serde::Deserialize;

use super::{read_json, text, write};
use crate::error::{Error, Result};
use crate::pg::lock::{self, Side};
use crate::pg::query::Query;
use crate::pg::session::{self, Acting};
use crate::pg::{Oid, Value, names, types};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Off,
    Repair,
    Reject,
    /// Lets every commit through, with a warning for a new violation.
    Warn,
}

impl Mode {
    pub const ALL: [Self; 4] = [Self::Off, Self::Repair, Self::Reject, Self::Warn];

    pub fn name(self) -> &'static str {
        ["off", "repair", "reject", "warn"][self as usize]
    }
}

/// The arguments of `aic_enforce`.
#[derive(Clone, Deserialize)]
pub struct Enforcement {
    pub mode: Mode,
    pub semantics: String,
    pub on_tie: String,
    pub max_actions: Option<usize>,
    pub validate: bool,
}

#[derive(Clone, PartialEq, Deserialize)]
pub struct StoredRule {
    pub name: String,
    pub definition: String,
}

#[derive(Clone, Deserialize)]
pub struct Stored {
    pub name: String,
    /// The function whose owner owns the set.
    pub anchor: String,
    owner: u32,
    pub search_path: Vec<String>,
    time_zone: String,
    date_style: String,
    lc_monetary: String,
    pub rules: Vec<StoredRule>,
    pub costs: Vec<String>,
    #[serde(flatten)]
    pub enforcement: Enforcement,
}

impl Stored {
    /// A set with no rules, under the session's settings. It keeps the owner and the enforcement of `old`.
    pub fn draft(name: &str, old: Option<&Self>) -> Self {
        let order = session::setting(c"DateStyle");
        let off = Enforcement {
            mode: Mode::Off,
            semantics: "justified".into(),
            on_tie: "error".into(),
            max_actions: Some(10_000),
            validate: true,
        };
        Self {
            name: name.into(),
            anchor: old.map(|old| old.anchor.clone()).unwrap_or_default(),
            owner: old.map_or(session::current_role().to_u32(), |old| old.owner),
            search_path: names::search_path(),
            time_zone: session::setting(c"TimeZone"),
            date_style: format!("ISO, {}", order.rsplit(' ').next().unwrap_or("MDY")),
            lc_monetary: session::setting(c"lc_monetary"),
            rules: Vec::new(),
            costs: Vec::new(),
            enforcement: old.map_or(off, |old| old.enforcement.clone()),
        }
    }

    /// A set with no rules, for work on behalf of a log entry.
    pub fn for_log(name: &str, anchor: &str, owner: Oid) -> Self {
        Self { anchor: anchor.into(), owner: owner.to_u32(), ..Self::draft(name, None) }
    }

    pub fn owner(&self) -> Oid {
        self.owner.into()
    }

    pub fn is_enforced(&self) -> bool {
        self.enforcement.mode != Mode::Off
    }

    /// Its statements as one rule text.
    pub fn source(&self) -> String {
        let statements = self.rules.iter().map(|rule| &rule.definition).chain(&self.costs);
        statements.flat_map(|statement| [statement, ";\n"]).collect()
    }

    /// The search path as a setting.
    pub fn path_setting(&self) -> String {
        self.search_path.iter().map(|schema| names::quote(schema) + ", ").chain(["pg_temp".into()]).collect()
    }

    /// Becomes the owner, under settings that make the rules and values mean the same for every caller.
    pub fn act(&self, path: &str, restricted: bool) -> Acting {
        let settings = [
            (c"search_path", path),
            (c"TimeZone", &self.time_zone),
            (c"DateStyle", &self.date_style),
            (c"lc_monetary", &self.lc_monetary),
            (c"IntervalStyle", "postgres"),
            (c"extra_float_digits", "1"),
            (c"bytea_output", "hex"),
            (c"standard_conforming_strings", "on"),
            (c"array_nulls", "on"),
            (c"transform_null_equals", "off"),
            (c"quote_all_identifiers", "off"),
            // Compiling a long condition cannot be cancelled, and these queries gain little from it.
            (c"jit", "off"),
            (c"xmloption", "content"),
        ];
        Acting::new(self.owner(), restricted, &settings)
    }

    pub fn require_rights(&self) -> Result<()> {
        if session::has_rights_of(session::current_role(), self.owner()) {
            return Ok(());
        }
        let error = Error::Forbidden(format!("permission denied for rule set \"{}\"", self.name));
        Err(error.detail(format!("It belongs to role \"{}\".", session::role_name(self.owner()))))
    }
}

pub fn missing(name: &str) -> Error {
    Error::Missing(format!("rule set \"{name}\"")).hint("The view aic_rule_sets lists yours, and aic_define makes one.")
}

pub fn load(name: &str) -> Result<Option<Stored>> {
    let sql = "SELECT to_json(s)::text FROM (
        SELECT s.*, owner::int8, ARRAY(SELECT r FROM aic_private.rules r WHERE rule_set = s.name ORDER BY position) AS rules
        FROM aic_private.rule_sets s JOIN aic_private.anchors USING (anchor) WHERE name = $1) s";
    read_json(Query::read(sql).arguments(&[text(name)]))
}

/// The name and owner of every set.
pub fn list() -> Result<Vec<(String, u32)>> {
    let sql = "SELECT to_json(ARRAY(SELECT json_build_array(name, owner::int8)
        FROM aic_private.rule_sets JOIN aic_private.anchors USING (anchor) ORDER BY name))::text";
    read_json(Query::read(sql))
}

fn lock_name(kind: &str, name: &str, side: Side) {
    lock::value(rustc_hash::FxBuildHasher.hash_one((kind, name)), side);
}

/// Keeps others from changing a set or, with `exclusive`, also from applying its repairs.
pub fn lock(name: &str, exclusive: bool) {
    lock_name("set", name, if exclusive { Side::Both } else { Side::Left });
}

/// Stores a set, new or changed.
pub fn save(set: &mut Stored) -> Result<()> {
    if set.anchor.is_empty() {
        set.anchor = anchor_of(set.owner())?;
    }
    let Enforcement { mode, semantics, on_tie, max_actions, validate } = &set.enforcement;
    let texts = |values: &[String]| (types::TEXT_ARRAY, Value::from_texts(values));
    let arguments = [
        text(&set.name),
        text(&set.anchor),
        texts(&set.search_path),
        text(&set.time_zone),
        text(&set.date_style),
        texts(&set.costs),
        text(mode.name()),
        text(semantics),
        text(on_tie),
        (types::INT4, max_actions.map_or(Value::Null, |most| Value::from_int(most as i64))),
        (types::BOOL, Value::from_bool(*validate)),
        text(&set.lc_monetary),
        texts(&set.rules.iter().map(|rule| rule.name.clone()).collect::<Vec<_>>()),
        texts(&set.rules.iter().map(|rule| rule.definition.clone()).collect::<Vec<_>>()),
    ];
    forget(&set.name)?;
    let sql = "WITH saved AS (INSERT INTO aic_private.rule_sets VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12))
        INSERT INTO aic_private.rules SELECT $1, n, name, definition FROM unnest($13, $14) WITH ORDINALITY r (name, definition, n)";
    // Only a set that an older snapshot cannot see is still in the way.
    crate::pg::report::amend(
        || write(sql, &arguments).map(drop),
        |report| {
            if report.state == "23505" {
                *report = Error::Concurrent.into();
            }
        },
    )
}

fn forget(name: &str) -> Result<()> {
    let sql = "WITH rules AS (DELETE FROM aic_private.rules WHERE rule_set = $1) DELETE FROM aic_private.rule_sets WHERE name = $1";
    write(sql, &[text(name)]).map(drop)
}

/// Removes a set. Its log stays, and belongs to the same role.
pub fn remove(set: &Stored) -> Result<()> {
    forget(&set.name)?;
    let in_use = "SELECT EXISTS (SELECT FROM aic_private.rule_sets WHERE anchor = $1::name)
        OR EXISTS (SELECT FROM aic_private.log WHERE anchor = $1::name)";
    let is_used = || -> Result<bool> {
        let _catalog = super::enter();
        Ok(Query::read(in_use).arguments(&[text(&set.anchor)]).value()?.is_true())
    };
    if !is_used()? {
        lock_name("owner", &set.owner.to_string(), Side::Both);
        if !is_used()? {
            super::quietly(&format!("DROP FUNCTION IF EXISTS aic_private.{}()", names::quote(&set.anchor)))?;
        }
    }
    Ok(())
}

/// Removes the sets and log entries whose owner's objects were dropped, and names those sets.
pub fn remove_ownerless() -> Result<Vec<String>> {
    let sql = "WITH sets AS (DELETE FROM aic_private.rule_sets WHERE anchor NOT IN (SELECT anchor FROM aic_private.anchors) RETURNING name),
        rules AS (DELETE FROM aic_private.rules WHERE rule_set IN (TABLE sets)),
        log AS (DELETE FROM aic_private.log WHERE anchor NOT IN (SELECT anchor FROM aic_private.anchors))
        SELECT to_json(ARRAY(TABLE sets))::text";
    read_json(Query::write(sql))
}

fn anchor_of(owner: Oid) -> Result<String> {
    lock_name("owner", &owner.to_u32().to_string(), Side::Left);
    let sql = "SELECT to_json(min(anchor::text))::text FROM aic_private.anchors WHERE owner = $1";
    if let Some(anchor) = read_json(Query::read(sql).arguments(&[(types::OID, Value::from_oid(owner))]))? {
        return Ok(anchor);
    }
    // A restore of the schema alone brings the functions back, but not the sequence's value.
    let next = "SELECT name FROM concat('rule_set_owner_', nextval('aic_private.anchor_numbers')) name
        WHERE name NOT IN (SELECT anchor FROM aic_private.anchors)";
    let anchor = loop {
        if let Some(anchor) = write(next, &[])?.text() {
            break anchor;
        }
    };
    let (function, role) = (format!("FUNCTION aic_private.{anchor}()"), names::quote(&session::role_name(owner)));
    super::quietly(&format!(
        "CREATE {function} RETURNS void LANGUAGE sql AS '';
         COMMENT ON {function} IS 'Its owner owns rule sets or log entries of pg_aic';
         ALTER {function} DEPENDS ON EXTENSION pg_aic;
         ALTER {function} OWNER TO {role}"
    ))?;
    Ok(anchor)
}
