//! Every command that the agent knows.

use self::Run::{Control, Key, Local, Refused, Set, Subscribe, Unsubscribe};
use super::keys::KeyCommand;
use super::writes::{SetForm, Unit};
use super::{connection, pubsub, server, transaction};
use crate::resp::arguments::{Arguments, excerpt};
use crate::resp::reply::{Outcome, Refusal};
use crate::resp::session::Session;
use crate::shared::Kind;

/// A command, or a subcommand such as `client|id`.
pub struct Command {
    pub name: &'static str,
    /// The number of words, names included; if negative, the least number.
    pub arity: i32,
    pub run: Run,
}

/// What a command does. Those that some state treats specially have a variant to themselves.
#[derive(Clone, Copy)]
pub enum Run {
    Publish,
    Subscribe(Kind),
    Unsubscribe(Kind),
    Set(SetForm),
    Key(KeyCommand),
    /// Answers without waiting.
    Local(fn(&mut Session, Arguments) -> Outcome),
    /// Answers without waiting, even inside a transaction.
    Control(fn(&mut Session, Arguments) -> Outcome),
    Auth,
    Exec,
    Hello,
    Ping,
    Quit,
    Reset,
    /// Needs an agreement that the store does not have.
    Refused,
}

/// Searched in order, so the commonest come first.
pub static COMMANDS: &[Command] = &[
    command("publish", 3, Run::Publish),
    command("get", 2, Key(KeyCommand::Get)),
    command("set", -3, Set(SetForm::Options)),
    command("ping", -1, Run::Ping),
    command("setex", 4, Set(SetForm::Expiring(Unit::Seconds))),
    command("psetex", 4, Set(SetForm::Expiring(Unit::Milliseconds))),
    command("mset", -3, Set(SetForm::Many)),
    command("mget", -2, Key(KeyCommand::GetMany)),
    command("del", -2, Key(KeyCommand::Delete)),
    command("unlink", -2, Key(KeyCommand::Delete)),
    command("exists", -2, Key(KeyCommand::Exists)),
    command("type", 2, Key(KeyCommand::Type)),
    command("strlen", 2, Key(KeyCommand::Length)),
    command("keys", 2, Key(KeyCommand::Keys)),
    command("scan", -2, Key(KeyCommand::Scan)),
    command("dbsize", 1, Key(KeyCommand::Count)),
    command("expire", -3, Key(KeyCommand::Expire(Unit::Seconds))),
    command("pexpire", -3, Key(KeyCommand::Expire(Unit::Milliseconds))),
    command("persist", 2, Key(KeyCommand::Persist)),
    command("ttl", 2, Key(KeyCommand::TimeToLive(Unit::Seconds))),
    command("pttl", 2, Key(KeyCommand::TimeToLive(Unit::Milliseconds))),
    command("subscribe", -2, Subscribe(Kind::Channel)),
    command("psubscribe", -2, Subscribe(Kind::Pattern)),
    command("unsubscribe", -1, Unsubscribe(Kind::Channel)),
    command("punsubscribe", -1, Unsubscribe(Kind::Pattern)),
    command("pubsub|channels", -2, Local(pubsub::channels)),
    command("pubsub|numsub", -2, Local(pubsub::count_subscribers)),
    command("pubsub|numpat", 2, Local(pubsub::count_patterns)),
    command("pubsub|help", 2, Local(|_, _| server::help("pubsub"))),
    command("multi", 1, Control(transaction::multi)),
    command("discard", 1, Control(transaction::discard)),
    command("exec", 1, Run::Exec),
    command("unwatch", 1, Local(connection::accept)),
    command("auth", -2, Run::Auth),
    command("hello", -1, Run::Hello),
    command("quit", -1, Run::Quit),
    command("reset", 1, Run::Reset),
    command("echo", 2, Local(connection::echo)),
    command("select", 2, Local(connection::select)),
    command("client|id", 2, Local(connection::id)),
    command("client|info", 2, Local(connection::info)),
    command("client|getname", 2, Local(connection::name)),
    command("client|setname", 3, Local(connection::set_name)),
    command("client|setinfo", 4, Local(connection::accept)),
    command("client|help", 2, Local(|_, _| server::help("client"))),
    command("info", -1, Local(server::info)),
    command("config|get", -3, Local(server::config)),
    command("config|help", 2, Local(|_, _| server::help("config"))),
    command("command|count", 2, Local(server::count_commands)),
    command("command|docs", -2, Local(server::document_commands)),
    command("command|info", -2, Local(server::describe_commands)),
    command("command|list", 2, Local(server::list_commands)),
    command("command|help", 2, Local(|_, _| server::help("command"))),
    command("command", 1, Local(server::describe_commands)),
    command("watch", -1, Refused),
    command("setnx", -1, Refused),
    command("msetnx", -1, Refused),
    command("getset", -1, Refused),
    command("getdel", -1, Refused),
    command("append", -1, Refused),
    command("incr", -1, Refused),
    command("incrby", -1, Refused),
    command("incrbyfloat", -1, Refused),
    command("decr", -1, Refused),
    command("decrby", -1, Refused),
];

const fn command(name: &'static str, arity: i32, run: Run) -> Command {
    Command { name, arity, run }
}

impl Command {
    /// The words that follow the command's one or two names.
    pub fn arguments<'a>(&self, words: Arguments<'a>) -> Arguments<'a> {
        words.skip(if self.name.len() == words[0].len() { 1 } else { 2 })
    }

    /// Whether a transaction keeps this command for `EXEC`.
    pub fn is_queued(&self) -> bool {
        !matches!(self.run, Control(_) | Run::Exec | Run::Quit | Run::Reset)
    }

    /// The first word of the name.
    pub fn family(&self) -> &'static str {
        self.name.split('|').next().unwrap_or_default()
    }

    fn is_called(&self, words: Arguments) -> bool {
        let Some((first, rest)) = self.name.as_bytes().split_at_checked(words[0].len()) else {
            return false;
        };
        first.eq_ignore_ascii_case(&words[0])
            && match rest {
                [] => !first.contains(&b'|') && (self.name != "command" || words.len() == 1),
                [b'|', second @ ..] => words.get(1).is_some_and(|w| w.eq_ignore_ascii_case(second)),
                _ => false,
            }
    }

    fn takes(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        words == arity || (self.arity < 0 && words > arity)
    }
}

/// The command that `words` call, with a fitting number of arguments. There is at least one word.
pub fn find(words: Arguments) -> Result<&'static Command, Refusal> {
    match COMMANDS.iter().find(|command| command.is_called(words)) {
        Some(command) if command.takes(words.len()) => Ok(command),
        Some(command) => Err(Refusal::arity(command.name)),
        None => Err(unknown(words)),
    }
}

fn unknown(words: Arguments) -> Refusal {
    let mut families = COMMANDS.iter().map(Command::family);
    match (families.find(|name| name.as_bytes().eq_ignore_ascii_case(&words[0])), words.get(1)) {
        (Some(family), None) => Refusal::arity(family),
        (Some(family), Some(second)) => Refusal::err(format_args!(
            "unknown subcommand '{}'. Try {} HELP.",
            excerpt(second),
            family.to_uppercase()
        )),
        (None, _) => {
            let mut start = String::new();
            for word in words.skip(1).iter() {
                let Some(room @ 1..) = 128usize.checked_sub(start.len()) else { break };
                start += &format!("'{}' ", excerpt(&word[..word.len().min(room)]));
            }
            let name = excerpt(&words[0]);
            Refusal::err(format_args!(
                "unknown command '{name}', with args beginning with: {start}"
            ))
        }
    }
}
