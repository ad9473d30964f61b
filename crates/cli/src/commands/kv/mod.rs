//! `rumorwire kv`

mod bulk;
mod pages;

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use hyper::Method;
use rumorwire_agent::{json, settings::units};
use serde_json::{Map, Value};

use crate::client::{Client, escape, nonempty};
use crate::handler::{self, Input, Source};
use crate::output::{self, printable};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rumorwire kv set flags/beta on --ttl 1h
  rumorwire kv get flags/beta
  rumorwire kv watch flags/
  rumorwire kv export > backup.jsonl")]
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
        #[arg(value_name = "KEY", value_parser = nonempty(), required_unless_present = "prefix")]
        keys: Vec<OsString>,
        /// Delete all the keys that start with this
        #[arg(long, value_parser = nonempty(), conflicts_with = "keys")]
        prefix: Option<OsString>,
    },
    /// List keys and their values
    List {
        #[command(flatten)]
        selection: Selection,
        /// Print JSON, one object a line
        #[arg(long)]
        json: bool,
        /// Print only the keys, one a line
        #[arg(long)]
        keys: bool,
    },
    /// Print the current keys, then the line `synced`, then each change as it happens
    #[command(after_help = "\
A COMMAND gets all the selected keys as a JSON list on standard input, and PREFIX in
RUMORWIRE_PREFIX: once at the start, and again after they change. A run that fails is repeated.

Example:
  rumorwire kv watch config/ -- ./apply-config.sh")]
    Watch {
        #[command(flatten)]
        selection: Selection,
        /// Print JSON, one object a line
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        handler: handler::Args,
    },
    /// Print keys with their values and expiry, as JSON Lines that `kv import` reads
    Export(Selection),
    /// Check a file from `kv export`, and then write its keys, over any later values
    Import {
        /// The file [default: standard input]
        file: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct Selection {
    /// Only the keys that start with this
    prefix: Option<OsString>,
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
                None => client.standard_input().await?,
            };
            let ttl = ttl.map(|ttl| format!("?ttl={}ms", ttl.as_millis())).unwrap_or_default();
            client.call(Method::PUT, &(path(&key) + &ttl), value.into()).await.map(drop)
        }
        Action::Del { prefix: prefix @ Some(_), .. } => {
            bulk::delete(client, &Selection { prefix }.path()).await
        }
        Action::Del { keys, .. } => {
            for key in keys {
                client.call(Method::DELETE, &path(&key), "".into()).await?;
            }
            Ok(())
        }
        Action::List { selection, json, keys } => list(client, selection, json, keys).await,
        Action::Watch { selection, json, handler } => match handler.handler(&client)? {
            Some(handler) => handler::follow(client, selection, handler).await,
            None => watch(client, selection, json).await,
        },
        Action::Export(selection) => bulk::export(client, &selection.path()).await,
        Action::Import { file } => bulk::import(client, file.as_deref()).await,
    }
}

async fn list(
    mut client: Client,
    selection: Selection,
    as_json: bool,
    only_keys: bool,
) -> Result<()> {
    let path = selection.path() + if only_keys { "&keys=true" } else { "" };
    let mut columns = output::Columns::default();
    let mut header = Some(["KEY", "TTL", "VALUE"].map(String::from).to_vec());
    let print = |entries: Vec<json::Entry>| {
        if as_json {
            return entries.iter().try_for_each(output::print_json);
        } else if only_keys {
            return output::bytes(
                String::from_iter(entries.iter().map(|it| printable(it.key()) + "\n")).as_bytes(),
            );
        }
        let rows = entries.iter().map(|entry| {
            let ttl = entry.ttl_ms.map(|ms| Duration::from_secs(ms.div_ceil(1000)));
            let ttl = ttl.map_or("-".into(), |ttl| humantime::format_duration(ttl).to_string());
            vec![printable(entry.key()), ttl, printable(entry.value())]
        });
        columns.print(header.take().into_iter().chain(rows))
    };
    pages::each(&mut client, &path, print).await
}

async fn watch(mut client: Client, selection: Selection, as_json: bool) -> Result<()> {
    let mut events = client.events(&selection.watch_path()).await?;
    let mut columns = output::Columns::new(["deleted".len()]);
    loop {
        let mut rows = Vec::new();
        for event in events.batch().await? {
            if as_json {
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
        format!("/v1/kv?prefix={}", escape(self.prefix()))
    }

    fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().unwrap_or_default().as_bytes()
    }
}

impl Source for Selection {
    fn watch_path(&self) -> String {
        self.path() + "&watch=true"
    }

    async fn read(&self, client: &mut Client) -> Result<Input> {
        let mut entries = Vec::new();
        pages::each(client, &self.path(), |page| {
            // Without the time that each key has left, an unchanged state reads the same.
            entries.extend(page.into_iter().map(json::Entry::without_ttl));
            Ok(())
        })
        .await?;
        let variables = vec![("RUMORWIRE_PREFIX", self.prefix().to_vec())];
        Ok(Input { stdin: (serde_json::to_string(&entries)? + "\n").into(), variables })
    }
}

fn path(key: &OsStr) -> String {
    format!("/v1/kv/{}", escape(key.as_bytes()))
}
