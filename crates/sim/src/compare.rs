//! Runs several scenarios over several seeds, and sets their results side by side.

use std::iter::once;

use crate::page::{Axis, Look, Point, Section, figure};
use crate::{Report, Scenario, ScenarioError, Workers, run};

/// A CSV column's name, the label of its plot if it has one, and how to read it from a report.
type Measure = (&'static str, Option<&'static str>, fn(&Report) -> Option<f64>);

const MEASURES: &[Measure] = &[
    ("reliability", Some("share of deliveries made"), |it| Some(it.reliability)),
    ("complete", Some("share of messages that reached all"), |it| Some(it.complete)),
    ("rmr", Some("needless copies per delivery"), |it| Some(it.rmr)),
    ("ldh", Some("hops to the last delivery"), |it| Some(it.ldh)),
    ("latency_p50_ms", Some("median latency (ms)"), |it| Some(it.latency_ms.p50)),
    ("latency_p99_ms", Some("99th percentile of latency (ms)"), |it| Some(it.latency_ms.p99)),
    ("latency_max_ms", None, |it| Some(it.latency_ms.max)),
    ("t_last", Some("cycles to the last delivery"), |it| it.t_last),
    ("payload_messages", Some("payloads sent"), |it| Some(it.payload_messages as f64)),
    ("control_messages", Some("other frames sent"), |it| Some(it.control_messages as f64)),
    ("bytes", Some("bytes sent"), |it| Some(it.bytes as f64)),
    ("sent_per_node_mean", None, |it| Some(it.sent_per_node.mean)),
    ("sent_per_node_max", Some("payloads of the busiest node"), |it| {
        Some(it.sent_per_node.max as f64)
    }),
    ("gaps", None, |it| Some(it.gaps as f64)),
    ("connected", None, |it| Some(it.overlay.connected.into())),
    ("clustering", None, |it| Some(it.overlay.clustering)),
    ("avg_path", None, |it| Some(it.overlay.avg_path)),
    ("violations", None, |it| Some(it.violations.len() as f64)),
    ("settled", None, |it| Some(it.settled.into())),
    ("cross_zone_share", Some("share of bytes that crossed zones"), |it| Some(it.cross_zone_share)),
    ("crossings", Some("crossings between zones per message"), |it| Some(it.crossings)),
    ("bystander_share", Some("share of payloads sent to bystanders"), |it| it.bystander_share),
];
const IN_SUMMARY: [&str; 5] = ["reliability", "rmr", "ldh", "latency_p99_ms", "violations"];
/// These are plotted, and join the summary, only if some run has a value above 0.
const OPTIONAL: [&str; 3] = ["cross_zone_share", "crossings", "bystander_share"];

/// One combination of the settings that are swept.
#[derive(Clone, Debug)]
pub struct Case {
    /// Its value of each swept setting, or an empty string where its protocols lack that setting.
    pub values: Vec<String>,
    /// What to run. Further runs use the seeds that follow this scenario's own.
    pub scenario: Scenario,
}

/// The results of a sweep.
pub struct Comparison {
    keys: Vec<String>,
    /// Each case's values, and its report for each seed.
    results: Vec<(Vec<String>, Vec<Report>)>,
}

/// Does `work` on each scenario with `seeds` seeds, counting up from the scenario's own.
pub(crate) fn for_seeds<T: Send>(
    scenarios: &[Scenario],
    seeds: impl Fn(&Scenario) -> u64,
    workers: Workers,
    work: impl Fn(&Scenario) -> T + Sync,
) -> Vec<Vec<T>> {
    let jobs = scenarios.iter().flat_map(|it| (0..seeds(it)).map(move |step| (it, step)));
    let results = workers.map(&Vec::from_iter(jobs), |&(scenario, step)| {
        work(&Scenario { seed: scenario.seed.wrapping_add(step), ..scenario.clone() })
    });
    let mut results = results.into_iter();
    scenarios.iter().map(|it| results.by_ref().take(seeds(it) as usize).collect()).collect()
}

impl Comparison {
    /// Runs each case of the swept `keys` with so many seeds.
    pub fn run(
        keys: Vec<String>,
        cases: Vec<Case>,
        seeds: u64,
        workers: Workers,
    ) -> Result<Self, ScenarioError> {
        let (values, scenarios): (Vec<_>, Vec<_>) =
            cases.into_iter().map(|case| (case.values, case.scenario)).unzip();
        let reports = for_seeds(&scenarios, |_| seeds, workers, run).into_iter();
        let reports: Vec<Vec<Report>> = reports.map(Result::from_iter).collect::<Result<_, _>>()?;
        Ok(Self { keys, results: values.into_iter().zip(reports).collect() })
    }

    /// Every run's report.
    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        self.results.iter().flat_map(|(_, reports)| reports)
    }

    /// A line for each run, after one of headings.
    pub fn csv(&self) -> String {
        let line = |cells: Vec<String>| cells.join(",") + "\n";
        let names = once("seed").chain(MEASURES.iter().map(|measure| measure.0));
        let mut csv = line(self.keys.iter().map(|key| &**key).chain(names).map(cell).collect());
        for (values, reports) in &self.results {
            for report in reports {
                let text = |value: Option<f64>| value.map_or(String::new(), |it| it.to_string());
                let measured = MEASURES.iter().map(|(.., read)| text(read(report)));
                let case = values.iter().map(|value| cell(value));
                csv += &line(case.chain([report.seed.to_string()]).chain(measured).collect());
            }
        }
        csv
    }

    /// The main measures of each case, with their spread between seeds.
    pub fn summary(&self) -> Section {
        let is_summed_up = |name| IN_SUMMARY.contains(name) || OPTIONAL.contains(name);
        let measures = || self.shown().filter(|measure| is_summed_up(&measure.0));
        let names = measures().map(|measure| measure.0);
        let header: Vec<&str> = self.keys.iter().map(|key| &**key).chain(names).collect();
        let mut section = Section::new("Mean, and range between seeds", &header);
        for (values, reports) in &self.results {
            let points =
                measures().map(|(.., read)| Point::of(0.0, reports.iter().filter_map(read)));
            let texts = points.map(|point| point.text(figure));
            section.rows.push(values.iter().cloned().chain(texts).collect());
        }
        section
    }

    /// A plot of each measure against the swept key `x`. The other keys make the series.
    pub fn plots(&self, x: Option<usize>) -> Section {
        let is_numeric = |&key: &usize| self.values(key).iter().all(|it| it.parse::<f64>().is_ok());
        let x =
            x.or_else(|| (0..self.keys.len()).rfind(is_numeric)).or(self.keys.len().checked_sub(1));
        let values = x.map_or(vec![""], |x| self.values(x));
        let mut axis = Axis::linear(x.map_or("", |x| &self.keys[x]));
        let places: Vec<f64> = if x.as_ref().is_some_and(is_numeric) {
            values.iter().filter_map(|value| value.parse().ok()).collect()
        } else {
            axis.names = values.iter().map(|&value| value.into()).collect();
            (0..values.len()).map(|index| index as f64).collect()
        };
        axis.is_log = is_wide(&places);
        let look = if axis.names.is_empty() { Look::Joined } else { Look::Marks };

        let mut section = Section::new("Plots", &[]);
        section.note(
            "A point is the mean over the seeds, and its bar their range. The series are moved a \
             little to the side, so that equal points show.",
        );
        for &(name, label, read) in self.shown() {
            let measured: Vec<f64> = self.reports().filter_map(read).collect();
            let Some(label) = label.filter(|_| !measured.is_empty()) else { continue };
            let y = Axis { is_log: is_wide(&measured), ..Axis::linear(label) };
            let plot = section.plot(name, axis.clone(), y);
            for (case, reports) in &self.results {
                let series = self.series_name(case, x);
                let index = plot.series.iter().take_while(|it| it.name != series).count();
                if index == plot.series.len() {
                    plot.add(&series, look, index, []);
                }
                // A case that does not take the setting is the same for all its values.
                let value = x.map_or("", |x| &case[x]);
                let places =
                    values.iter().zip(&places).filter(|it| value.is_empty() || *it.0 == value);
                let points = &mut plot.series[index].points;
                points
                    .extend(places.map(|(_, &at)| Point::of(at, reports.iter().filter_map(read))));
                points.sort_by(|a, b| a.x.total_cmp(&b.x));
            }
        }
        section
    }

    /// The measures, without the optional ones that no run has.
    fn shown(&self) -> impl Iterator<Item = &'static Measure> {
        MEASURES.iter().filter(|(name, _, read)| {
            !OPTIONAL.contains(name) || self.reports().filter_map(read).any(|value| value > 0.0)
        })
    }

    /// The values of one key, in the order in which they were given.
    fn values(&self, key: usize) -> Vec<&str> {
        let mut values = Vec::new();
        for (case, _) in &self.results {
            if !case[key].is_empty() && !values.contains(&&*case[key]) {
                values.push(&*case[key]);
            }
        }
        values
    }

    fn series_name(&self, case: &[String], x: Option<usize>) -> String {
        let others = (0..case.len()).filter(|&key| Some(key) != x && !case[key].is_empty());
        let parts = others.map(|key| match self.keys[key].as_str() {
            "protocol" | "membership" => case[key].clone(),
            name => format!("{name}={}", case[key]),
        });
        parts.collect::<Vec<_>>().join(" ")
    }
}

/// Whether values call for a logarithmic axis.
fn is_wide(values: &[f64]) -> bool {
    let least = values.iter().copied().fold(f64::MAX, f64::min);
    least >= 1.0 && values.iter().any(|&value| value >= 50.0 * least)
}

/// Quotes a field where it must, and keeps a spreadsheet from taking it for a formula.
fn cell(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
    if text.contains([',', '"', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_stays_one_piece_of_text() {
        assert_eq!(["gossip", "+5", "a,\"b\""].map(cell), ["gossip", "'+5", "\"a,\"\"b\"\"\""]);
    }
}
