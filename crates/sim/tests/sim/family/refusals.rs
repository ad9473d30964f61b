//! Choices that cannot work, and how nodes describe theirs to each other.

use rumorwire_core::engine::catalogue::{BroadcastChoice, Driver};

use super::*;

fn among(words: &str, group: &str) -> Choices {
    let mut choices = choices(words);
    choices.default.group = group.split_terminator(',').map(String::from).collect();
    choices
}

#[track_caller]
fn assert_refused(choices: &Choices, reason: &str) {
    let built =
        choices.build(&Driver::PLAIN, |_| Ok(())).and_then(|(stack, ())| stack.check_name("a"));
    let error = built.expect_err(reason).to_string();
    assert!(error.contains(reason), "{reason:?} is not in {error:?}");
}

#[test]
fn each_refusal_gives_its_reason() {
    for (words, group, reason) in [
        ("full gossip fanut=3", "", "`fanut`; the chosen protocols take: fanout, mode, rounds"),
        ("full rumor stop=never", "", "one of counter, coin"),
        ("cyclon flood view=5 shuffle=6", "", "`shuffle` must be a number from 1 to 5"),
        ("scamp flood lease=2s", "", "ten times `period`"),
        ("full chain", "", "needs a group"),
        ("full chain", "a,b,a", "`a` twice"),
        ("full chain", "a,,b", "empty name"),
        ("full chain", "c,b", "`a`, is not in the group of chain among b,c"),
        ("full majority-ack f=2", "a,b,c,d", "fewer than half of the group's 4"),
    ] {
        assert_refused(&among(words, group), reason);
    }
    for words in ["full flood", "hyparview all-ack"] {
        assert_refused(&Choices { roster: false, ..among(words, "a") }, "roster, which is off");
    }
}

#[test]
fn a_refused_rule_is_named() {
    for (protocol, reason) in [
        ("chain", "topic rule `x.*`: this node, `a`, is not in"),
        ("gossip", "topic rule `x.*`: `gossip` reaches all nodes, and takes no group"),
    ] {
        let rule = BroadcastChoice { group: vec!["b".into()], ..BroadcastChoice::named(protocol) };
        assert_refused(
            &Choices { rules: vec![("x.*".into(), rule)], ..Choices::default() },
            reason,
        );
    }
}

#[test]
fn a_description_tells_large_groups_apart_whatever_the_order_of_their_names() {
    let describe = |group| stack(&among("full chain", group)).descriptions();
    assert_eq!(describe("b,a"), [(String::new(), "chain among a,b over full".to_owned())]);
    assert_eq!(describe("a,b,c,d,e,f,g,h,i,j"), describe("j,i,h,g,f,e,d,c,b,a"));
    assert_ne!(describe("a,b,c,d,e,f,g,h,i,j"), describe("a,b,c,d,e,f,g,h,i,k"));
}
