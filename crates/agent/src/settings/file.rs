//! The TOML file of `--config`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, Command, ValueHint};
use rumorwire::{Route, TopicRule};
use toml::{Table, Value};

use super::flags::takes_pairs;
use super::units;
use crate::text;

/// What a configuration file says.
#[derive(Default)]
pub struct ConfigFile {
    /// Each setting's values by its flag's id, spelled as on the command line.
    pub values: BTreeMap<String, Vec<OsString>>,
    pub topics: Vec<TopicRule>,
    path: PathBuf,
}

impl ConfigFile {
    /// Reads a file whose keys are the long flags of `flags`.
    pub fn read(path: &Path, flags: &Command) -> Result<Self> {
        let text = text::read_file(path, "configuration file")?;
        let table: Table = text.parse().map_err(|error: toml::de::Error| {
            let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
            anyhow!("line {line} of {} is not TOML: {}", path.display(), error.message())
        })?;
        let mut file = Self { path: path.to_owned(), ..Self::default() };
        for (key, value) in &table {
            file.add(key, value, flags).with_context(|| file.locate(key))?;
        }
        Ok(file)
    }

    /// Where a setting is, for an error.
    pub fn locate(&self, key: &str) -> String {
        format!("`{}` in {}", key.replace('_', "-"), self.path.display())
    }

    fn add(&mut self, key: &str, value: &Value, flags: &Command) -> Result<()> {
        if key == "topic" {
            let tables = value.as_array().context("write each rule under [[topic]]")?;
            self.topics = tables.iter().map(topic_rule).collect::<Result<_>>()?;
            return Ok(());
        }
        let settings = || flags.get_arguments().filter(|arg| arg.get_id() != "config");
        let Some(arg) = settings().find(|arg| arg.get_id() == key.replace('-', "_").as_str())
        else {
            return Err(unknown(key, settings().filter_map(Arg::get_long).chain(["topic"])));
        };
        let values = if takes_pairs(arg) { pairs(value)? } else { list(value)? };
        let values = values.into_iter().map(|value| match self.path.parent() {
            Some(dir) if arg.get_value_hint() == ValueHint::AnyPath => dir.join(value).into(),
            _ => value.into(),
        });
        let earlier = self.values.insert(arg.get_id().to_string(), values.collect());
        ensure!(earlier.is_none(), "it is given twice");
        Ok(())
    }
}

fn topic_rule(table: &Value) -> Result<TopicRule> {
    const KEYS: [&str; 5] = ["match", "protocol", "route", "group", "set"];
    let table = table.as_table().context("write each rule under [[topic]]")?;
    if let Some(key) = table.keys().find(|key| !KEYS.contains(&key.as_str())) {
        let advice = "the agent's own settings go above the first [[topic]]";
        bail!("`{key}`: {} ({advice})", unknown(key, KEYS));
    }
    let required = |key| scalar(table.get(key).with_context(|| format!("`{key}` is missing"))?);
    let mut rule = match table.get("route").map(scalar).transpose()?.as_deref() {
        None => TopicRule::new(required("match")?, required("protocol")?),
        Some(name) => {
            let route = match name {
                "all" => Route::All,
                "subscribers" => Route::Subscribers,
                _ => bail!("unknown route `{name}`; known: all, subscribers"),
            };
            let protocol = table.get("protocol").map_or(Ok("plumtree".into()), scalar)?;
            TopicRule::new(required("match")?, protocol).route(route)
        }
    };
    if let Some(group) = table.get("group") {
        rule = rule.group(list(group)?.iter().flat_map(|names| names.split(',')).map(str::trim));
    }
    for pair in table.get("set").map(pairs).transpose()?.unwrap_or_default() {
        let (key, value) = units::pair(&pair).map_err(|advice| anyhow!("`set`: {advice}"))?;
        rule = rule.set(key, value);
    }
    Ok(rule)
}

/// The known name that `unknown` most resembles.
pub fn nearest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |name: &&str| strsim::jaro_winkler(&unknown.to_lowercase(), name);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

fn unknown<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> anyhow::Error {
    anyhow!("unknown setting; did you mean `{}`?", nearest(key, known).unwrap_or_default())
}

/// Turns a table or a list into `KEY=VALUE` strings. Nested tables become dotted keys again.
fn pairs(value: &Value) -> Result<Vec<String>> {
    let Value::Table(table) = value else { return list(value) };
    let mut all = Vec::new();
    for (key, value) in table {
        match value {
            Value::Table(_) => all.extend(pairs(value)?.iter().map(|rest| format!("{key}.{rest}"))),
            _ => all.push(format!("{key}={}", scalar(value)?)),
        }
    }
    Ok(all)
}

fn list(value: &Value) -> Result<Vec<String>> {
    match value {
        Value::Array(values) => values.iter().map(scalar).collect(),
        _ => Ok(vec![scalar(value)?]),
    }
}

fn scalar(value: &Value) -> Result<String> {
    Ok(match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Boolean(switch) => switch.to_string(),
        _ => bail!("expected a string or a number, but found this {}", value.type_str()),
    })
}
