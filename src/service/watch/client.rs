//! The HTTP client for an address that the operator has given.

use std::{error::Error, time::Duration};

use anyhow::{Context, ensure};
use reqwest::{Certificate, Client, redirect::Policy};
use url::{Host, Url};

use crate::config::Watching;

const MAX_REDIRECTS: usize = 5;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The error does not repeat the address, which may hold a secret.
pub fn parse_url(text: &str, flag: &str, example: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    url.with_context(|| format!("{flag} must be a URL such as {example}"))
}

/// It follows no redirect to another server, and goes through the proxy that the environment names, if any.
pub fn client_for(url: &Url, config: &Watching) -> anyhow::Result<Client> {
    let origin = url.origin();
    let redirects = Policy::custom(move |redirect| {
        let is_allowed = redirect.url().origin() == origin && redirect.previous().len() <= MAX_REDIRECTS;
        if is_allowed { redirect.follow() } else { redirect.stop() }
    });
    let mut builder = Client::builder()
        .user_agent(concat!("unskew/", env!("CARGO_PKG_VERSION")))
        .redirect(redirects)
        .connect_timeout(CONNECT_TIMEOUT.min(config.watch_timeout))
        .read_timeout(config.watch_timeout);
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    if is_loopback {
        builder = builder.no_proxy();
    }
    if let Some(path) = &config.ca_file {
        let pem = std::fs::read(path).with_context(|| format!("cannot read --ca-file {}", path.display()))?;
        let certificates = Certificate::from_pem_bundle(&pem).unwrap_or_default();
        ensure!(!certificates.is_empty(), "--ca-file {} holds no certificate in PEM format", path.display());
        builder =
            certificates.into_iter().fold(builder, |builder, certificate| builder.add_root_certificate(certificate));
    }
    Ok(builder.build()?)
}

/// Why a request failed, as a clause without its address.
pub fn cause_of(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "it did not answer in time (--watch-timeout)".into();
    }
    let error = error.without_url();
    let deepest = std::iter::successors(Some(&error as &dyn Error), |&error| error.source()).last();
    let cause = deepest.map(ToString::to_string).unwrap_or_default();
    if cause.contains("UnknownIssuer") {
        format!("{cause}; give its certificate authority with --ca-file")
    } else {
        cause
    }
}
