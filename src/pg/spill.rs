//! Values kept in a temporary file, across subtransactions.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use pgrx::pg_sys;

use super::Value;

const NULL: u64 = u64::MAX;
const WORD: u64 = u64::MAX - 1;

/// The file has no name, so it is gone once this is dropped.
pub struct Spill {
    file: File,
}

impl Spill {
    /// Makes the file where the server keeps its own.
    pub fn new() -> io::Result<Self> {
        unsafe {
            let handle = pg_sys::OpenTemporaryFile(true);
            let path = std::ffi::CStr::from_ptr(pg_sys::FilePathName(handle)).to_bytes();
            let file = File::options().read(true).append(true).open(std::ffi::OsStr::from_bytes(path));
            pg_sys::FileClose(handle);
            Ok(Self { file: file? })
        }
    }

    /// Returns where the values are.
    pub fn write(&self, values: &[Value]) -> io::Result<Range<u64>> {
        let start = self.file.metadata()?.len();
        let (mut writer, mut end) = (io::BufWriter::new(&self.file), start);
        for value in values {
            let (tag, words) = match value {
                Value::Null => (NULL, &[][..]),
                Value::Word(word) => (WORD, std::slice::from_ref(word)),
                Value::Bytes(words) => (words.len() as u64, &words[..]),
            };
            [tag].iter().chain(words).try_for_each(|word| io::Write::write_all(&mut writer, &word.to_ne_bytes()))?;
            end += 8 * (1 + words.len() as u64);
        }
        io::Write::flush(&mut writer)?;
        Ok(start..end)
    }

    /// Reads up to `count` values from the start of `range`, and moves that start on.
    pub fn read(&self, range: &mut Range<u64>, count: usize) -> io::Result<Vec<Value>> {
        let (mut reader, mut values) = (BufReader::new(&self.file), Vec::new());
        reader.seek(SeekFrom::Start(range.start))?;
        while values.len() < count && !range.is_empty() {
            let mut word = || {
                let mut bytes = [0; 8];
                range.start += 8;
                reader.read_exact(&mut bytes).map(|()| u64::from_ne_bytes(bytes))
            };
            values.push(match word()? {
                NULL => Value::Null,
                WORD => Value::Word(word()?),
                length => Value::Bytes((0..length).map(|_| word()).collect::<io::Result<_>>()?),
            });
        }
        Ok(values)
    }
}
