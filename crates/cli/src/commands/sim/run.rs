//! `rumorwire sim run`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use rumorwire_agent::settings::Usage;
use rumorwire_sim::page::replay::{self, Replay};
use rumorwire_sim::page::{figure, percent};
use rumorwire_sim::{Report, Run, Scenario};

use super::host::{Output, Progress, fitting};
use super::settings::ScenarioArgs;
use crate::output;

pub const EXAMPLES: &str = "\
Examples:
  rumorwire sim run --nodes 10000 --crash 0.8
  rumorwire sim run --membership full --protocol rumor --set k=2 --lockstep --json
  rumorwire sim run --nodes 60 --warmup 3 --crash 0.2 --html replay.html";

#[derive(clap::Args)]
pub struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Write a page that draws the nodes and their links, and replays the messages
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    scenario: ScenarioArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let mut draft = args.scenario.read_file()?;
    for (setting, value) in &args.scenario.flags {
        draft.set_flag(setting, value)?;
    }
    let scenario = &draft.scenario;
    scenario.validate().map_err(|error| draft.locate(&error))?;
    if args.html.is_some() && scenario.most_nodes() > replay::MAX_NODES as f64 {
        let reason = format!("--html draws at most {} nodes; try --nodes 60", replay::MAX_NODES);
        return Err(Usage(reason).into());
    }
    draft.idle_settings().for_each(output::note);
    fitting(scenario.memory_bytes())?;
    let page = args.html.as_deref().map(Output::open).transpose()?;

    let progress = Progress::new();
    let mut on_progress = |what, share| progress.set(what, share);
    let mut run = Run::build(scenario, &mut on_progress).map_err(|error| draft.locate(&error))?;
    if page.is_some() {
        run.cluster.observe(Replay::new(&run.cluster));
    }
    let report = run.measure(&mut on_progress);
    drop(progress);

    if let Some(page) = page {
        let lead = format!("rumorwire sim run {}", args.scenario.text());
        let data = serde_json::to_string(run.cluster.observer::<Replay>())?;
        page.write(&Replay::html(&data, &lead))?;
    }
    // The process is about to end, which frees a million nodes much faster.
    std::mem::forget(run);
    if args.json {
        output::print_json(&report)?;
    } else {
        output::table(&[], rows(scenario, &report))?;
    }
    ensure!(
        report.settled,
        "the run never settled: nodes stayed busy with no delivery until --timeout, so it was \
         stopped, and the figures are those of that moment"
    );
    Ok(())
}

fn rows(scenario: &Scenario, report: &Report) -> Vec<Vec<String>> {
    let Report { latency_ms: latency, overlay, sent_per_node: sent, .. } = report;
    let unless = |is_so| if is_so { "" } else { "not " };
    let choices = &scenario.choices;
    let mut rows = vec![
        ("protocols", format!("{} over {}", choices.default.protocol, choices.membership)),
        ("nodes", format!("{}, of which {} live throughout", report.nodes, report.live_nodes)),
        (
            "messages",
            format!("{}, of which {} reached all", report.messages, percent(report.complete)),
        ),
        ("reliability", percent(report.reliability)),
        ("redundancy (RMR)", figure(report.rmr)),
        ("last delivery hop", figure(report.ldh)),
        match report.t_last {
            Some(cycles) => ("last delivery cycle", figure(cycles)),
            None => (
                "latency",
                format!("p50 {} ms, p99 {} ms, max {} ms", latency.p50, latency.p99, latency.max),
            ),
        },
        (
            "payloads sent",
            format!(
                "{}; per node {} on average, {} at most",
                report.payload_messages,
                figure(sent.mean),
                sent.max
            ),
        ),
        ("control messages", report.control_messages.to_string()),
        ("bytes", ByteSize(report.bytes).to_string()),
        ("gap notices", report.gaps.to_string()),
        (
            "overlay",
            format!(
                "{}connected, {}symmetric, {} dead links",
                unless(overlay.connected),
                unless(overlay.symmetric),
                overlay.dead_links
            ),
        ),
        (
            "in-degree",
            format!(
                "{} to {}, mean {}",
                overlay.in_degree.min,
                overlay.in_degree.max,
                figure(overlay.in_degree.mean)
            ),
        ),
        ("mean path", figure(overlay.avg_path)),
        ("clustering", figure(overlay.clustering)),
    ];
    rows.extend(report.violations.iter().map(|violation| ("violation", violation.clone())));
    if report.violations.is_empty() {
        rows.push(("violations", "none".into()));
    }
    rows.into_iter().map(|(name, value)| vec![name.into(), value]).collect()
}
