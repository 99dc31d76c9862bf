//! Who may do what. docs/security.md has the whole picture.
//!
//! A [`Credential`] is a certificate from the deployment's authority, which names its [`Holder`] and the holder's
//! rights. TLS proves it on the admin API and on QUIC. Paths without TLS take a [`Ticket`], which the admin API gives.
//! This crate owns those proofs and their checks, revocations and quotas. It opens no connection, and knows nothing of
//! what a request does.

mod credential;
mod denial;
mod file;
mod holder;
mod node_verifier;
mod password;
mod provider;
mod quota;
mod revocation;
pub mod seal;
mod signature;
mod ticket;

pub use credential::{Credential, plain_pem};
pub use denial::{Actor, Denial, DenialSink};
pub use file::{CredentialFile, is_authority};
pub use holder::{BACKDATE, Holder, KeyId, Need, Pattern, RENEW_BEFORE, Right, SERVER_NAME};
pub use node_verifier::fault_of_node;
pub use provider::{client_provider, provider};
pub use quota::{Account, ConnectionPermit, Quota, Quotas};
pub use revocation::{Revocation, Revocations};
pub use signature::Signed;
pub use ticket::{Purpose, Secret, Ticket, Tickets};

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
