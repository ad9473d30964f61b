//! `PUBLISH` and `PUBSUB`.

use rumorwire::Pattern;

use crate::resp::arguments::{Arguments, glob};
use crate::resp::reply::{Elements, Outcome, Refusal, Reply};
use crate::resp::writer::ReplyWriter;
use crate::shared::{Agent, Kind, RESERVED, is_reserved};

pub async fn publish(agent: &Agent, out: &mut ReplyWriter, arguments: Arguments<'_>) -> Outcome {
    let (topic, payload) = (&arguments[0], &arguments[1]);
    if is_reserved(topic) {
        return Err(Refusal::err(RESERVED));
    }
    // Count before publishing: a subscriber may leave as soon as it has the message.
    let receivers = agent.channels.receivers(topic);
    match out.during(agent.node.publish(topic, payload)).await {
        Ok(published) => Ok(published.map(|_| Reply::count(receivers))?),
        Err(_) => {
            out.close_soon();
            Ok(Reply::Sent)
        }
    }
}

pub fn channels(agent: &Agent, arguments: Arguments) -> Outcome {
    if arguments.len() > 1 {
        return Err(Refusal::err(
            "unknown subcommand or wrong number of arguments for 'channels'. Try PUBSUB HELP.",
        ));
    }
    let (wanted, active) = (glob(arguments.get(0).unwrap_or(b"*"))?, agent.channels.active());
    let names = active.iter().map(Pattern::as_bytes).filter(|name| wanted.matches(name));
    Elements::array(&agent.budget, names.map(Reply::bulk))
}

pub fn count_subscribers(agent: &Agent, names: Arguments) -> Outcome {
    let with_count = |name| [Reply::bulk(name), Reply::count(agent.channels.subscribers(name))];
    Elements::array(&agent.budget, names.iter().flat_map(with_count))
}

pub fn count_patterns(agent: &Agent, _: Arguments) -> Outcome {
    Ok(Reply::count(agent.channels.count(Kind::Pattern)))
}
