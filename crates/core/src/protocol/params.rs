//! Protocols' parameters, as `--set KEY=VALUE` gives them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

/// Makes a protocol's state for each new node.
pub type Factory<T> = Arc<dyn Fn() -> Box<T> + Send + Sync>;

/// What a protocol makes of its parameters: a factory, or the reason why they cannot work.
pub type Built<T> = Result<Factory<T>, SettingsError>;

/// Why a choice of protocols or parameters cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub String);

/// Hands out parameters, and remembers which were asked for so that it can refuse the rest.
#[derive(Debug)]
pub struct Params<'a> {
    given: &'a BTreeMap<String, String>,
    known: Vec<&'static str>,
}

impl<'a> Params<'a> {
    /// Wraps what the user gave.
    pub fn new(given: &'a BTreeMap<String, String>) -> Self {
        Self { given, known: Vec::new() }
    }

    /// A number within `range`, if one was given.
    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, SettingsError> {
        let wanted = format!("a number from {} to {}", range.start(), range.end());
        self.parse(key, &wanted, |text| text.parse().ok().filter(|value| range.contains(value)))
    }

    /// A duration, if one was given.
    pub fn duration(&mut self, key: &'static str) -> Result<Option<Duration>, SettingsError> {
        let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
        self.parse(key, "a duration from 1ms to 1day, such as 500ms", |text| {
            humantime::parse_duration(text).ok().filter(|value| range.contains(value))
        })
    }

    /// One of the named options. The first is the default.
    pub fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        options: &[(&str, T)],
    ) -> Result<T, SettingsError> {
        let names: Vec<&str> = options.iter().map(|(name, _)| *name).collect();
        let wanted = format!("one of {}", names.join(", "));
        let index = self.parse(key, &wanted, |text| names.iter().position(|name| *name == text))?;
        Ok(options[index.unwrap_or(0)].1)
    }

    /// Refuses a parameter that no protocol asked for.
    pub fn finish(mut self) -> Result<(), SettingsError> {
        let Some(key) = self.given.keys().find(|key| !self.known.contains(&key.as_str())) else {
            return Ok(());
        };
        self.known.sort_unstable();
        self.known.dedup();
        let known = if self.known.is_empty() { "none".into() } else { self.known.join(", ") };
        Err(SettingsError(format!("unknown parameter `{key}`; the chosen protocols take: {known}")))
    }

    fn parse<T>(
        &mut self,
        key: &'static str,
        wanted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, SettingsError> {
        self.known.push(key);
        let Some(text) = self.given.get(key) else { return Ok(None) };
        let refusal = || SettingsError(format!("parameter `{key}` must be {wanted}, not `{text}`"));
        parse(text).map(Some).ok_or_else(refusal)
    }
}
