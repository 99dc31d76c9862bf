//! This node's duty in its cluster, which follows its orders with a delay of one chunk lifetime.

use std::time::{Duration, Instant};
use tailcast_api::Order;
use tailcast_proto::placement::Duty;

/// Covers the time that gossip takes, during which others still write by the old placement.
pub const GOSSIP_SLACK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct DutyState {
    order: Order,
    duty: Duty,
    since: Instant,
}

impl DutyState {
    pub fn new(order: Order, now: Instant) -> Self {
        let mut state = Self { order, duty: Duty::Standby, since: now };
        state.set_order(order, now);
        state
    }

    pub fn order(&self) -> Order {
        self.order
    }

    pub fn duty(&self) -> Duty {
        self.duty
    }

    pub fn set_order(&mut self, order: Order, now: Instant) {
        let serves = matches!(order, Order::Serve | Order::CalledUp);
        if serves != self.duty.takes_writes() {
            self.duty = if serves { Duty::Joining } else { Duty::Leaving };
            self.since = now;
        }
        self.order = order;
    }

    /// The node was away, so others have held chunks in its place.
    pub fn rejoin(&mut self, now: Instant) {
        if self.duty.takes_writes() {
            self.duty = Duty::Joining;
            self.since = now;
        }
    }

    pub fn advance(&mut self, chunk_lifetime: Duration, now: Instant) {
        if now - self.since > chunk_lifetime.saturating_add(GOSSIP_SLACK) {
            self.duty = if self.duty.takes_writes() { Duty::Active } else { Duty::Standby };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_joins_and_leaves_for_a_whole_lifetime() {
        let start = Instant::now();
        let lifetime = Duration::from_secs(60);
        let mut state = DutyState::new(Order::StandBy, start);
        let mut duty_at = |seconds, order| {
            state.set_order(order, start + Duration::from_secs(seconds));
            state.advance(lifetime, start + Duration::from_secs(seconds));
            state.duty
        };
        let steps = [
            (0, Order::StandBy),
            (10, Order::CalledUp),
            (70, Order::Serve),
            (72, Order::Serve),
            (80, Order::Drain),
            (142, Order::StandBy),
        ];
        let duties = steps.map(|(seconds, order)| duty_at(seconds, order));
        assert_eq!(
            duties,
            [Duty::Standby, Duty::Joining, Duty::Joining, Duty::Active, Duty::Leaving, Duty::Standby]
        );
    }
}
