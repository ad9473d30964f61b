//! One Redis client, from its first byte to its last.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cursors::Cursors;
use super::inbox::{Inbox, READ_BYTES, Read};
use super::outbox::Outbox;
use super::parser::{Limits, Step, TooLarge};
use super::reply::{Refusal, Reply};
use super::session::Session;
use crate::shared::{Agent, Socket};

/// What a client may send before it has given the password. The numbers are those of Redis.
const STRANGER_LIMITS: Limits =
    Limits { arguments: 10, argument_bytes: 16_384, command_bytes: 65_536, absurd_bytes: 16_384 };
const AUTH_TIME: Duration = Duration::from_secs(60);

const MAX_ARGUMENTS: usize = 1 << 20;
const ABSURD_BYTES: usize = 64 << 20;

/// How long a closed connection is still read from.
const LINGER: Duration = Duration::from_secs(1);
/// How long a connection outlives the node, for its last replies and messages.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// Serves a client until it leaves, or until shortly after `stopped`.
pub async fn serve(
    agent: Arc<Agent>,
    cursors: Arc<Cursors>,
    socket: Socket,
    id: u64,
    stopped: impl Future<Output = ()>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(socket);
    let inbox = Inbox::new(reader, agent.budget.clone());
    let outbox = Outbox::new(writer, agent.budget.clone());
    let mut connection = Connection {
        limits: limits(&agent),
        stranger_until: None,
        session: Session::new(agent, cursors, outbox, id),
        inbox,
    };
    tokio::select! {
        served = connection.run() => served,
        () = async { stopped.await; sleep(LAST_WORDS).await } => Ok(()),
    }
}

struct Connection {
    inbox: Inbox,
    session: Session,
    limits: Limits,
    /// While it has not given the password: when it must have.
    stranger_until: Option<Instant>,
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        while !self.session.closing {
            while self.session.outbox.is_full() {
                self.session.outbox.make_room().await?;
            }
            let limits = if self.session.authenticated { &self.limits } else { &STRANGER_LIMITS };
            match self.inbox.parse(limits) {
                Ok(Step::Command { bytes }) => {
                    self.session.handle(self.inbox.command(bytes)).await;
                    self.inbox.consume(bytes);
                }
                Ok(Step::Incomplete { bytes }) => self.read(bytes).await?,
                Ok(Step::Discard { bytes }) => self.inbox.consume(bytes),
                Ok(Step::Refused(reason)) => self.session.refuse(self.too_large(reason)).await,
                Err(error) => self.fail(Refusal::err(error)).await,
            }
        }
        self.session.outbox.close().await?;
        let _ = timeout(LINGER, self.inbox.drain()).await;
        Ok(())
    }

    /// Answers all that has been run with one write, and waits for more.
    async fn read(&mut self, command_bytes: usize) -> io::Result<()> {
        self.session.settle().await;
        self.session.outbox.send_now().await?;
        let read = self.session.outbox.during(self.inbox.read(command_bytes));
        let read = if self.session.authenticated {
            self.stranger_until = None;
            read.await??
        } else {
            let until = *self.stranger_until.get_or_insert_with(|| Instant::now() + AUTH_TIME);
            Box::pin(timeout_at(until, read)).await???
        };
        match read {
            Read::Bytes => {}
            Read::End => self.session.closing = true,
            Read::NoRoom => self.fail(Refusal::no_room()).await,
        }
        Ok(())
    }

    async fn fail(&mut self, refusal: Refusal) {
        self.session.settle().await;
        self.session.outbox.encoder.reply(Reply::Error(refusal));
        self.session.closing = true;
    }

    fn too_large(&self, reason: TooLarge) -> Refusal {
        match reason {
            TooLarge::Command => Refusal::too_large("the command", self.limits.command_bytes),
            TooLarge::Argument(bytes) => Refusal::err(format_args!(
                "an argument of {bytes} bytes is too large: the limit is {} (--max-message)",
                self.session.agent.node.max_message()
            )),
        }
    }
}

fn limits(agent: &Agent) -> Limits {
    let max_message = agent.node.max_message();
    Limits {
        arguments: MAX_ARGUMENTS,
        // Keys and topics may be longer than a very small `--max-message`.
        argument_bytes: max_message.max(READ_BYTES),
        command_bytes: agent.budget.share() - READ_BYTES,
        absurd_bytes: ABSURD_BYTES.max(max_message.saturating_mul(4)),
    }
}
