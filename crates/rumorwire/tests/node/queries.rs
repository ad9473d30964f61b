//! Asking and answering, and joining and forgetting at run time.

use std::time::Duration;

use rumorwire::{Answers, Bytes, ClusterKey, Error, MemberStatus, Node, Responder};

use crate::support::{DEADLINE, alive, cluster, eventually, joined, status_of, within};

async fn echo(mut responder: Responder) {
    while let Some(query) = responder.next().await {
        let answer = [query.from().as_bytes(), query.payload()].concat();
        _ = query.reply(answer);
    }
}

async fn collect(answers: &mut Answers) -> Vec<(String, Result<Bytes, String>)> {
    let mut all = Vec::new();
    while let Some(answer) = within("an answer", answers.next()).await {
        all.push((answer.from, answer.result));
    }
    all.sort();
    all
}

#[tokio::test]
async fn a_query_as_large_as_a_message_is_answered_by_the_nodes_with_its_tags() {
    let nodes = cluster(4, Node::builder().tag("role", "web")).await;
    nodes[2].set_tag("role", "db").unwrap();
    let error = nodes[0].query("echo").tag("role", "web").send().await.unwrap_err();
    assert!(
        matches!(&error, Error::NoResponder(it) if it == "no one answers `echo` with role=web")
    );
    for node in &nodes {
        tokio::spawn(echo(node.answer("echo").await.unwrap()));
    }

    let payload = vec![7; nodes[0].max_message() - 2];
    let query = nodes[0].query("echo").payload(&payload).tag("role", "web").within(DEADLINE);
    let mut answers = query.send().await.unwrap();
    let echoed = Bytes::from([b"n0", &payload[..]].concat());
    assert!(
        collect(&mut answers).await == ["n0", "n1", "n3"].map(|it| (it.into(), Ok(echoed.clone())))
    );
    assert_eq!((answers.expected(), answers.silent()), (3, &[][..]));
    let too_large = nodes[0].query("echo").payload([&payload[..], b"abc"].concat()).send().await;
    assert!(matches!(too_large, Err(Error::TooLarge { .. })));
}

#[tokio::test]
async fn each_way_of_not_answering_reaches_the_asker() {
    let nodes = cluster(2, Node::builder().max_message(100)).await;
    let mut responder = nodes[1].answer("q").await.unwrap();
    let ask = async || nodes[0].query("q").within(DEADLINE).send().await.unwrap();
    let error = async |mut answers: Answers| collect(&mut answers).await.remove(0).1.unwrap_err();

    let answers = ask().await;
    responder.next().await.unwrap().fail("é".repeat(3000)).unwrap();
    assert_eq!(error(answers).await, "é".repeat(2048));
    let answers = ask().await;
    assert!(responder.next().await.unwrap().reply([0; 101]).is_err());
    assert!(error(answers).await.contains("over the limit of 100"));
    let answers = ask().await;
    drop(responder.next().await);
    assert!(error(answers).await.contains("without an answer"));

    let late = nodes[0].query("q").payload("late").within(Duration::from_millis(50));
    let mut answers = late.send().await.unwrap();
    assert_eq!((collect(&mut answers).await, answers.silent()), (vec![], &["n1".to_owned()][..]));
    let _answers = ask().await;
    assert_eq!(responder.next().await.unwrap().payload(), b"", "an expired query was given out");
}

#[tokio::test]
async fn an_answer_given_just_before_a_shutdown_arrives() {
    let nodes = cluster(2, Node::builder()).await;
    let mut responder = nodes[1].answer("q").await.unwrap();
    let mut answers = nodes[0].query("q").one().within(DEADLINE).send().await.unwrap();
    responder.next().await.unwrap().reply(vec![1; 3 << 20]).unwrap();
    nodes[1].shutdown().await.unwrap();
    assert_eq!(collect(&mut answers).await[0].1.as_ref().map(Bytes::len), Ok(3 << 20));
    assert!(responder.next().await.is_none());
}

#[tokio::test]
async fn queries_are_refused_with_the_roster_off() {
    let node = joined(Node::builder().roster(false)).await;
    assert!(matches!(node.answer("q").await, Err(Error::Refused(it)) if it.contains("roster")));
    assert!(
        matches!(node.query("q").send().await, Err(Error::Refused(it)) if it.contains("roster"))
    );
}

#[tokio::test]
async fn two_running_clusters_become_one() {
    let (ours, builder) = (cluster(2, Node::builder()).await, Node::builder());
    let other = joined(builder.clone().name("other")).await;
    other.store().set("theirs", "1").await.unwrap();
    ours[1].store().set("ours", "2").await.unwrap();
    assert_eq!(ours[1].join(other.local_addr()).await.unwrap().name, "other");
    let has_all = |node: &Node| alive(node) == 3 && node.store().stats().keys == 2;
    eventually("one cluster", || ours.iter().chain([&other]).all(has_all)).await;

    let stranger = joined(builder.clone().key(ClusterKey::generate())).await;
    assert!(matches!(other.join(stranger.local_addr()).await, Err(Error::Unreachable(_))));
    for refused in [&other, &joined(builder.name("other")).await] {
        assert!(matches!(other.join(refused.local_addr()).await, Err(Error::Refused(_))));
    }
}

#[tokio::test]
async fn forgetting_a_dead_member_clears_the_way_for_a_rotation() {
    let mut nodes = cluster(3, Node::builder().key(ClusterKey::generate())).await;
    assert!(matches!(nodes[0].forget("n2"), Err(Error::Refused(it)) if it.contains("is alive")));
    drop(nodes.pop());
    let has_failed = |node| status_of(node, "n2") == Some(MemberStatus::Failed);
    eventually("the failure", || nodes.iter().all(has_failed)).await;
    assert_eq!(nodes[1].keys().list().await.unwrap().unanswered, ["n2"]);

    let mut changes = nodes[1].watch_members().skip_snapshot();
    assert!(nodes[0].forget("n2").unwrap());
    let change = within("the change", changes.next()).await.unwrap();
    assert_eq!((&*change.name, change.status, &*change.addr), ("n2", MemberStatus::Left, ""));
    assert!(nodes.iter().all(|node| node.members().len() == 2 && !node.forget("n2").unwrap()));
    assert!(nodes[1].keys().install(ClusterKey::generate()).await.unwrap().unanswered.is_empty());
}
