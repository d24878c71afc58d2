//! Writes a set's text again after a schema change, and drops or protects what no longer fits.

use crate::bind::{self, Depth, Set, Statements};
use crate::catalog::sets::{self, Stored};
use crate::enforce::triggers;
use crate::error::{Error, Result};
use crate::pg::ddl::Command;
use crate::pg::report::{self, Report};

pub fn follow(old: &Set, command: &Command, schema: Option<(&str, &str)>) -> Result<()> {
    let (source, calls) = (old.stored.source(), old.calls());
    let trial = |stored: &Stored| {
        let set = match report::attempt(|| bind::stored(stored.clone(), Depth::Outline)) {
            // Rights come and go without the rules' consent.
            Err(error) if error.state() == "42501" => return Ok(()),
            bound => bound?,
        };
        // Otherwise whoever may create a function could have it run as the set's owner.
        if !command.converted.is_empty() || set.calls().is_subset(&calls) {
            return Ok(());
        }
        Err(Error::InUse("a name in its rules would come to mean another function, operator or type".into()))
    };
    let Some(current) = sets::load(old.name())?.filter(|current| current.source() == source) else { return Ok(()) };
    let Statements { rules, costs } = bind::statements(&bind::parse(&source)?, &old.mentions, schema);
    let mut new = current.clone();
    (new.rules, new.costs) =
        (rules.iter().map(|rule| rule.0.clone()).collect(), costs.iter().map(|cost| cost.0.clone()).collect());
    if let Some((old, renamed)) = schema {
        new.search_path.iter_mut().filter(|schema| *schema == old).for_each(|schema| *schema = renamed.into());
    }
    let is_broken = rules.iter().any(|rule| rule.1) || costs.iter().any(|cost| cost.1);
    let outcome = if is_broken { Ok(()) } else { trial(&new) };
    if is_broken || (outcome.is_err() && command.drops) {
        let mut empty = new.clone();
        _ = (empty.rules.clear(), empty.costs.clear());
        (new.rules, new.costs) = (Vec::new(), Vec::new());
        for (rule, broken) in rules {
            let mut alone = empty.clone();
            alone.rules.push(rule.clone());
            if broken || trial(&alone).is_err() {
                lose(old, command, &format!("rule \"{}\"", rule.name))?
            } else {
                new.rules.push(rule)
            }
        }
        for (cost, broken) in costs {
            let mut alone = empty.clone();
            alone.costs.push(cost.clone());
            if broken || trial(&alone).is_err() {
                lose(old, command, "a COST statement")?
            } else {
                new.costs.push(cost)
            }
        }
    } else {
        outcome.map_err(|error| {
            error.edit(|report| {
                report.message = format!("rule set \"{}\" would no longer fit: {}", old.name(), report.message);
                report.hint = Some(
                    "Change the rule with aic_define first, or drop the rule set and define it again afterwards."
                        .into(),
                );
            })
        })?;
    }
    if new.source() != source || new.search_path != current.search_path {
        sets::lock(old.name(), true);
        sets::save(&mut new)?;
        if new.is_enforced() && new.rules.len() < current.rules.len() {
            triggers::synchronize(&bind::stored(new, Depth::Outline)?)?;
        }
    }
    Ok(())
}

/// Lets a statement go with what it uses, if the command cascades.
fn lose(set: &Set, command: &Command, what: &str) -> Result<()> {
    let what = format!("{what} of rule set \"{}\"", set.name());
    if !command.cascades {
        let error = Error::InUse(format!("cannot drop this object because {what} uses it"));
        return Err(error.hint("Use CASCADE to drop the rule too, or change it with aic_define first."));
    }
    Report::new("00000", format!("drop cascades to {what}")).notice();
    Ok(())
}
