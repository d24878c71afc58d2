//! The bound rule sets of this backend. A set is bound again after any change to what it uses.
//!
//! A set says which tables to lock, and waiting for a lock lets a schema change commit. So a call
//! binds, locks, and binds again until the set that it locked for is still the current one.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::bind::{self, Depth, Set};
use crate::catalog;
use crate::catalog::sets::{self, Stored};
use crate::error::{Error, Result};
use crate::pg::hooks;
use crate::pg::{Oid, lock, report};

/// How often a call starts over before it gives way to a stream of schema changes.
const MOST_ROUNDS: usize = 50;

struct Entry {
    set: Rc<Set>,
    depth: Depth,
    fresh: bool,
}

thread_local! {
    /// Never dropped, since the server's memory is gone by the time a thread ends.
    static SETS: ManuallyDrop<RefCell<FxHashMap<String, Vec<Entry>>>> = Default::default();
    static LISTING: RefCell<Option<Rc<[Stored]>>> = const { RefCell::new(None) };
    /// The changes heard of while a set is being bound.
    static HEARD: RefCell<Vec<Option<Oid>>> = const { RefCell::new(Vec::new()) };
    static BINDING: Cell<usize> = const { Cell::new(0) };
    static CATALOG: Cell<Option<Oid>> = const { Cell::new(None) };
}

/// Whether a change, as [`changed`] hears of it, makes a binding stale.
fn affects(change: Option<Oid>, set: &Set) -> bool {
    change.is_none_or(|table| set.uses(table) || set.stored.holder == table)
}

/// Hears that a table changed, or with `None` that anything may have.
pub fn changed(table: Option<Oid>) {
    let change = table.filter(|&table| Some(table) != CATALOG.get());
    LISTING.with_borrow_mut(|listing| {
        listing.take_if(|sets| change.is_none_or(|table| sets.iter().any(|set| set.holder == table)));
    });
    invalidate(change);
}

fn invalidate(change: Option<Oid>) {
    if BINDING.get() > 0 {
        HEARD.with_borrow_mut(|heard| heard.push(change));
    }

    SETS.with(|sets| {
        for entry in sets.borrow_mut().values_mut().flatten() {
            entry.fresh &= !affects(change, &entry.set);
        }
    });
}

/// Every set as it is stored, by name.
pub fn listing() -> Result<Rc<[Stored]>> {
    hooks::catch_up();
    if let Some(listing) = LISTING.with_borrow(Clone::clone) {
        return Ok(listing);
    }

    for _ in 0..MOST_ROUNDS {
        let (listing, heard) = listening(sets::list);
        let listing: Rc<[Stored]> = listing?.into();
        if !heard.iter().any(|change| change.is_none_or(|table| listing.iter().any(|set| set.holder == table))) {
            LISTING.set(Some(listing.clone()));
            return Ok(listing);
        }
    }
    Ok(sets::list()?.into())
}

/// The name and owner of every set, by name.
pub fn names() -> Result<Vec<(String, u32)>> {
    Ok(listing()?.iter().map(|set| (set.name.clone(), set.owner().to_u32())).collect())
}

/// The sets whose violations the caller may count, by name.
pub fn countable() -> Result<Vec<String>> {
    Ok(listing()?.iter().filter(|set| set.require_count_rights().is_ok()).map(|set| set.name.clone()).collect())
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

    let start = HEARD.with_borrow(Vec::len);
    let _leave = Leave;
    BINDING.set(BINDING.get() + 1);

    let result = work();
    hooks::catch_up();
    (result, HEARD.with_borrow(|heard| heard[start..].to_vec()))
}

/// The set, if it is bound and nothing that it uses has changed.
pub fn fresh(name: &str, depth: Depth) -> Option<Rc<Set>> {
    SETS.with(|sets| {
        let sets = sets.borrow();
        let entry = sets.get(name)?.iter().find(|entry| entry.depth == depth && entry.fresh)?;
        Some(entry.set.clone())
    })
}

/// Whether nothing that a set of [`get`] uses has changed since.
pub fn is_current(set: &Set) -> bool {
    hooks::catch_up();
    let mut bound = [Depth::Whole, Depth::Outline].into_iter().filter_map(|depth| fresh(set.name(), depth));
    bound.any(|current| std::ptr::eq(&*current, set))
}

/// The bound set. It locks no table. `admit` sees the set before it is bound.
pub fn get(name: &str, depth: Depth, admit: impl Fn(&Stored) -> Result<()>) -> Result<Option<Rc<Set>>> {
    if let Some(set) = fresh(name, depth) {
        return admit(&set.stored).map(|()| Some(set));
    }

    let bind = || {
        let Some(stored) = sets::load(name)? else { return Ok(None) };
        admit(&stored)?;
        bind::stored(stored, depth).map(|set| Some(Rc::new(set)))
    };

    for _ in 0..MOST_ROUNDS {
        match listening(|| report::attempt(bind)) {
            (Ok(set), heard) => {
                keep(set.as_ref(), depth, &heard);
                return Ok(set);
            }
            // The text was read before a rename, and its names were looked up after it.
            (Err(error), heard) if heard.contains(&None) && !gave_up_waiting(&error) => {}
            (Err(error), heard) if !heard.is_empty() && error.state() == "40001" => {}
            (Err(error), _) => return Err(error),
        }
    }
    Err(Error::TableChanged)
}

fn gave_up_waiting(error: &Error) -> bool {
    ["40P01", "55P03"].contains(&error.state())
}

/// Adds a binding, during which `heard` changed, and drops the stale ones.
fn keep(set: Option<&Rc<Set>>, depth: Depth, heard: &[Option<Oid>]) {
    // Dropping a set calls the server, which may report a change: so not while the map is borrowed.
    let _stale: Vec<Entry> = SETS.with(|sets| {
        let mut sets = sets.borrow_mut();
        let stale = sets.values_mut().flat_map(|entries| entries.extract_if(.., |entry| !entry.fresh)).collect();
        sets.retain(|_, entries| !entries.is_empty());

        if let Some(set) = set {
            let fresh = !heard.iter().any(|&change| affects(change, set));
            sets.entry(set.name().into()).or_default().push(Entry { set: set.clone(), depth, fresh });
        }
        stale
    });
}

/// The relations that a set reads or can change, in the order in which they are locked.
pub fn relations(set: &Set) -> Vec<Oid> {
    set.tables.iter().flat_map(|table| table.all_relations()).chain(set.views()).collect()
}

/// Calls `bind`, then `lock`, until what was bound is what is locked.
pub fn until_stable(
    bind: impl Fn() -> Result<Option<Rc<Set>>>,
    lock: impl Fn(&Set) -> Result<()>,
) -> Result<Option<Rc<Set>>> {
    hooks::catch_up();

    let mut held = None;
    for round in 0..MOST_ROUNDS {
        let (bound, heard) = listening(|| {
            let Some(set) = bind()? else { return Ok(None) };
            lock(&set).map(|()| Some(set))
        });
        let Some(set) = bound? else { return Ok(None) };
        if !heard.iter().any(|&change| affects(change, &set)) {
            return Ok(Some(set));
        }

        // It was bound under its locks, so the changes that keep coming are of no concern to it.
        let locked = Some(relations(&set));
        if locked == held && round >= 3 {
            return Ok(Some(set));
        }
        held = locked;
    }
    Err(Error::TableChanged)
}

/// The set for a call that reads under the active snapshot, by a role that `admit` accepts.
pub fn for_reader(name: &str, admit: impl Fn(&Stored) -> Result<()>) -> Result<Rc<Set>> {
    let lock = |set: &Set| {
        relations(set).into_iter().for_each(lock::table_definition);
        Ok(())
    };
    let set = until_stable(|| get(name, Depth::Whole, &admit), lock)?.ok_or_else(|| sets::missing(name))?;

    // To an older snapshot, a rewritten table looks empty.
    match relations(&set).into_iter().find(|&relation| lock::is_rewritten_since_snapshot(relation)) {
        Some(_) => {
            Err(Error::TableChanged.detail("It was rewritten or truncated after this query's snapshot was taken."))
        }
        None => Ok(set),
    }
}

/// [`for_reader`] for a caller with the rights of the set's owner.
pub fn for_caller(name: &str) -> Result<Rc<Set>> {
    for_reader(name, Stored::require_rights)
}

/// [`for_reader`] for a caller who may count violations, and must be shown no rows.
pub fn for_counter(name: &str) -> Result<Rc<Set>> {
    for_reader(name, Stored::require_count_rights)
}

/// The set for a caller who changes its tables, and reads them under a snapshot taken afterwards.
///
/// `lock` takes the locks that the change needs. Nobody can redefine or drop the set until the
/// transaction ends.
pub fn for_writer(name: &str, lock: impl Fn(&Set) -> Result<()>) -> Result<Rc<Set>> {
    let lock_all = |set: &Set| {
        sets::lock(name, false);
        lock(set)?;
        relations(set).into_iter().for_each(lock::table_definition);
        Ok(())
    };
    until_stable(|| get(name, Depth::Whole, Stored::require_rights), lock_all)?.ok_or_else(|| sets::missing(name))
}
