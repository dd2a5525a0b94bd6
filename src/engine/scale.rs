//! Estimates the memory that state takes, by walking it as a snapshot would. No operator has to account for itself,
//! and of a long list only a sample is looked into.

use std::fmt::Error;

use serde::{Serialize, Serializer, ser};

use crate::expr::{Value, with_sharing};

/// How many items of a list are looked into.
const SAMPLE: usize = 32;
/// What an allocation costs beyond its contents.
const OVERHEAD: usize = 24;

pub(super) fn weigh(state: &impl Serialize) -> usize {
    with_sharing(|| state.serialize(Scale).unwrap_or(0))
}

struct Scale;

/// A list, a map or a struct that is being weighed.
struct Pile {
    bytes: usize,
    /// Every so many items are weighed, each for all of them.
    stride: usize,
    skip: usize,
}

impl Pile {
    fn of(len: Option<usize>) -> Pile {
        // An odd stride samples both the keys and the values of a map.
        Pile { bytes: OVERHEAD, stride: (len.unwrap_or(0) / SAMPLE) | 1, skip: 0 }
    }

    fn fields() -> Pile {
        Pile { bytes: 0, stride: 1, skip: 0 }
    }

    #[inline]
    fn add<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Error> {
        if self.skip == 0 {
            self.bytes += self.stride * item.serialize(Scale)?;
            self.skip = self.stride;
        }
        self.skip -= 1;
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($ty:ty))*) => {$(
        fn $method(self, _: $ty) -> Result<usize, Error> {
            Ok(size_of::<$ty>())
        }
    )*};
}

macro_rules! with_fields {
    ($($method:ident($($ty:ty),*))*) => {$(
        fn $method(self, $(_: $ty),*) -> Result<Pile, Error> {
            Ok(Pile::fields())
        }
    )*};
}

impl Serializer for Scale {
    type Ok = usize;
    type Error = Error;
    type SerializeSeq = Pile;
    type SerializeTuple = Pile;
    type SerializeTupleStruct = Pile;
    type SerializeTupleVariant = Pile;
    type SerializeMap = Pile;
    type SerializeStruct = Pile;
    type SerializeStructVariant = Pile;

    scalars! {
        serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
    }

    with_fields! {
        serialize_tuple(usize) serialize_tuple_struct(&'static str, usize) serialize_struct(&'static str, usize)
        serialize_tuple_variant(&'static str, u32, &'static str, usize)
        serialize_struct_variant(&'static str, u32, &'static str, usize)
    }

    fn serialize_none(self) -> Result<usize, Error> {
        Ok(size_of::<usize>())
    }

    fn serialize_unit(self) -> Result<usize, Error> {
        Ok(0)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<usize, Error> {
        Ok(0)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, _: &'static str) -> Result<usize, Error> {
        Ok(size_of::<Value>())
    }

    fn serialize_str(self, text: &str) -> Result<usize, Error> {
        Ok(text.len())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<usize, Error> {
        Ok(OVERHEAD + bytes.len())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<usize, Error> {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result<usize, Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<usize, Error> {
        match (owner, variant) {
            ("Value", "LongText" | "List" | "Event" | "Evidence") => Ok(size_of::<Value>() + value.serialize(self)?),
            ("Value", _) => Ok(size_of::<Value>()),
            _ => value.serialize(self),
        }
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Pile, Error> {
        Ok(Pile::of(len))
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Pile, Error> {
        Ok(Pile::of(len))
    }
}

macro_rules! pile_of {
    ($($kind:ident { $($method:ident($($name:ty)?))+ })*) => {$(
        impl ser::$kind for Pile {
            type Ok = usize;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? item: &T) -> Result<(), Error> {
                self.add(item)
            })+

            fn end(self) -> Result<usize, Error> {
                Ok(self.bytes)
            }
        }
    )*};
}

pile_of! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(&'static str) }
    SerializeStructVariant { serialize_field(&'static str) }
}
