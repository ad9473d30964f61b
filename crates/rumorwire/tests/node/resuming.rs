//! Cursors, and the notice that a node is cut off.

use rumorwire::{ClusterKey, Cursor, Error, Event, NamedCursors, Node, Pattern, Subscription};

use crate::support::{cluster, joined, message, number_of, numbered, within};

async fn resume(node: &Node, cursor: &Cursor) -> rumorwire::Result<Subscription> {
    node.subscription().pattern("t").resume(cursor.to_string().parse()?).start().await
}

async fn cursor_of(node: &Node) -> Cursor {
    node.subscription().resumable().start().await.unwrap().cursor().unwrap()
}

#[tokio::test]
async fn a_cursor_is_exact_after_every_message_on_whichever_node() {
    let mut nodes = cluster(2, Node::builder()).await;
    let mut cursor = cursor_of(&nodes[1]).await;
    for number in 0..3000 {
        nodes[0]
            .publish(["t", "other"][number as usize % 2], numbered(number, 1000))
            .await
            .unwrap();
    }
    nodes.push(joined(Node::builder().join(nodes[1].local_addr())).await);
    let mut expected = (0..3000).step_by(2);
    for (turn, count) in [1, 7, 400, 2, 90, 1000].into_iter().enumerate() {
        let mut events = resume(&nodes[2 - turn % 3], &cursor).await.unwrap();
        for number in expected.by_ref().take(count) {
            let message = message(&mut events).await;
            assert_eq!((number_of(&message), cursor.covers(&message)), (number, false));
        }
        cursor = events.cursor().unwrap();
    }
    let mut events = resume(&nodes[2], &cursor).await.unwrap();
    nodes[0].publish("t", "live").await.unwrap();
    assert_eq!(message(&mut events).await.payload(), b"live");
}

#[tokio::test]
async fn a_cursor_that_is_damaged_or_foreign_is_refused_with_the_cause() {
    let node = joined(Node::builder().key(ClusterKey::generate())).await;
    let cursor = cursor_of(&node).await;
    let text = cursor.to_string();
    for (wrong, cause) in [
        (&text[..text.len() - 4], "cut short"),
        ("00000000000000ab.7", "does not start with `c1-`"),
        (&format!("c1-{}", "A".repeat(Cursor::MAX_BYTES)), "over 64000 bytes"),
    ] {
        assert!(wrong.parse::<Cursor>().unwrap_err().to_string().contains(cause), "{cause}");
    }
    let stranger = joined(Node::builder().key(ClusterKey::generate())).await;
    let refusal = resume(&stranger, &cursor).await.unwrap_err();
    assert!(matches!(refusal, Error::Cursor(cause) if cause.contains("another cluster")));
    let sharded = node.sharded_topics().subscription().resume(cursor).start().await;
    assert!(matches!(sharded, Err(Error::Cursor(cause)) if cause.contains("namespace")));
}

#[tokio::test]
async fn a_cursor_that_this_release_wrote_is_still_read() {
    let text = "c1-k4r2Uwj0lObpqjQQjI3m6ao0GVCOF78B_j6WOhASCFCOF78B_j6WGgEBIgECxC6B9g";
    let cursor: Cursor = text.parse().unwrap();
    assert_eq!(cursor.to_string(), text);
    let mut events = resume(&joined(Node::builder()).await, &cursor).await.unwrap();
    assert!(matches!(within("a gap", events.next()).await, Some(Event::Gap(_))));
}

#[tokio::test]
async fn named_cursors_reach_a_new_node_and_are_in_no_database() {
    let first = joined(Node::builder()).await;
    let (cursor, exact, glob) = (cursor_of(&first).await, Pattern::exact("t"), Pattern::glob("t"));
    let named = first.topics().named_cursors();
    named.set_all([(&b"web"[..], &exact, Some(&cursor))]).await.unwrap();
    let too_long = [b'x'; NamedCursors::MAX_NAME_BYTES + 1];
    assert!(matches!(named.get(too_long, &exact).await, Err(Error::TooLarge { .. })));

    let node = Node::builder().join(first.local_addr()).start().await.unwrap();
    let named = node.topics().named_cursors();
    assert_eq!(named.get("web", &exact).await.unwrap(), Some(cursor));
    assert_eq!(named.get("web", &glob).await.unwrap(), None);
    assert_eq!(node.sharded_topics().named_cursors().get("web", &exact).await.unwrap(), None);
    for database in (0..16).map(|number| node.store().database(number).unwrap()) {
        assert_eq!(database.list("", None, 10).await.unwrap(), []);
    }
    named.set_all([(&b"web"[..], &exact, None)]).await.unwrap();
    assert_eq!(named.get("web", &exact).await.unwrap(), None);
}

#[tokio::test]
async fn a_node_says_when_it_is_cut_off_and_when_it_is_back() {
    let mut nodes = cluster(2, Node::builder()).await;
    let mut states = nodes[0].watch_connectivity();
    let first = states.next().await.unwrap();
    assert_eq!((first.cut_off, first.failed), (false, 0));
    drop(nodes.pop());
    within("the notice", async { while !states.next().await.unwrap().cut_off {} }).await;
    let _other = joined(Node::builder().join(nodes[0].local_addr())).await;
    within("its end", async { while states.next().await.unwrap().cut_off {} }).await;
}
