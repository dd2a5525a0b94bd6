//! Sources, sinks and formats for espial. This crate knows Arrow and nothing of EPL.
//!
//! It is a part of the `espial` package, and its API may change in any release.

pub mod json;
