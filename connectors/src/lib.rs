//! Sources, sinks and formats for espial. This crate knows Arrow and nothing of EPL.
//!
//! It is a part of the `espial` package, and its API may change in any release.

pub mod address;
pub mod avro;
pub mod body;
pub mod conventions;
pub mod file;
pub mod http;
pub mod json;
pub mod kafka;
mod network;
mod number;
pub mod objects;
pub mod records;
pub mod sink;
pub mod snmp;
pub mod source;
pub mod syslog;
pub mod text;
pub mod time;
pub mod tls;

/// The same cases in every run, unless `PROPTEST_RNG_SEED` asks for others.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config::with_cases(3000);
    if config.rng_seed == RngSeed::Random { Config { rng_seed: RngSeed::Fixed(1), ..config } } else { config }
}
