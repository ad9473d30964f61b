//! The protocols that a driver adds to a node, and calls by their type.

use std::any::Any;

use super::Engine;
use super::lane::Lane;
use crate::broadcast::plumtree::{self, Plumtree};
use crate::queries::Queries;
use crate::store::{Section, Store};
use crate::subscriptions::Subscriptions;
use crate::{Channel, Context, Host, Service};

impl Engine {
    /// Adds a service, before the start.
    pub fn add<S: Service>(&mut self, service: S) {
        self.services.push((service.channel(), Box::new(service)));
    }

    /// Adds the lane of the sharded topics, queries, and a table of subscriptions that takes at most
    /// `table_bytes`. Call it before the start. A store for databases 1 to 15 needs this too.
    pub fn add_namespaces(&mut self, table_bytes: u64) {
        let sharded = Box::new(Plumtree::new(plumtree::Config::default()));
        self.lanes.insert(0, Lane::new(Channel::SHARDED, sharded));
        self.local.subview = Some(Box::default());
        self.add(Subscriptions::new(self.id(), table_bytes));
        self.add(Queries::new());
    }

    /// Calls a service, if it was added.
    pub fn call<S: Service, T>(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut S, &mut Context) -> T,
    ) -> Option<T> {
        self.call_on(S::CHANNEL, host, call)
    }

    /// Calls a section of the store, if it was added.
    pub fn call_store<T>(
        &mut self,
        section: Section,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Store, &mut Context) -> T,
    ) -> Option<T> {
        let elsewhere = self.store(section.other()).map(Store::usage).unwrap_or_default();
        self.call_on(section.channel(), host, |store: &mut Store, cx| {
            store.set_usage_elsewhere(elsewhere);
            call(store, cx)
        })
    }

    /// A service, if it was added.
    pub fn service<S: Service>(&self) -> Option<&S> {
        self.service_on(S::CHANNEL)
    }

    /// A section of the store, if it was added.
    pub fn store(&self, section: Section) -> Option<&Store> {
        self.service_on(section.channel())
    }

    /// Calls a section of the store for the holdback, which must not be run again by that call.
    pub(super) fn ask_store(
        &mut self,
        section: Section,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Store, &mut Context),
    ) {
        self.dispatch(section.channel(), host, |protocol, cx| {
            if let Some(store) = (protocol as &mut dyn Any).downcast_mut() {
                call(store, cx);
            }
        });
    }

    /// As [`call`](Self::call), without what follows a call of the service.
    pub(super) fn call_alone<S: Service, T>(
        &mut self,
        host: &mut dyn Host,
        call: impl FnOnce(&mut S, &mut Context) -> T,
    ) -> Option<T> {
        let mut result = None;
        self.dispatch(S::CHANNEL, host, |protocol, cx| {
            result = (protocol as &mut dyn Any).downcast_mut().map(|service| call(service, cx));
        });
        result
    }

    /// Follows each call of a section: it may have made writes, or taken in awaited ones.
    pub(super) fn after_store(&mut self, section: Section, host: &mut dyn Host) {
        self.written[section as usize] =
            self.store(section).map(Store::written).unwrap_or_default();
        if self.awaits_writes() {
            self.release(host.now(), host);
        }
    }

    fn call_on<S: Service, T>(
        &mut self,
        channel: Channel,
        host: &mut dyn Host,
        call: impl FnOnce(&mut S, &mut Context) -> T,
    ) -> Option<T> {
        let mut result = None;
        self.on(channel, host, |protocol, cx| {
            result = (protocol as &mut dyn Any).downcast_mut().map(|service| call(service, cx));
        });
        result
    }

    fn service_on<S: Service>(&self, channel: Channel) -> Option<&S> {
        let (_, service) = self.services.iter().find(|(own, _)| *own == channel)?;
        (&**service as &dyn Any).downcast_ref()
    }
}
