//! The bound rule sets of this backend. A set is bound again after any change to what it uses.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::bind::{self, Depth, Set};
use crate::catalog;
use crate::catalog::sets::{self, Stored};
use crate::error::Result;
use crate::pg::{Oid, hooks, lock};

/// The name and owner of every set.
type Names = Rc<[(String, u32)]>;

struct Entry {
    set: Rc<Set>,
    depth: Depth,
    fresh: bool,
}

thread_local! {
    /// Never dropped, since the server's memory is gone by the time a thread ends.
    static SETS: ManuallyDrop<RefCell<FxHashMap<String, Vec<Entry>>>> = Default::default();
    static NAMES: RefCell<Option<Names>> = const { RefCell::new(None) };
    /// The changes heard of while a set is being bound.
    static HEARD: RefCell<Vec<Option<Oid>>> = const { RefCell::new(Vec::new()) };
    static BINDING: Cell<usize> = const { Cell::new(0) };
    static CATALOG: Cell<Option<Oid>> = const { Cell::new(None) };
}

/// Hears that a table changed, or with `None` that anything may have.
pub fn changed(table: Option<Oid>) {
    let table = table.filter(|&table| Some(table) != CATALOG.get());
    if BINDING.get() > 0 {
        HEARD.with_borrow_mut(|heard| heard.push(table));
    }
    if table.is_none() {
        NAMES.set(None);
    }
    SETS.with(|sets| {
        for entry in sets.borrow_mut().values_mut().flatten() {
            entry.fresh &= table.is_some_and(|table| !entry.set.uses(table));
        }
    });
}

/// Tells every backend that the rule sets changed.
pub fn announce() {
    if let Some(catalog) = catalog::own_table("rule_sets") {
        hooks::announce_change(catalog);
    }
}

pub fn names() -> Result<Names> {
    hooks::catch_up();
    if let Some(names) = NAMES.with_borrow(Clone::clone) {
        return Ok(names);
    }
    let (names, heard) = listening(sets::list);
    let names: Rc<[_]> = names?.into();
    NAMES.set((!heard.contains(&None)).then(|| names.clone()));
    Ok(names)
}

/// Runs `work`, and returns the changes that were heard of meanwhile.
fn listening<T>(work: impl FnOnce() -> T) -> (T, Vec<Option<Oid>>) {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            BINDING.set(BINDING.get() - 1);
            if BINDING.get() == 0 {
                HEARD.take();
            }
        }
    }
    CATALOG.set(catalog::own_table("rule_sets"));
    let (start, _leave) = (HEARD.with_borrow(Vec::len), Leave);
    BINDING.set(BINDING.get() + 1);
    let result = work();
    (result, HEARD.with_borrow(|heard| heard[start..].to_vec()))
}

/// The set, if it is bound and nothing that it uses has changed.
pub fn fresh(name: &str, depth: Depth) -> Option<Rc<Set>> {
    SETS.with(|sets| {
        Some(sets.borrow().get(name)?.iter().find(|entry| entry.depth == depth && entry.fresh)?.set.clone())
    })
}

/// The bound set. `admit` sees it first, before any of its tables is touched.
pub fn get(name: &str, depth: Depth, admit: impl Fn(&Stored) -> Result<()>) -> Result<Option<Rc<Set>>> {
    if let Some(set) = fresh(name, depth) {
        return admit(&set.stored).map(|()| Some(set));
    }
    let (set, heard) = listening(|| {
        let Some(stored) = sets::load(name)? else { return Ok(None) };
        admit(&stored)?;
        bind::stored(stored, depth).map(|set| Some(Rc::new(set)))
    });
    let set = set?;
    // Dropping a set calls the server, which may report a change: so not while the map is borrowed.
    let _stale: Vec<Entry> = SETS.with(|sets| {
        let mut sets = sets.borrow_mut();
        let stale = sets.values_mut().flat_map(|entries| entries.extract_if(.., |entry| !entry.fresh)).collect();
        sets.retain(|_, entries| !entries.is_empty());
        if let Some(set) = &set {
            let fresh = heard.iter().all(|table| table.is_some_and(|table| !set.uses(table)));
            sets.entry(name.into()).or_default().push(Entry { set: set.clone(), depth, fresh });
        }
        stale
    });
    Ok(set)
}

/// Like [`get`], with the definitions of the rules' tables locked as they were bound.
pub fn locked(name: &str, admit: impl Fn(&Stored) -> Result<()>) -> Result<Option<Rc<Set>>> {
    let mut held = Vec::new();
    loop {
        let Some(set) = get(name, Depth::Whole, &admit)? else { return Ok(None) };
        let tables: Vec<Oid> = set.named_tables().map(|table| table.oid).collect();
        if tables == held {
            return Ok(Some(set));
        }
        tables.iter().for_each(|&table| lock::table_definition(table));
        if fresh(name, Depth::Whole).is_some() {
            return Ok(Some(set));
        }
        held = tables;
    }
}

/// The set for a caller, who must have its owner's rights.
pub fn for_caller(name: &str) -> Result<Rc<Set>> {
    hooks::catch_up();
    locked(name, Stored::require_rights)?.ok_or_else(|| sets::missing(name))
}
