//! `rumorwire members`, `find`, `join` and `forget`

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use hyper::Method;
use rumorwire_agent::json;
use rumorwire_agent::settings::{Usage, units};

use crate::client::{Client, escape};
use crate::handler::{self, Input, Source};
use crate::output::{self, Progress, printable};

const HEADER: [&str; 5] = ["NAME", "ADDRESS", "STATUS", "ZONE", "TAGS"];

#[derive(clap::Args)]
#[command(after_help = "\
With --watch, a COMMAND gets the selected members as a JSON list on standard input: once at the
start, and again after they change. A run that fails is repeated.

Examples:
  rumorwire members --tag role=web --status alive
  rumorwire members --watch --json
  rumorwire members --watch --tag role=web -- ./update-balancer.sh")]
pub struct Args {
    /// Print JSON: a list, or with --watch one member a line
    #[arg(long)]
    json: bool,
    /// Print every member, and then each change as it happens
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    handler: handler::Args,
}

#[derive(clap::Args)]
struct Filter {
    /// Only the members that have this tag. If repeated, a member must have them all
    #[arg(long, value_name = "KEY=VALUE", value_parser = units::pair)]
    tag: Vec<(String, String)>,
    /// Only the members that have this status, or one of these
    #[arg(long, value_delimiter = ',', value_parser = ["alive", "suspect", "failed", "left"])]
    status: Vec<String>,
}

#[derive(clap::Args)]
#[command(after_help = "\
If the agent has a cluster already, the two become one, and their stores merge. The address is tried
once, and is not kept as a seed: for the next start, give the agent --join.

Example:
  rumorwire join 10.0.0.7")]
pub struct JoinArgs {
    /// The peer address of any node of that cluster [default port: 7460]
    #[arg(value_name = "HOST[:PORT]")]
    address: String,
}

#[derive(clap::Args)]
#[command(after_help = "\
A live member is refused. One that was only cut off comes back by itself.

Example:
  rumorwire forget web-3")]
pub struct ForgetArgs {
    /// The member's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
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
    let Args { filter, handler, .. } = args;
    if let Some(handler) = handler.handler(&client)? {
        ensure!(args.watch, Usage("a command needs --watch".into()));
        return handler::follow(client, filter, handler).await;
    } else if !args.watch {
        let members = filter.list(&mut client).await?;
        return match args.json {
            true => output::print_json(&members),
            false => output::table(&HEADER, members.into_iter().map(row)),
        };
    }
    let (mut events, mut selected) = (client.events(&filter.watch_path()).await?, BTreeSet::new());
    let mut columns = output::Columns::new([0, 0, "suspect".len(), 0, 0]);
    loop {
        let mut rows = Vec::new();
        for event in events.batch().await? {
            let member: json::Member = serde_json::from_str(event.data)?;
            // The change by which a member drops out of the selection is shown too.
            if filter.selects(&member) {
                selected.insert(member.name.clone());
            } else if !selected.remove(&member.name) {
                continue;
            }
            match args.json {
                true => output::line(event.data)?,
                false => rows.push(row(member)),
            }
        }
        columns.print(rows)?;
    }
}

pub async fn join(mut client: Client, args: JoinArgs) -> Result<()> {
    let progress = Progress::waiting("joining");
    let contact: json::Member = client.post("/v1/join", args.address).await?;
    drop(progress);
    output::line(printable(format!("joined {} at {}", contact.name, contact.addr)))
}

pub async fn forget(mut client: Client, args: ForgetArgs) -> Result<()> {
    client.call(Method::DELETE, &format!("/v1/members/{}", escape(&args.name)), "".into()).await?;
    output::line(printable(format!("forgot {}", args.name)))
}

pub async fn find(mut client: Client, args: FindArgs) -> Result<()> {
    let ((key, value), within) = (args.tag, args.within.as_millis());
    client.wait_longer(args.within);
    let path = format!("/v1/find?tag={}&within={within}ms", escape(format!("{key}={value}")));
    let member: json::Member = client.get(&path).await?;
    if args.json { output::print_json(&member) } else { output::table(&HEADER, [row(member)]) }
}

impl Filter {
    fn selects(&self, member: &json::Member) -> bool {
        self.tag.iter().all(|(key, value)| member.tags.get(key) == Some(value))
            && (self.status.is_empty() || self.status.contains(&member.status))
    }

    async fn list(&self, client: &mut Client) -> Result<Vec<json::Member>> {
        let members: Vec<json::Member> = client.get("/v1/members").await?;
        Ok(members.into_iter().filter(|member| self.selects(member)).collect())
    }
}

impl Source for Filter {
    // The roster drops a member an hour after it has gone.
    const MAY_CHANGE_SILENTLY: bool = true;

    fn watch_path(&self) -> String {
        "/v1/members?watch=true".into()
    }

    async fn read(&self, client: &mut Client) -> Result<Input> {
        let list = serde_json::to_string(&self.list(client).await?)?;
        Ok(Input { stdin: (list + "\n").into(), variables: Vec::new() })
    }
}

fn row(member: json::Member) -> Vec<String> {
    let tags: Vec<_> = member.tags.iter().map(|(key, value)| format!("{key}={value}")).collect();
    let zone = member.zone.unwrap_or_else(|| "-".into());
    vec![member.name, member.addr, member.status, zone, tags.join(",")]
}
