//! A bare Redis client that spells each reply as one line: `[message, news, hello]`, `:1`, `+OK`.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::DEADLINE;

pub struct Redis(BufReader<TcpStream>);

impl Redis {
    pub fn connect(agent: SocketAddr) -> Self {
        let stream = TcpStream::connect(agent).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn encode(words: &[&str]) -> String {
        let bulks = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len()));
        format!("*{}\r\n{}", words.len(), bulks.collect::<String>())
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends a command whose words have no spaces, and reads one reply.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> String {
        self.send(Self::encode(&line.split(' ').collect::<Vec<_>>()));
        self.reply()
    }

    #[track_caller]
    pub fn reply(&mut self) -> String {
        self.try_reply().expect("the connection should stay open")
    }

    /// None once the agent has closed the connection.
    pub fn try_reply(&mut self) -> Option<String> {
        let line = match self.0.by_ref().lines().next()? {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
            line => line.unwrap(),
        };
        let (mark, rest) = line.split_at(1);
        match (mark, rest.parse::<usize>()) {
            ("$" | "=", Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).ok()?;
                Some(String::from_utf8_lossy(&bytes[..length]).into_owned())
            }
            ("*" | ">" | "~" | "%", Ok(length)) => {
                let length = if mark == "%" { 2 * length } else { length };
                let items: Option<Vec<_>> = (0..length).map(|_| self.try_reply()).collect();
                Some(format!("{}[{}]", mark.trim_matches('*'), items?.join(", ")))
            }
            _ => Some(line),
        }
    }

    /// Runs lines of the form `COMMAND -> reply`. A reply that ends in `...` is a prefix.
    #[track_caller]
    pub fn expect(&mut self, transcript: &str) {
        for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once("->").unwrap();
            let reply = if command.is_empty() { self.reply() } else { self.call(command.trim()) };
            match expected.trim().strip_suffix("...") {
                Some(start) => assert!(reply.starts_with(start), "{line}, but got {reply}"),
                None => assert_eq!(reply, expected.trim(), "{line}"),
            }
        }
    }
}
