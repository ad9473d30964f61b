//! The password of the client ports.

use ring::digest::{Digest, SHA256, digest};

/// Kept as a digest: the time that a comparison takes then says nothing about the password.
pub struct Password(Digest);

impl Password {
    pub(super) fn new(password: &str) -> Self {
        Self(digest(&SHA256, password.as_bytes()))
    }

    pub fn accepts(&self, attempt: &[u8]) -> bool {
        digest(&SHA256, attempt).as_ref() == self.0.as_ref()
    }
}
