//! Values kept in one of the server's temporary files, across subtransactions.
//!
//! The file counts against `temp_file_limit` and lies in `temp_tablespaces`. It is not a `BufFile`, which after a
//! failed write keeps a buffer that every later read tries to write again: here a savepoint can catch that failure,
//! and the commit must still read what was written before.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

use pgrx::pg_sys::{self, WaitEventIO};

use super::{Value, hooks, session, sys};

/// The bytes of one read or write.
const BLOCK: usize = 64 << 10;

/// A file that is deleted with this value, or at the latest with its transaction.
pub struct Spill {
    file: pg_sys::File,
    /// The transaction that the file ends with, if any.
    transaction: Option<u64>,
    end: std::cell::Cell<u64>,
}

impl Spill {
    /// An empty file.
    pub fn new() -> Self {
        sys::PrepareTempTablespaces();

        // The file belongs to the current owner, which must not be a subtransaction's.
        let file = session::owned_by_transaction(|| sys::OpenTemporaryFile(false));
        Self { file, transaction: Some(hooks::transaction()), end: 0.into() }
    }

    /// An empty file that outlasts transactions, for a procedure.
    pub fn lasting() -> Self {
        Self { file: sys::OpenTemporaryFile(true), transaction: None, end: 0.into() }
    }

    /// The server's handle, until it has closed the file.
    fn file(&self) -> io::Result<pg_sys::File> {
        self.transaction
            .is_none_or(|own| own == hooks::transaction())
            .then_some(self.file)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// Appends values, and returns where they are. After a failure the file holds what it held before.
    pub fn write(&self, values: &[Value]) -> io::Result<Range<u64>> {
        let mut written = self.end.get()..self.end.get();
        let mut block = Vec::new();

        for (index, value) in values.iter().enumerate() {
            value.save(&mut block);
            if block.len() >= BLOCK || index + 1 == values.len() {
                self.write_at(written.end, &mut block)?;
                written.end += block.len() as u64;
                block.clear();
            }
        }
        self.end.set(written.end);
        Ok(written)
    }

    fn write_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let (file, event) = (self.file()?, WaitEventIO::WAIT_EVENT_BUFFILE_WRITE);
        // SAFETY: the file is open, and the buffer has that length.
        let count = unsafe { pg_sys::FileWrite(file, bytes.as_mut_ptr().cast(), bytes.len() as _, offset as _, event) };

        match usize::try_from(count) {
            Ok(count) if count == bytes.len() => Ok(()),
            Ok(_) => Err(io::ErrorKind::StorageFull.into()),
            Err(_) => Err(io::Error::last_os_error()),
        }
    }

    /// Reads up to `count` values from the start of a range that was written, and moves that start on.
    pub fn read(&self, range: &mut Range<u64>, count: usize) -> io::Result<Vec<Value>> {
        let capacity = BLOCK.min((range.end - range.start) as usize);
        let mut reader = BufReader::with_capacity(capacity, Part { spill: self, rest: range.clone() });
        let mut values = Vec::new();

        while values.len() < count && !reader.fill_buf()?.is_empty() {
            values.push(Value::restore(&mut reader)?);
        }
        range.start = reader.get_ref().rest.start - reader.buffer().len() as u64;
        Ok(values)
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        if let Ok(file) = self.file() {
            // SAFETY: the file is open. Closing a temporary one raises no error.
            unsafe { pg_sys::FileClose(file) }
        }
    }
}

/// A range of the file, to be read from its start.
struct Part<'a> {
    spill: &'a Spill,
    rest: Range<u64>,
}

impl Read for Part<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min((self.rest.end - self.rest.start) as usize);
        if wanted == 0 {
            return Ok(0);
        }

        let (file, event) = (self.spill.file()?, WaitEventIO::WAIT_EVENT_BUFFILE_READ);
        // SAFETY: the file is open, and the buffer has room for that much.
        let count =
            unsafe { pg_sys::FileRead(file, buffer.as_mut_ptr().cast(), wanted as _, self.rest.start as _, event) };

        match usize::try_from(count) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                self.rest.start += count as u64;
                Ok(count)
            }
            Err(_) => Err(io::Error::last_os_error()),
        }
    }
}
