//! `rumorwire keys`

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use hyper::Method;
use rumorwire_agent::{json, settings::secrets, text};

use crate::client::Client;
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "\
A change exits 1 if a member did not answer. That member gets the change when it is back;
`keys list` shows when it has.

Example, a whole rotation:
  rumorwire keygen > new.key
  rumorwire keys install < new.key
  rumorwire keys use < new.key
  rumorwire keys remove < old.key")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Show which members trust and use which cluster keys
    List,
    /// Make every member trust a new cluster key
    Install {
        /// The key [default: standard input, safer because other users can see arguments]
        key: Option<String>,
    },
    /// Make every member switch to a key that is already installed
    Use {
        /// The key or its fingerprint [default: standard input]
        key: Option<String>,
    },
    /// Make every member stop trusting a key that is not in use
    Remove {
        /// The key or its fingerprint [default: standard input]
        key: Option<String>,
    },
}

pub async fn run(mut client: Client, args: Args) -> Result<()> {
    let change = match args.action {
        Action::List => None,
        Action::Install { key } => Some(("/v1/keys/install", key)),
        Action::Use { key } => Some(("/v1/keys/use", key)),
        Action::Remove { key } => Some(("/v1/keys/remove", key)),
    };
    let report: json::KeyReport = match &change {
        None => client.get("/v1/keys").await?,
        Some((path, Some(key))) if key != "-" => {
            client.json(Method::POST, path, key.clone()).await?
        }
        Some((path, _)) => client.json(Method::POST, path, standard_input()?).await?,
    };
    if args.json {
        output::print_json(&report)?;
    } else {
        let rows = report.keys.iter().map(|key| {
            vec![key.fingerprint.clone(), summary(&key.trusted_by), summary(&key.used_by)]
        });
        output::table(&["FINGERPRINT", "TRUSTED BY", "USED BY"], rows)?;
    }
    if !report.would_restart_on_removed.is_empty() {
        output::note(format_args!(
            "warning: these would restart on a removed key, so update their key files: {}",
            output::printable(report.would_restart_on_removed.join(", "))
        ));
    }
    if !report.unanswered.is_empty() {
        let silent = format!("no answer from {}", output::printable(report.unanswered.join(", ")));
        ensure!(
            change.is_none(),
            "{silent}; go on only once `rumorwire keys list` shows the change there"
        );
        output::note(format_args!("warning: {silent}"));
    }
    Ok(())
}

/// The one key or fingerprint on standard input.
fn standard_input() -> Result<String> {
    let text = text::read(std::io::stdin()).context("cannot read standard input")?;
    let keys: Vec<_> = secrets::key_lines(&text).collect();
    ensure!(keys.len() == 1, "standard input holds {} keys; give one", keys.len());
    Ok(keys[0].0.to_owned())
}

fn summary(names: &[String]) -> String {
    match names.len() {
        0 => "none".into(),
        1..=5 => names.join(", "),
        count => format!("{count} members"),
    }
}
