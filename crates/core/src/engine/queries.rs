//! Connects [queries](crate::queries) to the table of subscriptions, which lists their responders.

use bytes::Bytes;

use super::Engine;
use crate::queries::{Queries, Query, Refusal};
use crate::subscriptions::Subscriptions;
use crate::{Channel, Host, MessageId};

impl Engine {
    /// Opens a query, and returns its id. [`Queries`] gives its answers, and closes it.
    pub fn ask(&mut self, query: &Query, host: &mut dyn Host) -> Result<u64, Refusal> {
        let table = self.service().map(Subscriptions::table);
        let nodes = table.map(|it| it.responders(&query.name).to_vec()).unwrap_or_default();
        let asked = self.call(host, |it: &mut Queries, cx| it.ask(query, &nodes, cx));
        asked.unwrap_or(Err(Refusal::NoResponder))
    }

    /// Adds a responder, unless there are too many. Returns its id, and that of the change to the
    /// table, whose [confirmations](crate::Event::Confirmed) show who knows of the responder.
    pub fn add_responder(
        &mut self,
        name: &[u8],
        host: &mut dyn Host,
    ) -> Option<(u64, Option<MessageId>)> {
        let id =
            self.call(host, |it: &mut Queries, _| it.add_responder(Bytes::copy_from_slice(name)))??;
        let seq = self.call(host, |it: &mut Subscriptions, cx| it.add_responder(name, cx))?;
        let (origin, channel) = (self.id(), Channel::SUBSCRIPTIONS);
        Some((id, seq.map(|seq| MessageId { origin, channel, seq })))
    }

    /// Removes a responder. It declines the queries that wait, and may answer those that it runs.
    pub fn remove_responder(&mut self, id: u64, host: &mut dyn Host) {
        if let Some(Some(name)) =
            self.call(host, |it: &mut Queries, cx| it.remove_responder(id, cx))
        {
            self.call(host, |it: &mut Subscriptions, cx| it.remove_responder(&name, cx));
        }
    }

    pub(super) fn remove_responders(&mut self, host: &mut dyn Host) {
        let ids = self.service().map(Queries::responder_ids).unwrap_or_default();
        ids.into_iter().for_each(|id| self.remove_responder(id, host));
    }
}
