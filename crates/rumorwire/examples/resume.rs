//! A service that misses no message when it restarts. It prints the messages on a topic until its
//! standard input ends (Ctrl-D), and keeps its cursor in a file.
//!
//! `cargo run -p rumorwire --example resume -- TOPIC FILE SEED...`
//!
//! If the cluster has a key, put it in `RUMORWIRE_KEY`.

use std::error::Error;
use std::{env, fs, io};

use rumorwire::{Event, Node};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let [topic, file, seeds @ ..] = &arguments[..] else {
        return Err("usage: resume TOPIC FILE SEED...".into());
    };
    let mut builder = seeds.iter().fold(Node::builder(), |builder, seed| builder.join(seed));
    if let Ok(key) = env::var("RUMORWIRE_KEY") {
        builder = builder.key(key.parse()?);
    }
    let node = builder.start().await?;
    node.joined().await?;

    let subscription = node.subscription().pattern(topic);
    let subscription = match fs::read_to_string(file) {
        Ok(cursor) => subscription.resume(cursor.parse()?),
        Err(error) if error.kind() == io::ErrorKind::NotFound => subscription.resumable(),
        Err(error) => return Err(error.into()),
    };
    let mut events = subscription.start().await?;
    eprintln!("subscribed");

    let mut input = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink()));
    loop {
        tokio::select! {
            _ = &mut input => break,
            event = events.next() => match event {
                Some(Event::Message(it)) => println!("{}", String::from_utf8_lossy(it.payload())),
                Some(Event::Gap(gap)) => println!("gap: {gap}"),
                Some(_) => {}
                None => break,
            },
        }
    }
    // To survive a crash too, save the cursor together with the effects of the messages.
    if let Some(cursor) = events.cursor() {
        fs::write(file, cursor.to_string())?;
    }
    Ok(node.shutdown().await?)
}
