//! The protocol's primitive types, and macros that describe a message by its fields and their versions.
//!
//! From some version on a message is *flexible*: lengths are varints, and every structure ends with tagged fields.

mod reader;
pub mod varint;
mod writer;

pub use reader::{Get, Reader};
pub use writer::{Put, Segments, Writer};

/// Declares structures of a request. A field is there in the versions after `where`, or else in all. Where it is absent it
/// has the value after `=>`, or else its type's default. One whose name begins with `_` is read and not used.
macro_rules! requests {
    ($($name:ident { $($field:ident: $type:ty $(where $versions:expr)? $(=> $default:expr)?,)* })*) => {$(
        #[derive(Debug)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        impl $crate::wire::Get for $name {
            fn get(reader: &mut $crate::wire::Reader) -> Result<Self, tailcast_proto::Malformed> {
                $(let $field = match $crate::wire::is_in!(reader $($versions)?) {
                    true => $crate::wire::Get::get(reader)?,
                    false => $crate::wire::default!($($default)?),
                };)*
                reader.skip_tagged_fields()?;
                Ok(Self { $($field,)* })
            }
        }
    )*};
}

/// The same for a response.
macro_rules! responses {
    ($($name:ident { $($field:ident: $type:ty $(where $versions:expr)? $(=> $default:expr)?,)* })*) => {$(
        #[derive(Debug)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $crate::wire::default!($($default)?),)* }
            }
        }

        impl $crate::wire::Put for $name {
            fn put(&self, writer: &mut $crate::wire::Writer) {
                $(if $crate::wire::is_in!(writer $($versions)?) {
                    self.$field.put(writer);
                })*
                writer.put_no_tagged_fields();
            }
        }
    )*};
}

macro_rules! is_in {
    ($side:ident) => {
        true
    };
    ($side:ident $versions:expr) => {
        ($versions).contains(&$side.version())
    };
}

macro_rules! default {
    () => {
        Default::default()
    };
    ($value:expr) => {
        $value
    };
}

pub(crate) use {default, is_in, requests, responses};
