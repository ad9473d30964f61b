//! How far a node is on its way from running to stopped.

use rumorwire_core::protocol::handover::Leftovers;

use crate::Error;

/// Invariant: a node moves only down this list, and nothing follows a panic.
pub(crate) enum Life {
    Running,
    /// The node refuses its user's calls, and hands over what it holds.
    Draining,
    /// The node has told its neighbours that it leaves, and ignores what they send.
    Leaving(End),
    Ended(End),
}

/// Why a node stopped.
#[derive(Clone)]
pub(crate) enum End {
    /// It was shut down. The leftovers count what it could not hand over.
    Left(Leftovers),
    NameTaken {
        name: String,
        addr: String,
    },
    Dropped,
    Panicked(String),
}

impl Life {
    pub fn advance(&mut self, next: Self) {
        debug_assert!(match next {
            Self::Running => false,
            Self::Draining => self.is_running(),
            Self::Leaving(_) => self.is_member(),
            Self::Ended(_) => true,
        });
        if !self.has_panicked() {
            *self = next;
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    /// Whether it takes part in the cluster.
    pub fn is_member(&self) -> bool {
        self.end().is_none()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Ended(_))
    }

    pub fn has_panicked(&self) -> bool {
        matches!(self, Self::Ended(End::Panicked(_)))
    }

    pub fn end(&self) -> Option<&End> {
        match self {
            Self::Running | Self::Draining => None,
            Self::Leaving(end) | Self::Ended(end) => Some(end),
        }
    }

    /// The error for a call that comes too late.
    pub fn error(&self) -> Error {
        match self.end().cloned() {
            Some(End::NameTaken { name, addr }) => Error::NameTaken { name, addr },
            Some(End::Panicked(cause)) => Error::Panicked(cause),
            _ => Error::Stopped,
        }
    }
}
