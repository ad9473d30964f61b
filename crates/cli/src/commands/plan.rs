//! `rumorwire plan`: the calculator.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use rumorwire_agent::settings::units::{duration, size};
use rumorwire_sim::MAX_NODES;
use rumorwire_sim::page::figure;
use rumorwire_sim::plan::{Plan, Wish};

use super::sim::fraction;
use crate::output;

/// A probability closer to 0 or 1 than this would be lost in floating-point rounding.
const RAREST: f64 = 1e-15;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  rumorwire plan --nodes 1000
  rumorwire plan --nodes 10000 --probability 0.9999 --rate 100 --payload 1KiB")]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// The number of nodes in the cluster
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=MAX_NODES as u64))]
    nodes: u64,
    /// The wanted chance that a message reaches every node
    #[arg(long, value_name = "P", default_value = "0.999", value_parser = probability)]
    probability: f64,
    /// The fraction of nodes that may crash at once
    #[arg(long, value_name = "FRACTION", default_value = "0.5", value_parser = crash)]
    crash: f64,
    /// The chance that heartbeats report a live member as failed [default: 1 minus --probability]
    #[arg(long, value_name = "P", value_parser = probability)]
    mistake: Option<f64>,
    /// The time between a member's heartbeats
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = period)]
    period: Duration,
    /// Messages a second in the whole cluster
    #[arg(long, value_name = "N", default_value = "10", value_parser = rate)]
    rate: f64,
    /// The size of a message
    #[arg(long, value_name = "SIZE", default_value = "256B", value_parser = size)]
    payload: u64,
    /// Print the plan as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let &Args { nodes, probability, crash, period, rate, payload: payload_bytes, .. } = args;
    let mistake = args.mistake.unwrap_or(1.0 - probability);
    let wish = Wish { nodes, probability, crash, mistake, period, rate, payload_bytes };
    let plan = wish.plan();
    if args.json {
        return output::print_json(&plan);
    }
    output::table(&["for", "--set", "then", "a node sends"], rows(&wish, &plan))
}

fn rows(wish: &Wish, plan: &Plan) -> Vec<Vec<String>> {
    let (mut rows, sent) = (Vec::new(), &plan.bytes_per_second);
    let mut row = |protocol: &str, set: String, then: String, sent: Option<f64>| {
        let sent = sent.map(|bytes| format!("{}/s", ByteSize(bytes.ceil() as u64)));
        rows.push(vec![protocol.into(), set, then, sent.unwrap_or_default()]);
    };
    let survive = format!("if {}% crash", figure(wish.crash * 100.0));
    let (t_fail, period) = (plan.t_fail_s.ceil(), humantime::format_duration(wish.period));

    row("plumtree", String::new(), "all get every message".into(), Some(sent.plumtree));
    let then = format!("all get it with probability {}", figure(plan.reaches_all));
    row("gossip", format!("fanout={}", plan.fanout), then, Some(sent.gossip));
    let then = format!("the residue is {}", figure(plan.rumor_residue));
    row("rumor", format!("stop=coin k={}", plan.rumor_k), then, Some(sent.rumor));
    let set = format!("active={} passive={}", plan.active_view, plan.passive_view);
    row("hyparview", set, format!("no one is stranded {survive}"), None);
    let then = format!("a fanout of peers is left {survive}");
    row("cyclon", format!("view={}", plan.cyclon_view), then, None);
    let then = format!("views hold about {:.0}", plan.scamp_view);
    row("scamp", format!("c={}", plan.scamp_c), then, None);
    let set = format!("period={period} t_fail={t_fail}s t_cleanup={}s", 2.0 * t_fail);
    let then = format!("a mistake has probability {}", figure(wish.mistake));
    row("heartbeat", set, then, Some(sent.heartbeat));
    rows
}

fn probability(text: &str) -> Result<f64, String> {
    let chance = fraction(text).ok().filter(|it| (RAREST..=1.0 - RAREST).contains(it));
    chance.ok_or_else(|| "write a probability above 0 and below 1, such as 0.999".into())
}

fn crash(text: &str) -> Result<f64, String> {
    Some(fraction(text)?).filter(|&it| it < 1.0).ok_or_else(|| "some node must survive".into())
}

fn period(text: &str) -> Result<Duration, String> {
    let period = Some(duration(text)?).filter(|it| *it >= Duration::from_millis(1));
    period.ok_or_else(|| "the shortest period is 1ms".into())
}

fn rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| (0.0..=1e12).contains(rate));
    rate.ok_or_else(|| "write a number of messages a second, such as 100".into())
}
