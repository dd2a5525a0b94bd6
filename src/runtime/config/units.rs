//! Durations, sizes, rates and addresses, as settings and flags spell them.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use chrono_tz::Tz;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

/// A duration in milliseconds, written as `500ms`, `2s` or `1h 30m`.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Span(pub i64);

/// A number of bytes, written as `64MB` or `1GiB`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Size(pub u64);

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Address(pub SocketAddr);

/// At most so many in any such span, written as `10/s` or `100/5m`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Rate {
    pub count: u32,
    pub per: Span,
}

impl Span {
    pub const fn seconds(seconds: i64) -> Span {
        Span(seconds * 1000)
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0.unsigned_abs())
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Span, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
        match humantime::parse_duration(text) {
            Ok(duration) if duration <= CENTURY => Ok(Span(duration.as_millis() as i64)),
            Ok(_) => Err(format!("`{text}` is over 100 years")),
            Err(_) => Err(format!("`{text}` is not a duration such as 500ms, 2s, 5m or 1h")),
        }
    }
}

impl fmt::Display for Span {
    /// In one unit, so that it can be pasted into a command.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let (unit, name) =
            units.into_iter().find(|(unit, _)| self.0 >= *unit && self.0 % unit == 0).unwrap_or((1, "ms"));
        write!(f, "{}{name}", self.0 / unit)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Size, String> {
        let size = text.parse::<bytesize::ByteSize>().ok().map(|size| Size(size.as_u64())).filter(|size| size.0 > 0);
        size.ok_or_else(|| format!("`{text}` is not a size such as 64MB or 1GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0).fmt(f)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let local = text.starts_with("localhost:").then(|| text.to_socket_addrs().ok()?.min()).flatten();
        text.parse()
            .ok()
            .or(local)
            .map(Address)
            .ok_or_else(|| format!("`{text}` is not an address such as 127.0.0.1:7420"))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Rate, String> {
        let rate = text.split_once('/').and_then(|(count, per)| {
            let per = per.parse().or_else(|_| format!("1{}", per.trim()).parse()).ok()?;
            Some(Rate { count: count.trim().parse().ok()?, per })
        });
        let rate = rate.filter(|rate| (1..=1_000_000).contains(&rate.count) && rate.per.0 > 0);
        rate.ok_or_else(|| format!("`{text}` is not a rate such as 10/s or 100/5m, of 1 to 1000000"))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, self.per)
    }
}

pub(crate) fn parse_zone(name: &str) -> Result<Tz, String> {
    name.parse().map_err(|_| format!("`{name}` is not a time zone such as UTC or Europe/Zurich"))
}

macro_rules! written_as_text {
    ($($unit:ty: $description:literal),*) => {$(
        impl ToSchema for $unit {}

        impl PartialSchema for $unit {
            fn schema() -> RefOr<Schema> {
                ObjectBuilder::new().schema_type(Type::String).description(Some($description)).into()
            }
        }

        impl Serialize for $unit {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $unit {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                // A bare number gets the same advice as any other wrong spelling.
                match serde_json::Value::deserialize(deserializer)? {
                    serde_json::Value::String(text) => text.parse(),
                    other => other.to_string().parse(),
                }
                .map_err(de::Error::custom)
            }
        }
    )*};
}

written_as_text! {
    Span: "A duration such as `500ms`, `2s` or `1h 30m`.",
    Size: "A size such as `64MB` or `1GiB`.",
    Address: "An IP address and a port.",
    Rate: "A rate such as `10/s` or `100/5m`."
}
