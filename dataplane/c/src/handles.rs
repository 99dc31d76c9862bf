//! The objects that C holds. A handle looks like a pointer, but is a number that is never used twice. So one that is
//! null, freed or of another type is an error, and is never followed.

use crate::{pointers::out, status::Failure};
use std::{
    any::Any,
    collections::BTreeMap,
    mem::MaybeUninit,
    ptr,
    sync::{
        Arc, PoisonError, RwLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

type Objects = BTreeMap<usize, Arc<dyn Any + Send + Sync>>;

/// Threads that use different handles seldom share a lock or a cache line.
#[repr(align(128))]
struct Part(RwLock<Objects>);

const PARTS: usize = 64;
/// A handle is aligned as a pointer would be.
const STRIDE: usize = 16;

static TABLE: [Part; PARTS] = [const { Part(RwLock::new(BTreeMap::new())) }; PARTS];
static NEXT: AtomicUsize = AtomicUsize::new(1 << 16);

fn part(id: usize) -> &'static RwLock<Objects> {
    &TABLE[id / STRIDE % PARTS].0
}

pub(crate) trait Handle: Any + Send + Sync + Sized {
    /// What C calls it.
    const NAME: &str;
}

fn wrong<T: Handle>(handle: *const T) -> Failure {
    let what = if handle.is_null() { "is null" } else { "has been freed, or is something else" };
    Failure::invalid(format!("the {} {what}; pass one that the library has made", T::NAME))
}

/// Makes a handle of what `open` gives, and writes it to `place`, which is null after a failure.
pub(crate) fn create<T: Handle>(
    place: Option<&mut MaybeUninit<*mut T>>,
    open: impl FnOnce() -> Result<T, Failure>,
) -> Result<(), Failure> {
    let place = out(place, T::NAME)?.write(ptr::null_mut());
    let object = Arc::new(open()?);
    let id = NEXT.fetch_add(STRIDE, Relaxed);
    part(id).write().unwrap_or_else(PoisonError::into_inner).insert(id, object);
    *place = ptr::without_provenance_mut(id);
    Ok(())
}

pub(crate) fn get<T: Handle>(handle: *const T) -> Result<Arc<T>, Failure> {
    let id = handle.addr();
    let object = part(id).read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned();
    object.and_then(|object| object.downcast().ok()).ok_or_else(|| wrong(handle))
}

/// Ends the handle. A call that another thread is making with it keeps the object until it returns.
pub(crate) fn take<T: Handle>(handle: *const T) -> Result<Arc<T>, Failure> {
    let object = get(handle)?;
    let id = handle.addr();
    let removed = part(id).write().unwrap_or_else(PoisonError::into_inner).remove(&id);
    removed.map(|_| object).ok_or_else(|| wrong(handle))
}

pub(crate) fn free<T: Handle>(handle: *const T) -> Result<(), Failure> {
    if handle.is_null() { Ok(()) } else { take(handle).map(drop) }
}
