//! Cyclon.

use rumorwire_core::wire::Message;
use rumorwire_core::wire::membership::Entries;
use rumorwire_core::{PeerId, Timer};

use super::script::{ME, Script};
use super::*;

fn entries(list: &[(PeerId, u32)]) -> Box<Entries> {
    let (peers, ages) = list.iter().copied().unzip();
    Box::new(Entries { peers, ages })
}

/// A node whose view holds four, and which has these peers and ages.
fn node(shuffle: usize, list: &[(PeerId, u32)]) -> Script {
    let mut node = Script::new(&format!("cyclon flood view=4 shuffle={shuffle}"));
    node.tell(Channel::MEMBERSHIP, 99, Message::Traded(entries(list)));
    node
}

/// Runs a cycle, and returns the partner and the peers that it was sent.
fn shuffle(node: &mut Script) -> (PeerId, Vec<PeerId>) {
    match node.fire(Channel::MEMBERSHIP, Timer::Cycle).as_slice() {
        [(partner, Message::Swap(sent))] => (*partner, sent.peers.clone()),
        other => panic!("not a shuffle: {other:?}"),
    }
}

#[test]
fn a_known_peer_keeps_the_younger_age() {
    let mut node = node(2, &[(1, 9), (2, 5), (3, 1)]);
    node.tell(Channel::MEMBERSHIP, 7, Message::Swap(entries(&[(1, 0), (3, 50)])));
    assert_eq!(node.view(), [1, 2, 3]);
    assert_eq!(shuffle(&mut node).0, 2);
}

#[test]
fn a_new_peer_takes_a_free_slot_then_one_that_was_sent_then_any() {
    let mut node = node(1, &[(1, 0), (2, 0), (3, 0)]);
    let reply = node.tell(Channel::MEMBERSHIP, 7, Message::Swap(entries(&[(7, 0), (8, 0)])));
    let [(7, Message::SwapReply(sent))] = reply.as_slice() else { panic!("{reply:?}") };
    let expected: Vec<_> = [1, 2, 3, 7, 8].into_iter().filter(|&it| it != sent.peers[0]).collect();
    assert_eq!(node.view(), expected);

    node.tell(Channel::MEMBERSHIP, 9, Message::Traded(entries(&[(9, 0)])));
    assert!(node.view().contains(&9) && node.view().len() == 4);
}

#[test]
fn a_merge_never_inserts_the_node_itself() {
    let mut node = node(2, &[(1, 0)]);
    node.tell(Channel::MEMBERSHIP, 7, Message::Swap(entries(&[(ME, 0), (7, 0)])));
    assert_eq!(node.view(), [1, 7]);
}

#[test]
fn overlapping_shuffles_each_replace_what_they_sent() {
    let mut node = node(2, &[(1, 9), (2, 8), (3, 0), (4, 0)]);
    let (first, sent) = shuffle(&mut node);
    let (second, _) = shuffle(&mut node);
    assert_eq!((first, second, sent[1]), (1, 2, ME));
    node.tell(Channel::MEMBERSHIP, 1, Message::SwapReply(entries(&[(7, 0), (8, 0)])));
    let expected: Vec<_> = [2, 3, 4, 7, 8].into_iter().filter(|&peer| peer != sent[0]).collect();
    assert_eq!(node.view(), expected);
}

#[test]
fn a_joiner_keeps_its_only_contact_through_lost_requests() {
    let mut node = node(2, &[]);
    node.join(1);
    assert_eq!(shuffle(&mut node).0, 1);
    node.lose_link(1);
    assert_eq!(shuffle(&mut node).0, 1);
    node.wait(secs(10));
    assert_eq!(shuffle(&mut node).0, 1);
}

#[test]
fn views_fill_evenly_and_forget_the_dead() {
    let mut cluster = empty(1, 200, "cyclon flood view=10 shuffle=4");
    cluster.grow(200);
    cluster.run_for(secs(40));
    assert_eq!(mean_view(&cluster), 10.0);
    assert!(cluster.alive().all(|node| (3..=18).contains(&in_degree(&cluster, node))));

    (100..200).for_each(|node| cluster.kill(node));
    cluster.run_for(secs(40));
    assert!((100..200).all(|node| in_degree(&cluster, node) == 0));
    publish(&mut cluster, 0);
    await_all(&mut cluster, 1);
}
