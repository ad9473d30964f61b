//! `rumorwire topics`

use std::ffi::OsString;

use anyhow::Result;
use rumorwire_agent::json;

use crate::client::{Client, escape, nonempty};
use crate::output;

const HEADER: [&str; 4] = ["TOPIC", "KIND", "SUBSCRIBERS", "NODES"];

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rumorwire topics                   Everything that has a subscriber
  rumorwire topics 'orders.*'        Subscriptions whose name matches
  rumorwire topics orders.new        Who would get a message on this topic")]
pub struct Args {
    /// List only the subscriptions whose name matches this glob, and the patterns that match it
    #[arg(value_parser = nonempty())]
    pattern: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(mut client: Client, args: Args) -> Result<()> {
    let query = args.pattern.map(|it| format!("?pattern={}", escape(it.as_encoded_bytes())));
    let path = format!("/v1/subscriptions{}", query.unwrap_or_default());
    let mut listed: json::Subscriptions = client.get(&path).await?;
    listed.subscriptions.sort_by_cached_key(|it| (it.topic(), it.sharded, it.pattern));
    listed.warning.iter().for_each(|it| output::note(format_args!("warning: {it}")));
    match args.json {
        true => output::print_json(&listed),
        false => output::table(&HEADER, listed.subscriptions.into_iter().map(row)),
    }
}

fn row(audience: json::Audience) -> Vec<String> {
    let kind = match (audience.sharded, audience.pattern) {
        (false, false) => "channel",
        (false, true) => "pattern",
        (true, false) => "sharded channel",
        (true, true) => "sharded pattern",
    };
    let nodes = audience.nodes.iter().map(|(name, count)| match count {
        1 => name.clone(),
        _ => format!("{name} ({count})"),
    });
    let nodes = Vec::from_iter(nodes).join(", ");
    vec![output::printable(audience.topic()), kind.into(), audience.subscribers.to_string(), nodes]
}
