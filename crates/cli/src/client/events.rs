//! Reads an agent's server-sent events.

use anyhow::{Result, bail, ensure};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::MAX_ANSWER_BYTES;

pub struct Events {
    body: Incoming,
    buffer: Vec<u8>,
    /// How much of `buffer` the last batch took.
    taken: usize,
}

pub struct Event<'a> {
    pub name: &'a str,
    /// One line of JSON.
    pub data: &'a str,
}

impl Events {
    pub(super) fn new(body: Incoming) -> Self {
        Self { body, buffer: Vec::new(), taken: 0 }
    }

    /// Waits, and gives the events that have arrived. The stream never ends of its own accord, so
    /// its end is an error.
    pub async fn batch(&mut self) -> Result<impl Iterator<Item = Event<'_>>> {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        while self.taken == 0 {
            let piece = match self.body.frame().await {
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(_)) => bail!("lost the connection to the agent"),
                None => bail!("the agent has stopped"),
            };
            let from = self.buffer.len().saturating_sub(1);
            self.buffer.extend_from_slice(&piece);
            ensure!(self.buffer.len() <= MAX_ANSWER_BYTES, "an event is absurdly long");
            let end = self.buffer[from..].windows(2).rposition(|pair| pair == b"\n\n");
            self.taken = end.map_or(0, |end| from + end + 2);
        }
        let mut name = "";
        Ok(str::from_utf8(&self.buffer[..self.taken])?.split('\n').filter_map(move |line| {
            name = line.strip_prefix("event: ").unwrap_or(name);
            Some(Event { name, data: line.strip_prefix("data: ")? })
        }))
    }
}
