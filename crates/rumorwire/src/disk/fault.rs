//! Why a data directory cannot be used.

use std::io::{self, ErrorKind};
use std::path::Path;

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
