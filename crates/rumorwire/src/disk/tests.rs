use std::fs;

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
    let (intact, checksum) = (fs::read(&file).unwrap(), load().unwrap().1[0].checksum());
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
        disk.save(&mut Default::default(), &Default::default(), &memory).unwrap();
        drop(disk);
        assert_eq!(load().unwrap().1[0].checksum(), checksum, "bit {bit}");
    }
    assert!((1..37).contains(&refused), "{refused} of 37 were refused");
}

#[test]
fn keys_that_are_set_aside_do_not_join_a_line_that_a_crash_cut_short() {
    let directory = recorded();
    let file = directory.path().join("set-aside.jsonl");
    let (_, [store, _], _) =
        Disk::load(directory.path(), Config::default(), Duration::ZERO, Time::ZERO).unwrap();
    let entry = [store.get(b"flags/beta", Time::ZERO).unwrap().clone()];
    fs::write(&file, "{\"key").unwrap();
    aside::append(directory.path(), Section::Main, &entry).unwrap();
    aside::append(directory.path(), Section::Main, &entry).unwrap();
    let line = r#"{"key":"flags/beta","value":"on"}"#;
    assert_eq!(fs::read_to_string(file).unwrap(), format!("{{\"key\n{line}\n{line}\n"));
}

#[test]
fn a_file_that_is_mostly_empty_at_the_start_is_packed_once() {
    let directory = recorded();
    let load = || Disk::load(directory.path(), Config::default(), Duration::ZERO, Time::ZERO);
    let checksum = load().unwrap().1[0].checksum();
    let database = database::Database::open(&directory.path().join("store.redb")).unwrap();
    let keys = Vec::from_iter((0..2000_u32).map(u32::to_be_bytes));
    for row in [Some(vec![0; 3000]), None] {
        database
            .commit_rows(Section::Main, keys.iter().map(|key| (&key[..], row.clone())))
            .unwrap();
    }
    // The files of a running node are what a crash would leave.
    let crashed = fs::read(directory.path().join("store.redb")).unwrap();
    drop(database);
    fs::write(directory.path().join("store.redb"), crashed).unwrap();

    let (mut disk, ..) = load().unwrap();
    assert!(disk.is_worth_packing());
    disk.pack();
    drop(disk);
    let (disk, [store, _], _) = load().unwrap();
    assert!(!disk.is_worth_packing());
    assert_eq!(store.checksum(), checksum);
}

#[test]
fn a_directory_of_format_1_is_still_read_whole() {
    let copy = recorded();
    let (year, now) = (Duration::from_secs(365 * 86_400), Time::ZERO);
    let (mut disk, [store, numbered], memory) =
        Disk::load(copy.path(), Config::default(), 100 * year, now).unwrap();

    let entries = store.list(b"", None, now).map(|it| (it.key(), it.value()));
    let expected: [(&[u8], &[u8]); 5] = [
        (b"", b""),
        (b"\0\xff", &[7; 5000]),
        (b"flags/beta", b"on"),
        (b"from/peer", b"1"),
        (b"lease", b"for a century"),
    ];
    assert!(entries.eq(expected));
    // It was written late in 2026, and is read in 2069.
    let left = store.get(b"lease", now).unwrap().expires_in(now).unwrap();
    assert!(56 * year < left && left < 58 * year, "{left:?}");
    assert_eq!(store.stats().tombstones, 2);
    assert!(store.is_ready() && !numbered.is_ready() && numbered.checksum() == 0);
    assert_eq!(memory.peers(), ["127.0.0.1:35469"]);
    assert_eq!(memory.ring().keys, [&[1; 32][..], &[2; 32]]);
    assert_eq!(memory.ring().version, 1);
    disk.save(&mut Default::default(), &Default::default(), &memory).unwrap();

    // After a brief absence, no stamp is lowered for having been timed by the wall clock.
    let written = Duration::from_micros(store.get(b"lease", now).unwrap().stamp().time);
    let (_, [store, _], _) =
        Disk::load(recorded().path(), Config::default(), written, now).unwrap();
    assert_eq!(store.checksum(), 9290358560256894038);
}
