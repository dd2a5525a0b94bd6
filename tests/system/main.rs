//! Tests of the `espial` program as users run it. Those that need other programs are ignored unless
//! `scripts/test` runs them.

mod access;
mod alertmanager;
mod api;
mod backtest;
mod client;
mod cluster;
mod cluster_faults;
mod cluster_format;
mod commands;
mod crashes;
mod demo;
mod deployment;
mod docs;
mod files;
mod following;
mod kafka;
mod kafka_records;
mod live_time;
mod models;
mod monitoring;
mod replay_time;
mod rule_changes;
mod sinks;
mod snmp;
mod statements;
mod storage;
mod support;
mod surface;
mod syslog;
mod table_files;
mod warming;
mod webhook;
