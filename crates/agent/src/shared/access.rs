//! Who may use the client ports.

use ring::digest::{Digest, SHA256, digest};

/// The password's digest, if any. Comparing digests takes a time that reveals nothing about it.
pub struct Access(Option<Digest>);

impl Access {
    pub fn new(password: Option<&str>) -> Self {
        Self(password.map(|password| digest(&SHA256, password.as_bytes())))
    }

    /// Whether there is no password, so that every client is let in.
    pub fn is_open(&self) -> bool {
        self.0.is_none()
    }

    pub fn accepts(&self, attempt: &[u8]) -> bool {
        self.0.is_none_or(|password| digest(&SHA256, attempt).as_ref() == password.as_ref())
    }
}
