//! DPDK's environment abstraction layer, which starts once per process.

use crate::error::{Error, last_error};
use std::ffi::{CString, c_char, c_int};

/// Starts the EAL, which pins the calling thread. A second call fails inside DPDK.
pub(crate) fn start(args: Vec<String>) -> Result<(), Error> {
    let mut pointers: Vec<*mut c_char> = Vec::new();
    for arg in &args {
        let arg =
            CString::new(arg.as_str()).map_err(|_| Error(format!("{arg:?} contains a NUL; remove it")))?;
        // DPDK may keep and reorder its arguments, so they are never freed.
        pointers.push(arg.into_raw());
    }
    let count = pointers.len() as c_int;
    pointers.push(std::ptr::null_mut());
    // SAFETY: the leaked array holds `count` leaked C strings and a null, like the arguments of `main`.
    let result = unsafe {
        dpdk_sys::tailcast_log_to_stderr();
        dpdk_sys::rte_eal_init(count, pointers.leak().as_mut_ptr())
    };
    if result < 0 {
        return Err(Error(format!(
            "DPDK did not start ({}) with `{}`. It needs free hugepages, the rights to the device, and a PCI \
             device bound to vfio-pci; `tailcast doctor` and its own log above say which is missing",
            last_error(),
            args[1..].join(" ")
        )));
    }
    Ok(())
}
