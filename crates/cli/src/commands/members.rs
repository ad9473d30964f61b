//! `rumorwire members` and `rumorwire find`

use std::time::Duration;

use anyhow::Result;
use rumorwire_agent::{json, settings::units};

use crate::client::{Client, escape};
use crate::output;

const HEADER: [&str; 5] = ["NAME", "ADDRESS", "STATUS", "ZONE", "TAGS"];

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rumorwire members\n  rumorwire members --watch --json")]
pub struct Args {
    /// Print JSON: a list, or with --watch one member a line
    #[arg(long)]
    json: bool,
    /// Print every member, and then each change as it happens
    #[arg(long)]
    watch: bool,
}

#[derive(clap::Args)]
#[command(after_help = "\
The query passes from node to node at random, so it may miss a node that has the tag.

Example:
  rumorwire find role=db")]
pub struct FindArgs {
    /// The tag to look for
    #[arg(value_name = "KEY=VALUE", value_parser = units::pair)]
    tag: (String, String),
    /// How long to look
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::duration)]
    within: Duration,
    /// Print the node as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(mut client: Client, args: Args) -> Result<()> {
    if !args.watch {
        let members: Vec<json::Member> = client.get("/v1/members").await?;
        return match args.json {
            true => output::print_json(&members),
            false => output::table(&HEADER, members.into_iter().map(row)),
        };
    }
    let mut events = client.events("/v1/members?watch=true").await?;
    let mut columns = output::Columns::new([0, 0, "suspect".len(), 0, 0]);
    loop {
        let batch = events.batch().await?;
        if args.json {
            batch.into_iter().try_for_each(|event| output::line(event.data))?;
        } else {
            let rows = batch.map(|event| serde_json::from_str(event.data).map(row));
            columns.print(rows.collect::<Result<Vec<_>, _>>()?)?;
        }
    }
}

pub async fn find(mut client: Client, args: FindArgs) -> Result<()> {
    let ((key, value), within) = (args.tag, args.within.as_millis());
    client.wait_longer(args.within);
    let path = format!("/v1/find?tag={}&within={within}ms", escape(format!("{key}={value}")));
    let member: json::Member = client.get(&path).await?;
    if args.json { output::print_json(&member) } else { output::table(&HEADER, [row(member)]) }
}

fn row(member: json::Member) -> Vec<String> {
    let tags: Vec<_> = member.tags.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let zone = member.zone.unwrap_or_else(|| "-".into());
    vec![member.name, member.addr, member.status, zone, tags.join(",")]
}
