//! The `espial` command.

mod check;
#[cfg(target_os = "linux")]
mod huge_pages;
mod output;
mod run;
mod serve;
mod test;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

/// Runs EPL rules continuously over syslog, Kafka and files.
#[derive(Parser)]
#[command(name = "espial", version)]
enum Command {
    /// Replay files in event time and print the alerts
    Run(run::Args),
    /// Run live, with an admin API
    Serve(serve::Args),
    /// Compile and lint rules
    Check(check::Args),
    /// Play scenario files
    Test(test::Args),
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    let filter = EnvFilter::try_from_env("ESPIAL_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    // The HTTP client's own log shows URLs and headers, which hold secrets.
    let filter =
        ["ureq=off", "ureq_proto=off"].iter().flat_map(|off| off.parse()).fold(filter, EnvFilter::add_directive);
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_ansi(colour);
    log.with_writer(std::io::stderr).log_internal_errors(false).init();
    let thread = std::thread::Builder::new().stack_size(crate::runtime::ENGINE_STACK).spawn(|| match command {
        Command::Run(args) => run::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Check(args) => check::run(args),
        Command::Test(args) => test::run(args),
    });
    match thread {
        Ok(thread) => thread.join().unwrap_or(ExitCode::FAILURE),
        Err(error) => fail([format!("cannot start: {error}")]),
    }
}

/// Writes a line to standard error, where a failure to write is nobody's to hear of.
fn tell(line: impl std::fmt::Display) {
    use std::io::Write;
    writeln!(std::io::stderr(), "{line}").ok();
}

fn fail(errors: impl IntoIterator<Item = String>) -> ExitCode {
    for error in errors {
        // A rendered diagnostic has its own heading.
        tell(if error.starts_with("error") { error } else { format!("error: {error}") });
    }
    ExitCode::FAILURE
}

fn wrong_usage(error: String) -> ExitCode {
    fail([error]);
    ExitCode::from(2)
}

/// `1 event`, `2 events`.
fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}
