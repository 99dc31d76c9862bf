//! Software RMA: answers chunk and head requests straight from the cache. The chunk path does not allocate.

mod read;
mod sealing;
mod server;
#[cfg(test)]
mod tests;
mod watches;

pub(crate) use server::RmaServer;
