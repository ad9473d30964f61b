//! Who a client is, and what it has chosen: `HELLO`, `AUTH`, `CLIENT` and `SELECT`.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use rumorwire::Store;

use super::server::REDIS_VERSION;
use crate::resp::arguments::{Arguments, excerpt, integer, keyword};
use crate::resp::parser;
use crate::resp::reply::{Outcome, Protocol, Refusal, Reply};
use crate::resp::resuming::PREFIX;
use crate::resp::subscriber::Kind;
use crate::resp::writer::ReplyWriter;
use crate::shared::Access;

const MAX_NAME_BYTES: usize = 1024;

/// Invariant: `authenticated` is true only if there is no password, or the client has given it.
pub struct Identity {
    id: u64,
    addr: SocketAddr,
    /// The number of the database that it has selected.
    database: u8,
    name: Option<Bytes>,
    authenticated: bool,
}

impl Identity {
    pub fn new(access: &Access, (id, addr): (u64, SocketAddr)) -> Self {
        Self { id, addr, database: 0, name: None, authenticated: access.is_open() }
    }

    pub fn reset(&mut self, access: &Access) {
        *self = Self::new(access, (self.id, self.addr));
    }

    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    /// What follows `resume:` in its name, if anything does.
    pub fn resumes_as(&self) -> Option<Bytes> {
        let name = self.name.as_ref()?;
        name.strip_prefix(PREFIX).filter(|rest| !rest.is_empty()).map(|rest| name.slice_ref(rest))
    }

    pub fn database(&self) -> u8 {
        self.database
    }

    pub fn select(&mut self, _: &ReplyWriter, arguments: Arguments) -> Outcome {
        let number = integer(&arguments[0])?.try_into().ok().filter(|it| *it < Store::DATABASES);
        self.database = number.ok_or_else(|| Refusal::err("DB index is out of range"))?;
        Ok(Reply::OK)
    }

    pub fn hello(&mut self, access: &Access, out: &mut ReplyWriter, words: Arguments) -> Outcome {
        let mut words = words.iter();
        let protocol = match words.next().map(parser::integer) {
            None => out.protocol(),
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => {
                return Err(Refusal::new("NOPROTO unsupported protocol version".into()));
            }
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
            return Err(Refusal::new(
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
        let [channels, patterns, shards] = [Kind::Channel, Kind::Pattern, Kind::Shard].map(count);
        let (database, resp) = (self.database, out.protocol() as u8);
        Ok(Reply::Text(format!(
            "{self} db={database} sub={channels} psub={patterns} ssub={shards} user=default \
             resp={resp}\n"
        )))
    }

    fn authenticate(&mut self, access: &Access, user: &[u8], attempt: &[u8]) -> Outcome {
        if user != b"default" || !access.accepts(attempt) {
            return Err(Refusal::new(
                "WRONGPASS invalid username-password pair or user is disabled.".into(),
            ));
        }
        self.authenticated = true;
        Ok(Reply::OK)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = String::from_utf8_lossy(self.name.as_deref().unwrap_or_default());
        write!(f, "id={} addr={} name={name}", self.id, self.addr)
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
