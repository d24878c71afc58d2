//! Rule sets as they are stored: text, settings and an owner.
//!
//! Reading one runs no SQL, and always gives the latest committed definition.

use std::hash::BuildHasher;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::settings::Settings;
use super::{anchors, holders, is_outdated, legacy};
use crate::error::{Error, Result};
use crate::pg::ddl::own::Trigger;
use crate::pg::lock::{self, Side};
use crate::pg::report::Report;
use crate::pg::session::{self, Acting};
use crate::pg::{Oid, hooks, names};

/// What a commit does about a new violation.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

    /// As `aic_enforce` takes it.
    pub fn name(self) -> &'static str {
        ["off", "repair", "reject", "warn"][self as usize]
    }
}

/// The arguments of `aic_enforce`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Enforcement {
    pub mode: Mode,
    pub semantics: String,
    pub on_tie: String,
    pub max_actions: Option<usize>,
    pub validate: bool,
}

impl Default for Enforcement {
    fn default() -> Self {
        Self {
            mode: Mode::Off,
            semantics: "justified".into(),
            on_tie: "error".into(),
            max_actions: Some(10_000),
            validate: true,
        }
    }
}

impl Enforcement {
    /// The mode for this session. A restore is never repaired, since the rows that seem lacking may come next.
    pub fn mode_now(&self) -> Mode {
        if self.mode == Mode::Repair && is_restoring() { Mode::Reject } else { self.mode }
    }
}

/// Whether the session restores a dump, going by the settings that dumps begin with. A set's own settings hide them.
pub fn is_restoring() -> bool {
    let is_off = |name| session::setting(name) == "off";
    is_off(c"check_function_bodies") && (is_off(c"row_security") || session::setting(c"search_path").is_empty())
}

/// One rule, as text with qualified names.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredRule {
    pub name: String,
    pub definition: String,
}

/// A rule set. Its JSON is the definition that dumps hold, so later versions must go on reading it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stored {
    pub name: String,
    pub rules: Vec<StoredRule>,
    pub costs: Vec<String>,
    #[serde(flatten)]
    pub enforcement: Enforcement,
    /// Whether enforcement rests because one of its triggers is disabled.
    pub suspended: bool,
    pub search_path: Vec<String>,
    pub settings: Settings,
    /// What its log entries name as their owner. It is empty until the set is saved.
    #[serde(skip)]
    pub anchor: String,
    #[serde(skip)]
    pub(super) owner: Oid,
    /// Its view, or the invalid OID.
    #[serde(skip)]
    pub holder: Oid,
    /// The definition as it was read.
    #[serde(skip)]
    pub(super) version: Rc<str>,
    /// Whether this transaction wrote that definition.
    #[serde(skip)]
    pub is_own: bool,
}

impl Stored {
    /// A set with no rules, under the session's settings. It keeps the owner and the enforcement of `old`.
    pub fn draft(name: &str, old: Option<&Self>) -> Self {
        let new = || Self { name: name.into(), owner: session::current_role(), ..Self::default() };
        Self {
            rules: Vec::new(),
            costs: Vec::new(),
            search_path: names::search_path(),
            settings: Settings::of_session(),
            ..old.cloned().unwrap_or_else(new)
        }
    }

    /// A set with no rules, for work on behalf of a log entry.
    pub fn for_log(name: &str, anchor: &str, owner: Oid) -> Self {
        Self { anchor: anchor.into(), owner, ..Self::draft(name, None) }
    }

    /// The set that a definition describes.
    pub fn read(definition: &Trigger) -> Result<Self> {
        let invalid = |error| Error::BadArgument(format!("invalid definition of a rule set: {error}"));
        let set: Self = serde_json::from_str(&definition.argument).map_err(invalid)?;
        Ok(Self {
            anchor: holders::view_name(&set.name),
            owner: holders::owner_of(definition.table).ok_or(Error::TableChanged)?,
            holder: definition.table,
            version: definition.argument.as_str().into(),
            is_own: definition.is_own,
            ..set
        })
    }

    /// The role that its rules run as.
    pub fn owner(&self) -> Oid {
        self.owner
    }

    /// Whether both were read from the same definition.
    pub fn is_same_version(&self, other: &Self) -> bool {
        self.holder == other.holder && self.version == other.version
    }

    /// Whether its tables should have triggers.
    pub fn is_watched(&self) -> bool {
        self.enforcement.mode != Mode::Off
    }

    /// Whether commits check it.
    pub fn is_enforced(&self) -> bool {
        self.is_watched() && !self.suspended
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
        self.settings.act(self.owner, path, restricted)
    }

    /// Fails unless the caller has the owner's rights.
    pub fn require_rights(&self) -> Result<()> {
        if session::has_rights_of(session::current_role(), self.owner) {
            return Ok(());
        }

        let error = Error::Forbidden(format!("permission denied for rule set \"{}\"", self.name));
        Err(error.detail(format!("It belongs to role \"{}\".", session::role_name(self.owner))))
    }

    /// Fails unless the caller has the owner's rights, or those of `aic_grant`.
    pub fn require_count_rights(&self) -> Result<()> {
        if self.holder != Oid::INVALID && holders::is_granted(self.holder, session::current_role()) {
            return Ok(());
        }
        self.require_rights()
    }
}

/// The error for a set that does not exist.
pub fn missing(name: &str) -> Error {
    Error::Missing(format!("rule set \"{name}\"")).hint("The view aic_rule_sets lists yours, and aic_define makes one.")
}

/// The error for a restore that brings a set whose name is taken.
pub fn exists_already(name: &str) -> Error {
    let report = Report::new("42710", format!("rule set \"{name}\" already exists"));
    Error::Reported(Box::new(report)).hint("Drop it with aic_drop first.")
}

/// The error for a set that another transaction changed under this one.
pub fn changed_meanwhile(name: &str) -> Error {
    Error::Concurrent.edit(|report| {
        report.message = format!("could not serialize access due to a concurrent change of rule set \"{name}\"");
    })
}

/// The set with this name.
pub fn load(name: &str) -> Result<Option<Stored>> {
    if is_outdated() {
        return Ok(legacy::load(Some(name))?.pop());
    }

    let set = holders::definitions_for(name).first().map(Stored::read).transpose()?;
    Ok(set.filter(|set| set.name == name))
}

/// Every set, by name.
pub fn list() -> Result<Vec<Stored>> {
    if is_outdated() {
        return legacy::load(None);
    }

    // A set that is dropped between the two lookups has no owner.
    let mut sets: Vec<Stored> = holders::definitions().iter().filter_map(|own| Stored::read(own).ok()).collect();
    sets.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(sets)
}

pub(super) fn lock_name(kind: &str, name: &str, side: Side) {
    lock::value(rustc_hash::FxBuildHasher.hash_one((kind, name)), side);
    hooks::catch_up();
}

/// Keeps others from changing a set by a call or, with `exclusive`, also from applying its repairs.
///
/// It is taken before the locks on tables.
pub fn lock(name: &str, exclusive: bool) {
    lock_name("set", &holders::short_name(name), if exclusive { Side::Both } else { Side::Left });
}

/// Keeps others from saving a set. It is taken after the locks on tables, as a schema change must.
pub fn lock_definition(name: &str) {
    lock_name("definition", &holders::short_name(name), Side::Both);
}

/// Makes every backend read the rule sets again.
pub fn announce() {
    if let Some(catalog) = super::own_table("rule_sets") {
        hooks::announce_change(catalog);
        hooks::next_command();
    }
}

/// Stores a set, new or changed. `schemas` are those of its tables, if they may have changed.
pub fn save(set: &mut Stored, schemas: Option<&[String]>) -> Result<()> {
    lock_definition(&set.name);
    if load(&set.name)?.unwrap_or_default().version != set.version {
        return Err(changed_meanwhile(&set.name));
    }

    if is_outdated() {
        legacy::save(set)?;
    } else {
        hold(set, schemas)?;
    }

    announce();
    *set = load(&set.name)?.ok_or(Error::TableChanged)?;
    Ok(())
}

fn hold(set: &Stored, schemas: Option<&[String]>) -> Result<()> {
    let view = if set.holder == Oid::INVALID { new_view(set, schemas.unwrap_or_default())? } else { set.holder };
    holders::write(view, &serde_json::to_string_pretty(set).map_err(|error| Error::BadArgument(error.to_string()))?)?;
    schemas.map_or(Ok(()), |schemas| holders::keep_among(view, schemas))
}

fn new_view(set: &Stored, schemas: &[String]) -> Result<Oid> {
    if !holders::definitions_for(&set.name).is_empty() {
        let error = Error::BadArgument(format!("the name \"{}\" is too much like another rule set's", set.name));
        return Err(error.hint("Choose another name."));
    }

    // Entries that a set of this name left behind unseen are not the new owner's.
    if set.anchor.is_empty() {
        anchors::hand_over(&holders::view_name(&set.name), session::bootstrap_role())?;
    }
    holders::create(&set.name, set.owner, schemas)
}

/// Stores a set again whose view was dropped with its schema.
pub fn save_anew(set: &Stored, grantees: &[Oid]) -> Result<()> {
    let mut set = Stored { holder: Oid::INVALID, version: Rc::default(), ..set.clone() };
    save(&mut set, None)?;
    grantees.iter().try_for_each(|&role| holders::set_granted(set.holder, role, true))
}

/// Removes a set. Its log stays, and belongs to the same role.
pub fn remove(set: &Stored) -> Result<()> {
    lock_definition(&set.name);
    if is_outdated() {
        legacy::forget(&set.name)?;
    } else {
        holders::drop(set.holder);
        anchors::hand_over(&set.anchor, set.owner)?;
    }

    announce();
    anchors::drop_unused(set.owner)
}
