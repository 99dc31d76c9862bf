//! Reading a request. Memory is taken only for bytes that have arrived, never on the word of a length.

use super::varint;
use crate::limits;
use bytes::{Buf, Bytes};
use tailcast_proto::{Malformed, StreamId};

const MAX_STRING_BYTES: usize = i16::MAX as usize;

pub struct Reader {
    bytes: Bytes,
    version: i16,
    is_flexible: bool,
    /// An element takes more memory than bytes.
    elements_left: usize,
}

pub trait Get: Sized {
    fn get(reader: &mut Reader) -> Result<Self, Malformed>;
}

impl Reader {
    /// For the header, whose own fields are never flexible.
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes, version: 0, is_flexible: false, elements_left: limits::REQUEST_ELEMENTS }
    }

    pub fn set_version(&mut self, version: i16, is_flexible: bool) {
        self.version = version;
        self.is_flexible = is_flexible;
    }

    pub fn version(&self) -> i16 {
        self.version
    }

    /// `None` for null. `fixed` reads it in a version that is not flexible.
    fn length<T: Into<i64>>(
        &mut self,
        fixed: fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Option<usize>, Malformed> {
        let len = match self.is_flexible {
            true => varint::get_unsigned(&mut self.bytes)?.checked_sub(1),
            false => u64::try_from(fixed(self)?.into()).ok(),
        };
        len.map(|len| usize::try_from(len).ok().filter(|len| *len <= self.bytes.len()).ok_or(Malformed))
            .transpose()
    }

    /// None of them is needed by the versions that are served.
    pub fn skip_tagged_fields(&mut self) -> Result<(), Malformed> {
        let count = if self.is_flexible { varint::get_unsigned(&mut self.bytes)? } else { 0 };
        for _ in 0..count {
            let _tag = varint::get_unsigned(&mut self.bytes)?;
            let len = usize::try_from(varint::get_unsigned(&mut self.bytes)?).ok();
            self.bytes.advance(len.filter(|len| *len <= self.bytes.len()).ok_or(Malformed)?);
        }
        Ok(())
    }
}

macro_rules! numbers {
    ($($type:ty: $method:ident,)*) => {$(
        impl Get for $type {
            fn get(reader: &mut Reader) -> Result<Self, Malformed> {
                Ok(reader.bytes.$method()?)
            }
        }
    )*};
}

numbers! {
    i8: try_get_i8,
    i16: try_get_i16,
    i32: try_get_i32,
    i64: try_get_i64,
}

impl Get for bool {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(i8::get(reader)? != 0)
    }
}

/// A topic's id is its stream's, and zeros stand for none.
impl Get for Option<StreamId> {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(Some(reader.bytes.try_get_u128()?).filter(|id| *id != 0).map(StreamId))
    }
}

impl Get for Option<String> {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        match reader.length(i16::get)? {
            Some(len) if len > MAX_STRING_BYTES => Err(Malformed),
            len => Ok(len.map(|len| String::from_utf8_lossy(&reader.bytes.split_to(len)).into())),
        }
    }
}

impl Get for Option<Bytes> {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(reader.length(i32::get)?.map(|len| reader.bytes.split_to(len)))
    }
}

impl<T: Get> Get for Option<Vec<T>> {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        let Some(count) = reader.length(i32::get)? else { return Ok(None) };
        reader.elements_left = reader.elements_left.checked_sub(count).ok_or(Malformed)?;
        (0..count).map(|_| T::get(reader)).collect::<Result<_, _>>().map(Some)
    }
}

impl Get for String {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Option::get(reader)?.ok_or(Malformed)
    }
}

/// Some clients send null for no bytes.
impl Get for Bytes {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Option::<Self>::get(reader).map(Option::unwrap_or_default)
    }
}

/// The same for no elements.
impl<T: Get> Get for Vec<T> {
    fn get(reader: &mut Reader) -> Result<Self, Malformed> {
        Option::<Self>::get(reader).map(Option::unwrap_or_default)
    }
}
