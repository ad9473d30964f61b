//! `rumorwire sub`

mod cursor_file;
mod printer;
mod resume;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;

use self::cursor_file::CursorFile;
use self::printer::Printer;
use self::resume::Follower;
use crate::client::{Client, Target, escape, nonempty};
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "\
Standard error says `subscribed` once the subscription is live, and reports missed messages (gaps).

Examples:
  rumorwire sub 'orders.*'
  rumorwire sub '*' --json --count 10
  rumorwire sub 'orders.*' --resume orders.cursor --agent host-1 --agent host-2")]
pub struct Args {
    /// A topic, or a glob as in Redis: * ? [a-z]
    #[arg(value_parser = nonempty())]
    pattern: OsString,
    /// Exit after this many messages, or with status 1 as soon as any are missed
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print each message as JSON, with its id, topic and origin (the node that published it)
    #[arg(long)]
    json: bool,
    /// Keep a cursor in FILE, start from it, and reconnect to any --agent with nothing missed
    #[arg(long, value_name = "FILE")]
    resume: Option<PathBuf>,
}

pub async fn run(target: &Target, args: Args) -> Result<()> {
    let path = format!("/v1/topics/{}", escape(args.pattern.as_bytes()));
    let mut printer = Printer::new(args.json, args.count);
    if let Some(file) = &args.resume {
        let agents = Client::for_each(target)?;
        return Follower::new(printer, CursorFile::open(file)?).run(agents, &path).await;
    }
    let mut events = Client::new(target)?.events(&path).await?;
    output::note("subscribed");
    while printer.remaining() != Some(0) {
        let mut passages = Vec::new();
        for event in events.batch().await? {
            printer.add(&mut passages, event.name, event.data)?;
        }
        for passage in passages {
            printer.print(&passage, &mut events).await?;
            printer.check(&passage)?;
        }
    }
    Ok(())
}
