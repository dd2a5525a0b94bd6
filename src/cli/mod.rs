//! The `espial` command.

mod backtest;
mod check;
mod client;
mod demo;
mod deploy;
#[cfg(target_os = "linux")]
mod huge_pages;
mod init;
mod output;
mod reading;
mod run;
mod send;
mod serve;
mod status;
mod tail;
mod terminal;
mod test;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing_subscriber::EnvFilter;

/// Runs EPL rules continuously over syslog, Kafka and files.
#[derive(Parser)]
#[command(name = "espial", version)]
enum Command {
    /// Write a starter folder: a configuration, rule packs and their scenarios
    Init(init::Args),
    /// Serve a simulated network with faults, to try the console on
    Demo(demo::Args),
    /// Replay files in event time and print the alerts
    Run(run::Args),
    /// Run live, with an admin API
    Serve(serve::Args),
    /// Compile and lint rules
    Check(check::Args),
    /// Play scenario files
    Test(test::Args),
    /// Deploy rules to a running server
    Deploy(deploy::Args),
    /// Remove modules from a running server
    Undeploy(deploy::UndeployArgs),
    /// Ask a running server what a module would have raised
    Backtest(backtest::Args),
    /// Show a running server's modules, sources and sinks
    Status(status::Args),
    /// Send events to a running server
    Send(send::Args),
    /// Print a running server's alerts as they come
    Tail(tail::Args),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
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
        Command::Init(args) => init::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Deploy(args) => deploy::run(args),
        Command::Undeploy(args) => deploy::undeploy(args),
        Command::Backtest(args) => backtest::run(args),
        Command::Status(args) => status::run(args),
        Command::Send(args) => send::run(args),
        Command::Tail(args) => tail::run(args),
        Command::Completions { shell } => complete(shell),
    });
    match thread {
        Ok(thread) => thread.join().unwrap_or(ExitCode::FAILURE),
        Err(error) => fail([format!("cannot start: {error}")]),
    }
}

fn complete(shell: clap_complete::Shell) -> ExitCode {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "espial", &mut script);
    terminal::print(String::from_utf8_lossy(&script).trim_end()).map_or_else(|e| fail([e]), |_| ExitCode::SUCCESS)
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
