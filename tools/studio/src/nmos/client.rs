//! The HTTP and HTTPS client through which the node reaches the plant's servers.
//!
//! It goes only to the address that it is given: it follows no redirect, and uses no proxy.

use super::advert::Advert;
use crate::tls;
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::{WithBody, WithoutBody};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};
use ureq::{Agent, RequestBuilder};

/// With more names than this, all are forgotten. Those that are still advertised come back at once.
const MAX_NAMES: usize = 1024;

/// A handle to the web process's one client.
#[derive(Clone, Default)]
pub struct HttpClient {
    agents: Arc<Mutex<Agents>>,
    names: AdvertisedNames,
}

/// Each agent is made when it is first needed, since most plants never need the roots read.
#[derive(Default)]
struct Agents {
    /// The text of the `ca` file.
    ca: Option<String>,
    plain: Option<Agent>,
    secure: Option<Agent>,
}

impl HttpClient {
    /// Trusts the certificates in this PEM text from now on, or with `None` the system's roots.
    pub fn trust(&self, ca: Option<&str>) {
        let mut agents = lock(&self.agents);
        if agents.ca.as_deref() != ca {
            agents.ca = ca.map(str::to_owned);
            agents.secure = None;
        }
    }

    /// Remembers the address of an advertised host, which the system's resolver may not know.
    pub(super) fn learn_address(&self, advert: &Advert) {
        let mut names = lock(&self.names.0);
        if names.len() >= MAX_NAMES {
            names.clear();
        }
        names.extend(advert.ip.map(|ip| (advert.host.clone(), ip)));
    }

    /// Starts a GET request, for which the whole exchange may take `timeout`.
    pub(super) fn get(&self, url: &str, timeout: Duration) -> RequestBuilder<WithoutBody> {
        limited(self.agent(url).get(url), timeout)
    }

    /// Starts a POST request in the same way.
    pub(super) fn post(&self, url: &str, timeout: Duration) -> RequestBuilder<WithBody> {
        limited(self.agent(url).post(url), timeout)
    }

    /// Starts a DELETE request in the same way.
    pub(super) fn delete(&self, url: &str, timeout: Duration) -> RequestBuilder<WithoutBody> {
        limited(self.agent(url).delete(url), timeout)
    }

    fn agent(&self, url: &str) -> Agent {
        let Agents { ca, plain, secure } = &mut *lock(&self.agents);
        let agent = if url.starts_with("http://") {
            plain.get_or_insert_with(|| config(TlsConfig::default()).into())
        } else {
            secure.get_or_insert_with(|| {
                let config = config(tls_config(ca.as_deref()));
                Agent::with_parts(config, DefaultConnector::default(), self.names.clone())
            })
        };
        agent.clone()
    }
}

/// Returns whether the client can open this URL.
pub fn is_http_url(url: &str) -> bool {
    let has_host = |uri: Uri| uri.host().is_some_and(|host| !host.is_empty());
    (url.starts_with("http://") || url.starts_with("https://")) && url.parse().is_ok_and(has_host)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn limited<B>(request: RequestBuilder<B>, timeout: Duration) -> RequestBuilder<B> {
    request.config().timeout_global(Some(timeout)).build()
}

fn config(tls: TlsConfig) -> Config {
    Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .max_redirects(0)
        .max_idle_connections(0)
        .tls_config(tls)
        .build()
}

fn tls_config(ca: Option<&str>) -> TlsConfig {
    let roots = match ca {
        // The text was checked with the channel file.
        Some(pem) => tls::certificates(pem).unwrap_or_default(),
        None => rustls_native_certs::load_native_certs().certs,
    };
    let roots = roots
        .iter()
        .map(|der| Certificate::from_der(der).to_owned());

    TlsConfig::builder()
        .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
        .unversioned_rustls_crypto_provider(tls::provider())
        .build()
}

/// The addresses that DNS-SD gave. They serve only for HTTPS, where the certificate proves them.
#[derive(Clone, Debug, Default)]
struct AdvertisedNames(Arc<Mutex<BTreeMap<String, Ipv4Addr>>>);

impl Resolver for AdvertisedNames {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        const HTTPS_PORT: u16 = 443;

        let known = uri.host().and_then(|host| lock(&self.0).get(host).copied());
        let Some(ip) = known else {
            return DefaultResolver::default().resolve(uri, config, timeout);
        };

        let mut addresses = self.empty();
        addresses.push(SocketAddr::from((ip, uri.port_u16().unwrap_or(HTTPS_PORT))));
        Ok(addresses)
    }
}
