//! Memory: the count of Rust's allocations, and the server's memory contexts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pgrx::pg_sys;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

/// Counts bytes so that `aic.memory_limit` covers every structure without bookkeeping.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A backend has one thread, so the update need not be atomic.
fn count(added: usize, removed: usize) {
    ALLOCATED.store(ALLOCATED.load(Relaxed).wrapping_add(added).wrapping_sub(removed), Relaxed);
}

unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, layout.size());
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// The bytes that Rust code holds in this backend.
pub fn allocated() -> usize {
    ALLOCATED.load(Relaxed)
}

/// A memory context that is deleted with this value.
pub struct Context {
    pub(super) raw: pg_sys::MemoryContext,
    lasting: bool,
}

impl Context {
    /// One that may outlive the transaction.
    pub fn lasting() -> Self {
        Self { raw: create(unsafe { pg_sys::TopMemoryContext }), lasting: true }
    }

    /// One for the current call, which an abort cleans up.
    pub(super) fn for_call() -> Self {
        Self { raw: create(unsafe { pg_sys::CurTransactionContext }), lasting: false }
    }

    pub(super) fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        within(self.raw, work)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if self.lasting || !std::thread::panicking() {
            unsafe { pg_sys::MemoryContextDelete(self.raw) }
        }
    }
}

fn create(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    // The server keeps a free list of contexts of the default sizes.
    let (first, largest) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE, pg_sys::ALLOCSET_DEFAULT_MAXSIZE);
    unsafe { pg_sys::AllocSetContextCreateInternal(parent, c"pg_aic".as_ptr(), 0, first as usize, largest as usize) }
}

pub(super) fn within<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            unsafe { pg_sys::CurrentMemoryContext = self.0 }
        }
    }
    let _restore = Restore(unsafe { pg_sys::CurrentMemoryContext });
    unsafe { pg_sys::CurrentMemoryContext = context };
    work()
}

thread_local! {
    /// Taken while in use, so that a nested use gets a context of its own.
    static SCRATCH: Cell<pg_sys::MemoryContext> = const { Cell::new(null_mut()) };
    static SCRATCH_EXISTS: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` and frees what it allocated in the server.
pub(super) fn scratch<T>(work: impl FnOnce() -> T) -> T {
    struct Return(pg_sys::MemoryContext);
    impl Drop for Return {
        fn drop(&mut self) {
            SCRATCH.set(self.0);
        }
    }
    if !SCRATCH_EXISTS.get() {
        SCRATCH.set(create(unsafe { pg_sys::TopMemoryContext }));
        SCRATCH_EXISTS.set(true);
    }
    let context = SCRATCH.replace(null_mut());
    if context.is_null() {
        return Context::for_call().run(work);
    }
    let _return = Return(context);
    let result = within(context, work);
    unsafe {
        if !(*context).isReset {
            pg_sys::MemoryContextReset(context);
        }
    }
    result
}
