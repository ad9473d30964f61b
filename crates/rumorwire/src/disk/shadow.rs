//! A view of a file in which writes stay in memory.
//!
//! redb writes to a database even to check it. Through this view, one that then turns out
//! to be damaged is left exactly as it was found.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct Shadow(Mutex<View>);

#[derive(Debug)]
struct View {
    file: File,
    length: u64,
    /// How much of the real file is visible. Reads beyond that give zeros.
    shown: u64,
    /// Offsets and bytes, oldest first. Opening makes only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Shadow {
    pub fn new(file: File, length: u64) -> Self {
        Self(Mutex::new(View { file, length, shown: length, writes: Vec::new() }))
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for Shadow {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.view().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut view = self.view();
        let end = offset.saturating_add(out.len() as u64);
        if end > view.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (shown, zeros) = out.split_at_mut((view.shown.clamp(offset, end) - offset) as usize);
        view.file.seek(SeekFrom::Start(offset))?;
        view.file.read_exact(shown)?;
        zeros.fill(0);
        for (at, bytes) in &view.writes {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            if from < to {
                let written = &bytes[(from - at) as usize..(to - at) as usize];
                out[(from - offset) as usize..(to - offset) as usize].copy_from_slice(written);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut view = self.view();
        (view.length, view.shown) = (length, view.shown.min(length));
        for (at, bytes) in &mut view.writes {
            bytes.truncate(length.saturating_sub(*at).try_into().unwrap_or(usize::MAX));
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.view().writes.push((offset, bytes.to_vec()));
        Ok(())
    }
}
