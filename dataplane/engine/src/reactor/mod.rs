//! Owns the loop's devices and its components, and runs them in a fixed order. No other component knows its siblings.

mod blocking_pool;
mod devices;
mod dispatch;
mod network;
mod stepped;
#[cfg(test)]
mod tests;
mod thread;
mod turn;

pub use devices::Setup;
pub use stepped::Stepped;
pub use thread::spawn;
