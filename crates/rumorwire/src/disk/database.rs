//! The embedded database: the store's rows, the node's own records, and some pages in reserve.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use redb::backends::FileBackend;
use redb::{
    CompactionMode, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
    TableError, WriteTransaction,
};
use rumorwire_core::store::Section;

use super::shadow::Shadow;

/// The rows of each [`Section`]. The first release knows only the first, and leaves the other be.
const ROWS: [TableDefinition<&[u8], &[u8]>; 2] =
    [TableDefinition::new("rows"), TableDefinition::new("databases")];
const NODE: TableDefinition<&str, &[u8]> = TableDefinition::new("node");
/// Filler rows of one page each. Deletions use these pages when the file itself may not grow.
const RESERVE: TableDefinition<u32, &[u8]> = TableDefinition::new("reserve");
const RESERVE_PAGES: u32 = 64;
const FILLER: &[u8] = &[0; 4000];

/// The store is read from memory, so the cache need only hold the tree's upper pages for writes.
const CACHE_BYTES: usize = 4 << 20;

pub(super) struct Database(redb::Database);

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("is in use by another node")]
    Held,
    #[error("has format {found}, from a newer release; this one reads format {known}")]
    Newer { found: u32, known: u32 },
    #[error("is damaged: {0}")]
    Damaged(String),
    #[error("cannot be used: {0}")]
    Io(io::Error),
}

impl Database {
    /// Makes an empty database in an empty file.
    pub fn create(file: File) -> Result<(), Fault> {
        let database = Self(builder().create_with_backend(FileBackend::new(file))?);
        database.commit([std::iter::empty(), std::iter::empty()], &[])?;
        Ok(database.0.close()?)
    }

    /// Opens it for writing, which repairs it after a crash.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        Ok(Self(builder().open(path)?))
    }

    /// Opens it with every page verified, and with any repair kept off the disk.
    pub fn inspect(path: &Path) -> Result<Self, Fault> {
        let file = File::open(path)?;
        let length = file.metadata()?.len();
        if length == 0 {
            return Err(Fault::Damaged("the database is empty".into()));
        }
        let shadow = Shadow::new(file, length);
        Ok(Self(builder().set_check_integrity_on_open(true).create_with_backend(shadow)?))
    }

    /// One of the node's records, which is empty if it was never written.
    pub fn record(&self, name: &str) -> Result<Vec<u8>, Fault> {
        let record = self.0.begin_read()?.open_table(NODE)?;
        Ok(record.get(name)?.map(|bytes| bytes.value().to_vec()).unwrap_or_default())
    }

    pub fn each_row(
        &self,
        section: Section,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let table = match self.0.begin_read()?.open_table(ROWS[section as usize]) {
            Err(TableError::TableDoesNotExist(_)) if section == Section::Numbered => return Ok(()),
            opened => opened?,
        };
        for pair in table.iter()? {
            let (key, row) = pair?;
            visit(key.value(), row.value())?;
        }
        Ok(())
    }

    /// Stores each section's rows and the records in one transaction, and refills the reserved
    /// pages if they were freed. Returns once that is synced, with the bytes by which keys and rows
    /// have grown.
    pub fn commit<'a>(
        &self,
        rows: [impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)>; 2],
        records: &[(&str, Vec<u8>)],
    ) -> Result<i64, Fault> {
        self.transact(|transaction| {
            let mut reserve = transaction.open_table(RESERVE)?;
            for page in reserve.len()? as u32..RESERVE_PAGES {
                reserve.insert(page, FILLER)?;
            }
            let mut node = transaction.open_table(NODE)?;
            for (name, record) in records {
                node.insert(name, &record[..])?;
            }
            let sections = Section::ALL.into_iter().zip(rows);
            sections.map(|(section, rows)| put_rows(transaction, section, rows)).sum()
        })
    }

    /// As [`commit`](Self::commit), but stores nothing beside the rows.
    pub fn commit_rows<'a>(
        &self,
        section: Section,
        rows: impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)>,
    ) -> Result<i64, Fault> {
        self.transact(|transaction| put_rows(transaction, section, rows))
    }

    /// Frees the reserved pages.
    pub fn release_pages(&self) -> Result<(), Fault> {
        if self.0.begin_read()?.open_table(RESERVE).is_ok() {
            self.transact(|transaction| Ok(transaction.delete_table(RESERVE)?))?;
        }
        Ok(())
    }

    pub fn compact(&mut self, mode: CompactionMode) -> Result<(), Fault> {
        Ok(self.0.compact(mode).map(drop)?)
    }

    fn transact<T>(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut transaction = self.0.begin_write()?;
        // With a one-phase commit, damage to the last commit would look like a crash during it, and
        // be rolled back silently.
        transaction.set_two_phase_commit(true);
        let result = change(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }
}

impl Fault {
    pub fn in_directory(&self, path: &Path) -> String {
        format!("the data directory {} {self}", path.display())
    }
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error)
                if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                Self::Io(error)
            }
            redb::Error::DatabaseAlreadyOpen => Self::Held,
            other => Self::Damaged(other.to_string()),
        }
    }
}

fn put_rows<'a>(
    transaction: &WriteTransaction,
    section: Section,
    rows: impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)>,
) -> Result<i64, Fault> {
    let mut rows = rows.peekable();
    if section == Section::Numbered && rows.peek().is_none() {
        return Ok(0);
    }
    let (mut table, mut growth) = (transaction.open_table(ROWS[section as usize])?, 0);
    for (key, row) in rows {
        let size = |row: &[u8]| (key.len() + row.len()) as i64;
        let old = match &row {
            Some(row) => table.insert(key, &row[..])?,
            None => table.remove(key)?,
        };
        let old = old.map_or(0, |old| size(old.value()));
        growth += row.as_deref().map_or(0, size) - old;
        // redb merges pages only on a removal. So a row that shrinks, as to a tombstone, is removed
        // and inserted again, or it would keep a whole page to itself.
        if let Some(row) = row.filter(|row| size(row) < old / 2) {
            table.remove(key)?;
            table.insert(key, &row[..])?;
        }
    }
    Ok(growth)
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}
