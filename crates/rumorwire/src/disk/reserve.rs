//! A file that holds on to some of the disk, so that there is room to delete when the rest is full.
//!
//! The database never overwrites a page that is in use, so even a deletion needs free pages.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::directory::private;
use crate::types::cluster_key::random_bytes;

const FILE: &str = "reserve";

/// The reserve's size, when the disk has room for it.
pub(super) const BYTES: u64 = 1 << 20;
/// The part that only deletions may use.
const LEAST_BYTES: u64 = BYTES / 2;

pub(super) struct Reserve {
    path: PathBuf,
    is_whole: bool,
}

impl Reserve {
    pub fn new(directory: &Path) -> Self {
        Self { path: directory.join(FILE), is_whole: false }
    }

    /// Grows the file towards its full size. Fails if it stays smaller than deletions need.
    pub fn hold(&mut self) -> io::Result<()> {
        if self.is_whole {
            return Ok(());
        }
        let file = self.open()?;
        let filled = resize(&file, BYTES);
        self.is_whole = filled.is_ok();
        if file.metadata()?.len() < LEAST_BYTES { filled } else { Ok(()) }
    }

    /// Gives up the part that deletions do not need.
    pub fn lend(&mut self) -> io::Result<()> {
        self.is_whole = false;
        resize(&self.open()?, LEAST_BYTES)
    }

    pub fn release(&mut self) -> io::Result<()> {
        self.is_whole = false;
        resize(&self.open()?, 0)
    }

    /// Checks that the disk takes `spare` bytes beside the reserve, and allows a file of `length`.
    pub fn probe(&mut self, spare: u64, length: u64) -> io::Result<()> {
        let file = self.open()?;
        let probed = resize(&file, BYTES + spare).and_then(|()| file.set_len(length.max(BYTES)));
        if file.metadata()?.len() > BYTES {
            file.set_len(BYTES)?;
        }
        probed
    }

    fn open(&self) -> io::Result<File> {
        private().create(true).open(&self.path)
    }
}

/// Sets a file's length. It appends random bytes, as holes and zeros may take no space. If the disk
/// fills up, what was written stays.
fn resize(mut file: &File, length: u64) -> io::Result<()> {
    let mut written = file.seek(SeekFrom::End(0))?;
    if written > length {
        return file.set_len(length);
    }
    while written < length {
        let block = random_bytes::<{ 16 << 10 }>();
        let block = &block[..(length - written).min(block.len() as u64) as usize];
        file.write_all(block)?;
        written += block.len() as u64;
    }
    Ok(())
}
