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
use crate::handler::{self, Busy};
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "\
Standard error says `subscribed` once the subscription is live, and reports missed messages (gaps).

A COMMAND gets each payload on standard input, with RUMORWIRE_TOPIC, RUMORWIRE_ORIGIN and
RUMORWIRE_MESSAGE_ID. A run that fails is reported on standard error, and is not repeated.

Examples:
  rumorwire sub 'orders.*'
  rumorwire sub '*' --json --count 10
  rumorwire sub cache.flush -- ./flush-cache.sh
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
    #[command(flatten)]
    handler: handler::Args,
}

pub async fn run(target: &Target, args: Args) -> Result<()> {
    let path = format!("/v1/topics/{}", escape(args.pattern.as_bytes()));
    let mut agents = match args.resume {
        Some(_) => Client::for_each(target)?,
        None => vec![Client::new(target)?],
    };
    let printer = Printer::new(args.json, args.count, args.handler.handler(&agents[0])?);
    let (has_handler, busy) = (printer.has_handler(), Busy::default());
    let work = async {
        match &args.resume {
            Some(file) => {
                Follower::new(printer, CursorFile::open(file)?, busy.clone())
                    .run(agents, &path)
                    .await
            }
            None => follow(&mut agents[0], &path, printer, &busy).await,
        }
    };
    if has_handler {
        return handler::until_signal(&busy, work).await;
    } else if args.resume.is_some() {
        resume::exit_on_signal(busy.clone());
    }
    work.await
}

async fn follow(agent: &mut Client, path: &str, mut printer: Printer, busy: &Busy) -> Result<()> {
    let mut events = agent.events(path).await?;
    output::note("subscribed");
    while printer.remaining() != Some(0) {
        let mut passages = Vec::new();
        for event in events.batch().await? {
            printer.add(&mut passages, event.name, event.data)?;
        }
        for passage in passages {
            let _busy = busy.lock().await;
            printer.print(&passage, &mut events).await?;
            printer.check(&passage)?;
        }
    }
    printer.finish()
}
