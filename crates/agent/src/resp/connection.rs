//! One Redis client, from its first byte to its last.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::parser::{Limits, Step, TooLarge};
use super::reader::{CommandReader, READ_BYTES, Read};
use super::reply::Refusal;
use super::session::Session;
use super::writer::ReplyWriter;
use crate::shared::{Agent, Socket};

/// What a client may send before it has given the password. The numbers are those of Redis.
const AUTH_LIMITS: Limits =
    Limits { arguments: 10, argument_bytes: 16_384, command_bytes: 65_536, absurd_bytes: 16_384 };
const AUTH_TIME: Duration = Duration::from_secs(60);

const MAX_ARGUMENTS: usize = 1 << 20;
const ABSURD_BYTES: usize = 64 << 20;

/// How long input is still read and dropped after the last reply: see [`CommandReader::drain`].
const LINGER: Duration = Duration::from_secs(1);
/// How long a connection outlives the node, for its last replies and messages.
const CLOSING_TIME: Duration = Duration::from_millis(200);

/// Serves a client until it leaves, or until shortly after `stopped`.
pub async fn serve(
    agent: &Agent,
    socket: Socket,
    id: u64,
    stopped: impl Future<Output = ()>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(socket);
    let mut connection = Connection {
        reader: CommandReader::new(reader, agent.budget.lease()),
        out: ReplyWriter::new(writer, agent.budget.lease()),
        session: Session::new(agent, id),
        auth_deadline: None,
    };
    tokio::select! {
        served = connection.run(agent) => served,
        () = async { stopped.await; sleep(CLOSING_TIME).await } => Ok(()),
    }
}

struct Connection<'a> {
    reader: CommandReader,
    session: Session<'a>,
    out: ReplyWriter,
    /// The time by which a client that has not given the password must give it.
    auth_deadline: Option<Instant>,
}

impl Connection<'_> {
    async fn run(&mut self, agent: &Agent) -> io::Result<()> {
        let limits = limits(agent);
        while !self.out.is_closing() {
            while self.out.is_full() {
                self.out.make_room().await?;
            }
            let in_force = if self.session.is_authenticated() { &limits } else { &AUTH_LIMITS };
            match self.reader.parse(in_force) {
                Ok(Step::Command { bytes }) => {
                    self.session.handle(&mut self.out, self.reader.command(bytes)).await;
                    self.reader.consume(bytes);
                }
                Ok(Step::Incomplete { bytes }) => self.read(bytes).await?,
                Ok(Step::Discard { bytes }) => self.reader.consume(bytes),
                Ok(Step::Refused(why)) => {
                    self.session.refuse(&mut self.out, too_large(agent, why)).await;
                }
                Err(error) => self.fail(Refusal(format!("ERR Protocol error: {error}"))).await,
            }
        }
        self.out.close().await?;
        let _ = timeout(LINGER, self.reader.drain()).await;
        Ok(())
    }

    /// Sends the replies so far in one write, and waits for more input.
    async fn read(&mut self, command_bytes: usize) -> io::Result<()> {
        self.session.commit(&mut self.out).await;
        self.out.send_now().await?;
        let read = self.out.during(self.reader.read(command_bytes));
        let read = if self.session.is_authenticated() {
            self.auth_deadline = None;
            read.await??
        } else {
            let deadline = *self.auth_deadline.get_or_insert_with(|| Instant::now() + AUTH_TIME);
            Box::pin(timeout_at(deadline, read)).await???
        };
        match read {
            Read::Bytes => {}
            Read::End => self.out.close_soon(),
            Read::NoRoom => self.fail(Refusal::no_room()).await,
        }
        Ok(())
    }

    async fn fail(&mut self, refusal: Refusal) {
        self.session.refuse(&mut self.out, refusal).await;
        self.out.close_soon();
    }
}

fn too_large(agent: &Agent, why: TooLarge) -> Refusal {
    match why {
        TooLarge::Command => Refusal::too_large("the command", limits(agent).command_bytes),
        TooLarge::Argument(bytes) => Refusal::err(format_args!(
            "an argument of {bytes} bytes is too large: the limit is {} (--max-message)",
            agent.node.max_message()
        )),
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
