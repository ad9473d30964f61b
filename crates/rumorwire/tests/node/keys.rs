//! Cluster keys and their rotation.

use std::io;
use std::sync::{Arc, Mutex};

use rumorwire::{ClusterKey, MemberStatus, Node};

use crate::support::*;

/// What this thread logs, which under a single-threaded runtime is all that its nodes do.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    fn capture() -> (Self, impl Drop) {
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
        (log, tracing::subscriber::set_default(subscriber))
    }

    fn count(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.0.lock().unwrap()).matches(text).count()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_node_of_another_cluster_at_a_dead_members_address_is_refused_and_logged_once() {
    let (log, _capturing) = Log::capture();
    let (key, door) = (ClusterKey::generate(), Forwarder::start().await);
    let survivor = joined(Node::builder().key(key.clone())).await;
    let doomed = Node::builder().key(key).advertise(door.addr).join(survivor.local_addr());
    let doomed = joined(doomed).await;
    let stranger = joined(Node::builder().key(ClusterKey::generate())).await;
    door.lead_to(&stranger);
    drop(doomed);

    let refusal = format!("the peer at {} refused this node: it trusts none", door.addr);
    eventually("several tries", || door.connections() >= 4).await;
    assert_eq!(log.count(&refusal), 1);
    assert_eq!(log.count("its cluster key is not one that this node trusts"), 1);
    assert_eq!((stranger.members().len(), alive(&survivor)), (1, 1));
}

#[tokio::test]
async fn a_key_is_rotated_while_messages_flow() {
    let (old, new) = (ClusterKey::generate(), ClusterKey::generate());
    let nodes = cluster(6, Node::builder().key(old.clone())).await;
    let mut events = nodes[5].subscribe("t").await.unwrap();
    let keys = nodes[2].keys();
    let rotation = async {
        assert_eq!(keys.install(new.clone()).await.unwrap().keys.len(), 2);
        assert!(keys.remove(&old.to_base64()).await.unwrap_err().to_string().contains("in use"));
        keys.use_key(&new.fingerprint()).await.unwrap();
        keys.remove(&old.to_base64()).await.unwrap()
    };
    let traffic = async {
        for number in 0.. {
            nodes[0].publish("t", numbered(number, 8)).await.unwrap();
            assert_eq!(number_of(&message(&mut events).await), number);
        }
    };
    let report = tokio::select! {
        report = rotation => report,
        () = traffic => unreachable!(),
    };
    assert_eq!(report.keys.len(), 1);
    assert_eq!(
        (&report.keys[0].fingerprint, report.keys[0].used_by.len()),
        (&new.fingerprint(), 6)
    );
    assert_eq!(report.would_restart_on_removed.len(), 6);
    joined(Node::builder().key(new).join(nodes[4].local_addr())).await;
}

#[tokio::test]
async fn a_node_that_slept_through_a_rotation_rejoins_only_while_its_key_is_trusted() {
    let (log, _capturing) = Log::capture();
    let (old, new) = (ClusterKey::generate(), ClusterKey::generate());
    let mut nodes = cluster(3, Node::builder().key(old.clone())).await;
    nodes.pop();
    eventually("the verdict", || status_of(&nodes[0], "n2") == Some(MemberStatus::Failed)).await;
    let keys = nodes[0].keys();
    keys.install(new.clone()).await.unwrap();
    assert_eq!(keys.use_key(&new.to_base64()).await.unwrap().unanswered, ["n2"]);

    let sleeper = Node::builder().name("n2").key(old.clone()).join(nodes[0].local_addr());
    let awake = joined(sleeper.clone()).await;
    eventually("the return", || alive(&nodes[0]) == 3).await;
    let report = keys.remove(&old.fingerprint()).await.unwrap();
    assert_eq!(report.keys[0].used_by, ["n0", "n1", "n2"]);
    awake.shutdown().await.unwrap();

    let locked_out = sleeper.start().await.unwrap();
    eventually("the reason", || log.count("the key is wrong or was removed") > 0).await;
    assert!(!locked_out.status().joined);
}
