//! The file for keys that a node sets aside: one JSON object a line.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use rumorwire_core::store::{Entry, Section};

use super::directory::{private, sync_directory};

const FILE: &str = "set-aside.jsonl";

/// Adds entries to the file in this directory, and syncs it. On failure it adds nothing.
pub(super) fn append(directory: &Path, section: Section, entries: &[Arc<Entry>]) -> io::Result<()> {
    let path = directory.join(FILE);
    let file = private().create(true).append(true).open(&path)?;
    let length = file.metadata()?.len();
    let write = || {
        let mut out = BufWriter::new(&file);
        // End a line that a crash cut short. Its entry is among these, so it is not lost.
        if length > 0 && last_byte(&file)? != b'\n' {
            writeln!(out)?;
        }
        for entry in entries {
            let (database, key) =
                entry.key().split_at_checked(section.prefix_bytes()).unwrap_or_default();
            let database =
                database.first().map_or(String::new(), |it| format!(",\"database\":{it}"));
            writeln!(out, "{{{},{}{database}}}", field("key", key), field("value", entry.value()))?;
        }
        out.flush()?;
        file.sync_data()
    };
    write().or_else(|error| file.set_len(length).and(Err(error)))?;
    if length == 0 {
        tracing::warn!("the keys that are set aside go to {}", path.display());
    }
    sync_directory(directory)
}

fn last_byte(mut file: &File) -> io::Result<u8> {
    let mut byte = [0];
    file.seek(SeekFrom::End(-1))?;
    file.read_exact(&mut byte).map(|()| byte[0])
}

fn field(name: &str, bytes: &[u8]) -> String {
    let Ok(text) = str::from_utf8(bytes) else {
        return format!("\"{name}_base64\":\"{}\"", BASE64_STANDARD.encode(bytes));
    };
    let mut field = format!("\"{name}\":\"");
    for character in text.chars() {
        match character {
            '"' | '\\' => field.extend(['\\', character]),
            ..' ' => field += &format!("\\u{:04x}", u32::from(character)),
            _ => field.push(character),
        }
    }
    field + "\""
}
