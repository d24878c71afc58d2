//! Borrowed pointers to the server's structs.
//!
//! A [`Ptr`] points to a whole struct whose own pointers are each null or again such a pointer, all for its lifetime.
//! So whoever has made the first one may leave the rest to safe code.

use std::ffi::c_char;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

/// A struct of the server's that lasts for `'a`. A `Ptr<c_char>` is a C string.
pub(super) struct Ptr<'a, T>(NonNull<T>, PhantomData<&'a T>);

impl<T> Clone for Ptr<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<'_, T> {}

impl<'a, T> Ptr<'a, T> {
    /// `None` for null.
    ///
    /// # Safety
    /// `raw` is null, or it and all that it points to are whole and last for `'a`.
    #[inline]
    pub unsafe fn new(raw: *mut T) -> Option<Self> {
        NonNull::new(raw).map(|raw| Self(raw, PhantomData))
    }

    /// The same address as another type.
    ///
    /// # Safety
    /// It is also a whole `U`.
    #[inline]
    pub unsafe fn retype<U>(self) -> Ptr<'a, U> {
        Ptr(self.0.cast(), PhantomData)
    }

    /// A pointer that lasts as long as this one.
    ///
    /// # Safety
    /// It is a field of this struct.
    #[inline]
    pub unsafe fn adopt<U>(self, field: *mut U) -> Option<Ptr<'a, U>> {
        NonNull::new(field).map(|raw| Ptr(raw, PhantomData))
    }

    #[inline]
    pub fn raw(self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Deref for Ptr<'_, T> {
    type Target = T;

    /// The server may write to the struct, so the reference is for reading a field, not for keeping.
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this module's invariant.
        unsafe { self.0.as_ref() }
    }
}

/// Follows the pointer in a field of a [`Ptr`], to an `Option<Ptr>`. An array is read by its first element.
macro_rules! follow {
    ($parent:ident . $($field:ident).+) => {{
        let parent: $crate::pg::pointer::Ptr<_> = $parent;
        let field = parent.$($field).+;
        // SAFETY: the field is the parent's own.
        unsafe { parent.adopt(field) }
    }};
}
pub(super) use follow;

/// The first pointer in an array of pointers.
pub(super) fn first<'a, T>(array: Option<Ptr<'a, *mut T>>) -> Option<Ptr<'a, T>> {
    // SAFETY: what a `Ptr` points to is followed as its fields are.
    array.and_then(|array| unsafe { array.adopt(*array) })
}

/// Decodes a C string.
pub(super) fn string(text: Option<Ptr<c_char>>) -> Option<String> {
    // SAFETY: a `Ptr<c_char>` is a C string.
    unsafe { super::text::from_c(text?.raw()) }
}
