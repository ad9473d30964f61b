//! Listings of the store, which come in pages.

use anyhow::Result;
use rumorwire_agent::json;

use crate::client::Client;

/// Gives each page of the listing at `path` to `take`.
pub async fn each(
    client: &mut Client,
    path: &str,
    mut take: impl FnMut(Vec<json::Entry<'static>>) -> Result<()>,
) -> Result<()> {
    let mut cursor = String::new();
    loop {
        let json::Page { entries, next } = client.get(&format!("{path}{cursor}")).await?;
        take(entries)?;
        let Some(next) = next else { return Ok(()) };
        cursor = format!("&cursor={next}");
    }
}
