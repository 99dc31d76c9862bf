//! Which channel belongs to whom, what a new channel asks for, and whether its peer may have that.

mod aliases;
mod authorizer;
mod request;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use aliases::Aliases;
pub(crate) use authorizer::Authorizer;
pub use authorizer::Guard;
pub(crate) use request::Request;
pub(crate) use table::Sessions;
