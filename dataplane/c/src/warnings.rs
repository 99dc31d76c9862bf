//! Where warnings go: to standard error, or to the program's handler.

use crate::status::{Status, c_string, call};
use std::{
    ffi::{c_char, c_void},
    io::{self, Write},
    ptr,
    sync::{PoisonError, RwLock},
};

/// Takes a warning, which lasts for the call. It may be called on any thread, and on several at once. It must return
/// normally, with no exception or longjmp, and must not call the library.
pub type WarningHandler = Option<unsafe extern "C" fn(message: *const c_char, context: *mut c_void)>;

/// With the address of its context.
static HANDLER: RwLock<(WarningHandler, usize)> = RwLock::new((None, 0));

pub(crate) fn deliver(text: String) {
    let handler = HANDLER.read().unwrap_or_else(PoisonError::into_inner);
    match *handler {
        // SAFETY: its program has promised that it can be called so until it is replaced, which waits for the lock.
        (Some(take), context) => unsafe {
            take(c_string(&text).as_ptr(), ptr::with_exposed_provenance_mut(context))
        },
        (None, _) => drop(writeln!(io::stderr(), "tailcast: {text}")),
    }
}

/// Sends the process's warnings, such as those of a retry or a skipped gap, to `handler`. With null they go to standard
/// error, as they do at first. Once this returns, the former handler is not running and is not called again.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_set_warning_handler(handler: WarningHandler, context: *mut c_void) -> Status {
    call(|| {
        *HANDLER.write().unwrap_or_else(PoisonError::into_inner) = (handler, context.expose_provenance());
        Ok(())
    })
}
