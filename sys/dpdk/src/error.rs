//! Why a device could not be started or reset.

use std::ffi::{CStr, c_int};

/// What failed, and after a semicolon what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

pub(crate) fn describe(code: c_int) -> String {
    // SAFETY: `rte_strerror` returns a NUL-terminated string that is valid until this thread's next call.
    unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(code.abs())) }.to_string_lossy().into_owned()
}

pub(crate) fn last_error() -> String {
    // SAFETY: reads a thread-local integer.
    describe(unsafe { dpdk_sys::tailcast_errno() })
}

/// Takes the result of a call that returns a negative error number if the device fails to do `what`.
pub(crate) fn check(what: &str, result: c_int) -> Result<(), Error> {
    let remedy = match -result {
        ..=0 => return Ok(()),
        libc::EPERM | libc::EACCES => "give the process the capabilities that `tailcast doctor` names",
        libc::ENOMEM => "reserve hugepages on the NIC's NUMA node with `tailcast host prepare`",
        _ => "check `port.device`, and lower `port.mtu`",
    };
    Err(Error(format!("the DPDK device failed to {what} ({}); {remedy}", describe(result))))
}

/// The same for a call that a driver may do without.
pub(crate) fn check_if_supported(what: &str, result: c_int) -> Result<(), Error> {
    if result == -libc::ENOTSUP { Ok(()) } else { check(what, result) }
}
