//! `CREATE EXTENSION`, which only adds objects, but may add thousands.
//!
//! Its commands are not followed one by one. Afterwards, the sets that something new could capture
//! are bound, and none may use anything new.

use std::rc::Rc;

use super::rewrite;
use super::scope::Scope;
use crate::bind::{Depth, cache};
use crate::catalog::dependents;
use crate::catalog::sets::Stored;
use crate::error::Result;

/// What there was before the command.
pub struct Noted {
    extensions: Vec<u32>,
    sets: Rc<[Stored]>,
}

/// Notes that.
pub fn before() -> Result<Noted> {
    let sets = cache::listing()?;
    let extensions = if sets.is_empty() { Vec::new() } else { dependents::extensions()? };
    Ok(Noted { extensions, sets })
}

/// Fails if the new extensions have changed what a name in a rule means.
pub fn after(noted: &Noted) -> Result<()> {
    if noted.sets.is_empty() {
        return Ok(());
    }

    let added = dependents::members_of_other_extensions(&noted.extensions)?;
    let objects: Vec<u32> = added.iter().map(|object| object.oid).collect();

    for stored in Scope::of_objects(added).select(&noted.sets) {
        let set = match cache::get(&stored.name, Depth::Outline, |_| Ok(())) {
            Ok(set) => set,
            Err(error) if error.state() == "42501" => None,
            Err(error) => return Err(rewrite::no_longer_fits(&stored.name, error)),
        };

        // The extension's own script may have defined it anew.
        let calls = set.filter(|set| set.stored.is_same_version(&stored)).map(|set| set.calls()).unwrap_or_default();
        if objects.iter().any(|&object| calls.contains(&object.into())) {
            return Err(rewrite::no_longer_fits(&stored.name, rewrite::captured()));
        }
    }
    Ok(())
}
