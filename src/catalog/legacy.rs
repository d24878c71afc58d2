//! Rule sets as version 0.1.0 stored them: rows of two tables.
//!
//! A database that has not been upgraded goes on using those tables. In any other they are empty,
//! since the upgrade and the restore of an old dump [`convert`] what they hold.

use serde::Deserialize;

use super::sets::{self, Enforcement, Mode, Stored, StoredRule};
use super::settings::Settings;
use super::{anchors, read_json, text, write};
use crate::error::{Error, Result};
use crate::pg::lock::Side;
use crate::pg::query::Query;
use crate::pg::{Oid, Value, names, report, session, types};

#[derive(Deserialize)]
struct Row {
    name: String,
    anchor: String,
    /// `None` where a dump left the anchor out.
    owner: Option<u32>,
    search_path: Vec<String>,
    time_zone: String,
    date_style: String,
    lc_monetary: String,
    costs: Vec<String>,
    #[serde(flatten)]
    enforcement: Enforcement,
    rules: Vec<StoredRule>,
}

/// The settings that the table has a column for.
const COLUMNS: [&str; 3] = ["TimeZone", "DateStyle", "lc_monetary"];

impl Row {
    fn into_set(self, mut settings: Settings) -> Stored {
        let values = [self.time_zone, self.date_style, self.lc_monetary];
        settings.0.extend(COLUMNS.map(String::from).into_iter().zip(values));
        Stored {
            name: self.name,
            rules: self.rules,
            costs: self.costs,
            enforcement: self.enforcement,
            search_path: self.search_path,
            settings,
            anchor: self.anchor,
            owner: self.owner.unwrap_or_default().into(),
            ..Stored::default()
        }
    }
}

fn read(name: Option<&str>) -> Result<Vec<Stored>> {
    let sql = "SELECT to_json(ARRAY(SELECT s FROM (
        SELECT s.*, owner::int8, ARRAY(SELECT r FROM aic_private.rules r WHERE rule_set = s.name ORDER BY position) AS rules
        FROM aic_private.rule_sets s LEFT JOIN aic_private.anchors USING (anchor)
        WHERE name = $1 OR $1 IS NULL) s ORDER BY name))::text";
    let rows: Vec<Row> = read_json(Query::read(sql).arguments(&[(types::TEXT, Value::from_optional_text(name))]))?;

    let defaults = if rows.is_empty() { Settings::default() } else { Settings::defaults()? };
    Ok(rows.into_iter().map(|row| row.into_set(defaults.clone())).collect())
}

/// The set with this name, or with `None` every set.
pub(super) fn load(name: Option<&str>) -> Result<Vec<Stored>> {
    let mut sets = read(name)?;
    sets.retain(|set| set.owner != Oid::INVALID);
    for set in &mut sets {
        set.version = serde_json::to_string(set).unwrap_or_default().into();
    }
    Ok(sets)
}

/// The error for what the catalog of version 0.1.0 cannot hold.
pub fn needs_upgrade(what: &str) -> Error {
    Error::Stale(format!("{what} needs a newer version of extension \"pg_aic\" in this database"))
        .hint("Run ALTER EXTENSION pg_aic UPDATE.")
}

pub(super) fn save(set: &Stored) -> Result<()> {
    let Enforcement { mode, semantics, on_tie, max_actions, validate } = &set.enforcement;
    if *mode == Mode::Warn || on_tie == "keep_writes" {
        return Err(needs_upgrade("this kind of enforcement"));
    }

    let anchor = if set.anchor.is_empty() { anchors::function_of(set.owner)? } else { set.anchor.clone() };
    let [time_zone, date_style, lc_monetary] = COLUMNS.map(|name| text(set.settings.0.get(name).map_or("", |own| own)));
    let texts = |values: &[String]| (types::TEXT_ARRAY, Value::from_texts(values));
    let (names, definitions): (Vec<String>, Vec<String>) =
        set.rules.iter().map(|rule| (rule.name.clone(), rule.definition.clone())).unzip();
    let arguments = [
        text(&set.name),
        text(&anchor),
        texts(&set.search_path),
        time_zone,
        date_style,
        texts(&set.costs),
        text(mode.name()),
        text(semantics),
        text(on_tie),
        (types::INT4, max_actions.map_or(Value::Null, |most| Value::from_int(most as i64))),
        (types::BOOL, Value::from_bool(*validate)),
        lc_monetary,
        texts(&names),
        texts(&definitions),
    ];

    forget(&set.name)?;
    let sql = "WITH saved AS (INSERT INTO aic_private.rule_sets VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12))
        INSERT INTO aic_private.rules SELECT $1, n, name, definition FROM unnest($13, $14) WITH ORDINALITY r (name, definition, n)";

    // Only a set that an older snapshot cannot see is still in the way.
    report::amend(
        || write(sql, &arguments).map(drop),
        |report| {
            if report.state == "23505" {
                *report = sets::changed_meanwhile(&set.name).into();
            }
        },
    )
}

pub(super) fn forget(name: &str) -> Result<()> {
    let sql = "WITH rules AS (DELETE FROM aic_private.rules WHERE rule_set = $1)
        DELETE FROM aic_private.rule_sets WHERE name = $1";
    write(sql, &[text(name)]).map(drop)
}

/// Removes the sets whose owner's objects were dropped, and names them.
pub fn remove_ownerless() -> Result<Vec<String>> {
    let ownerless = read(None)?.into_iter().filter(|set| set.owner == Oid::INVALID);
    ownerless.map(|set| forget(&set.name).map(|()| set.name)).collect()
}

/// Turns the rows of the two tables into sets of today.
///
/// A restore fills the tables in any order, perhaps a row at a time. So a set is made when its row
/// comes, and each rule waits for its set and for the rule before it.
pub fn convert() -> Result<()> {
    sets::lock_name("conversion", "", Side::Both);
    for set in read(None)? {
        convert_set(set)?;
    }
    write("DELETE FROM aic_private.rule_sets", &[])?;

    let sql = "SELECT json_object_agg(rule_set, rules)::text FROM (
        SELECT rule_set, json_agg(json_build_array(position, r) ORDER BY position) AS rules
        FROM aic_private.rules r GROUP BY rule_set) waiting";
    let waiting: Option<std::collections::BTreeMap<String, _>> = read_json(Query::read(sql))?;
    waiting.into_iter().flatten().try_for_each(|(set, rules)| convert_rules(&set, rules))
}

fn convert_set(mut set: Stored) -> Result<()> {
    if sets::load(&set.name)?.is_some() {
        return Err(sets::exists_already(&set.name));
    }

    if set.owner == Oid::INVALID {
        set.owner = session::outer_role();
        if super::own_function(&std::ffi::CString::new(set.anchor.clone()).unwrap_or_default()).is_none() {
            anchors::create(&set.anchor, set.owner)?;
        }
    }

    set.anchor.clear();
    set.rules.clear();
    set.settings.adapt(&set.name);
    sets::save(&mut set, None)
}

fn convert_rules(name: &str, rules: Vec<(usize, StoredRule)>) -> Result<()> {
    let Some(mut set) = sets::load(name)? else { return Ok(()) };
    for (position, rule) in rules {
        if position == set.rules.len() + 1 {
            set.rules.push(rule);
        }
    }

    let schemas = schemas_named_by(&set);
    sets::save(&mut set, Some(&schemas))?;

    let sql = "DELETE FROM aic_private.rules WHERE rule_set = $1 AND position <= $2";
    write(sql, &[text(name), (types::INT8, Value::from_int(set.rules.len() as i64))]).map(drop)
}

/// The schemas of a set's tables, whose names version 0.1.0 always qualified.
fn schemas_named_by(set: &Stored) -> Vec<String> {
    let rules = aic_language::parse(&set.source(), &session::check_interrupts).map(|syntax| syntax.rules);
    let literals = rules.into_iter().flatten().flat_map(|rule| rule.literals);
    let schemas = literals.filter_map(|literal| literal.table.schema).map(|schema| schema.text);
    schemas.filter(|schema| names::find_schema(schema) != Oid::INVALID).collect()
}
