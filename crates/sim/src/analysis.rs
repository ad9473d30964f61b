//! What theory says of gossip. Tests hold each formula against the simulator.

use std::time::Duration;

/// Above this many members, the heartbeat analysis uses its limit for large n, which is faster.
const LARGEST_CHAIN: u64 = 1000;
const EULER: f64 = 0.577_215_664_901_532_9;

/// The chance that gossip reaches all nodes: exp(-exp(-k)) at a fanout of ln n + k (Kermarrec,
/// Massoulié and Ganesh).
pub fn gossip_reaches_all(nodes: u64, fanout: f64) -> f64 {
    if fanout + 1.0 >= nodes as f64 { 1.0 } else { (-(nodes as f64) * (-fanout).exp()).exp() }
}

/// The least fanout at which gossip reaches all nodes with this probability.
pub fn fanout(nodes: u64, probability: f64) -> u64 {
    let exact = (nodes as f64).ln() - (-probability.ln()).ln();
    (exact.ceil() as u64).min(nodes.saturating_sub(1)).max(1)
}

/// The share of sites that are spreading a rumor while `susceptible` of them have not heard it,
/// under push with feedback and a coin (Demers and others).
pub fn rumor_infective(k: u32, susceptible: f64) -> f64 {
    (f64::from(k + 1) * (1.0 - susceptible) + susceptible.ln()) / f64::from(k)
}

/// The share of sites that the rumor never reaches: the root of s = exp(-(k + 1)(1 - s)) below 1.
pub fn rumor_residue(k: u32) -> f64 {
    (0..200).fold(0.0, |residue: f64, _| (-f64::from(k + 1) * (1.0 - residue)).exp())
}

/// The T_fail at which the heartbeat detector of van Renesse, Minsky and Hayden makes a mistake
/// with at most this probability, when one member has failed and each gossips once a `period`.
pub fn heartbeat_fail_time(members: u64, mistake: f64, period: Duration) -> Duration {
    let periods = if members <= LARGEST_CHAIN {
        periods_by_chain(members, mistake)
    } else {
        periods_by_limit(members, mistake)
    };
    Duration::try_from_secs_f64(periods * period.as_secs_f64()).unwrap_or(Duration::MAX)
}

/// T_fail in periods, by a Markov chain whose state is how many members have a heartbeat. One
/// member gossips in each of a period's n rounds. Mistakes can occur until all live ones have it.
fn periods_by_chain(members: u64, mistake: f64) -> f64 {
    let (n, live) = (members as f64, members.saturating_sub(1) as usize);
    let infects: Vec<f64> =
        (0..live).map(|k| k as f64 / n * (live - k) as f64 / (n - 1.0)).collect();
    let mut chances: Vec<f64> = (0..live).map(|k| f64::from(k == 1)).collect();
    let mut rounds = 0.0;
    while live as f64 * chances.iter().sum::<f64>() > mistake {
        for k in (1..live).rev() {
            let chance = chances[k] * (1.0 - infects[k]) + chances[k - 1] * infects[k - 1];
            // Subnormal numbers are many times slower, and count for nothing.
            chances[k] = if chance < 1e-200 { 0.0 } else { chance };
        }
        rounds += 1.0;
    }
    (rounds / n).max(1.0)
}

/// T_fail in periods, for large n. A heartbeat spreads in 2 ln n periods, plus two Gumbel variables
/// for its slow start and end. Their sum exceeds a large x with probability (x + 1 - 2γ) exp(-x).
fn periods_by_limit(members: u64, mistake: f64) -> f64 {
    let log_n = (members as f64).ln();
    let rarity = log_n - mistake.ln();
    2.0 * log_n + (0..20).fold(rarity, |x: f64, _| rarity + (x + 1.0 - 2.0 * EULER).ln())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fanout_of_ln_n_reaches_everyone_only_37_times_in_100() {
        assert!((gossip_reaches_all(1000, 1000f64.ln()) - 0.368).abs() < 0.001);
        assert_eq!([fanout(1000, 0.999), fanout(5, 0.999), fanout(1, 0.5)], [14, 4, 1]);
    }

    #[test]
    fn the_residue_is_where_no_site_is_infective() {
        assert!((rumor_residue(1) - 0.203).abs() < 0.0005);
        assert!((1..20).all(|k| rumor_infective(k, rumor_residue(k)).abs() < 1e-9));
    }

    #[test]
    fn the_heartbeat_analysis_gives_the_published_times() {
        let period = Duration::from_secs(200 * 8) / 250;
        let times = [1e-3, 1e-6, 1e-9].map(|it| heartbeat_fail_time(200, it, period).as_secs_f64());
        assert_eq!(times.map(f64::round), [163.0, 210.0, 256.0]);
    }

    #[test]
    fn the_limit_takes_over_smoothly_from_the_chain() {
        let [chain, limit] = [periods_by_chain, periods_by_limit].map(|it| it(LARGEST_CHAIN, 1e-6));
        assert!((chain / limit - 1.0).abs() < 0.01, "{chain} against {limit}");
    }
}
