//! `rumorwire keygen`

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use rumorwire::ClusterKey;

use crate::output;

pub const EXAMPLES: &str = "\
If standard output is a file, it is first made readable by its owner only.

Example:
  rumorwire keygen > cluster.key";

pub fn run() -> Result<()> {
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if stdout.metadata()?.is_file()
        && let Err(error) = stdout.set_permissions(Permissions::from_mode(0o600))
    {
        output::note(format_args!("warning: cannot make the key's file private: {error}"));
    }
    output::line(ClusterKey::generate().to_base64())
}
