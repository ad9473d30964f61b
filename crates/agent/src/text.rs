//! Text from outside: files that people wrote, and bytes that are to be shown on a terminal.

use std::fmt::Write;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

const MAX_BYTES: u64 = 1 << 20;

/// The text of a UTF-8 or UTF-16 file, without a byte order mark and with LF line ends.
/// `what` names the file's role in errors, which never quote the file: it may hold a secret.
pub fn read_file(path: &Path, what: &str) -> Result<String> {
    let text = File::open(path).map_err(Into::into).and_then(read);
    text.with_context(|| format!("cannot read the {what} {}", path.display()))
}

/// Like [`read_file`], for a file that is already open, such as standard input.
pub fn read(file: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 MiB");
    decode(&bytes)
}

/// Escapes control characters and invalid UTF-8, so that untrusted text cannot move a terminal's
/// cursor, start a new line, or reverse the text around it.
pub fn printable(raw: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in raw.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: impl AsRef<[u8]>, offset: usize) -> usize {
    1 + text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// The text of a whole file's bytes, as [`read_file`] gives it.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32; save it as UTF-8"),
        // Without a byte order mark, the zero byte of a first ASCII character gives the order.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = line_at(bytes, error.valid_up_to());
            anyhow!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")
        })?,
    };
    ensure!(!text.contains('\0'), "it holds zero bytes, so it is not text; save it as UTF-8");
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| odd.is_empty()).context("it is damaged UTF-16; save it as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_stray_bytes_are_spelled_out() {
        assert_eq!(printable("Zoë\x1b[2J\n\u{202e}"), r"Zoë\u{1b}[2J\n\u{202e}");
        assert_eq!(printable(b"a\xffb"), r"a\xffb");
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "name = \"Zoë\"\nzone = \"a\"\n";
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", text.replace('\n', line_end));
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).unwrap(), text);
                }
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\nname = \"Zo\xeb\"\n").unwrap_err().to_string();
        assert!(error.contains("line 2"), "{error}");
    }

    #[test]
    fn truncated_utf16_is_refused() {
        assert!(decode(b"\xff\xfea\0b").unwrap_err().to_string().contains("UTF-16"));
    }
}
