use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::parser::{Limits, MAX_INLINE_BYTES, Parser, ProtocolError, Step, TooLarge, integer};

const LIMITS: Limits =
    Limits { arguments: 8, argument_bytes: 40, command_bytes: 150, absurd_bytes: 100 };

type Command = Vec<Vec<u8>>;

#[derive(Debug, PartialEq)]
enum Seen {
    Command(Command),
    Refused(TooLarge),
    Error(ProtocolError),
}

/// Feeds `stream` to a parser `piece` bytes at a time, as a connection would.
fn parse(stream: &[u8], piece: usize) -> Vec<Seen> {
    let (mut parser, mut input, mut seen) = (Parser::default(), Vec::new(), Vec::new());
    let mut pieces = stream.chunks(piece);
    loop {
        match parser.parse(&mut input, &LIMITS) {
            Ok(Step::Command { bytes }) => {
                let arguments = parser.arguments().iter().map(|at| input[at.clone()].to_vec());
                seen.push(Seen::Command(arguments.collect()));
                input.drain(..bytes);
            }
            Ok(Step::Discard { bytes }) => drop(input.drain(..bytes)),
            Ok(Step::Refused(reason)) => seen.push(Seen::Refused(reason)),
            Ok(Step::Incomplete { bytes }) => {
                assert!(bytes > input.len() && bytes <= MAX_INLINE_BYTES);
                let Some(piece) = pieces.next() else { return seen };
                input.extend(piece);
            }
            Err(error) => {
                seen.push(Seen::Error(error));
                return seen;
            }
        }
    }
}

fn encode(command: &Command) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", command.len()).into_bytes();
    for argument in command {
        bytes.extend([format!("${}\r\n", argument.len()).as_bytes(), argument, b"\r\n"].concat());
    }
    bytes
}

fn words(words: &[&[u8]]) -> Seen {
    Seen::Command(words.iter().map(|word| word.to_vec()).collect())
}

/// Mostly the bytes that mean something to the parser.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let tokens = ["*", "$", "\r\n", "\n", "1", "2", "0", "-", "45", " ", "\"", "'", "\\", "x", "a"];
    let token = prop::sample::select(tokens.to_vec()).prop_map(|token| token.as_bytes().to_vec());
    let command = vec(vec(any::<u8>(), 0..50), 0..4).prop_map(|command| encode(&command));
    let part = prop_oneof![8 => token, 1 => vec(any::<u8>(), 1), 2 => command];
    vec(part, 0..30).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7461),
        failure_persistence: None,
        ..ProptestConfig::with_cases(500)
    })]

    #[test]
    fn commands_survive_any_splitting_and_oversized_ones_spare_the_rest(
        commands in vec(vec(vec(any::<u8>(), 0..50), 0..7), 1..5),
        piece in 1..200usize,
    ) {
        let seen = parse(&commands.iter().flat_map(encode).collect::<Vec<_>>(), piece);
        prop_assert_eq!(seen.len(), commands.len());
        for (seen, command) in seen.into_iter().zip(commands) {
            let fits = command.iter().all(|argument| argument.len() <= LIMITS.argument_bytes)
                && encode(&command).len() <= LIMITS.command_bytes + 2;
            if fits {
                prop_assert_eq!(seen, Seen::Command(command));
            } else {
                prop_assert!(matches!(seen, Seen::Refused(_)));
            }
        }
    }

    #[test]
    fn noise_is_read_the_same_however_it_arrives(stream in noise(), piece in 1..20usize) {
        prop_assert_eq!(parse(&stream, piece), parse(&stream, usize::MAX));
    }

    #[test]
    fn any_bytes_can_be_quoted_inline(command in vec(vec(any::<u8>(), 0..20), 0..5)) {
        let quoted = command.iter().map(|word| format!("\"{}\" ", word.escape_ascii()));
        let line = quoted.collect::<String>() + "\r\n";
        prop_assert_eq!(parse(line.as_bytes(), 3), [Seen::Command(command)]);
    }

    #[test]
    fn every_integer_is_read_back(number: i64) {
        prop_assert_eq!(integer(number.to_string().as_bytes()), Some(number));
    }
}

#[test]
fn inline_commands_follow_the_quoting_of_redis() {
    let seen = parse(b"SET  k'a\\'b' \"\\x41\\q\\n\"\r\n\nPING\n", 1);
    assert_eq!(seen, [words(&[b"SET", b"ka'b", b"Aq\n"]), words(&[]), words(&[b"PING"])]);
}

#[test]
fn broken_framing_is_an_error_at_once() {
    for (stream, error) in [
        (&b"*9\r\n"[..], ProtocolError::ArrayLength),
        (b"*x\r\n", ProtocolError::ArrayLength),
        (b"*1\r\n$101\r\n", ProtocolError::BulkLength),
        (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
        (b"*1\r\n$99999999999999999999999999", ProtocolError::BulkLength),
        (b"*1\r\n*1\r\n", ProtocolError::NotBulk(b'*')),
        (b"*1\r\n$1\r\nabc", ProtocolError::BulkEnd),
        (b"GET \"a\"b\r\n", ProtocolError::Quotes),
        (b"DEL /key HTTP/1.1\r\n", ProtocolError::Http),
        (&[b'a'; MAX_INLINE_BYTES], ProtocolError::InlineLength),
    ] {
        assert_eq!(parse(stream, 5), [Seen::Error(error)]);
    }
}

#[test]
fn integers_are_as_strict_as_in_redis() {
    for text in ["", "-", "+1", "01", "-0", " 1", "1.0", "9223372036854775808"] {
        assert_eq!(integer(text.as_bytes()), None, "{text:?}");
    }
    assert_eq!(integer(b"-9223372036854775808"), Some(i64::MIN));
}
