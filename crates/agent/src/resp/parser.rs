//! An incremental, bounded parser of Redis commands: arrays of bulk strings, and inline commands.
//!
//! It copies nothing: arguments are ranges of the caller's buffer. It never scans a payload, nor
//! an argument twice. The fuzzer includes this file alone, so it imports nothing from this crate.

use std::ops::Range;

/// The longest inline command, as in Redis.
pub const MAX_INLINE_BYTES: usize = 64 * 1024;

/// `*` or `$`, a 64-bit number, CR and LF.
const MAX_HEADER_BYTES: usize = 23;

/// What the parser accepts.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// More arguments than this are a protocol error.
    pub arguments: usize,
    /// A command with a longer argument is read, dropped and refused.
    pub argument_bytes: usize,
    /// A command that is longer than this in all is also read, dropped and refused.
    pub command_bytes: usize,
    /// An argument longer than this is not even read: it is a protocol error.
    pub absurd_bytes: usize,
}

/// What to do after [`Parser::parse`].
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Run [`Parser::arguments`], of which there may be none, then drop `bytes` from the input.
    Command { bytes: usize },
    /// Read more. The input will grow to at least `bytes` before the command is whole.
    Incomplete { bytes: usize },
    /// Drop `bytes` from the input: they are part of a command that is too large.
    Discard { bytes: usize },
    /// The command that was being discarded has ended.
    Refused(TooLarge),
}

/// Why a command was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TooLarge {
    /// One argument has this many bytes.
    Argument(usize),
    /// The arguments together are too long.
    Command,
}

/// Input after which the start of the next command cannot be known.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string is longer than it said")]
    BulkEnd,
    #[error("too big inline request")]
    InlineLength,
    #[error("unbalanced quotes in request")]
    Quotes,
    /// A web page can make a browser send HTTP to any port, with commands in its body.
    #[error("this is the agent's Redis port, not its HTTP port")]
    Http,
}

/// The command being read. Invariant: how the input is cut into reads never changes the commands.
#[derive(Debug, Default)]
pub struct Parser {
    arguments: Vec<Range<usize>>,
    /// How far into the input the command has been understood.
    offset: usize,
    /// Arguments whose header is still to come.
    missing: usize,
    /// While discarding: the reason, and what is left of the current argument.
    discarding: Option<(TooLarge, usize)>,
}

impl Parser {
    /// Goes on with the command at the start of `input`. An inline command is unquoted in place.
    pub fn parse(&mut self, input: &mut [u8], limits: &Limits) -> Result<Step, ProtocolError> {
        if let Some((reason, left)) = self.discarding {
            return self.discard(reason, left, input, limits);
        }
        if self.missing == 0 {
            self.arguments.clear();
            match input.first() {
                None => return Ok(Step::Incomplete { bytes: 1 }),
                Some(b'*') => {}
                Some(_) => return self.inline(input),
            }
            let Some((count, header)) = header(input, ProtocolError::ArrayLength)? else {
                return Ok(Step::Incomplete { bytes: input.len() + 1 });
            };
            self.missing = usize::try_from(count.max(0))
                .ok()
                .filter(|&count| count <= limits.arguments)
                .ok_or(ProtocolError::ArrayLength)?;
            self.offset = header;
        }
        while self.missing > 0 {
            let Some((length, header)) = bulk_header(&input[self.offset..], limits)? else {
                return Ok(Step::Incomplete { bytes: input.len() + 1 });
            };
            let start = self.offset + header;
            let end = start + length;
            if length > limits.argument_bytes {
                return Ok(self.start_discarding(TooLarge::Argument(length)));
            }
            if end > limits.command_bytes {
                return Ok(self.start_discarding(TooLarge::Command));
            }
            match input.get(end..end + 2) {
                None => return Ok(Step::Incomplete { bytes: end + 2 }),
                Some(b"\r\n") => self.arguments.push(start..end),
                Some(_) => return Err(ProtocolError::BulkEnd),
            }
            self.offset = end + 2;
            self.missing -= 1;
        }
        Ok(Step::Command { bytes: std::mem::take(&mut self.offset) })
    }

    /// Where the last [`Step::Command`]'s name and arguments are in the input.
    pub fn arguments(&self) -> &[Range<usize>] {
        &self.arguments
    }

    /// The memory that the parser itself holds.
    pub fn held_bytes(&self) -> usize {
        self.arguments.capacity() * size_of::<Range<usize>>()
    }

    /// Frees the memory that a command of many arguments took, unless a command is half read.
    pub fn shrink(&mut self) {
        if self.missing == 0 {
            self.arguments.clear();
            self.arguments.shrink_to(8);
        }
    }

    fn start_discarding(&mut self, reason: TooLarge) -> Step {
        self.arguments.clear();
        self.discarding = Some((reason, 0));
        Step::Discard { bytes: std::mem::take(&mut self.offset) }
    }

    fn discard(
        &mut self,
        reason: TooLarge,
        left: usize,
        input: &[u8],
        limits: &Limits,
    ) -> Result<Step, ProtocolError> {
        if left == 0 && self.missing == 0 {
            self.discarding = None;
            return Ok(Step::Refused(reason));
        }
        let (bytes, left) = if left > 0 {
            (left.min(input.len()), left.saturating_sub(input.len()))
        } else if let Some((length, header)) = bulk_header(input, limits)? {
            self.missing -= 1;
            (header, length + 2)
        } else {
            (0, 0)
        };
        self.discarding = Some((reason, left));
        Ok(match bytes {
            0 => Step::Incomplete { bytes: input.len() + 1 },
            _ => Step::Discard { bytes },
        })
    }

    fn inline(&mut self, input: &mut [u8]) -> Result<Step, ProtocolError> {
        let window = input.len().min(MAX_INLINE_BYTES);
        let Some(found) = input[self.offset..window].iter().position(|&byte| byte == b'\n') else {
            self.offset = window;
            return match window {
                MAX_INLINE_BYTES => Err(ProtocolError::InlineLength),
                _ => Ok(Step::Incomplete { bytes: input.len() + 1 }),
            };
        };
        let end = std::mem::take(&mut self.offset) + found;
        let line = &mut input[..end];
        if looks_like_http(line.trim_ascii_end()) {
            return Err(ProtocolError::Http);
        }
        let mut at = 0;
        while let Some(blanks) = line[at..].iter().position(|byte| !byte.is_ascii_whitespace()) {
            let start = at + blanks;
            let (read, written) = unquote(&mut line[start..])?;
            self.arguments.push(start..start + written);
            at = start + read;
        }
        Ok(Step::Command { bytes: end + 1 })
    }
}

/// A number as Redis reads one: no plus sign, no leading zero, no spaces.
pub fn integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        [b'1'..=b'9', ..] => (1, text),
        _ => return None,
    };
    digits.iter().try_fold(0i64, |number, &digit| {
        let digit = i64::from(char::from(digit).to_digit(10)?);
        number.checked_mul(10)?.checked_add(sign * digit)
    })
}

/// The number in a line such as `$12`, and the line's length.
fn header(input: &[u8], error: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let window = &input[..input.len().min(MAX_HEADER_BYTES)];
    let Some(end) = window.iter().position(|&byte| byte == b'\n') else {
        return if window.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(error) };
    };
    match &window[..end] {
        [_, digits @ .., b'\r'] => Ok(Some((integer(digits).ok_or(error)?, end + 1))),
        _ => Err(error),
    }
}

fn bulk_header(input: &[u8], limits: &Limits) -> Result<Option<(usize, usize)>, ProtocolError> {
    if let Some(&other) = input.first().filter(|&&byte| byte != b'$') {
        return Err(ProtocolError::NotBulk(other));
    }
    let Some((length, header)) = header(input, ProtocolError::BulkLength)? else { return Ok(None) };
    match usize::try_from(length) {
        Ok(length) if length <= limits.absurd_bytes => Ok(Some((length, header))),
        _ => Err(ProtocolError::BulkLength),
    }
}

/// Whether a line is part of an HTTP request, with any method: `DEL /key HTTP/1.1` is dangerous.
fn looks_like_http(line: &[u8]) -> bool {
    let first = line.split(|&byte| byte == b' ').next().unwrap_or_default();
    line.ends_with(b" HTTP/1.1")
        || line.ends_with(b" HTTP/1.0")
        || first.eq_ignore_ascii_case(b"POST")
        || first.eq_ignore_ascii_case(b"Host:")
}

/// Rewrites the word at the start of `text` without its quotes and escapes. Returns the word's
/// length before and after.
fn unquote(text: &mut [u8]) -> Result<(usize, usize), ProtocolError> {
    let (mut read, mut written, mut quote) = (0, 0, None);
    loop {
        let (byte, width) = match (quote, &text[read..]) {
            (None, []) => return Ok((read, written)),
            (None, [byte, ..]) if byte.is_ascii_whitespace() => return Ok((read, written)),
            (None, &[open @ (b'"' | b'\''), ..]) => {
                (quote, read) = (Some(open), read + 1);
                continue;
            }
            (Some(_), []) => return Err(ProtocolError::Quotes),
            (Some(b'"'), &[b'\\', escaped, ref rest @ ..]) => escape(escaped, rest),
            (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
            (Some(open), [byte, rest @ ..]) if *byte == open => {
                let ends = rest.first().is_none_or(u8::is_ascii_whitespace);
                return if ends { Ok((read + 1, written)) } else { Err(ProtocolError::Quotes) };
            }
            (_, &[byte, ..]) => (byte, 1),
        };
        text[written] = byte;
        (read, written) = (read + width, written + 1);
    }
}

/// The byte that a backslash and `escaped` stand for, and the escape's length.
fn escape(escaped: u8, rest: &[u8]) -> (u8, usize) {
    let hex = |at: usize| char::from(*rest.get(at)?).to_digit(16);
    match (escaped, hex(0).zip(hex(1))) {
        (b'x', Some((high, low))) => ((high * 16 + low) as u8, 4),
        (b'n', _) => (b'\n', 2),
        (b'r', _) => (b'\r', 2),
        (b't', _) => (b'\t', 2),
        (b'b', _) => (0x08, 2),
        (b'a', _) => (0x07, 2),
        _ => (escaped, 2),
    }
}
