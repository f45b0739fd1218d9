//! The types of value that a key can hold.

use super::entry::Entry;
use crate::text::number::parse_integer;
use crate::types::array::Array;
use crate::types::stream::Stream;
use crate::types::{Hash, List, Set, SortedSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    Array,
}

impl Kind {
    /// In the order of the discriminants.
    pub const ALL: [Self; 7] = [
        Self::String,
        Self::List,
        Self::Set,
        Self::SortedSet,
        Self::Hash,
        Self::Stream,
        Self::Array,
    ];

    /// Whether `word` is the name of a type, in any case.
    pub fn is_name(word: &[u8]) -> bool {
        Self::ALL.iter().any(|kind| word.eq_ignore_ascii_case(kind.name().as_bytes()))
    }

    /// The type's name, as the `TYPE` command reports it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
            Self::Array => "array",
        }
    }
}

/// A type of value other than a string.
pub trait Collection: Default + Into<Value> + 'static {
    const KIND: Kind;
}

/// Evaluates `$body` with `$type` as the Rust type that a [`Value`] of this kind holds.
macro_rules! with_type_of {
    ($kind:expr, $type:ident => $body:expr) => {
        with_type_of!($kind, $type => $body; String: Vec<u8>, List: $crate::types::List,
            Set: $crate::types::Set, SortedSet: $crate::types::SortedSet, Hash: $crate::types::Hash,
            Stream: $crate::types::stream::Stream, Array: $crate::types::array::Array)
    };
    ($kind:expr, $type:ident => $body:expr; $($name:ident: $held:ty),*) => {
        match $kind {
            $(Kind::$name => {
                type $type = $held;
                $body
            })*
        }
    };
}
pub(super) use with_type_of;

macro_rules! define_values {
    ($($name:ident),*) => {
        #[derive(Clone)]
        pub enum Value {
            /// A string that is too long to be stored inline in its entry, or has been edited in
            /// place.
            String(Vec<u8>),
            $($name($name)),*
        }

        /// A borrowed value. A string looks the same whether it is inline or in a [`Value`].
        #[derive(Clone, Copy)]
        pub enum View<'a> {
            String(&'a [u8]),
            $($name(&'a $name)),*
        }

        impl Value {
            #[inline]
            pub fn view(&self) -> View<'_> {
                match self {
                    Self::String(bytes) => View::String(bytes),
                    $(Self::$name(collection) => View::$name(collection)),*
                }
            }

            /// Makes an entry with the contents, which are stored without the enum's tag.
            #[inline]
            pub(super) fn into_entry(self, key: &[u8]) -> Entry {
                match self {
                    Self::String(bytes) => Entry::holding(key, Kind::String, bytes),
                    $(Self::$name(collection) => Entry::holding(key, Kind::$name, collection)),*
                }
            }
        }

        impl View<'_> {
            pub fn kind(self) -> Kind {
                match self {
                    Self::String(_) => Kind::String,
                    $(Self::$name(_) => Kind::$name),*
                }
            }

            /// The number of bytes in a string, or the number of elements in a collection.
            pub fn len(self) -> usize {
                match self {
                    Self::String(bytes) => bytes.len(),
                    $(Self::$name(collection) => collection.len()),*
                }
            }

            /// The reply to `OBJECT ENCODING`: the name of the closest Redis encoding. Strings
            /// follow Redis's rules, including its 44-byte limit for `embstr`.
            pub fn encoding(self) -> &'static str {
                match self {
                    Self::String(bytes) if parse_integer(bytes).is_some() => "int",
                    Self::String(bytes) if bytes.len() <= 44 => "embstr",
                    Self::String(_) => "raw",
                    $(Self::$name(collection) => collection.encoding()),*
                }
            }

            /// Estimates the heap memory that a collection owns, in bytes. `None` for a string.
            pub fn collection_memory(self) -> Option<usize> {
                match self {
                    Self::String(_) => None,
                    $(Self::$name(collection) => Some(collection.memory_usage())),*
                }
            }

            /// Estimates the value's number of heap allocations, to decide whether to free it
            /// lazily.
            pub fn allocations(self) -> usize {
                match self {
                    Self::String(_) => 1,
                    $(Self::$name(collection) => collection.allocations()),*
                }
            }
        }

        $(
            impl From<$name> for Value {
                fn from(collection: $name) -> Self {
                    Self::$name(collection)
                }
            }

            impl Collection for $name {
                const KIND: Kind = Kind::$name;
            }

            impl<'a> From<&'a $name> for View<'a> {
                #[inline]
                fn from(collection: &'a $name) -> Self {
                    Self::$name(collection)
                }
            }
        )*
    };
}

define_values!(List, Set, SortedSet, Hash, Stream, Array);

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Self::String(bytes)
    }
}

impl<'a> From<&'a Vec<u8>> for View<'a> {
    #[inline]
    fn from(bytes: &'a Vec<u8>) -> Self {
        Self::String(bytes)
    }
}
