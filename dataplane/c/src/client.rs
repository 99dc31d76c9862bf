//! The handle of a cluster.

use crate::{
    fork,
    handles::{self, Handle},
    options::ClientOptions,
    pointers::Text,
    status::{Status, call},
    warnings,
};
use std::mem::MaybeUninit;
use tailcast_client::{blocking, internal};

/// A cluster, as seen from this process. Threads may share it.
pub struct Client(blocking::Client);

impl Handle for Client {
    const NAME: &str = "client";
}

impl Client {
    pub(crate) fn get(&self) -> &blocking::Client {
        &self.0
    }
}

/// Makes a client of the nodes at `servers`, which is HOST:PORT, or several with commas between them. Nothing is
/// contacted yet. `options` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_client_new(
    servers: Text,
    options: Option<&ClientOptions>,
    client: Option<&mut MaybeUninit<*mut Client>>,
) -> Status {
    call(|| {
        fork::watch();
        internal::forward_warnings(warnings::deliver);
        handles::create(client, || {
            let client = blocking::Client::new(servers.get("server address")?)?;
            match options {
                Some(options) => options.apply(client).map(Client),
                None => Ok(Client(client)),
            }
        })
    })
}

/// Frees a client. What it has opened goes on working.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_client_free(client: *mut Client) -> Status {
    call(|| handles::free(client))
}
