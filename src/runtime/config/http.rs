//! The keys that say how to reach an HTTP server, which webhooks, Alertmanager and schema registries share.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use espial_connectors::http::{Endpoint, Url};

use super::Span;
use super::access::{file_only, permit_outbound};

pub(super) struct Http<'a> {
    pub url: &'a str,
    pub headers: Option<&'a BTreeMap<String, String>>,
    pub username: Option<&'a str>,
    pub password: Option<&'a str>,
    pub tls_ca: Option<&'a Path>,
    pub timeout: Option<Span>,
}

/// Adds those keys to a struct, which the macro `$declare` then declares.
macro_rules! http_settings {
    ($declare:ident, struct $name:ident { $($keys:tt)* }) => {
        $declare! {
            struct $name {
                url: String,
                headers: Option<BTreeMap<String, String>>,
                username: Option<String>,
                password: Option<String>,
                /// The authorities to trust in place of the system's. Only in the configuration file.
                #[schema(value_type = Option<String>)]
                tls_ca: Option<PathBuf>,
                timeout: Option<Span>,
                $($keys)*
            }
        }

        impl $name {
            fn http(&self) -> super::http::Http<'_> {
                super::http::Http {
                    url: &self.url,
                    headers: self.headers.as_ref(),
                    username: self.username.as_deref(),
                    password: self.password.as_deref(),
                    tls_ca: self.tls_ca.as_deref(),
                    timeout: self.timeout,
                }
            }
        }
    };
}

pub(super) use http_settings;

pub(super) fn positive(key: &str, given: Option<Span>, default: Span) -> Result<Duration, String> {
    Some(given.unwrap_or(default).duration())
        .filter(|it| !it.is_zero())
        .ok_or_else(|| format!("`{key}` cannot be zero"))
}

impl Http<'_> {
    fn url(&self) -> Result<Url, String> {
        Url::parse(self.url).map_err(|cause| format!("url: {cause}"))
    }

    pub fn check(&self) -> Result<(), String> {
        if self.username.is_some() != self.password.is_some() {
            return Err("`username` and `password` go together".into());
        }
        self.url().map(drop)
    }

    pub fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        file_only("`tls_ca`", self.tls_ca.is_some())?;
        self.url().and_then(|url| permit_outbound(&url.host, url.port, allowed_hosts))
    }

    pub fn endpoint(&self) -> Result<Endpoint, String> {
        let (login, timeout) =
            (self.username.zip(self.password), positive("timeout", self.timeout, Span::seconds(10))?);
        Endpoint::new(self.url()?, self.headers.unwrap_or(&BTreeMap::new()), login, self.tls_ca, timeout)
    }
}
