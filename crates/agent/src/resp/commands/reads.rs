//! `GET` and `MGET`. `GET`s that follow each other are looked up together, which is much quicker.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use rumorwire::Store;

use crate::resp::arguments::Arguments;
use crate::resp::reply::{Refusal, Reply};
use crate::resp::writer::ReplyWriter;
use crate::shared::{ALLOWANCE_BYTES, Agent, Total};

const MOST_KEYS: usize = 64;

/// The keys of `GET`s whose replies are still owed.
/// Invariant: they are so few and short that they need no lease.
#[derive(Default)]
pub struct Reads {
    bytes: Vec<u8>,
    keys: Vec<Range<usize>>,
}

impl Reads {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn has_room(&self, key: &[u8]) -> bool {
        self.keys.len() < MOST_KEYS && self.bytes.len() + key.len() <= ALLOWANCE_BYTES
    }

    /// Queues a key and returns true, if there is room for it.
    pub fn defer(&mut self, key: &[u8]) -> bool {
        let has_room = self.has_room(key);
        if has_room {
            self.keys.push(self.bytes.len()..self.bytes.len() + key.len());
            self.bytes.extend_from_slice(key);
        }
        has_room
    }

    /// Answers the queued `GET`s. Whenever the client has too many replies unread, this waits for
    /// it, and then looks the remaining keys up again. So a slow client holds on to no old values.
    pub async fn answer(
        self,
        agent: &Agent,
        store: &Store,
        out: &mut ReplyWriter,
    ) -> io::Result<()> {
        let mut keys = Arguments::new(&self.bytes, &self.keys);
        while !keys.is_empty() {
            while out.is_full() {
                out.make_room().await?;
            }
            let values = match store.get_many(&Vec::from_iter(keys.iter())).await {
                Ok(values) => values,
                Err(error) => {
                    let refusal = Refusal::from(error);
                    keys.iter().for_each(|_| out.reply(Err(refusal.clone())));
                    break;
                }
            };
            let (mut answered, mut hits) = (0, 0);
            for value in values {
                (answered, hits) = (answered + 1, hits + usize::from(value.is_some()));
                out.reply(Ok(reply(value)));
                if out.is_full() {
                    break;
                }
            }
            count(agent, answered, hits);
            keys = keys.skip(answered);
        }
        Ok(())
    }
}

/// One reply for each key.
pub async fn values(
    agent: &Agent,
    store: &Store,
    keys: Arguments<'_>,
) -> Result<Vec<Reply>, Refusal> {
    let mut replies = Vec::new();
    for keys in keys.chunks(MOST_KEYS) {
        let values = store.get_many(&Vec::from_iter(keys.iter())).await?;
        count(agent, values.len(), values.iter().flatten().count());
        replies.extend(values.into_iter().map(reply));
    }
    Ok(replies)
}

/// Counts some reads, of which `hits` found their key.
pub fn count(agent: &Agent, reads: usize, hits: usize) {
    agent.totals.add(Total::Hits, hits);
    agent.totals.add(Total::Misses, reads - hits);
}

fn reply(value: Option<Bytes>) -> Reply {
    value.map_or(Reply::Null, Reply::Bulk)
}
