//! Two nodes in one process: one publishes, and the other hears it.
//!
//! Run it with `cargo run -p rumorwire --example hello`.

use rumorwire::{ClusterKey, Event, Node};

#[tokio::main]
async fn main() -> rumorwire::Result<()> {
    let key = ClusterKey::generate();
    let shop = Node::builder().name("shop").key(key.clone()).start().await?;
    let depot = Node::builder().name("depot").key(key).join(shop.local_addr()).start().await?;

    let mut orders = depot.subscribe("orders.*").await?;
    depot.joined().await?;
    shop.publish("orders.new", "two lamps").await?;

    match orders.next().await {
        Some(Event::Message(order)) => {
            let text = String::from_utf8_lossy(order.payload());
            println!("{} says on {}: {text}", order.origin(), order.topic());
        }
        other => println!("no order came: {other:?}"),
    }

    shop.shutdown().await?;
    depot.shutdown().await
}
