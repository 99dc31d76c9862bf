//! Loading libibverbs, and owning what it makes.

use crate::abi::{self, Opaque};
use std::{
    ffi::{c_char, c_int, c_uint},
    io,
    sync::LazyLock,
};

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub(crate) struct Library {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            _loaded: libloading::Library,
        }

        fn load() -> Result<Library, libloading::Error> {
            // SAFETY: the library's initializers are sound, each type is that of the header's declaration, and the
            // pointers are kept beside the library that they point into.
            unsafe {
                let loaded = libloading::Library::new("libibverbs.so.1")?;
                Ok(Library { $($name: *loaded.get(concat!("ibv_", stringify!($name)))?,)* _loaded: loaded })
            }
        }
    };
}

functions! {
    get_device_list(*mut c_int) -> *mut Opaque;
    free_device_list(*mut Opaque);
    get_device_name(Opaque) -> *const c_char;
    open_device(Opaque) -> *mut abi::Context;
    close_device(*mut abi::Context) -> c_int;
    query_device(*mut abi::Context, *mut abi::DeviceAttributes) -> c_int;
    query_port(*mut abi::Context, u8, *mut abi::PortAttributes) -> c_int;
    query_gid(*mut abi::Context, u8, c_int, *mut [u64; 2]) -> c_int;
    alloc_pd(*mut abi::Context) -> Opaque;
    dealloc_pd(Opaque) -> c_int;
    reg_mr_iova(Opaque, usize, usize, u64, c_uint) -> *mut abi::Registration;
    dereg_mr(*mut abi::Registration) -> c_int;
    create_comp_channel(*mut abi::Context) -> *mut abi::Channel;
    destroy_comp_channel(*mut abi::Channel) -> c_int;
    create_cq(*mut abi::Context, c_int, Opaque, *mut abi::Channel, c_int) -> Opaque;
    destroy_cq(Opaque) -> c_int;
    get_cq_event(*mut abi::Channel, *mut Opaque, *mut Opaque) -> c_int;
    ack_cq_events(Opaque, c_uint);
    create_qp(Opaque, *mut abi::NewQueuePair) -> *mut abi::QueuePair;
    modify_qp(*mut abi::QueuePair, *mut abi::Change, c_uint) -> c_int;
    destroy_qp(*mut abi::QueuePair) -> c_int;
    wc_status_str(c_uint) -> *const c_char;
}

static LIBRARY: LazyLock<Option<Library>> = LazyLock::new(|| load().ok());

pub(crate) fn library() -> io::Result<&'static Library> {
    LIBRARY.as_ref().ok_or_else(|| io::Error::other("libibverbs cannot be loaded; install rdma-core"))
}

/// An object of the library. Declare it before the objects that it was made from, so that it is destroyed first.
pub(crate) struct Owned<T> {
    pub pointer: *mut T,
    destroy: unsafe extern "C" fn(*mut T) -> c_int,
}

// SAFETY: verbs are thread-safe, and the fields that we read do not change.
unsafe impl<T> Send for Owned<T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Owned<T> {}

impl<T> Owned<T> {
    /// Takes the result of a call that returns null and sets `errno` if it fails to do `what`.
    ///
    /// # Safety
    /// Unless it is null, `pointer` is a new object that `destroy` frees.
    pub unsafe fn new(
        what: &str,
        pointer: *mut T,
        destroy: unsafe extern "C" fn(*mut T) -> c_int,
    ) -> io::Result<Self> {
        if pointer.is_null() {
            Err(failure(what, io::Error::last_os_error()))
        } else {
            Ok(Self { pointer, destroy })
        }
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: by the contract of `new`.
        unsafe { (self.destroy)(self.pointer) };
    }
}

/// Takes the result of a call that returns 0 or an error number.
pub(crate) fn check(what: &str, result: c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(failure(what, io::Error::from_raw_os_error(result))) }
}

fn failure(what: &str, cause: io::Error) -> io::Error {
    let is_memory = matches!(cause.kind(), io::ErrorKind::OutOfMemory | io::ErrorKind::PermissionDenied);
    let remedy = if is_memory {
        "raise `ulimit -l`, and check the rights to /dev/infiniband"
    } else {
        "see `rdma link`"
    };
    io::Error::other(format!("the RDMA device failed to {what} ({cause}); {remedy}"))
}
