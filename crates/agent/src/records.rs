//! Keys as JSON Lines: what `kv export` writes, and what `kv import` and `POST /v1/kv` read.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rumorwire::Store;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::json::Entry;
use crate::settings::units::MAX_DURATION;
use crate::text::line_at;

/// A key that is to be written.
pub struct Record {
    key: Vec<u8>,
    value: Vec<u8>,
    expires: Option<SystemTime>,
}

/// A misspelled field is refused, since it could be an expiry.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl_ms: Option<u64>,
}

#[derive(Serialize)]
struct Exported<'a> {
    #[serde(flatten)]
    entry: Entry<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
}

/// The line for an entry that was listed at the time `listed`. Its expiry becomes a date, so that a
/// later import does not prolong it.
pub fn export(entry: Entry, listed: SystemTime) -> impl Serialize {
    let ttl = entry.ttl_ms.map(|ms| Duration::from_millis(ms).min(MAX_DURATION));
    let expires_at = ttl.map(|ttl| humantime::format_rfc3339_millis(listed + ttl).to_string());
    Exported { entry: entry.without_ttl(), expires_at }
}

/// Reads all records, or names the first line at fault. They may also be spread over several lines
/// or be in one array, as `jq` leaves them.
pub fn parse(text: &str, max_value: usize) -> Result<Vec<Record>> {
    let now = SystemTime::now();
    let read = |object: &RawValue| {
        let offset = object.get().as_ptr().addr() - text.as_ptr().addr();
        Record::read(object.get(), max_value, now)
            .map_err(|error| anyhow!("line {}: {error}", line_at(text, offset)))
    };
    objects(text)?.into_iter().map(read).collect()
}

impl Record {
    /// Its key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Its value.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// If it expires, the time that it has left, in whole milliseconds.
    pub fn ttl(&self) -> Option<Duration> {
        let left = self.expires?.duration_since(SystemTime::now()).unwrap_or_default();
        Some(Duration::from_millis(left.min(MAX_DURATION).as_millis() as u64))
    }

    /// A line that [`parse`] reads, and that needs no clock. Base64 makes it at most a third longer
    /// than its bytes, where JSON's escapes could make it six times as long.
    pub fn to_line(&self) -> impl Serialize + use<> {
        Line {
            key_base64: Some(STANDARD.encode(&self.key)),
            value_base64: Some(STANDARD.encode(&self.value)),
            ttl_ms: self.ttl().map(|ttl| ttl.as_millis() as u64),
            ..Line::default()
        }
    }

    fn read(object: &str, max_value: usize, now: SystemTime) -> Result<Self> {
        ensure!(object.starts_with('{'), r#"write an object, such as {{"key":"a","value":"b"}}"#);
        let line: Line = serde_json::from_str(object).map_err(|it| anyhow!(without_place(&it)))?;
        let expires = match (line.expires_at, line.ttl_ms) {
            (Some(_), Some(_)) => bail!("give `expires_at` or `ttl_ms`, not both"),
            (Some(date), None) => {
                let advice = "write `expires_at` with its time zone, as in 2030-01-31T12:00:00Z";
                Some(OffsetDateTime::parse(&date, &Rfc3339).ok().context(advice)?.into())
            }
            (None, ttl_ms) => ttl_ms.map(|ms| now + Duration::from_millis(ms).min(MAX_DURATION)),
        };
        let key = bytes("key", line.key, line.key_base64, Store::MAX_KEY_BYTES)?;
        Ok(Self { key, value: bytes("value", line.value, line.value_base64, max_value)?, expires })
    }
}

fn bytes(
    what: &str,
    text: Option<String>,
    base64: Option<String>,
    limit: usize,
) -> Result<Vec<u8>> {
    let bytes = match (text, base64) {
        (Some(text), None) => text.into_bytes(),
        (None, Some(base64)) => {
            STANDARD.decode(base64).map_err(|_| anyhow!("`{what}_base64` is not base64"))?
        }
        (None, None) => bail!("it has no `{what}`"),
        (Some(_), Some(_)) => bail!("give `{what}` or `{what}_base64`, not both"),
    };
    let size = bytes.len();
    ensure!(size <= limit, "the {what} has {size} bytes, over the limit of {limit}");
    Ok(bytes)
}

fn objects(text: &str) -> Result<Vec<&RawValue>> {
    let not_json = |line: usize, error: serde_json::Error| {
        let place = (error.line() > line).then(|| format!(", as shows on line {}", error.line()));
        anyhow!(
            "line {line}: it is not JSON: {}{}",
            without_place(&error),
            place.unwrap_or_default()
        )
    };
    if text.trim_start().starts_with('[') {
        return serde_json::from_str(text).map_err(|error| not_json(error.line(), error));
    }
    let mut stream = serde_json::Deserializer::from_str(text).into_iter();
    let objects = stream.by_ref().collect::<serde_json::Result<_>>();
    // An object that is cut short shows only at the next one, so the line of its start is named.
    objects.map_err(|error| not_json(line_at(text, stream.byte_offset()), error))
}

fn without_place(error: &serde_json::Error) -> String {
    let text = error.to_string();
    format!("{:.300}", text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause))
}

#[cfg(test)]
mod tests {
    use super::parse;

    const GOOD: &str = "{\"key\":\"a\",\"value\":\"1\"}\n";

    #[test]
    fn lines_an_array_and_indented_objects_give_the_same_records() {
        for text in [
            "{\"key\":\"a\",\"value\":\"1\"}\n\n {\"key_base64\":\"/w==\",\"value\":\"\"} ",
            "[{\"key\":\"a\",\"value\":\"1\"},\n{\"key_base64\":\"/w==\",\"value\":\"\"}]\n",
            "{\n \"key\": \"a\",\n \"value\": \"1\"\n}\n{\n \"key_base64\": \"/w==\",\n \"value\": \"\"\n}",
        ] {
            let records = parse(text, 10).unwrap();
            let pairs = Vec::from_iter(records.iter().map(|it| (it.key(), it.value())));
            assert_eq!(pairs, [(&b"a"[..], &b"1"[..]), (b"\xff", b"")], "{text}");
        }
    }

    #[test]
    fn an_expiry_may_be_in_any_time_zone() {
        let expiry = |date: &str| {
            let line = format!(r#"{{"key":"a","value":"","expires_at":"{date}"}}"#);
            parse(&line, 10).unwrap()[0].expires.unwrap()
        };
        assert_eq!(expiry("2030-01-31 17:30:00+05:30"), expiry("2030-01-31T12:00:00.000Z"));
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (bad, cause) in [
            (r#"{"key":"b","value":"2""#, "not JSON"),
            (r#"{"key":"b","value":"2"#, "not JSON"),
            ("key,value", "not JSON"),
            ("{\"key\":\"b\",\n\"value\":oops}", "as shows on line 4"),
            (r#"["b","2"]"#, "write an object"),
            (r#"{"key":"b"}"#, "no `value`"),
            (r#"{"key":"b","value":2}"#, "expected a string"),
            (r#"{"key":"b","value":"2","ttl":5}"#, "unknown field `ttl`"),
            (r#"{"key":"b","value":"2","ttl_ms":-5}"#, "invalid value"),
            (r#"{"key":"b","value":"2","expires_at":"2030-01-31T12:00:00"}"#, "time zone"),
            (r#"{"key":"b","value_base64":"?"}"#, "not base64"),
            (r#"{"key":"b","key_base64":"Yg==","value":"2"}"#, "not both"),
            (r#"{"key":"b","value":"12345678901"}"#, "over the limit of 10"),
        ] {
            let error = parse(&format!("{GOOD}\n{bad}\n{GOOD}"), 10).err().unwrap().to_string();
            assert!(error.starts_with("line 3: ") && error.contains(cause), "{bad}: {error}");
        }
    }
}
