//! Redis commands: how the bytes are cut into reads never changes which commands are run.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/agent/src/resp/parser.rs"]
mod parser;

use parser::{Limits, MAX_INLINE_BYTES, Parser, Step};

const LIMITS: Limits =
    Limits { arguments: 8, argument_bytes: 40, command_bytes: 150, absurd_bytes: 100 };

fn commands(mut reads: std::slice::Chunks<u8>) -> Vec<Vec<Vec<u8>>> {
    let (mut parser, mut input, mut commands) = (Parser::default(), Vec::new(), Vec::new());
    loop {
        match parser.parse(&mut input, &LIMITS) {
            Ok(Step::Command { bytes }) => {
                commands
                    .push(parser.arguments().iter().map(|at| input[at.clone()].to_vec()).collect());
                input.drain(..bytes);
            }
            Ok(Step::Discard { bytes }) => drop(input.drain(..bytes)),
            Ok(Step::Refused(_)) => {}
            Ok(Step::Incomplete { bytes }) => {
                assert!(bytes > input.len() && bytes <= MAX_INLINE_BYTES);
                let Some(read) = reads.next() else { return commands };
                input.extend(read);
            }
            Err(_) => return commands,
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((first, stream)) = input.split_first() else { return };
    let piece = usize::from(first % 16) + 1;
    assert_eq!(commands(stream.chunks(piece)), commands(stream.chunks(usize::MAX)));
});
