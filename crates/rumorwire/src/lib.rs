//! Cluster messaging without a broker.
//!
//! Each process runs a [`Node`]. A message published on one reaches every node, once and in its
//! publisher's order, or that node's subscribers are told what they missed. Nodes also know who
//! is alive, and share a small key-value store. All traffic is under mutual TLS, from one
//! [`ClusterKey`].
//!
//! ```
//! use rumorwire::{ClusterKey, Event, Node};
//!
//! # #[tokio::main]
//! # async fn main() -> rumorwire::Result<()> {
//! let key = ClusterKey::generate();
//! let seed = Node::builder().key(key.clone()).start().await?;
//! let node = Node::builder().key(key).join(seed.local_addr()).start().await?;
//!
//! let mut events = node.subscribe("orders.*").await?;
//! node.joined().await?;
//! seed.publish("orders.new", "two lamps").await?;
//!
//! match events.next().await {
//!     Some(Event::Message(message)) => assert_eq!(message.payload(), b"two lamps"),
//!     other => panic!("expected the order, got {other:?}"),
//! }
//! node.shutdown().await?;
//! # seed.shutdown().await
//! # }
//! ```
//!
//! A node needs a tokio runtime with its I/O and time drivers, and logs through `tracing`.
//!
//! # Dropping a future
//!
//! Any future of this crate can be dropped, as by a timeout or in `select!`, and the node goes on.
//!
//! | Call | What a dropped future leaves |
//! |---|---|
//! | `next`, reads, [`Node::subscribe`], [`Node::find`], [`Node::joined`] and the like | Nothing, and no event is lost. |
//! | [`Node::publish`] | Nothing: the message is not published. |
//! | [`Node::publish_confirmed`], a write to the [`Store`], a change of the [`Keys`] | It may have happened, and then as a whole. |
//! | [`WriteBatch::commit`] | Any number of its writes, from the first on. |
//! | [`Node::shutdown`] | It goes on, if it had begun. |

mod builder;
mod catalogue;
mod driver;
mod error;
mod find;
mod key;
mod keys;
mod members;
mod message;
mod node;
mod overlay;
mod pattern;
mod pattern_map;
mod publish;
mod status;
#[cfg(feature = "storage")]
mod storage;
mod store;
mod subscription;
mod transport;

pub use builder::{Builder, OnSlowNode, TopicRule};
#[doc(no_inline)]
pub use bytes::Bytes;
pub use error::{Error, Result};
pub use key::ClusterKey;
pub use keys::{KeyReport, KeyUse, Keys};
pub use members::{Member, MemberChanges, MemberStatus};
pub use message::{Event, Gap, Message, MessageId, Position};
pub use node::Node;
pub use overlay::OverlayNode;
pub use pattern::Pattern;
pub use pattern_map::PatternMap;
pub use publish::Confirmation;
pub use status::{Counters, Status};
pub use store::{Change, Entry, Store, StoreStats, Watch, WriteBatch};
pub use subscription::{Subscription, SubscriptionBuilder};
