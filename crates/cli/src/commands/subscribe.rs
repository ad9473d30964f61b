//! `rumorwire sub`

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};

use crate::client::{Target, escape};
use crate::{json, output};

#[derive(clap::Args)]
#[command(after_help = "\
Standard error says `subscribed` once the subscription is live, and tells of gaps.

Examples:
  rumorwire sub 'orders.*'
  rumorwire sub '*' --json --count 10")]
pub struct Args {
    /// A topic, or a glob as in Redis: * ? [a-z]
    #[arg(value_parser = super::nonempty())]
    pattern: OsString,
    /// Exit after this many messages, or with status 1 at a gap
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print each message as JSON, with its id, topic and origin
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(args: Args) -> Result<()> {
    let path = format!("/v1/topics/{}", escape(args.pattern.as_bytes()));
    let mut events = args.target.client()?.events(&path).await?;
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
                    // The notice belongs at the place of the loss.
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
        output::bytes(&out)?;
        out.clear();
    }
    Ok(())
}
