//! Memory: the count of Rust's allocations, and the server's memory contexts.
//!
//! No transaction owns a [`Context`], so what is in one lasts exactly as long as the Rust value.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pgrx::pg_sys::{self, MemoryContextData};

use super::pointer::Ptr;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

/// Counts bytes so that `aic.memory_limit` covers every structure without bookkeeping.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A backend has one thread, so the update need not be atomic.
fn count(added: usize, removed: usize) {
    ALLOCATED.store(ALLOCATED.load(Relaxed).wrapping_add(added).wrapping_sub(removed), Relaxed);
}

// SAFETY: each method only passes its arguments on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the same contract.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        // SAFETY: the same contract.
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// The bytes that Rust code holds in this backend.
pub fn allocated() -> usize {
    ALLOCATED.load(Relaxed)
}

/// A memory context that is deleted with this value.
pub struct Context {
    data: Ptr<'static, MemoryContextData>,
}

impl Context {
    pub(super) fn new() -> Self {
        // The server keeps a free list of contexts of the default sizes.
        let first = pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize;
        let largest = pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize;

        // SAFETY: the parent and the name last as long as the process.
        let data = unsafe {
            Ptr::new(pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"pg_aic".as_ptr(),
                0,
                first,
                largest,
            ))
        };
        Self { data: data.expect("a context is made or fails") }
    }

    pub(super) fn data(&self) -> Ptr<'_, MemoryContextData> {
        self.data
    }

    /// Runs `work` with the server allocating here.
    #[inline]
    pub(super) fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        within(self.data(), work)
    }

    /// Frees all that was allocated here.
    #[inline]
    pub(super) fn reset(&mut self) {
        if !self.data.isReset || !self.data.firstchild.is_null() {
            // SAFETY: the context exists, and nothing borrows from it.
            unsafe { pg_sys::MemoryContextReset(self.data.raw()) }
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: this value owns the context. After an error the abort may still read it, so the abort deletes it.
        unsafe {
            match std::thread::panicking() && !pg_sys::CurTransactionContext.is_null() {
                true => pg_sys::MemoryContextSetParent(self.data.raw(), pg_sys::CurTransactionContext),
                false => pg_sys::MemoryContextDelete(self.data.raw()),
            }
        }
    }
}

/// Makes a context the current one, and returns the one before.
#[inline]
fn switch_to(context: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    // SAFETY: a backend has one thread.
    unsafe { (&raw mut pg_sys::CurrentMemoryContext).replace(context) }
}

/// Runs `work` with the server allocating in `context`.
#[inline]
pub(super) fn within<T>(context: Ptr<MemoryContextData>, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            switch_to(self.0);
        }
    }

    let _restore = Restore(switch_to(context.raw()));
    work()
}

thread_local! {
    /// Taken while in use, so that a nested use gets another. It is never dropped, since the server ends first.
    static SCRATCH: ManuallyDrop<Cell<Option<Context>>> = const { ManuallyDrop::new(Cell::new(None)) };
}

/// Runs `work` and frees what it allocated in the server.
pub(super) fn scratch<T>(work: impl FnOnce() -> T) -> T {
    let mut context = SCRATCH.with(|spare| spare.take()).unwrap_or_else(Context::new);
    let result = context.run(work);

    context.reset();
    SCRATCH.with(|spare| spare.set(Some(context)));
    result
}
