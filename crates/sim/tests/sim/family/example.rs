//! The worked example of docs/architecture.md is what the protocol really does.

use rumorwire_core::Time;
use rumorwire_core::wire::Message;
use rumorwire_sim::observe::Trace;

use super::*;

fn describe(message: &Message) -> String {
    match message {
        Message::Data(data) => {
            let batch = &data.batch;
            format!("Data   message {}, bytes {}..{}", batch.seq, batch.offset, batch.end().offset)
        }
        Message::IHave(have) => format!("IHave  watermark {}", have.marks[0].offset),
        Message::Graft(graft) => format!("Graft  from {}", graft.offset),
        Message::Prune(_) => "Prune".into(),
        other => format!("{other:?}"),
    }
}

#[test]
fn three_messages_pass_a_lost_link_as_the_manual_says() {
    let mut cluster = empty(1, 3, "ring plumtree");
    cluster.network().latency = millis(10)..=millis(10);
    cluster.grow(3);
    cluster.run_for(secs(1));
    cluster.observe(Trace::default());
    let start: Time = cluster.now();
    for number in 0..3 {
        if number == 2 {
            cluster.block_pair(0, 1);
            cluster.reset_link(0, 1);
        }
        cluster.publish(0, b"news", &[0; 107]).unwrap();
        cluster.run_for(secs(1));
    }

    let mut transcript = String::new();
    for (at, from, to, frame) in &cluster.observer::<Trace>().frames {
        if let Some(message) = frame.message.as_ref().filter(|_| frame.channel == 0) {
            let ms = (*at - start).as_millis();
            transcript += &format!("{ms:4} ms  n{from} > n{to}  {}\n", describe(message));
        }
    }
    let page = include_str!("../../../../../docs/architecture.md");
    assert!(page.contains(&transcript), "the page should show:\n{transcript}");
    assert_eq!(cluster.history(1).payloads().len(), 3);
}
