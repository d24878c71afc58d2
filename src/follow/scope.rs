//! Which sets a command may affect, decided from their text alone.
//!
//! A rule uses an object by spelling its name, or the name of something that depends on it. So a
//! set whose words include none of those names is safe. Operators and casts need no spelling, and
//! a change of one concerns every set.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use crate::catalog::dependents::{self, Dependent};
use crate::catalog::sets::Stored;
use crate::error::Result;
use crate::pg::ddl::Command;
use crate::pg::names;

/// A name with this many bytes may be what the server has left of a longer one.
const MAYBE_CUT: usize = 30;

/// The names that a command may affect.
#[derive(Default)]
pub struct Scope {
    everything: bool,
    /// Each with its schema, if it is a relation's.
    names: Vec<(Option<String>, String)>,
    /// The objects, among which a set's view may be.
    objects: BTreeSet<u32>,
}

fn words_of(text: &str) -> impl Iterator<Item = String> {
    let words = text.split(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty()).map(str::to_lowercase)
}

/// The words of a set's text, search path and settings.
struct Words {
    words: BTreeSet<String>,
    /// Whether it may spell a name by escapes.
    is_opaque: bool,
}

impl Words {
    fn of(set: &Stored) -> Self {
        let text = set.source();
        let texts = [&text].into_iter().chain(&set.search_path).chain(set.settings.0.values());
        let words = texts.flat_map(|text| words_of(text)).collect();
        Self { words, is_opaque: text.contains("U&") || text.contains("u&") }
    }

    fn spell(&self, name: &str) -> bool {
        let has = |word: String| {
            let next = self.words.range(word.clone()..).next();
            next.is_some_and(|next| *next == word || (name.len() >= MAYBE_CUT && next.starts_with(&word)))
        };
        self.is_opaque || words_of(name).all(has)
    }
}

thread_local! {
    /// The latest listing, with the words of each of its sets.
    static WORDS: RefCell<(Rc<[Stored]>, Vec<Words>)> = RefCell::default();
}

impl Scope {
    /// The scope of a command that has not run yet.
    ///
    /// Without `has_sets` it can matter only to a set that comes meanwhile, and dependents are left out.
    pub fn of(command: &Command, has_sets: bool) -> Result<Self> {
        let targets = &command.targets;
        if targets.everything {
            return Ok(Self { everything: true, ..Self::default() });
        }

        let mut scope = Self::of_objects(if has_sets { dependents::of_targets(targets)? } else { Vec::new() });
        let relations = targets.relations.iter().chain(&targets.parents).filter_map(|&own| names::table_name(own));
        scope.names.extend(relations.map(|own| (Some(own.schema), own.name)));
        scope.names.extend(command.new_names.iter().chain(&targets.names).map(|name| (None, name.clone())));
        Ok(scope)
    }

    /// The scope of a change of these objects.
    pub fn of_objects(objects: Vec<Dependent>) -> Self {
        Self {
            everything: objects.iter().any(|object| object.is_unspelt),
            objects: objects.iter().map(|object| object.oid).collect(),
            names: objects.into_iter().filter_map(|object| Some((object.schema, object.name?))).collect(),
        }
    }

    fn includes(&self, set: &Stored, words: &Words) -> bool {
        let is_spelt = |(schema, name): &(Option<String>, String)| {
            words.spell(name) && schema.as_ref().is_none_or(|schema| words.spell(schema))
        };
        self.objects.contains(&set.holder.to_u32()) || self.names.iter().any(is_spelt)
    }

    /// The sets that are in it.
    pub fn select(&self, listing: &Rc<[Stored]>) -> Vec<Stored> {
        if self.everything || listing.is_empty() {
            return listing.to_vec();
        }

        WORDS.with_borrow_mut(|(listed, words)| {
            if !Rc::ptr_eq(listed, listing) {
                *words = listing.iter().map(Words::of).collect();
                *listed = listing.clone();
            }

            let sets = listing.iter().zip(words.iter());
            sets.filter(|(set, words)| self.includes(set, words)).map(|(set, _)| set.clone()).collect()
        })
    }
}
