//! Sources, sinks and formats for espial. This crate knows Arrow and nothing of EPL.
//!
//! It is a part of the `espial` package, and its API may change in any release.

pub mod body;
pub mod file;
pub mod json;
pub mod kafka;
pub mod records;
pub mod sink;
pub mod source;
pub mod syslog;
pub mod time;
