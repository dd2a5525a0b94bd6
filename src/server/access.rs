//! Who may make a request: the checks of `Host`, `Origin` and the token.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use espial_connectors::{address, tls};
use rustls::ServerConfig;
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::Problem;
use crate::runtime::config::{Config, Role, Token, is_loopback};

/// The part of the configuration that guards the API. A reload replaces it.
#[derive(Clone)]
pub(crate) struct Access {
    tokens: Vec<Token>,
    server_names: Vec<String>,
    pub(super) tls: Option<Arc<ServerConfig>>,
}

/// What a request's token allows.
#[derive(Clone)]
pub(super) struct Grant {
    pub role: Role,
    presented: Option<HeaderValue>,
    access: watch::Receiver<Access>,
}

impl Access {
    /// `listening` is the API's address.
    pub fn new(config: &Config, listening: IpAddr) -> Result<Access, String> {
        if config.tokens.is_empty() && !listening.is_loopback() {
            return Err(format!(
                "without `tokens` in the configuration, the API listens only on loopback, not on {listening}"
            ));
        }
        let tls = match (&config.tls_cert, &config.tls_key) {
            (Some(cert), Some(key)) => Some(tls::server_config(cert, key, None)?),
            (None, None) => None,
            _ => return Err("`tls_cert` and `tls_key` go together".into()),
        };
        Ok(Access { tokens: config.tokens.values().cloned().collect(), server_names: config.server_names.clone(), tls })
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Every secret is compared in full, so that the time taken says nothing of its characters.
    fn role(&self, authorization: Option<&HeaderValue>) -> Option<Role> {
        if self.tokens.is_empty() {
            return Some(Role::Admin);
        }
        let (_, secret) =
            authorization?.to_str().ok()?.split_once(' ').filter(|it| it.0.eq_ignore_ascii_case("bearer"))?;
        let matches = |token: &&Token| token.secret.as_bytes().ct_eq(secret.trim().as_bytes()).into();
        self.tokens.iter().filter(matches).fold(None, |_, token| Some(token.role))
    }

    /// A page that rebinds its own name to this server sends that name. It cannot send an address.
    fn knows_host(&self, host: &str) -> bool {
        address::split(host).is_ok_and(|(name, _)| {
            is_loopback(name)
                || (!self.tokens.is_empty() && name.parse::<IpAddr>().is_ok())
                || self.server_names.iter().any(|known| known.eq_ignore_ascii_case(name))
        })
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), &'static str> {
        let value = |name| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let host = value(header::HOST);
        if host.is_some_and(|host| !self.knows_host(host)) {
            return Err("the Host header is not a name of this server; `server_names` in the configuration adds one");
        }
        let is_own = |origin: &str| {
            // A proxy in front may add TLS.
            let own = origin.split_once("://").filter(|(scheme, _)| [self.scheme(), "https"].contains(scheme));
            own.zip(host).is_some_and(|((_, place), host)| place.eq_ignore_ascii_case(host))
        };
        if value(header::ORIGIN).is_none_or(is_own) {
            Ok(())
        } else {
            Err("requests from pages of another origin are refused")
        }
    }
}

impl Grant {
    /// Ends when a reload takes the token, or its role, away.
    pub async fn revoked(mut self) {
        if self.access.wait_for(|access| access.role(self.presented.as_ref()) != Some(self.role)).await.is_err() {
            std::future::pending::<()>().await;
        }
    }
}

pub(super) async fn check_host_and_origin(
    State(access): State<watch::Receiver<Access>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    access.borrow().check(request.headers()).map_err(|cause| Problem::new(StatusCode::FORBIDDEN, cause))?;
    let mut response = next.run(request).await;
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}

pub(super) async fn check_token(
    State(access): State<watch::Receiver<Access>>,
    route: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let presented = request.headers().get(header::AUTHORIZATION).cloned();
    let role = access.borrow().role(presented.as_ref());
    let role = role
        .ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "send a valid token as `Authorization: Bearer TOKEN`"))?;
    let refusal = match role {
        Role::Ingest if route.as_str() != super::events::ROUTE => Some("this token may only send events"),
        // That route refuses what is not a select.
        Role::Read if !request.method().is_safe() && route.as_str() != "/v1/execute" => {
            Some("this token may only read")
        }
        _ => None,
    };
    if let Some(refusal) = refusal {
        return Err(Problem::new(StatusCode::FORBIDDEN, refusal));
    }
    request.extensions_mut().insert(Grant { role, presented, access });
    Ok(next.run(request).await)
}
