//! `espial serve`: runs live until it is told to stop.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::fail;
use crate::runtime::config::{Address, Config, SinkSettings};
use crate::runtime::rules::{self, RuleFile};
use crate::runtime::service::Service;
use crate::server::{Access, Api};

/// How long a stopping server waits for the last replies and subscribers.
const FAREWELL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// `.epl` files, or folders of them, to deploy beside the configuration's
    #[arg(value_name = "RULES")]
    rules: Vec<PathBuf>,
    /// A TOML file of settings, sources and sinks. Without one, alerts go to standard output
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The admin API's address, which must be a loopback one unless the configuration has tokens [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// Where the journal, checkpoints and alerts are kept [default: espial-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Args {
    pub(super) fn with_config(config: PathBuf, listen: Option<Address>) -> Args {
        Args { rules: Vec::new(), config: Some(config), listen, data_dir: None }
    }

    fn read_files(&self) -> Result<(Config, Vec<RuleFile>), String> {
        let mut config = match &self.config {
            Some(path) => Config::read(path)?,
            None => Config { sinks: [("stdout".to_owned(), SinkSettings::stdout())].into(), ..Config::default() },
        };
        config.listen = self.listen.unwrap_or(config.listen);
        config.data_dir = self.data_dir.clone().unwrap_or(config.data_dir);
        config.queries.extend(self.rules.iter().cloned());
        let files = rules::read(&config.queries)?;
        Ok((config, files))
    }
}

pub fn run(args: Args) -> ExitCode {
    run_then(args, drop)
}

/// Calls `ready` with the API's address once that answers.
pub(super) fn run_then(args: Args, ready: impl FnOnce(SocketAddr)) -> ExitCode {
    // Connections must not use up the files that the journal needs, and the soft limit is often 1,024.
    let open_files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: open_files.maximum, ..open_files }).ok();
    #[cfg(target_os = "linux")]
    let huge_pages = super::huge_pages::postpone();
    let workers = std::thread::available_parallelism().map_or(1, |count| count.get().min(8));
    let executor = match tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build() {
        Ok(executor) => executor,
        Err(error) => return fail([format!("cannot start: {error}")]),
    };
    #[cfg(target_os = "linux")]
    executor.spawn(huge_pages);
    let outcome = executor.block_on(serve(&args, ready));
    // Threads of sinks that are stuck still use it.
    std::mem::forget(executor);
    outcome.map_or_else(fail, |()| ExitCode::SUCCESS)
}

async fn serve(args: &Args, ready: impl FnOnce(SocketAddr)) -> Result<(), Vec<String>> {
    let one = |error: String| vec![error];
    let listen_for = |kind| signal(kind).map_err(|error| one(format!("cannot listen for signals: {error}")));
    let (mut terminate, mut interrupt) = (listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?);
    let mut hang_up = listen_for(SignalKind::hangup())?;

    let (config, files) = args.read_files().map_err(one)?;
    let address = config.listen.0;
    let access = Access::new(&config, address.ip()).map_err(one)?;
    let (runtime, mut ended) = Service::open(config.clone()).await.map_err(one)?;
    let started = async {
        let listener = TcpListener::bind(address).await.map_err(|e| one(format!("cannot listen on {address}: {e}")))?;
        runtime.start(files).await.map(|()| listener)
    };
    let listener = match started.await {
        Ok(listener) => listener,
        Err(errors) => {
            runtime.stop().await;
            return Err(fault(ended.await).err().map_or(errors, one));
        }
    };
    if !address.ip().is_loopback() && config.tls_cert.is_none() {
        tracing::warn!("the API has no `tls_cert`, so its tokens cross the network in the clear");
    }
    let address = listener.local_addr().unwrap_or(address);
    tracing::info!("listening on {}://{address}", access.scheme());

    let api = Api::start(listener, runtime.clone(), access, config.limits);
    ready(address);
    let early_end = loop {
        tokio::select! {
            _ = terminate.recv() => break None,
            _ = interrupt.recv() => break None,
            _ = hang_up.recv() => reload(args, &config, &runtime, &api).await,
            end = &mut ended => break Some(end),
        }
    };
    tracing::info!("stopping");
    api.close();
    runtime.stop().await;
    tokio::time::timeout(FAREWELL, api.closed()).await.ok();
    match early_end {
        Some(end) => fault(end),
        None => fault(ended.await),
    }
    .map_err(one)
}

fn fault(end: Result<Result<(), String>, oneshot::error::RecvError>) -> Result<(), String> {
    end.unwrap_or_else(|_| Err("the engine failed; a restart recovers all that was acknowledged".into()))
}

async fn reload(args: &Args, at_start: &Config, runtime: &Service, api: &Api) {
    let errors = match args.read_files() {
        Ok((config, files)) => {
            for key in at_start.changes_needing_restart(&config) {
                tracing::warn!("the new `{key}` takes effect at the next start");
            }
            let refused = Access::new(&config, at_start.listen.0.ip()).map(|access| api.set_access(access)).err();
            refused.into_iter().chain(runtime.reload(&config, files).await).collect()
        }
        Err(error) => vec![error],
    };
    errors.iter().for_each(|error| tracing::error!("not reloaded: {error}"));
    tracing::info!("reloaded the files, with {}", super::counted(errors.len(), "error"));
}
