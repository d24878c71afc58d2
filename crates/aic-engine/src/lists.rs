//! Many short lists in two flat arrays. `bounds` starts with 0, and list `i` lies between
//! `bounds[i]` and `bounds[i + 1]`; items beyond the last bound belong to the list being built.

use crate::limits::Meter;
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Lists<T> {
    bounds: Vec<u32>,
    items: Vec<T>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { bounds: vec![0], items: Vec::new() }
    }
}

impl<T: Copy + Default> Lists<T> {
    /// Sorts items into `len` lists by their keys, keeping their order. Reads `pairs` twice.
    pub fn bucket<I>(len: usize, meter: &Meter, pairs: impl Fn() -> I) -> Self
    where
        I: Iterator<Item = (u32, T)>,
    {
        let mut bounds = vec![0u32; len + 2];
        pairs().for_each(|(key, _)| {
            meter.tick(1);
            bounds[key as usize + 2] += 1;
        });
        for i in 2..bounds.len() {
            bounds[i] += bounds[i - 1];
        }
        let mut items = vec![T::default(); bounds[len + 1] as usize];
        pairs().for_each(|(key, item)| {
            meter.tick(1);
            let next = &mut bounds[key as usize + 1];
            items[*next as usize] = item;
            *next += 1;
        });
        bounds.pop();
        Self { bounds, items }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline]
    pub fn get(&self, list: usize) -> &[T] {
        &self.items[self.bounds[list] as usize..self.bounds[list + 1] as usize]
    }

    #[inline]
    pub fn span(&self, lists: Range<usize>) -> Span<'_, T> {
        Span { bounds: &self.bounds[lists.start..=lists.end], items: &self.items }
    }

    pub fn all(&self) -> Span<'_, T> {
        self.span(0..self.len())
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }

    #[inline]
    pub fn push(&mut self, list: impl IntoIterator<Item = T>) {
        self.items.extend(list);
        self.close();
    }

    /// Adds a list, sorted and without repeats.
    #[inline]
    pub fn push_set(&mut self, list: impl IntoIterator<Item = T>)
    where
        T: Ord,
    {
        self.items.extend(list);
        self.sort_open();
        self.close();
    }

    /// Adds an item to the list being built.
    #[inline]
    pub fn add(&mut self, item: T) {
        self.items.push(item);
    }

    /// The list being built.
    #[inline]
    pub fn open(&mut self) -> &mut [T] {
        let start = self.bounds[self.len()] as usize;
        &mut self.items[start..]
    }

    #[inline]
    pub fn close(&mut self) {
        self.bounds.push(self.items.len() as u32);
    }

    /// Sorts the list being built and drops its repeats.
    #[inline]
    pub fn sort_open(&mut self)
    where
        T: Ord,
    {
        let open = self.open();
        if open.is_sorted_by(|a, b| a < b) {
            return;
        }
        open.sort_unstable();
        let mut kept = 1;
        for i in 1..open.len() {
            if open[i] != open[kept - 1] {
                open[kept] = open[i];
                kept += 1;
            }
        }
        let dropped = open.len() - kept;
        self.items.truncate(self.items.len() - dropped);
    }

    /// Keeps the first `len` lists and nothing else.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bounds.truncate(len + 1);
        self.items.truncate(self.bounds[len] as usize);
    }

    pub fn memory(&self) -> usize {
        self.bounds.len() * 4 + self.items.len() * size_of::<T>()
    }
}

/// Consecutive lists of a [`Lists`].
#[derive(Copy, Clone)]
pub(crate) struct Span<'a, T> {
    bounds: &'a [u32],
    items: &'a [T],
}

impl<'a, T> Span<'a, T> {
    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [T]> + ExactSizeIterator + Clone {
        self.bounds.windows(2).map(move |pair| &self.items[pair[0] as usize..pair[1] as usize])
    }

    /// The items of all the lists.
    #[inline]
    pub fn flat(self) -> &'a [T] {
        &self.items[self.bounds[0] as usize..self.bounds[self.len()] as usize]
    }
}
