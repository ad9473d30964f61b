//! `rumorwire sub`

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rumorwire_agent::json;

use crate::client::{Client, Events, escape, nonempty};
use crate::output;

const PIECE_BYTES: usize = 32 * 1024;
const PROGRESS_TIME: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
#[command(after_help = "\
Standard error says `subscribed` once the subscription is live, and reports missed messages (gaps).

Examples:
  rumorwire sub 'orders.*'
  rumorwire sub '*' --json --count 10")]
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
}

pub async fn run(mut client: Client, args: Args) -> Result<()> {
    let path = format!("/v1/topics/{}", escape(args.pattern.as_bytes()));
    let mut events = client.events(&path).await?;
    output::note("subscribed");
    let (mut received, mut out) = (0, Vec::new());
    while Some(received) != args.count {
        for event in events.batch().await? {
            match event.name {
                "message" if Some(received) != args.count => {
                    if args.json {
                        out.extend_from_slice(event.data.as_bytes());
                    } else {
                        let message: json::Message = serde_json::from_str(event.data)?;
                        out.extend_from_slice(&message.payload());
                    }
                    out.push(b'\n');
                    received += 1;
                }
                "gap" if Some(received) != args.count => {
                    // Print the earlier messages first, so the notice marks where the loss was.
                    output::bytes(&std::mem::take(&mut out))?;
                    let gap: json::Gap = serde_json::from_str(event.data)?;
                    output::note(format_args!("gap: {gap}"));
                    if let Some(count) = args.count {
                        bail!("stopped at a gap, after {received} of {count} messages");
                    }
                }
                _ => {}
            }
        }
        print(&out, &mut events).await?;
        out.clear();
    }
    Ok(())
}

/// Prints a batch, which may take many seconds if standard output is read slowly. Meanwhile it
/// reads from the agent at the same pace, or publishers would stop waiting for this subscriber.
async fn print(out: &[u8], events: &mut Events) -> Result<()> {
    let (mut since, mut bytes) = (Instant::now(), 0);
    for piece in out.chunks(PIECE_BYTES) {
        output::bytes(piece)?;
        bytes += piece.len();
        if since.elapsed() > PROGRESS_TIME {
            events.read_ahead(bytes).await;
            (since, bytes) = (Instant::now(), 0);
        }
    }
    Ok(())
}
