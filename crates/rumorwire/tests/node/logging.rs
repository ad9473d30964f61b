//! A program's `tracing` subscriber may block, so a node does not log under its lock.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use rumorwire::Node;

use crate::support::{DEADLINE, eventually, joined};

/// A log that holds each line until another thread has called the node.
#[derive(Clone, Default)]
struct BlockingLog {
    node: Arc<OnceLock<Node>>,
    /// The lines during which the node answered.
    passed: Arc<Mutex<String>>,
}

impl Write for BlockingLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(node) = self.node.get().cloned() {
            let ((answer, answered), text) = (mpsc::channel(), String::from_utf8_lossy(line));
            thread::spawn(move || answer.send(node.status()).is_ok());
            assert!(answered.recv_timeout(DEADLINE).is_ok(), "logged under the lock: {text}");
            self.passed.lock().unwrap().push_str(&text);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_node_answers_while_its_log_blocks() {
    let node = joined(Node::builder().name("a")).await;
    // With only one subscriber, `tracing` turns a line off if another test's thread meets it first.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let log = BlockingLog::default();
    let writer = log.clone();
    let lines = tracing_subscriber::fmt().with_writer(move || writer.clone());
    let _guard =
        tracing::subscriber::set_default(lines.with_max_level(tracing::Level::TRACE).finish());
    let has_passed = |text: &str| log.passed.lock().unwrap().contains(text);

    log.node.get_or_init(|| node.clone());
    let peer = joined(Node::builder().name("b").join(node.local_addr())).await;
    eventually("the news of a member", || has_passed("member alive name=\"b\"")).await;
    let _misfit = Node::builder().protocol("flood").join(node.local_addr()).start().await.unwrap();
    eventually("a warning", || has_passed("WARN")).await;
    peer.shutdown().await.unwrap();
    eventually("the news of an exit", || has_passed("member left name=\"b\"")).await;
    node.shutdown().await.unwrap();
}
