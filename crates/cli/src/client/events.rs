//! Reads an agent's server-sent events.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

/// Larger than any answer or event of an agent.
pub const MAX_ANSWER_BYTES: usize = 1 << 30;

const GLANCE: Duration = Duration::from_millis(10);
/// An agent sends something every 15 s.
const SILENCE: Duration = Duration::from_secs(40);

/// Invariant: `taken <= whole <= buffer.len()`, and both lie at the end of an event.
pub struct Events {
    body: Incoming,
    buffer: Vec<u8>,
    /// How much of `buffer` the last batch took.
    taken: usize,
    /// How much of `buffer` is whole events.
    whole: usize,
}

#[derive(Default)]
pub struct Event<'a> {
    /// Empty, like the data, if there is only an id.
    pub name: &'a str,
    /// One line of JSON.
    pub data: &'a str,
    pub id: Option<&'a str>,
}

impl Events {
    pub fn new(body: Incoming) -> Self {
        Self { body, buffer: Vec::new(), taken: 0, whole: 0 }
    }

    /// Waits, and gives the events that have arrived. The stream never ends of its own accord, so
    /// its end is an error.
    pub async fn batch(&mut self) -> Result<impl Iterator<Item = Event<'_>>> {
        self.whole -= self.buffer.drain(..self.taken).len();
        while self.whole == 0 {
            self.read().await?;
        }
        self.taken = self.whole;
        let mut event = Event::default();
        Ok(str::from_utf8(&self.buffer[..self.taken])?.split('\n').filter_map(move |line| {
            match line.split_once(": ") {
                Some(("event", name)) => event.name = name,
                Some(("data", data)) => event.data = data,
                Some(("id", id)) => event.id = Some(id),
                _ => {}
            }
            let is_whole = line.is_empty() && (event.id.is_some() || !event.data.is_empty());
            is_whole.then(|| std::mem::take(&mut event))
        }))
    }

    /// As [`batch`](Self::batch), but it fails if the agent sends not even a keepalive.
    pub async fn lively_batch(&mut self) -> Result<impl Iterator<Item = Event<'_>>> {
        while self.whole == self.taken {
            timeout(SILENCE, self.read())
                .await
                .map_err(|_| anyhow!("the agent has fallen silent"))??;
        }
        self.batch().await
    }

    /// Buffers about `bytes` more, if they have arrived, so that the agent does not count a reader
    /// that is busy with a long batch as stuck. Errors are left for a later batch to report.
    pub async fn read_ahead(&mut self, bytes: usize) {
        let enough = (self.buffer.len() + bytes).min(2 * self.taken);
        while self.buffer.len() < enough && matches!(timeout(GLANCE, self.read()).await, Ok(Ok(())))
        {
        }
    }

    async fn read(&mut self) -> Result<()> {
        let piece = match self.body.frame().await {
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
            Some(Err(_)) => bail!("lost the connection to the agent"),
            None => bail!("the agent has stopped"),
        };
        let from = self.buffer.len().saturating_sub(1);
        self.buffer.extend_from_slice(&piece);
        ensure!(self.buffer.len() <= MAX_ANSWER_BYTES, "an event is absurdly long");
        let end = self.buffer[from..].windows(2).rposition(|pair| pair == b"\n\n");
        self.whole = end.map_or(self.whole, |end| from + end + 2);
        Ok(())
    }
}
