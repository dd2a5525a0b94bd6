//! Syslog: RFC 3164, RFC 5424, the vendors' variants and the daemons' files, from the network or from files.

mod batch;
mod calendar;
mod cisco;
mod fortinet;
mod framing;
mod listener;
mod mnemonic;
mod parse;
mod rfc5424;
mod senders;
mod stamp;

pub(crate) use batch::Builder;
pub use batch::Flagged;
pub use calendar::Calendar;
pub use framing::{Frame, Framer};
pub use listener::{Addresses, Listener};
pub use senders::SenderZones;

#[cfg(test)]
mod tests;
