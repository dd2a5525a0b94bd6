//! Requests to a running server, for the commands that drive one.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use espial_connectors::http::{Url, tls_config};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{HeaderValue, Request, header};
use ureq::{Agent, Proxy};

use super::terminal::harmless_lines;
use super::{fail, tell, wrong_usage};
use crate::engine::Engine;
use crate::runtime::config::is_loopback;

const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(10);
/// A change may take long, but a server that does not answer a question in this time is stuck.
const WAIT_FOR_ANSWER: Duration = Duration::from_secs(120);
const LONGEST_PROBLEM: u64 = 8 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The server's URL, or HOST:PORT
    #[arg(long, value_name = "URL", env = "ESPIAL_SERVER", hide_env_values = true)]
    #[arg(default_value = "http://127.0.0.1:7420")]
    server: String,
    /// The token, if the server has any. Other users of this machine can see the flag, but not the variable
    #[arg(long, env = "ESPIAL_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// A PEM file of the authorities to trust, in place of the system's
    #[arg(long, value_name = "FILE", env = "ESPIAL_TLS_CA")]
    tls_ca: Option<PathBuf>,
}

pub(super) struct Client {
    agent: Agent,
    /// The URL before `/v1`, and the part of it that may be shown.
    base: String,
    pub origin: String,
    authorization: Option<HeaderValue>,
}

/// Why a command cannot go on.
pub(super) struct Fault {
    /// Of the answer, if there was one.
    pub status: Option<u16>,
    pub message: String,
    /// The answer's `application/problem+json`.
    pub problem: Value,
}

impl From<String> for Fault {
    fn from(message: String) -> Fault {
        Fault { status: None, message, problem: Value::Null }
    }
}

impl Connection {
    pub(super) fn to(server: String) -> Connection {
        Connection { server, token: None, tls_ca: None }
    }

    pub(super) fn run(self, command: impl FnOnce(&Client) -> Result<ExitCode, Fault>) -> ExitCode {
        match self.client() {
            Ok(client) => command(&client).unwrap_or_else(|fault| fail([harmless_lines(&fault.message)])),
            Err(error) => wrong_usage(error),
        }
    }

    pub(super) fn client(self) -> Result<Client, String> {
        let base = if self.server.contains("://") { self.server } else { format!("http://{}", self.server) };
        let url = Url::parse(&base).ok().filter(|_| !base.contains(['?', '#']));
        let url = url.ok_or("the server should be a URL such as https://host:7420, with no user or query")?;
        let (origin, is_local) = (url.origin(), is_loopback(&url.host));
        let token = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let authorization = token.map(|token| HeaderValue::try_from(format!("Bearer {token}"))).transpose();
        let authorization = authorization.map_err(|_| "the token has characters that HTTP forbids")?;
        let mut config = Agent::config_builder()
            .timeout_connect(Some(WAIT_FOR_CONNECTION))
            // A server closes a connection whose body it has refused, and events cannot safely be sent twice.
            .max_idle_connections(0)
            .max_redirects(0)
            .proxy(Proxy::try_from_env().filter(|_| !is_local))
            .http_status_as_error(false)
            .user_agent(concat!("espial/", env!("CARGO_PKG_VERSION")));
        if origin.starts_with("https") {
            config = config.tls_config(tls_config(self.tls_ca.as_deref())?);
        } else if self.tls_ca.is_some() {
            return Err(format!("--tls-ca needs a server whose URL begins with https://, not {origin}"));
        } else if token.is_some() && !is_local {
            tell("warning: the token crosses the network in the clear; use an https:// URL");
        }
        Ok(Client { agent: config.build().new_agent(), base: base.trim_end_matches('/').into(), origin, authorization })
    }
}

impl Client {
    /// Gives the body of a 2xx answer, which fails if it lasts longer than `limit`.
    pub fn open(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
        limit: Option<Duration>,
    ) -> Result<impl BufRead + use<>, Fault> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(body).map_err(|error| error.to_string())?;
        let request = self.agent.configure_request(request).timeout_recv_body(limit);
        let request = request.timeout_recv_response((method == "GET").then_some(WAIT_FOR_ANSWER)).build();
        let response = self.agent.run(request).map_err(|error| self.unanswered(&error.into_io()))?;
        let status = response.status();
        if status.is_success() {
            return Ok(BufReader::new(response.into_body().into_reader()));
        }
        let text = response.into_body().into_with_config().limit(LONGEST_PROBLEM).read_to_vec().unwrap_or_default();
        let problem: Value = serde_json::from_slice(&text).unwrap_or_default();
        let message = match problem["diagnostic"].as_str().or(problem["detail"].as_str()) {
            _ if status == 401 && self.authorization.is_some() => format!("{} does not know the token", self.origin),
            _ if status == 401 => format!("{} needs a token; set ESPIAL_TOKEN", self.origin),
            Some(cause) => cause.to_owned(),
            None => format!("{} answered {status}, and may not be an espial server", self.origin),
        };
        Err(Fault { status: Some(status.as_u16()), message, problem })
    }

    /// An answer with no body is null.
    pub fn call(&self, method: &str, path: &str, body: &[u8]) -> Result<Value, Fault> {
        let mut answer = self.open(method, path, body, Some(WAIT_FOR_ANSWER))?;
        if answer.fill_buf().map_err(|error| self.unanswered(&error))?.is_empty() {
            return Ok(Value::Null);
        }
        let unreadable = |error| format!("the answer of {} is not an espial server's: {error}", self.origin).into();
        serde_json::from_reader(answer).map_err(unreadable)
    }

    pub fn get(&self, path: &str) -> Result<Value, Fault> {
        self.call("GET", path, &[])
    }

    pub fn unanswered(&self, error: &std::io::Error) -> Fault {
        let advice = match error.kind() {
            std::io::ErrorKind::ConnectionRefused => "; start `espial serve`, or name another server with --server",
            _ if error.to_string().contains("UnknownIssuer") => "; name its authority with --tls-ca",
            _ => "",
        };
        format!("no answer from {}: {error}{advice}", self.origin).into()
    }

    /// An engine with the server's modules, and none of their state.
    pub fn mirror(&self) -> Result<Engine, Fault> {
        let mut engine = Engine::new(0);
        for module in items(&self.get("/v1/queries")?["queries"]) {
            let name = text(&module["name"]);
            let differs =
                |_| format!("this espial cannot compile the server's module `{name}`; use the server's release");
            engine.deploy(name, text(&module["text"])).map_err(differs)?;
        }
        Ok(engine)
    }
}

/// For a part of a path, or a value in a query.
pub(super) fn escaped(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

pub(super) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
