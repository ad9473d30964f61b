//! The Redis commands. Replies and error texts are those of Redis 7.0.

mod connection;
mod keys;
mod pubsub;
mod server;
mod table;
mod transaction;
mod writes;

pub use self::table::{Command, Run, find};
pub use self::transaction::{Transaction, exec};
pub use self::writes::Writes;
use super::arguments::Arguments;
use super::reply::{Outcome, Refusal};
use super::session::Session;

/// Runs any command but `EXEC`. Its handler gets the arguments that follow its name.
pub async fn run(session: &mut Session, command: &Command, words: Arguments<'_>) -> Outcome {
    let arguments = command.arguments(words);
    // All but the commonest are boxed: every idle connection is as large as this future.
    match command.run {
        Run::Publish => pubsub::publish(session, arguments).await,
        Run::Subscribe(kind) => Box::pin(pubsub::subscribe(session, kind, arguments)).await,
        Run::Unsubscribe(kind) => pubsub::unsubscribe(session, kind, arguments),
        Run::Set(form) => Box::pin(writes::set(&session.agent, form, arguments)).await,
        Run::Key(which) => {
            Box::pin(keys::run(&session.agent, &session.cursors, which, arguments)).await
        }
        Run::Local(handler) | Run::Control(handler) => handler(session, arguments),
        Run::Auth => connection::auth(session, arguments),
        Run::Hello => connection::hello(session, arguments),
        Run::Ping => connection::ping(session, arguments),
        Run::Quit => connection::quit(session),
        Run::Reset => connection::reset(session),
        Run::Exec | Run::Refused => Err(Refusal::err("Command not allowed inside a transaction")),
    }
}

/// Refuses what reads and writes in one step.
pub fn needs_agreement(what: &str) -> Refusal {
    Refusal::err(format_args!(
        "{what} is not supported: the store is last-writer-wins, so two nodes could both succeed. \
         Locks, counters and conditional writes need a consensus store"
    ))
}
