//! What a node is to a route. Each node that has the rule enters this in the table of subscriptions.

/// A node's part in a lane, from the least to the greatest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// It only has the rule.
    #[default]
    Bystander = 1,
    /// It has left the lane and may still retain messages, of which a member of the lane knows.
    Holder,
    /// The same, but it has yet to find a member to tell.
    Seeker,
    /// It is in the lane.
    Subscriber,
    /// It is in the lane, and has published lately.
    Publisher,
}

/// A node's entry in the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// Its role.
    pub role: Role,
    /// Whether it knows of recent messages that are its own, or whose publisher is gone.
    pub is_witness: bool,
}

const WITNESS: u32 = 8;

impl Role {
    /// Whether the node takes the lane's messages.
    pub fn is_member(self) -> bool {
        self >= Self::Subscriber
    }
}

impl Standing {
    /// Reads an entry's count. Higher bits are for later releases.
    pub fn from_count(count: u32) -> Self {
        let roles = [Role::Holder, Role::Seeker, Role::Subscriber, Role::Publisher];
        let role = roles.into_iter().find(|&role| role as u32 == count % WITNESS);
        Self { role: role.unwrap_or_default(), is_witness: count & WITNESS != 0 }
    }

    /// The entry's count, which is never 0.
    pub fn count(self) -> u32 {
        self.role as u32 + WITNESS * u32::from(self.is_witness)
    }
}
