//! Every read through a caller's pointer.
//!
//! The types here that hold a pointer are made either by C, whose caller has promised in the header that it is null or
//! valid during the call, or by the library for C to read. The library never reads through the second kind.

use crate::status::Failure;
use std::{
    ffi::{CStr, c_char, c_void},
    mem::MaybeUninit,
    ptr, slice,
};

/// Text in UTF-8 that ends with a zero byte.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Text(*const c_char);

/// Some bytes. `data` may be null only if `size` is 0.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Bytes {
    data: *const c_void,
    size: usize,
}

/// A header of a record. A name may repeat.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Header {
    /// In UTF-8, of up to 65,535 bytes, with no zero byte at its end.
    pub(crate) name: Bytes,
    /// Its `data` is null if the value is null, which differs from an empty one.
    pub(crate) value: Bytes,
}

/// The headers of a record, in order.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Headers {
    items: *const Header,
    count: usize,
}

/// Numbers of shards.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Shards {
    items: *const u32,
    count: usize,
}

// SAFETY: the library keeps these only to lend them to C, beside what they point to, which any thread may read.
unsafe impl Send for Text {}
// SAFETY: as above.
unsafe impl Sync for Text {}
// SAFETY: as above.
unsafe impl Send for Bytes {}
// SAFETY: as above.
unsafe impl Sync for Bytes {}
// SAFETY: as above.
unsafe impl Send for Headers {}

/// More than this is a mistake, such as a negative length.
const MAX_ARRAY_BYTES: usize = 1 << 30;

/// # Safety
///
/// `items` is null, or points to `count` values that stay as they are for `'a`.
unsafe fn array<'a, T>(items: *const T, count: usize, name: &str) -> Result<&'a [T], Failure> {
    let most = MAX_ARRAY_BYTES / size_of::<T>();
    match count {
        0 => Ok(&[]),
        _ if items.is_null() || !items.is_aligned() => Err(Failure::invalid(format!(
            "the {name} has the length {count} and no valid address; give it one"
        ))),
        _ if count > most => Err(Failure::invalid(format!(
            "the {name} has the length {count}, which is over {most}; check it"
        ))),
        // SAFETY: it is aligned, not null and not too long, and the caller has promised the rest.
        _ => Ok(unsafe { slice::from_raw_parts(items, count) }),
    }
}

pub(crate) fn out<'a, T>(
    place: Option<&'a mut MaybeUninit<T>>,
    name: &str,
) -> Result<&'a mut MaybeUninit<T>, Failure> {
    place.ok_or_else(|| {
        Failure::invalid(format!("the place for the {name} is null; pass the address of a variable"))
    })
}

pub(crate) fn utf8<'a>(bytes: &'a [u8], name: &str) -> Result<&'a str, Failure> {
    str::from_utf8(bytes).map_err(|_| Failure::invalid(format!("the {name} is not UTF-8; convert it")))
}

impl Text {
    pub(crate) fn lend(text: &CStr) -> Self {
        Self(text.as_ptr())
    }

    pub(crate) fn optional_bytes(&self) -> Option<&[u8]> {
        // SAFETY: the caller has promised a string that ends with a zero byte.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub(crate) fn optional(&self, name: &str) -> Result<Option<&str>, Failure> {
        self.optional_bytes().map(|bytes| utf8(bytes, name)).transpose()
    }

    pub(crate) fn get(&self, name: &str) -> Result<&str, Failure> {
        self.optional(name)?.ok_or_else(|| Failure::invalid(format!("the {name} is null; pass a string")))
    }
}

impl Bytes {
    #[inline]
    pub(crate) fn lend(bytes: Option<&[u8]>) -> Self {
        match bytes {
            Some(bytes) => Self { data: bytes.as_ptr().cast(), size: bytes.len() },
            None => Self { data: ptr::null(), size: 0 },
        }
    }

    pub(crate) fn get(&self, name: &str) -> Result<&[u8], Failure> {
        // SAFETY: the caller has promised so many bytes.
        unsafe { array(self.data.cast(), self.size, name) }
    }

    pub(crate) fn optional(&self, name: &str) -> Result<Option<&[u8]>, Failure> {
        Ok(Some(self.get(name)?).filter(|_| !self.data.is_null()))
    }
}

impl Headers {
    /// They have a number and no place yet.
    #[inline]
    pub(crate) fn unplaced(count: usize) -> Self {
        Self { items: ptr::null(), count }
    }

    /// Takes its headers from the start of `all`, and returns the others.
    pub(crate) fn place<'a>(&mut self, all: &'a [Header]) -> &'a [Header] {
        self.items = all.as_ptr();
        &all[self.count..]
    }

    pub(crate) fn get(&self) -> Result<&[Header], Failure> {
        // SAFETY: the caller has promised so many headers.
        unsafe { array(self.items, self.count, "list of headers") }
    }
}

impl Shards {
    pub(crate) fn get(&self) -> Result<&[u32], Failure> {
        // SAFETY: the caller has promised so many numbers.
        unsafe { array(self.items, self.count, "list of shards") }
    }
}

/// Memory for the library to fill. `data` may be null only if `capacity` is 0.
#[repr(C)]
pub struct Buffer {
    data: *mut c_void,
    capacity: usize,
}

impl Buffer {
    /// Returns whether `bytes` fit.
    pub(crate) fn fill(self, bytes: &[u8]) -> Result<bool, Failure> {
        if self.data.is_null() && self.capacity > 0 {
            return Err(Failure::invalid("the buffer has a capacity and no address; give it one"));
        }
        if (1..=self.capacity).contains(&bytes.len()) {
            // SAFETY: the caller has promised room for `capacity` bytes. They are its own, and `bytes` are ours.
            unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.data.cast(), bytes.len()) };
        }
        Ok(bytes.len() <= self.capacity)
    }
}
