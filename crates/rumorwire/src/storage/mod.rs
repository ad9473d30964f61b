//! The data directory: the store, known peers and the keyring.
//!
//! It is read once, at the start. From then on the `keeper` writes to it.

mod aside;
mod database;
mod directory;
mod disk;
mod keeper;
mod memory;
mod reserve;
mod shadow;
mod usage;

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rumorwire_core::Time;
use rumorwire_core::store::Config;
use rumorwire_core::wire::services::Ring;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use self::disk::Disk;
pub(crate) use self::keeper::{Keeper, Queue};
use crate::driver::Outset;
use crate::{ClusterKey, Error, Result};

/// A node that was just dropped or killed may hold the directory for a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(1);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Why the directory cannot be used.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("is in use by another node")]
    Held,
    #[error("has format {found}, from a newer release; this one reads format {known}")]
    Newer { found: u32, known: u32 },
    #[error("is damaged: {0}")]
    Damaged(String),
    #[error("cannot be used: {0}")]
    Io(io::Error),
}

/// Opens a data directory, or makes it, for a node whose time counts from `epoch`.
pub(crate) async fn open(
    path: PathBuf,
    config: Config,
    keys: &[ClusterKey],
    epoch: Instant,
) -> Result<(Outset, Keeper)> {
    loop {
        let (directory, now) = (path.clone(), Time::ZERO + epoch.elapsed());
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let loaded = spawn_blocking(move || Disk::load(&directory, config, wall, now)).await;
        match loaded.unwrap_or_else(|panic| Err(Fault::Damaged(panic.to_string()))) {
            Ok((disk, replica, memory)) => {
                let memory = memory.with_keys(keys);
                let ring = Some(memory.ring.clone()).filter(Ring::is_valid);
                let ring = ring.unwrap_or_else(|| Outset::new(keys, config).ring);
                let outset = Outset {
                    replica,
                    ring,
                    known_peers: memory.peers.clone(),
                    left_peers_running: memory.has_running_peers,
                };
                return Ok((outset, Keeper::new(disk, memory, config)));
            }
            Err(Fault::Held) if epoch.elapsed() < LOCK_WAIT => tokio::time::sleep(LOCK_RETRY).await,
            Err(fault) => return Err(Error::Storage(fault.in_directory(&path))),
        }
    }
}

impl Fault {
    fn in_directory(&self, path: &Path) -> String {
        format!("the data directory {} {self}", path.display())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rumorwire_core::store::{Staged, Unsaved};

    use super::*;

    /// A node wrote this directory, which is never recorded again: every release must read it.
    fn recorded() -> tempfile::TempDir {
        let copy = tempfile::tempdir().unwrap();
        for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1")).unwrap() {
            let file = file.unwrap();
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        copy
    }

    /// Parts of redb's header have no checksum, and what it mends is mended only in the shadow.
    #[test]
    fn a_flipped_bit_in_the_header_is_refused_or_harmless() {
        let directory = recorded();
        let file = directory.path().join("store.redb");
        let load = || Disk::load(directory.path(), Config::default(), Duration::ZERO, Time::ZERO);
        let (intact, checksum) = (fs::read(&file).unwrap(), load().unwrap().1.checksum());
        let mut refused = 0;
        for bit in (0..320 * 8).step_by(71) {
            let mut bytes = intact.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            fs::write(&file, &bytes).unwrap();
            let Ok((mut disk, _, memory)) = load() else {
                assert!(fs::read(&file).unwrap() == bytes, "bit {bit}");
                refused += 1;
                continue;
            };
            disk.save(&mut Unsaved::default(), &Staged::default(), &memory).unwrap();
            drop(disk);
            assert_eq!(load().unwrap().1.checksum(), checksum, "bit {bit}");
        }
        assert!((1..37).contains(&refused), "{refused} of 37 were refused");
    }

    #[test]
    fn keys_that_are_set_aside_do_not_join_a_line_that_a_crash_cut_short() {
        let directory = recorded();
        let file = directory.path().join("set-aside.jsonl");
        let (_, replica, _) =
            Disk::load(directory.path(), Config::default(), Duration::ZERO, Time::ZERO).unwrap();
        let entry = [replica.get(b"flags/beta", Time::ZERO).unwrap().clone()];
        fs::write(&file, "{\"key").unwrap();
        aside::append(directory.path(), &entry).unwrap();
        aside::append(directory.path(), &entry).unwrap();
        let line = r#"{"key":"flags/beta","value":"on"}"#;
        assert_eq!(fs::read_to_string(file).unwrap(), format!("{{\"key\n{line}\n{line}\n"));
    }

    #[test]
    fn a_file_that_is_mostly_empty_at_the_start_is_packed_once() {
        let directory = recorded();
        let load = || Disk::load(directory.path(), Config::default(), Duration::ZERO, Time::ZERO);
        let checksum = load().unwrap().1.checksum();
        let database = database::Database::open(&directory.path().join("store.redb")).unwrap();
        let keys = Vec::from_iter((0..2000_u32).map(u32::to_be_bytes));
        for row in [Some(vec![0; 3000]), None] {
            database.commit_rows(keys.iter().map(|key| (&key[..], row.clone()))).unwrap();
        }
        // The files of a running node are what a crash would leave.
        let crashed = fs::read(directory.path().join("store.redb")).unwrap();
        drop(database);
        fs::write(directory.path().join("store.redb"), crashed).unwrap();

        let (mut disk, ..) = load().unwrap();
        assert!(disk.is_worth_packing());
        disk.pack();
        drop(disk);
        let (disk, replica, _) = load().unwrap();
        assert!(!disk.is_worth_packing());
        assert_eq!(replica.checksum(), checksum);
    }

    #[test]
    fn a_directory_of_format_1_is_still_read_whole() {
        let copy = recorded();
        let (year, now) = (Duration::from_secs(365 * 86_400), Time::ZERO);
        let (mut disk, replica, memory) =
            Disk::load(copy.path(), Config::default(), 100 * year, now).unwrap();

        let entries = replica.list(b"", None, now).map(|it| (it.key(), it.value()));
        let expected: [(&[u8], &[u8]); 5] = [
            (b"", b""),
            (b"\0\xff", &[7; 5000]),
            (b"flags/beta", b"on"),
            (b"from/peer", b"1"),
            (b"lease", b"for a century"),
        ];
        assert!(entries.eq(expected));
        // It was written late in 2026, and is read in 2069.
        let left = replica.get(b"lease", now).unwrap().expires_in(now).unwrap();
        assert!(56 * year < left && left < 58 * year, "{left:?}");
        assert_eq!(replica.stats().certificates, 2);
        assert!(replica.is_ready());
        assert_eq!(memory.peers, ["127.0.0.1:35469"]);
        assert_eq!(memory.ring.keys, [&[1; 32][..], &[2; 32]]);
        assert_eq!(memory.ring.version, 1);
        disk.save(&mut Unsaved::default(), &Staged::default(), &memory).unwrap();

        // After a brief absence, no stamp is lowered for having been timed by the wall clock.
        let written = Duration::from_micros(replica.get(b"lease", now).unwrap().stamp().time);
        let (_, replica, _) =
            Disk::load(recorded().path(), Config::default(), written, now).unwrap();
        assert_eq!(replica.checksum(), 9290358560256894038);
    }
}
