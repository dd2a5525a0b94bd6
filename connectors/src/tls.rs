//! Certificates and keys from PEM files, for both ends of a TLS connection.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::file::read_text;

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly and with only a C compiler")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// With `client_ca`, a client must show a certificate that one of its authorities signed.
pub fn server_config(cert: &Path, key: &Path, client_ca: Option<&Path>) -> Result<Arc<ServerConfig>, String> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = match client_ca {
        Some(path) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(root_store(Some(path))?.into(), provider());
            builder.with_client_cert_verifier(verifier.build().map_err(|e| format!("{}: {e}", path.display()))?)
        }
        None => builder.with_no_client_auth(),
    };
    // The parser's own errors can quote a line of the key.
    let secret = PrivateKeyDer::from_pem_slice(read_text(key)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted private key in PEM form", key.display()))?;
    let config = builder.with_single_cert(certificates(cert)?, secret);
    config.map(Arc::new).map_err(|error| format!("cannot use {} with {}: {error}", cert.display(), key.display()))
}

pub(crate) fn client_config(ca: Option<&Path>) -> Result<Arc<ClientConfig>, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(Arc::new(builder.map_err(|e| e.to_string())?.with_root_certificates(root_store(ca)?).with_no_client_auth()))
}

/// The authorities in a file, or without one the system's.
pub(crate) fn authorities(ca: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, String> {
    ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)
}

fn root_store(ca: Option<&Path>) -> Result<RootCertStore, String> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(authorities(ca)?);
    Ok(store)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    found.ok().filter(|it| !it.is_empty()).ok_or_else(|| format!("{} holds no certificate in PEM form", path.display()))
}
