//! Commands about the connection itself.

use bytes::Bytes;

use super::server::REDIS_VERSION;
use crate::resp::arguments::{Arguments, excerpt, integer, keyword};
use crate::resp::parser;
use crate::resp::reply::{Outcome, Protocol, Refusal, Reply};
use crate::resp::session::Session;
use crate::shared::Kind;

const MAX_NAME_BYTES: usize = 1024;

pub fn hello(session: &mut Session, arguments: Arguments) -> Outcome {
    let mut words = arguments.iter();
    let protocol = match words.next().map(parser::integer) {
        None => session.outbox.encoder.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Refusal("NOPROTO unsupported protocol version".into())),
        Some(None) => {
            return Err(Refusal::err("Protocol version is not an integer or out of range"));
        }
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = words.next() {
        match (keyword(option).as_str(), words.len()) {
            ("AUTH", 2..) => credentials = words.next().zip(words.next()),
            ("SETNAME", 1..) => name = words.next().map(checked_name).transpose()?,
            _ => {
                let option = excerpt(option);
                return Err(Refusal::err(format_args!("Syntax error in HELLO option '{option}'")));
            }
        }
    }
    if let Some((user, password)) = credentials {
        authenticate(session, user, password)?;
    }
    if !session.authenticated {
        return Err(Refusal(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
             the RESP protocol version at the same time"
                .into(),
        ));
    }
    session.name = name.unwrap_or(session.name.take());
    session.outbox.encoder.protocol = protocol;
    Ok(Reply::map([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(protocol as i64)),
        ("id", Reply::count(session.id)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn auth(session: &mut Session, arguments: Arguments) -> Outcome {
    match arguments.len() {
        1 if session.agent.access.is_open() => Err(Refusal::err(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        1 => authenticate(session, b"default", &arguments[0]),
        2 => authenticate(session, &arguments[0], &arguments[1]),
        _ => Err(Refusal::syntax()),
    }
}

pub fn ping(session: &mut Session, arguments: Arguments) -> Outcome {
    match arguments.get(0) {
        _ if arguments.len() > 1 => Err(Refusal::arity("ping")),
        text if session.only_listens() => {
            Ok(Reply::Array(vec![Reply::bulk("pong"), Reply::bulk(text.unwrap_or_default())]))
        }
        Some(text) => Ok(Reply::bulk(text)),
        None => Ok(Reply::Status("PONG")),
    }
}

pub fn echo(_: &mut Session, arguments: Arguments) -> Outcome {
    Ok(Reply::bulk(&arguments[0]))
}

pub fn select(_: &mut Session, arguments: Arguments) -> Outcome {
    match integer(&arguments[0])? {
        0 => Ok(Reply::OK),
        _ => Err(Refusal::err("DB index is out of range")),
    }
}

pub fn quit(session: &mut Session) -> Outcome {
    session.closing = true;
    Ok(Reply::OK)
}

pub fn reset(session: &mut Session) -> Outcome {
    session.outbox.subscriber = None;
    session.outbox.encoder.protocol = Protocol::Resp2;
    session.transaction = None;
    session.name = None;
    session.authenticated = session.agent.access.is_open();
    Ok(Reply::Status("RESET"))
}

/// For what clients send as a matter of course, and the agent has no use for.
pub fn accept(_: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::OK)
}

pub fn id(session: &mut Session, _: Arguments) -> Outcome {
    Ok(Reply::count(session.id))
}

pub fn name(session: &mut Session, _: Arguments) -> Outcome {
    Ok(session.name.clone().map_or(Reply::Null, Reply::Bulk))
}

pub fn set_name(session: &mut Session, arguments: Arguments) -> Outcome {
    session.name = checked_name(&arguments[0])?;
    Ok(Reply::OK)
}

pub fn info(session: &mut Session, _: Arguments) -> Outcome {
    let subscriber = session.outbox.subscriber.as_ref();
    let count = |kind| subscriber.map_or(0, |subscriber| subscriber.count(kind));
    Ok(Reply::Text(format!(
        "id={} name={} db=0 sub={} psub={} user=default resp={}\n",
        session.id,
        String::from_utf8_lossy(session.name.as_deref().unwrap_or_default()),
        count(Kind::Channel),
        count(Kind::Pattern),
        session.outbox.encoder.protocol as u8,
    )))
}

fn authenticate(session: &mut Session, user: &[u8], attempt: &[u8]) -> Outcome {
    if user != b"default" || !session.agent.access.accepts(attempt) {
        return Err(Refusal(
            "WRONGPASS invalid username-password pair or user is disabled.".into(),
        ));
    }
    session.authenticated = true;
    Ok(Reply::OK)
}

/// An empty name takes the name away.
fn checked_name(name: &[u8]) -> Result<Option<Bytes>, Refusal> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Refusal::err(format_args!("a name has at most {MAX_NAME_BYTES} bytes")));
    }
    if !name.iter().all(u8::is_ascii_graphic) {
        let reason = "Client names cannot contain spaces, newlines or special characters.";
        return Err(Refusal::err(reason));
    }
    Ok(Some(Bytes::copy_from_slice(name)).filter(|name| !name.is_empty()))
}
