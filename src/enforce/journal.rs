//! What this transaction has written to the tables of enforced sets, and what of it is checked.
//!
//! Everything carries the subtransaction that did it, so a rollback takes back writes and checks alike.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::{Rc, Weak};

use rustc_hash::FxHashSet;

use crate::bind::Set;
use crate::error::{Error, Result};
use crate::pg::spill::Spill;
use crate::pg::{Value, hooks, trigger};

/// Where the values of some rows are.
#[derive(Clone)]
pub enum Store {
    Memory(Rc<[Value]>),
    File(Rc<Spill>, Range<u64>),
}

/// What is known of a write.
#[derive(Clone)]
pub enum Content {
    /// Rows that came to a table or left it, with the values of its kept columns.
    Rows { table: usize, lost: bool, store: Store },
    /// More than is worth keeping: the check must read the tables.
    Everything,
}

/// One write to the tables of a set.
#[derive(Clone)]
pub struct Entry {
    pub set: Rc<str>,
    /// The [`Set::layout`] that the content follows.
    pub layout: u64,
    pub content: Content,
    bytes: usize,
    written_in: u32,
    checked_in: Option<u32>,
}

#[derive(Default)]
struct Journal {
    entries: Vec<Entry>,
    /// All entries before this one are checked.
    first_open: usize,
    bytes: usize,
    /// The sets with an open [`Content::Everything`].
    overflowed: Vec<Rc<str>>,
    /// The subtransaction that queued the check, until the check starts.
    queued_in: Option<u32>,
    /// No later subtransaction has checked anything, so its rollback need not look at old entries.
    checked_in: u32,
    is_checking: bool,
    /// Repairs since a statement of the user's own.
    repairs: usize,
    locks: FxHashSet<u64>,
    /// It lasts as long as some entry is in it.
    file: Weak<Spill>,
}

thread_local! {
    static JOURNAL: RefCell<Journal> = RefCell::default();
}

impl Journal {
    fn open(&self) -> impl Iterator<Item = &Entry> {
        self.entries[self.first_open..].iter().filter(|entry| entry.checked_in.is_none())
    }

    fn recount(&mut self) {
        self.first_open +=
            self.entries[self.first_open..].iter().take_while(|entry| entry.checked_in.is_some()).count();
        self.overflowed = self
            .open()
            .filter(|entry| matches!(entry.content, Content::Everything))
            .map(|entry| entry.set.clone())
            .collect();
    }
}

/// Forgets everything.
pub fn transaction_ended() {
    JOURNAL.take();
}

/// Takes back what this subtransaction and all later ones wrote, checked and queued.
pub fn rolled_back(subtransaction: u32) {
    JOURNAL.with_borrow_mut(|journal| {
        let is_gone = |done_in: &mut u32| *done_in >= subtransaction;
        journal.queued_in.take_if(is_gone);
        let mut changed = false;
        while let Some(entry) = journal.entries.pop_if(|entry| is_gone(&mut entry.written_in)) {
            journal.bytes -= entry.bytes;
            changed |= matches!(entry.content, Content::Everything);
        }
        journal.first_open = journal.first_open.min(journal.entries.len());
        if journal.checked_in >= subtransaction {
            for (at, entry) in journal.entries.iter_mut().enumerate() {
                if entry.checked_in.take_if(is_gone).is_some() {
                    (journal.first_open, changed) = (journal.first_open.min(at), true);
                }
            }
            journal.checked_in = subtransaction - 1;
        }
        if changed {
            journal.recount();
        }
    });
}

/// Fails a commit whose writes would go unchecked.
pub fn before_commit() -> Result<()> {
    let Some(set) = JOURNAL.with_borrow(|journal| journal.open().next().map(|entry| entry.set.clone())) else {
        return Ok(());
    };
    let error = Error::Stale(format!("rule set \"{set}\" was not checked before the commit"));
    if crate::catalog::own_table("commit_hook").is_some() {
        Err(error.hint("Enable the trigger on aic_private.commit_hook."))
    } else {
        Ok(())
    }
}

/// The memory that the entries take.
pub fn bytes() -> usize {
    JOURNAL.with_borrow(|journal| journal.bytes)
}

/// Whether a set has writes that are not checked yet.
pub fn is_open(set: &str) -> bool {
    JOURNAL.with_borrow(|journal| journal.open().any(|entry| *entry.set == *set))
}

/// Writes values to the transaction's file.
pub fn spill(values: &[Value]) -> Result<Store> {
    let file = JOURNAL.with_borrow(|journal| journal.file.upgrade()).unwrap_or_else(|| Rc::new(Spill::new()));
    JOURNAL.with_borrow_mut(|journal| journal.file = Rc::downgrade(&file));

    let range = file.write(values)?;
    Ok(Store::File(file, range))
}

/// Whether the next check of a set reads its tables anyway.
pub fn has_overflowed(set: &Set) -> bool {
    JOURNAL.with_borrow(|journal| journal.overflowed.iter().any(|name| **name == *set.name()))
}

/// Notes a write. `bytes` is the memory of its values.
pub fn add(set: &Set, content: Content, bytes: usize) {
    let (written_in, bytes) = (hooks::subtransaction(), bytes + size_of::<Entry>());
    JOURNAL.with_borrow_mut(|journal| {
        let same = journal.entries.last().map(|last| &last.set).filter(|name| ***name == *set.name());
        let name = same.cloned().unwrap_or_else(|| set.name().into());
        if matches!(content, Content::Everything) {
            journal.overflowed.push(name.clone());
        }
        journal.bytes += bytes;
        journal.entries.push(Entry { set: name, layout: set.layout, content, bytes, written_in, checked_in: None });
    });
}

/// Makes sure that a check is to come. It runs at once if constraints are immediate.
pub fn queue_check() -> Result<()> {
    let (depth, subtransaction) = (trigger::depth(), hooks::subtransaction());
    let is_needed = JOURNAL.with_borrow_mut(|journal| {
        if depth <= 1 {
            journal.repairs = 0;
        }
        !journal.is_checking && journal.queued_in.is_none() && journal.first_open < journal.entries.len()
    });
    if is_needed {
        JOURNAL.with_borrow_mut(|journal| journal.queued_in = Some(subtransaction));
        trigger::queue(crate::catalog::own_table("commit_hook").ok_or(Error::TableChanged)?)?;
    }
    Ok(())
}

/// The check in progress. What is written meanwhile is checked by it too.
pub struct Checking(());

impl Checking {
    /// `None` within another check.
    pub fn start() -> Option<Self> {
        // An immediate check runs inside the statement's trigger, and its repairs follow from that statement.
        let is_immediate = trigger::depth() > 1;
        JOURNAL.with_borrow_mut(|journal| {
            if is_immediate && !journal.is_checking {
                journal.repairs = 0;
            }
            journal.queued_in = None;
            (!std::mem::replace(&mut journal.is_checking, true)).then(|| Self(()))
        })
    }

    /// The open entries of the first set by name, which then count as checked.
    pub fn take(&self) -> Option<Vec<Entry>> {
        let subtransaction = hooks::subtransaction();
        JOURNAL.with_borrow_mut(|journal| {
            journal.checked_in = journal.checked_in.max(subtransaction);
            let set = journal.open().map(|entry| &entry.set).min()?.clone();
            let own = journal.entries[journal.first_open..]
                .iter_mut()
                .filter(|entry| entry.checked_in.is_none() && entry.set == set);
            let taken = own.map(|entry| {
                entry.checked_in = Some(subtransaction);
                entry.clone()
            });
            let taken = taken.collect();
            // No rollback can reopen an entry that is checked where it was written.
            while let Some(entry) = journal.entries.pop_if(|entry| entry.checked_in == Some(entry.written_in)) {
                journal.bytes -= entry.bytes;
            }
            journal.first_open = journal.first_open.min(journal.entries.len());
            journal.recount();
            Some(taken)
        })
    }

    /// Counts a repair, and returns how many have followed from one another.
    pub fn count_repair(&self) -> usize {
        JOURNAL.with_borrow_mut(|journal| {
            journal.repairs += 1;
            journal.repairs
        })
    }
}

impl Drop for Checking {
    fn drop(&mut self) {
        JOURNAL.with_borrow_mut(|journal| journal.is_checking = false);
    }
}

/// Counts value locks, up to one more than `most`, and says whether the transaction is within that.
pub fn may_lock(keys: impl Iterator<Item = u64>, most: usize) -> bool {
    JOURNAL.with_borrow_mut(|journal| {
        for key in keys {
            if journal.locks.len() <= most {
                journal.locks.insert(key);
            }
        }
        journal.locks.len() <= most
    })
}
