//! A private certificate authority.

use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use tempfile::TempDir;

use super::fresh_id;

/// Installs ring as the process's provider, which the clients need before they are built.
pub(super) fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring is the provider that the program is built with")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    CryptoProvider::get_default().unwrap().clone()
}

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: TempDir,
}

/// The PEM files of a certificate and its key.
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = fresh_id("authority");
        params.distinguished_name.push(DnType::CommonName, name);
        let authority = Self {
            issuer: CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(),
            dir: TempDir::new().unwrap(),
        };
        std::fs::write(authority.ca_file(), authority.issuer.pem()).unwrap();
        authority
    }

    /// The root certificate, as a PEM file.
    pub fn ca_file(&self) -> PathBuf {
        self.dir.path().join("ca.pem")
    }

    /// A certificate for `localhost` and `127.0.0.1`, good for a server or a client.
    pub fn identity(&self) -> Identity {
        let (cert, key) = self.issue();
        let identity =
            Identity { cert: self.dir.path().join(fresh_id("cert")), key: self.dir.path().join(fresh_id("key")) };
        std::fs::write(&identity.cert, cert.pem()).unwrap();
        std::fs::write(&identity.key, key.serialize_pem()).unwrap();
        identity
    }

    pub(super) fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["localhost".to_owned(), "127.0.0.1".to_owned()]);
        (params.unwrap().signed_by(&key, &self.issuer).unwrap(), key)
    }
}
