//! Certificates, ports, and the programs that `scripts/test` puts under `target/`.

use std::net::TcpListener;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::{Folder, repository};

/// Writes a new authority as `ca.pem`, and as `cert.pem` and `key.pem` an identity for 127.0.0.1 that it has signed.
pub fn write_certificates(folder: &Folder) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    folder.write("ca.pem", authority.pem());
    folder.write("cert.pem", certificate.pem());
    folder.write("key.pem", key.serialize_pem());
}

/// Below the range from which the system hands out ports, so that it stays free while its server restarts.
pub fn spare_address() -> String {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 200) as u16 * 100;
    let mut addresses =
        std::iter::repeat_with(|| format!("127.0.0.1:{}", first + TAKEN.fetch_add(1, Ordering::Relaxed)));
    addresses.find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

/// It gets none of the environment, which might name a proxy.
pub fn tool(name: &str) -> Command {
    let own = ["target/python/bin", "target/prometheus/usr/bin"].map(repository).join(":");
    let mut command = Command::new(name);
    command.env_clear().env("PATH", format!("{own}:{}", std::env::var("PATH").unwrap()));
    command
}
