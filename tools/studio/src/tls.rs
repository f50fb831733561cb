//! Certificates and keys, from PEM text to what rustls takes.
//!
//! The supervisor reads the files, and passes their text on in the plan. The web process has no
//! capabilities, and so may not be able to open a key that is well guarded.

use crate::message::Watched;
use grainline_proto::{Error, Result, refuse};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::{InconsistentKeys, ServerConfig};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The contents of the files that a channel file names for TLS.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TlsFiles {
    /// What the server shows to its clients. Without it, the server speaks plain HTTP.
    pub identity: Option<Identity>,
    /// The authorities that the NMOS client trusts in place of the system's, as PEM.
    pub ca: Option<String>,
    /// The files themselves, which are read again when one changes.
    #[serde(skip)]
    pub watched: Vec<Watched>,
}

/// A server's certificate and key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The certificate and then its issuers, as PEM.
    pub chain: String,
    /// The private key, as PEM.
    pub key: String,
}

impl Identity {
    /// Makes the server's side of TLS 1.2 and 1.3. An error is about the key, once the chain has
    /// passed [`certificates`].
    pub fn server_config(&self) -> Result<ServerConfig> {
        let chain = certificates(&self.chain)?;
        let key = private_key(&self.key)?;

        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        match config {
            Ok(config) => Ok(config),
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => refuse!(
                "it is not the key of the first certificate in `certificate`; give the key that \
                 the certificate was made for, and put the server's own certificate first"
            ),
            Err(error) => refuse!(
                "it cannot be used ({error}); it must be RSA of 2048 to 4096 bits, ECDSA on P-256 \
                 or P-384, or Ed25519"
            ),
        }
    }
}

/// Returns the cryptography that both the server and the client use.
// rustls deprecates this for having no post-quantum key exchange, which the manual says.
#[allow(deprecated)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Reads all the certificates in a PEM text, of which there must be at least one.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let all = all.map_err(|_| Error::input("its PEM is damaged or cut short; copy it again"))?;

    if all.is_empty() {
        refuse!(
            "it has no `BEGIN CERTIFICATE` line, and must be PEM; convert DER with \
             `openssl x509 -inform der`"
        );
    }
    Ok(all)
}

/// Checks that a PEM text starts with a certificate that a server can show.
pub fn check_chain(pem: &str) -> Result<()> {
    if let Err(error) = ParsedCertificate::try_from(&certificates(pem)?[0]) {
        refuse!(
            "it must be an X.509 version 3 certificate, and is not ({error}); have one issued \
             with a subjectAltName"
        );
    }
    Ok(())
}

fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>> {
    if pem.contains("BEGIN ENCRYPTED") || pem.contains("4,ENCRYPTED") {
        refuse!("it needs a passphrase; write it without one with `openssl pkey`");
    }
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| {
        Error::input(
            "it has no whole `PRIVATE KEY` block, and must be PEM; convert DER with \
             `openssl pkey -inform der`",
        )
    })
}
