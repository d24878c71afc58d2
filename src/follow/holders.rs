//! Schema changes to the views that hold rule sets.

use crate::catalog::sets::{self, Stored};
use crate::catalog::{self, anchors, holders, legacy};
use crate::enforce::triggers;
use crate::error::{Error, Result};
use crate::pg::ddl::Command;
use crate::pg::ddl::own::{self, Trigger};
use crate::pg::report::Report;
use crate::pg::{Oid, names};

/// Takes up a set whose definition a `CREATE TRIGGER` has made, as a restore does.
pub fn adopt(definition: &Trigger) -> Result<()> {
    let mut set = Stored::read(definition)?;
    set.require_rights()?;

    let name = holders::view_name(&set.name);
    if !own::views_named(&name).contains(&definition.table) || holders::is_temporary(definition.table) {
        return Err(Error::BadArgument(format!("rule set \"{}\" must be held by a view named {name}", set.name)));
    }

    sets::lock(&set.name, true);
    if holders::definitions_for(&set.name).len() > 1 {
        return Err(sets::exists_already(&set.name));
    }

    own::drop_with_extension(definition.table);
    sets::announce();

    let settings = set.settings.clone();
    set.settings.adapt(&set.name);
    if set.settings == settings { Ok(()) } else { sets::save(&mut set, None) }
}

/// Ends a set whose definition was dropped. Its log stays with its owner.
pub fn end(set: &Stored) -> Result<()> {
    anchors::hand_over(&set.anchor, set.owner())?;
    sets::announce();

    // A restore with --clean is about to make it again.
    if !sets::is_restoring() {
        let hint = Some("Its rules are no longer enforced. aic_define makes it again.".into());
        Report { hint, ..Report::new("01000", format!("drop cascades to rule set \"{}\"", set.name)) }.warn();
    }
    Ok(())
}

/// For each set, the roles of `aic_grant`, if a command may drop the set's view along with something else.
pub fn before(command: &Command, sets: &[Stored]) -> Result<Vec<Vec<Oid>>> {
    sets.iter().map(|set| if command.cascades { holders::grantees(set.holder) } else { Ok(Vec::new()) }).collect()
}

/// Deals with the views of `sets` that a command has dropped or renamed.
pub fn after(command: &Command, sets: &[Stored], grantees: &[Vec<Oid>]) -> Result<()> {
    let mut dropped_with_owner = Vec::new();
    for (set, grantees) in sets.iter().zip(grantees).filter(|(set, _)| set.holder != Oid::INVALID) {
        match names::table_name(set.holder) {
            Some(view) if view.name == set.anchor => {}
            Some(_) => {
                let error = Error::Unsupported(format!("cannot rename the view of rule set \"{}\"", set.name));
                return Err(error.hint("Define the rules under the new name, and drop the old set with aic_drop."));
            }
            None if !command.drops => {}
            None if command.dropped_owners.contains(&set.owner()) => dropped_with_owner.push(set.name.clone()),
            None if command.targets.relations.contains(&set.holder) => {
                triggers::remove(&set.name);
                end(set)?;
            }
            // It went with its schema. Rules over the tables of other schemas stay.
            None => {
                let kept = grantees.iter().copied().filter(|role| !command.dropped_owners.contains(role));
                sets::save_anew(set, &kept.collect::<Vec<_>>())?;
            }
        }
    }

    if command.dropped_owners.is_empty() {
        return Ok(());
    }

    if catalog::is_outdated() {
        dropped_with_owner = legacy::remove_ownerless()?;
    }
    for name in &dropped_with_owner {
        triggers::remove(name);
        Report::new("01000", format!("drop cascades to rule set \"{name}\"")).warn();
    }
    sets::announce();
    anchors::delete_ownerless_entries()
}
