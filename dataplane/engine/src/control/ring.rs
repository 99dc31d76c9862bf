//! The bounded ring that carries commands to a loop. Neither end ever blocks.

use super::Command;
use crossbeam_queue::ArrayQueue;
use std::{sync::Arc, task::Waker};

const CAPACITY: usize = 1024;

/// The loop's end.
pub(crate) struct CommandRing(Arc<ArrayQueue<Command>>);

/// The control plane's end of a loop.
#[derive(Clone)]
pub struct Handle {
    commands: Arc<ArrayQueue<Command>>,
    waker: Waker,
}

impl CommandRing {
    /// `waker` wakes the loop.
    pub fn new(waker: Waker) -> (Self, Handle) {
        let commands = Arc::new(ArrayQueue::new(CAPACITY));
        (Self(commands.clone()), Handle { commands, waker })
    }

    pub fn pop(&self) -> Option<Command> {
        self.0.pop()
    }
}

impl Handle {
    /// Gives the command back while the loop's ring is full.
    pub fn send(&self, command: Command) -> Result<(), Box<Command>> {
        self.commands.push(command)?;
        self.waker.wake_by_ref();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Wakes;

    #[test]
    fn a_full_ring_gives_the_command_back_and_keeps_the_order_of_the_rest() {
        let wakes = Arc::new(Wakes::default());
        let (ring, handle) = CommandRing::new(wakes.clone().into());
        assert!(handle.send(Command::Stop).is_ok());
        assert!((1..CAPACITY).all(|_| handle.send(Command::Refill).is_ok()));
        assert!(matches!(handle.send(Command::Stop), Err(refused) if matches!(*refused, Command::Stop)));
        assert_eq!(wakes.count(), CAPACITY);
        assert!(matches!([ring.pop(), ring.pop()], [Some(Command::Stop), Some(Command::Refill)]));
        assert!(handle.send(Command::Stop).is_ok());
    }
}
