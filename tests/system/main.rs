//! Tests of the `espial` program as users run it. Those that need Kafka or rsyslog are ignored unless
//! `scripts/test` runs them.

mod api;
mod commands;
mod crashes;
mod kafka;
mod live_time;
mod replay_time;
mod rule_changes;
mod storage;
mod support;
mod syslog;
