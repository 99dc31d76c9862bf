//! The C library: the blocking Rust client behind handles and status codes.
//!
//! This crate owns the checks of a C caller's arguments, and the memory that it lends. It knows nothing of protocols.
//! Only `pointers` reads through a caller's pointer, and only `fork` and `warnings` call C. Elsewhere `unsafe` does no
//! more than export a name.
//!
//! The comments on public items are written for C, since `scripts/c-header` makes `include/tailcast.h` of them. Within
//! one version of the ABI, functions, constants and statuses may be added, and a struct that begins with its size may
//! grow. Nothing else may change.

mod checkpoint;
mod client;
mod consumer;
mod fork;
mod handles;
mod options;
mod pointers;
mod producer;
mod record;
mod status;
mod table;
mod warnings;

/// The version of the ABI that this header describes. It is the number in the shared library's name.
pub const TAILCAST_ABI_VERSION: u32 = 1;

/// The version of the ABI that the loaded library has.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_abi_version() -> u32 {
    TAILCAST_ABI_VERSION
}

/// The library's release, such as "0.1.0". The text lasts for ever.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_version() -> *const std::ffi::c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
