//! Writes a set's text again after a schema change, and drops or protects what no longer fits.

use crate::bind::{self, Depth, Set, Statements};
use crate::catalog::holders;
use crate::catalog::sets::{self, Stored};
use crate::enforce::{self, triggers};
use crate::error::{Error, Result};
use crate::pg::ddl::{Command, Redefinition, Rename};
use crate::pg::report::{self, Report};
use crate::pg::{Oid, names};

/// Brings a set up to date with a command that has just run. False if the set is no longer `old`.
pub fn follow(old: &Set, command: &Command) -> Result<bool> {
    let source = old.stored.source();
    let Some(current) = sets::load(old.name())?.filter(|current| current.source() == source) else { return Ok(false) };

    let schema = match &command.rename {
        Some(Rename::Schema { old, new }) => Some((old.as_str(), new.as_str())),
        _ => None,
    };
    let statements = bind::statements(&bind::parse(&source)?, &old.mentions, schema);
    let (mut new, is_broken) = with_statements(&current, &statements);
    if let Some((old, renamed)) = schema {
        rename_schema(&mut new, old, renamed);
    }

    match if is_broken { None } else { Some(trial(old, command, &new)) } {
        Some(Ok(())) => {}
        Some(Err(error)) if !command.drops => return Err(no_longer_fits(old.name(), error)),
        _ if is_clearing(command) => return wait_for_restore(&current).map(|()| false),
        _ => new = without_broken(old, command, &new, statements)?,
    }

    if new.source() == source && new.search_path == current.search_path && new.settings == current.settings {
        return Ok(true);
    }

    sets::save(&mut new, None)?;
    if let Some(set) = super::outline(old.name())? {
        if new.holder != Oid::INVALID {
            holders::keep_among(new.holder, &enforce::schemas(&set))?;
        }
        if new.is_watched() && new.rules.len() < current.rules.len() {
            triggers::synchronize(&set)?;
        }
    }
    Ok(true)
}

/// Whether a dump that does not know the set is clearing the way. Were a table to stay, it would get its rows twice.
fn is_clearing(command: &Command) -> bool {
    command.drops && !command.cascades && sets::is_restoring() && names::search_path().is_empty()
}

/// Keeps the rules of a set as they are, since the restore is about to bring back what they use.
fn wait_for_restore(set: &Stored) -> Result<()> {
    if !set.is_watched() {
        return Ok(());
    }
    super::triggers::turn_off(&set.name, "A restore has dropped something that its rules use.".into())
}

/// The set with these statements, and whether one of them names something that is gone.
fn with_statements(set: &Stored, Statements { rules, costs }: &Statements) -> (Stored, bool) {
    let mut new = set.clone();
    new.rules = rules.iter().map(|rule| rule.0.clone()).collect();
    new.costs = costs.iter().map(|cost| cost.0.clone()).collect();
    (new, rules.iter().any(|rule| rule.1) || costs.iter().any(|cost| cost.1))
}

fn rename_schema(set: &mut Stored, old: &str, new: &str) {
    set.search_path.iter_mut().filter(|schema| *schema == old).for_each(|schema| *schema = new.into());

    if let Some(configuration) = set.settings.0.get_mut("default_text_search_config")
        && let Some(name) = configuration.strip_prefix(&format!("{}.", names::quote(old)))
    {
        *configuration = format!("{}.{name}", names::quote(new));
    }
}

/// Binds what a set would become.
fn trial(old: &Set, command: &Command, stored: &Stored) -> Result<()> {
    let set = match report::attempt(|| bind::stored(stored.clone(), Depth::Outline)) {
        // Rights come and go without the rules' consent.
        Err(error) if error.state() == "42501" => return Ok(()),
        bound => bound?,
    };

    // Otherwise whoever may create a function could have it run as the set's owner.
    let may_call_others = !command.converted.is_empty() || command.redefines == Some(Redefinition::View);
    if may_call_others || set.calls().is_subset(&old.calls()) {
        return Ok(());
    }
    Err(captured())
}

/// The error for a new object that a rule would use in place of another.
pub fn captured() -> Error {
    Error::InUse("a name in its rules would come to mean another function, operator or type".into())
}

/// Turns an error of binding into the refusal of a command.
pub fn no_longer_fits(set: &str, error: Error) -> Error {
    error.edit(|report| {
        report.message = format!("rule set \"{set}\" would no longer fit: {}", report.message);
        report.hint =
            Some("Change the rule with aic_define first, or drop the rule set and define it again afterwards.".into());
    })
}

/// The set without the statements that a drop has broken.
fn without_broken(old: &Set, command: &Command, set: &Stored, statements: Statements) -> Result<Stored> {
    let mut empty = set.clone();
    empty.rules.clear();
    empty.costs.clear();

    // A setting that no longer holds would break every rule, though none may need it.
    trial(old, command, &empty).map_err(|error| no_longer_fits(old.name(), error))?;

    let mut kept = empty.clone();
    for (rule, is_broken) in statements.rules {
        let mut alone = empty.clone();
        alone.rules.push(rule.clone());
        if is_broken || trial(old, command, &alone).is_err() {
            lose(old, command, &format!("rule \"{}\"", rule.name), &rule.definition)?;
        } else {
            kept.rules.push(rule);
        }
    }

    for (cost, is_broken) in statements.costs {
        let mut alone = empty.clone();
        alone.costs.push(cost.clone());
        if is_broken || trial(old, command, &alone).is_err() {
            lose(old, command, "a COST statement", &cost)?;
        } else {
            kept.costs.push(cost);
        }
    }
    Ok(kept)
}

/// Lets a statement go with what it uses, if the command cascades.
fn lose(set: &Set, command: &Command, what: &str, text: &str) -> Result<()> {
    let what = format!("{what} of rule set \"{}\"", set.name());
    if !command.cascades {
        let error = Error::InUse(format!("cannot drop this object because {what} uses it"));
        return Err(error.hint("Use CASCADE to drop the rule too, or change it with aic_define first."));
    }

    // Frameworks hide notices, and a rule that is gone protects nothing.
    let detail = set.stored.require_rights().is_ok().then(|| format!("It was: {text}"));
    Report { detail, ..Report::new("01000", format!("drop cascades to {what}")) }.warn();
    Ok(())
}
