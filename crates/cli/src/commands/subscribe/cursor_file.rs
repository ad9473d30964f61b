//! The file in which `sub --resume` keeps its cursor.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rumorwire::Cursor;

/// Invariant: the file has `cursor`, and a crash leaves either that or the one before it.
pub struct CursorFile {
    path: PathBuf,
    cursor: Option<String>,
}

impl CursorFile {
    /// Reads the file. One that is missing or empty has no cursor yet.
    pub fn open(path: &Path) -> Result<Self> {
        let cannot_read = || format!("cannot read {}", path.display());
        let real_path = match fs::canonicalize(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { path: path.into(), cursor: None });
            }
            found => found.with_context(cannot_read)?,
        };
        ensure!(real_path.is_file(), "{} is not a regular file", path.display());
        let (file, mut bytes) = (File::open(&real_path).with_context(cannot_read)?, Vec::new());
        file.take(2 * Cursor::MAX_BYTES as u64)
            .read_to_end(&mut bytes)
            .with_context(cannot_read)?;
        let text = String::from_utf8_lossy(&bytes);
        let cursor = Some(text.trim_start_matches('\u{feff}').trim()).filter(|it| !it.is_empty());
        let advice = || format!("cannot resume from {} (remove it to start live)", path.display());
        cursor.map(str::parse::<Cursor>).transpose().with_context(advice)?;
        Ok(Self { path: real_path, cursor: cursor.map(String::from) })
    }

    pub fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    pub fn save(&mut self, cursor: String) -> Result<()> {
        if self.cursor.as_ref() != Some(&cursor) {
            let mut draft = self.path.clone().into_os_string();
            draft.push(".new");
            let saved = fs::write(&draft, format!("{cursor}\n"));
            let saved = saved.and_then(|()| fs::rename(&draft, &self.path));
            saved.with_context(|| format!("cannot save the cursor in {}", self.path.display()))?;
            self.cursor = Some(cursor);
        }
        Ok(())
    }
}
