//! Who may do what. docs/security.md has the whole picture.
//!
//! A [`Credential`] is a certificate from the deployment's authority, which names its [`Holder`] and the holder's
//! rights. TLS proves it on the admin API and on QUIC. Paths without TLS take a [`Ticket`], which the admin API gives.
//! This crate owns those proofs and their checks. It opens no connection, and knows nothing of what a request does.

mod credential;
mod file;
mod holder;
mod password;
mod ticket;

pub use credential::{Credential, client_provider, plain_pem, provider};
pub use file::CredentialFile;
pub use holder::{Holder, Need, Pattern, Right, SERVER_NAME};
pub use ticket::{Purpose, Secret, Ticket, Tickets};
