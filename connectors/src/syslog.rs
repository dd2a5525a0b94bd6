//! Syslog: RFC 3164, RFC 5424 and Cisco's variants, from the network or from files.

mod batch;
mod framing;
mod listener;
mod parse;
mod rfc5424;
mod stamp;

pub(crate) use batch::Builder;
pub use listener::Listener;
pub use stamp::Calendar;

#[cfg(test)]
mod tests;
