//! Who a client is: `HELLO`, `AUTH` and `CLIENT`.

use bytes::Bytes;

use super::server::REDIS_VERSION;
use crate::resp::arguments::{Arguments, excerpt, keyword};
use crate::resp::parser;
use crate::resp::reply::{Outcome, Protocol, Refusal, Reply};
use crate::resp::writer::ReplyWriter;
use crate::shared::{Access, Kind};

const MAX_NAME_BYTES: usize = 1024;

/// Invariant: `authenticated` is true only if there is no password, or the client has given it.
pub struct Identity {
    id: u64,
    name: Option<Bytes>,
    authenticated: bool,
}

impl Identity {
    pub fn new(access: &Access, id: u64) -> Self {
        Self { id, name: None, authenticated: access.is_open() }
    }

    pub fn reset(&mut self, access: &Access) {
        *self = Self::new(access, self.id);
    }

    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    pub fn hello(&mut self, access: &Access, out: &mut ReplyWriter, words: Arguments) -> Outcome {
        let mut words = words.iter();
        let protocol = match words.next().map(parser::integer) {
            None => out.protocol(),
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
                    let reason = format!("Syntax error in HELLO option '{}'", excerpt(option));
                    return Err(Refusal::err(reason));
                }
            }
        }
        if let Some((user, password)) = credentials {
            self.authenticate(access, user, password)?;
        }
        if !self.authenticated {
            return Err(Refusal(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
                 the RESP protocol version at the same time"
                    .into(),
            ));
        }
        self.name = name.unwrap_or(self.name.take());
        out.set_protocol(protocol);
        Ok(Reply::Map(vec![
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(protocol as i64)),
            ("id", Reply::count(self.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ]))
    }

    pub fn auth(&mut self, access: &Access, arguments: Arguments) -> Outcome {
        match arguments.len() {
            1 if access.is_open() => Err(Refusal::err(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            )),
            1 => self.authenticate(access, b"default", &arguments[0]),
            2 => self.authenticate(access, &arguments[0], &arguments[1]),
            _ => Err(Refusal::syntax()),
        }
    }

    pub fn id(&mut self, _: &ReplyWriter, _: Arguments) -> Outcome {
        Ok(Reply::count(self.id))
    }

    pub fn name(&mut self, _: &ReplyWriter, _: Arguments) -> Outcome {
        Ok(self.name.clone().map_or(Reply::Null, Reply::Bulk))
    }

    pub fn set_name(&mut self, _: &ReplyWriter, arguments: Arguments) -> Outcome {
        self.name = checked_name(&arguments[0])?;
        Ok(Reply::OK)
    }

    pub fn info(&mut self, out: &ReplyWriter, _: Arguments) -> Outcome {
        let count = |kind| out.subscriber().map_or(0, |subscriber| subscriber.count(kind));
        let (id, channels, patterns) = (self.id, count(Kind::Channel), count(Kind::Pattern));
        let name = String::from_utf8_lossy(self.name.as_deref().unwrap_or_default());
        let resp = out.protocol() as u8;
        Ok(Reply::Text(format!(
            "id={id} name={name} db=0 sub={channels} psub={patterns} user=default resp={resp}\n"
        )))
    }

    fn authenticate(&mut self, access: &Access, user: &[u8], attempt: &[u8]) -> Outcome {
        if user != b"default" || !access.accepts(attempt) {
            return Err(Refusal(
                "WRONGPASS invalid username-password pair or user is disabled.".into(),
            ));
        }
        self.authenticated = true;
        Ok(Reply::OK)
    }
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
