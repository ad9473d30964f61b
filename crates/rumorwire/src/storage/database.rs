//! The embedded database: a table of the store's rows, and one of the node's own records.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use redb::backends::FileBackend;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::Fault;
use super::shadow::Shadow;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const NODE: TableDefinition<&str, &[u8]> = TableDefinition::new("node");

/// Reads are served from the replica, so the cache only spares writes the upper pages.
const CACHE_BYTES: usize = 4 << 20;

pub(super) struct Database(redb::Database);

impl Database {
    /// Makes an empty database in an empty file.
    pub fn create(file: File) -> Result<(), Fault> {
        let database = Self(builder().create_with_backend(FileBackend::new(file))?);
        database.commit(std::iter::empty(), &[])?;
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
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        for pair in self.0.begin_read()?.open_table(ROWS)?.iter()? {
            let (key, row) = pair?;
            visit(key.value(), row.value())?;
        }
        Ok(())
    }

    /// Stores rows and records as one, and returns once they are synced.
    pub fn commit<'a>(
        &self,
        rows: impl Iterator<Item = (&'a [u8], Option<Vec<u8>>)>,
        records: &[(&str, Vec<u8>)],
    ) -> Result<(), Fault> {
        let mut transaction = self.0.begin_write()?;
        // In one phase, damage to the last commit looks like a crash during it, and is rolled back
        // without a word.
        transaction.set_two_phase_commit(true);
        let mut table = transaction.open_table(ROWS)?;
        for (key, row) in rows {
            match row {
                Some(row) => table.insert(key, &row[..])?,
                None => table.remove(key)?,
            };
        }
        let mut node = transaction.open_table(NODE)?;
        for (name, record) in records {
            node.insert(name, &record[..])?;
        }
        drop((table, node));
        Ok(transaction.commit()?)
    }
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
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
