//! What Linux has counted for this process and its network namespace.

use std::fs::read_to_string;

use anyhow::{Context, Result};

/// `USER_HZ`, the unit of the times in `/proc`.
const TICKS_A_SECOND: f64 = 100.0;

/// User and system time of all threads.
pub fn cpu_seconds() -> Result<f64> {
    let stat = read_to_string("/proc/self/stat")?;
    let (_, after_name) = stat.rsplit_once(')').context("no name in /proc/self/stat")?;
    let times = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>);
    Ok(times.sum::<Result<f64, _>>()? / TICKS_A_SECOND)
}

pub fn peak_memory_mib() -> Result<f64> {
    Ok(number_after("VmHWM:", "/proc/self/status")? / 1024.0)
}

/// Bytes over the loopback interface, IP and transport headers included.
pub fn loopback_bytes() -> Result<f64> {
    number_after("lo:", "/proc/self/net/dev")
}

fn number_after(label: &str, path: &str) -> Result<f64> {
    let text = read_to_string(path)?;
    let rest = text.lines().find_map(|line| line.trim_start().strip_prefix(label));
    let number = rest.and_then(|rest| rest.split_whitespace().next());
    Ok(number.with_context(|| format!("no {label} in {path}"))?.parse()?)
}
