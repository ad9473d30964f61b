//! `PUBLISH`, the subscription commands, and `PUBSUB`.

use rumorwire::Pattern;

use crate::resp::arguments::{Arguments, glob};
use crate::resp::outbox::Outbox;
use crate::resp::reply::{Elements, Outcome, Refusal, Reply};
use crate::resp::session::Session;
use crate::resp::subscriber::Subscriber;
use crate::shared::{Kind, RESERVED, is_reserved};

pub async fn publish(session: &mut Session, arguments: Arguments<'_>) -> Outcome {
    let (topic, payload) = (&arguments[0], &arguments[1]);
    if is_reserved(topic) {
        return Err(Refusal::err(RESERVED));
    }
    // Counted first: a subscriber may leave the moment that it has the message.
    let receivers = session.agent.channels.receivers(topic);
    match session.outbox.during(session.agent.node.publish(topic, payload)).await {
        Ok(published) => Ok(published.map(|_| Reply::count(receivers))?),
        Err(_) => {
            session.closing = true;
            Ok(Reply::Sent)
        }
    }
}

pub async fn subscribe(session: &mut Session, kind: Kind, names: Arguments<'_>) -> Outcome {
    let Session { agent, outbox, .. } = session;
    for name in names.iter() {
        let mut subscriber = match outbox.subscriber.take() {
            Some(subscriber) => subscriber,
            None => Box::new(Subscriber::new(agent).await?),
        };
        let added = subscriber.add(agent, kind, name, &mut outbox.encoder).await;
        outbox.subscriber = Some(subscriber).filter(|subscriber| subscriber.total() > 0);
        added?;
        confirm(outbox, ["subscribe", "psubscribe"][kind as usize], Reply::bulk(name));
    }
    Ok(Reply::Sent)
}

pub fn unsubscribe(session: &mut Session, kind: Kind, names: Arguments) -> Outcome {
    let (outbox, event) = (&mut session.outbox, ["unsubscribe", "punsubscribe"][kind as usize]);
    let all = match &outbox.subscriber {
        Some(subscriber) if names.is_empty() => subscriber.all(kind),
        _ => Vec::new(),
    };
    if names.is_empty() && all.is_empty() {
        confirm(outbox, event, Reply::Null);
    }
    for name in names.iter().chain(all.iter().map(Pattern::as_bytes)) {
        if let Some(subscriber) = &mut outbox.subscriber {
            subscriber.remove(kind, name);
        }
        confirm(outbox, event, Reply::bulk(name));
    }
    // A loss must not go unnoticed because the client happened to unsubscribe just then.
    let gone = outbox.subscriber.take_if(|subscriber| subscriber.total() == 0);
    session.closing |= gone.is_some_and(|subscriber| subscriber.ended.is_some());
    Ok(Reply::Sent)
}

pub fn channels(session: &mut Session, arguments: Arguments) -> Outcome {
    if arguments.len() > 1 {
        return Err(Refusal::err(
            "unknown subcommand or wrong number of arguments for 'channels'. Try PUBSUB HELP.",
        ));
    }
    let mut names = Elements::new(&session.agent.budget);
    let wanted = glob(arguments.get(0).unwrap_or(b"*"))?;
    for name in session.agent.channels.active().iter().map(Pattern::as_bytes) {
        if wanted.matches(name) {
            names.push(Reply::bulk(name))?;
        }
    }
    Ok(names.finish())
}

pub fn count_subscribers(session: &mut Session, names: Arguments) -> Outcome {
    let mut counts = Elements::new(&session.agent.budget);
    for name in names.iter() {
        counts.push(Reply::bulk(name))?;
        counts.push(Reply::count(session.agent.channels.subscribers(name)))?;
    }
    Ok(counts.finish())
}

pub fn count_patterns(session: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::count(session.agent.channels.count(Kind::Pattern)))
}

fn confirm(outbox: &mut Outbox, event: &str, name: Reply) {
    let count = outbox.subscriber.as_ref().map_or(0, |subscriber| subscriber.total());
    outbox.encoder.push_header(3);
    outbox.encoder.bulk(event.as_bytes());
    outbox.encoder.reply(name);
    outbox.encoder.reply(Reply::count(count));
}
