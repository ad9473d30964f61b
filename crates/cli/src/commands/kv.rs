//! `rumorwire kv`

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use hyper::Method;
use rumorwire_agent::{json, settings::units};
use serde_json::{Map, Value};

use crate::client::{Client, escape, nonempty};
use crate::output::{self, printable};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rumorwire kv set flags/beta on --ttl 1h
  rumorwire kv get flags/beta
  rumorwire kv watch flags/")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Print a key's value and a newline; exit 1 if there is no such key
    Get {
        /// The key to read
        #[arg(value_parser = nonempty())]
        key: OsString,
        /// Add no newline: print exactly the value's bytes
        #[arg(long)]
        raw: bool,
    },
    /// Set a key
    Set {
        /// The key to write
        #[arg(value_parser = nonempty())]
        key: OsString,
        /// Its value [default: all of standard input]
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Let the key expire after this time
        #[arg(long, value_name = "TIME", value_parser = units::duration)]
        ttl: Option<Duration>,
    },
    /// Delete keys
    Del {
        /// The keys to delete
        #[arg(value_name = "KEY", value_parser = nonempty(), required = true)]
        keys: Vec<OsString>,
    },
    /// List keys and their values
    List(Selection),
    /// Print the current keys, then the line `synced`, then each change as it happens
    Watch(Selection),
}

#[derive(clap::Args)]
struct Selection {
    /// Only the keys that start with this
    prefix: Option<OsString>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub async fn run(mut client: Client, args: Args) -> Result<()> {
    match args.action {
        Action::Get { key, raw } => {
            let value = client.call(Method::GET, &path(&key), "".into()).await?;
            let value = if io::stdout().is_terminal() && !raw {
                let lines = value.split(|&byte| byte == b'\n').map(printable);
                lines.collect::<Vec<_>>().join("\n").into()
            } else {
                value
            };
            output::bytes(&[&value[..], if raw { b"" } else { b"\n" }].concat())
        }
        Action::Set { key, value, ttl } => {
            let value = match value {
                Some(value) => value.into_vec(),
                None => standard_input(&mut client).await?,
            };
            let ttl = ttl.map(|ttl| format!("?ttl={}ms", ttl.as_millis())).unwrap_or_default();
            client.call(Method::PUT, &(path(&key) + &ttl), value.into()).await.map(drop)
        }
        Action::Del { keys } => {
            for key in keys {
                client.call(Method::DELETE, &path(&key), "".into()).await?;
            }
            Ok(())
        }
        Action::List(selection) => list(client, selection).await,
        Action::Watch(selection) => watch(client, selection).await,
    }
}

/// Reads at most one byte past the agent's limit: enough for the agent to refuse the value.
async fn standard_input(client: &mut Client) -> Result<Vec<u8>> {
    let limit = client.get::<json::Status>("/v1/status").await?.max_message as u64;
    let mut value = Vec::new();
    io::stdin().take(limit + 1).read_to_end(&mut value).context("cannot read standard input")?;
    Ok(value)
}

async fn list(mut client: Client, selection: Selection) -> Result<()> {
    let (mut path, mut columns) = (selection.path(), output::Columns::default());
    let mut header = Some(["KEY", "TTL", "VALUE"].map(String::from).to_vec());
    loop {
        let page: json::Page = client.get(&path).await?;
        if selection.json {
            page.entries.iter().try_for_each(output::print_json)?;
        } else {
            let rows = page.entries.iter().map(|entry| {
                let ttl = entry.ttl_ms.map(|ms| Duration::from_secs(ms.div_ceil(1000)));
                let ttl = ttl.map_or("-".into(), |ttl| humantime::format_duration(ttl).to_string());
                vec![printable(entry.key()), ttl, printable(entry.value())]
            });
            columns.print(header.take().into_iter().chain(rows))?;
        }
        let Some(cursor) = page.next else { return Ok(()) };
        path = format!("{}&cursor={cursor}", selection.path());
    }
}

async fn watch(mut client: Client, selection: Selection) -> Result<()> {
    let mut events = client.events(&(selection.path() + "&watch=true")).await?;
    let mut columns = output::Columns::new(["deleted".len()]);
    loop {
        let mut rows = Vec::new();
        for event in events.batch().await? {
            if selection.json {
                let mut change: Map<String, Value> = serde_json::from_str(event.data)?;
                change.insert("event".into(), event.name.into());
                output::print_json(&change)?;
            } else {
                let entry: json::Entry = serde_json::from_str(event.data)?;
                rows.push(vec![
                    event.name.into(),
                    printable(entry.key()),
                    printable(entry.value()),
                ]);
            }
        }
        columns.print(rows)?;
    }
}

impl Selection {
    fn path(&self) -> String {
        format!("/v1/kv?prefix={}", escape(self.prefix.as_deref().unwrap_or_default().as_bytes()))
    }
}

fn path(key: &OsStr) -> String {
    format!("/v1/kv/{}", escape(key.as_bytes()))
}
