//! Looks names up, side by side.
//!
//! The system's resolver blocks, cannot be cancelled, and waits 5 s for a silent name server before
//! it tries the next. So each look-up has a thread of its own, and outlasts whoever asked for it:
//! its answer is kept for the next to ask.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::timeout;

/// How long a new answer is waited for, before the last one is used.
const GRACE: Duration = Duration::from_millis(50);
/// How long a dial waits for the first answer about a name.
const RESOLVE_TIME: Duration = Duration::from_secs(30);
/// How many names of members are looked up at a time. Seeds never wait for these.
const MAX_MEMBER_LOOKUPS: usize = 32;
/// Past this many names, the answers that no one is waiting for are forgotten.
const MAX_NAMES: usize = 4096;

type Answer = io::Result<Vec<SocketAddr>>;
type LookUp = dyn Fn(&str) -> Answer + Send + Sync;

/// Invariant: at most one look-up of each name is running.
pub(crate) struct Resolver {
    names: Mutex<HashMap<String, Arc<watch::Sender<Name>>>>,
    member_slots: Arc<Semaphore>,
    look_up: Arc<LookUp>,
}

#[derive(Default)]
struct Name {
    is_running: bool,
    /// How many look-ups have ended.
    ended: u64,
    last: Option<Result<Vec<SocketAddr>, String>>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self::new(Arc::new(|addr| Ok(addr.to_socket_addrs()?.collect())))
    }
}

impl Resolver {
    fn new(look_up: Arc<LookUp>) -> Self {
        let member_slots = Arc::new(Semaphore::new(MAX_MEMBER_LOOKUPS));
        Self { names: Mutex::default(), member_slots, look_up }
    }

    /// The addresses of a seed or a remembered peer, or `None` while its first look-up goes on.
    /// There are only so many of those, so they need no slot.
    pub async fn seed(&self, addr: &str) -> Option<Answer> {
        if let Ok(literal) = addr.parse() {
            return Some(Ok(vec![literal]));
        }
        let name = self.name(addr);
        _ = timeout(GRACE, self.refresh(addr, &name, None)).await;
        last_answer(&name)
    }

    /// The addresses of a member.
    pub async fn member(&self, addr: &str) -> Answer {
        if let Ok(literal) = addr.parse() {
            return Ok(vec![literal]);
        }
        let name = self.name(addr);
        let is_known = matches!(name.borrow().last, Some(Ok(_)));
        let wait = if is_known { GRACE } else { RESOLVE_TIME };
        _ = timeout(wait, self.refresh(addr, &name, Some(&self.member_slots))).await;
        last_answer(&name).unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()))
    }

    fn name(&self, addr: &str) -> Arc<watch::Sender<Name>> {
        let mut names = self.names.lock().unwrap_or_else(PoisonError::into_inner);
        if names.len() >= MAX_NAMES {
            names.retain(|_, name| Arc::strong_count(name) > 1);
        }
        names.entry(addr.into()).or_default().clone()
    }

    /// Waits for the end of the look-up that is running, or of a new one.
    async fn refresh(
        &self,
        addr: &str,
        name: &Arc<watch::Sender<Name>>,
        slots: Option<&Arc<Semaphore>>,
    ) {
        let (ended, is_running) = {
            let name = name.borrow();
            (name.ended, name.is_running)
        };
        let slot = match slots {
            Some(slots) if !is_running => slots.clone().acquire_owned().await.ok(),
            _ => None,
        };
        let begin =
            |it: &mut Name| it.ended == ended && !std::mem::replace(&mut it.is_running, true);
        if name.send_if_modified(begin) {
            self.start(addr.into(), name, slot);
        } else {
            drop(slot);
        }
        _ = name.subscribe().wait_for(|it| it.ended > ended).await;
    }

    fn start(
        &self,
        addr: String,
        name: &Arc<watch::Sender<Name>>,
        slot: Option<OwnedSemaphorePermit>,
    ) {
        let (look_up, shared) = (self.look_up.clone(), name.clone());
        let thread = std::thread::Builder::new().name("rumorwire-dns".into()).spawn(move || {
            end(&shared, look_up(&addr));
            drop(slot);
        });
        if let Err(error) = thread {
            end(name, Err(error));
        }
    }
}

fn end(name: &watch::Sender<Name>, answer: Answer) {
    let last = Some(answer.map_err(|error| error.to_string()));
    name.send_modify(|it| *it = Name { is_running: false, ended: it.ended + 1, last });
}

fn last_answer(name: &watch::Sender<Name>) -> Option<Answer> {
    name.borrow().last.clone().map(|answer| answer.map_err(io::Error::other))
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Names that begin with `slow` are answered only while `gate` is not locked.
    fn gated(gate: Arc<RwLock<()>>, begun: Arc<AtomicUsize>) -> Arc<Resolver> {
        Arc::new(Resolver::new(Arc::new(move |addr| {
            if addr.starts_with("slow") {
                begun.fetch_add(1, Ordering::SeqCst);
                drop(gate.read());
            }
            Ok(vec![([127, 0, 0, 1], 7).into()])
        })))
    }

    #[test]
    fn slow_look_ups_are_bounded_and_shared_and_hold_up_no_other_seed() {
        let (gate, begun) = (Arc::<RwLock<()>>::default(), Arc::<AtomicUsize>::default());
        let resolver = gated(gate.clone(), begun.clone());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let member = |number: usize| {
            let resolver = resolver.clone();
            runtime.spawn(async move { resolver.member(&format!("slow{}:7", number / 2)).await })
        };

        let closed = gate.write();
        let members = Vec::from_iter((0..200).map(member));
        runtime.block_on(async {
            while begun.load(Ordering::SeqCst) <= MAX_MEMBER_LOOKUPS {
                assert!(resolver.seed("slow-seed:7").await.is_none());
            }
            while resolver.seed("quick:7").await.is_none() {}
        });
        assert_eq!(begun.load(Ordering::SeqCst), MAX_MEMBER_LOOKUPS + 1);

        drop(closed);
        for member in members {
            assert_eq!(runtime.block_on(member).unwrap().unwrap().len(), 1);
        }
        assert_eq!(begun.load(Ordering::SeqCst), 100 + 1);

        // The last answer serves while the next is slow to come.
        let _closed = gate.write();
        assert!(runtime.block_on(member(0)).unwrap().is_ok());
    }
}
