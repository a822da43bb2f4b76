//! Who may use the service.

use std::net::IpAddr;

use anyhow::bail;
use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use subtle::ConstantTimeEq;
use unskew_core::{
    error::{Code, Result},
    words::quoted,
};

use super::App;
use crate::config::Config;

pub fn check_exposure(config: &Config) -> anyhow::Result<()> {
    match &config.token {
        Some(token) if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
            bail!("the token must be printable ASCII without spaces, and not empty")
        }
        None if !config.listen.ip().is_loopback() && !config.allow_unauthenticated => {
            bail!(
                "{} can be reached from other machines; set --token (or UNSKEW_TOKEN), or accept that with --allow-unauthenticated",
                config.listen
            )
        }
        _ => Ok(()),
    }
}

/// These hold no data, and probes and Swagger UI need them before any token is given.
pub fn is_open(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz" | "/openapi.json" | "/docs") || path.starts_with("/docs/")
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

pub async fn guard(service: App, request: Request, next: Next) -> Response {
    let is_page = text(request.headers(), "sec-fetch-mode").is_none_or(|mode| mode == "navigate");
    let Err(refusal) = admit(&service.config, &request) else { return next.run(request).await };
    let needs_token = refusal.code == Code::Unauthorized;
    let mut response = refusal.into_response();
    if needs_token {
        response.headers_mut().append(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"unskew\""));
        // Makes a browser ask for the token. Swagger UI has a dialog of its own.
        if is_page {
            response.headers_mut().append(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"unskew: any user name, and the token as the password\""),
            );
        }
    }
    response
}

fn admit(config: &Config, request: &Request) -> Result<()> {
    if is_open(request.uri().path()) {
        return Ok(());
    }
    let Some(token) = &config.token else { return check_host(config, request).and_then(|()| check_origin(request)) };
    let is_token = |given: &[u8]| bool::from(given.ct_eq(token.as_bytes()));
    let (scheme, credentials) =
        text(request.headers(), "authorization").and_then(|value| value.split_once(' ')).unwrap_or_default();
    let basic = BASE64_STANDARD.decode(credentials.trim()).unwrap_or_default();
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" if is_token(credentials.trim().as_bytes()) => Ok(()),
        // A browser sends a remembered password whichever page makes the request.
        "basic" if basic.splitn(2, |&byte| byte == b':').nth(1).is_some_and(is_token) => check_origin(request),
        _ => Err(Code::Unauthorized.because(
            "Send the service's token as `Authorization: Bearer TOKEN`. In a browser, give it as the password.",
        )),
    }
}

/// Another site can point its own DNS name at this address, and so become the same origin. It
/// cannot do that with an address, or with a name that has no dot.
fn check_host(config: &Config, request: &Request) -> Result<()> {
    let Some(given) = text(request.headers(), "host").or(request.uri().host()) else { return Ok(()) };
    let host =
        given.parse::<Authority>().map_or_else(|_| ".".into(), |authority| authority.host().to_ascii_lowercase());
    let is_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    if is_address
        || !host.contains('.')
        || host.ends_with(".localhost")
        || config.allow_host.iter().any(|allowed| allowed.eq_ignore_ascii_case(&host))
    {
        return Ok(());
    }
    Err(Code::ForbiddenOrigin.because(format!(
        "Without a token, the service does not answer to the name {}. Set --token, or --allow-host.",
        quoted(given)
    )))
}

/// Refuses what a page of another origin asks for, except following a link.
fn check_origin(request: &Request) -> Result<()> {
    let header = |name| text(request.headers(), name);
    let follows_link = request.method().is_safe()
        && header("sec-fetch-mode") == Some("navigate")
        && header("sec-fetch-dest") == Some("document");
    let is_foreign = match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none") && !follows_link,
        (None, Some(origin)) => origin.split_once("://").map(|(_, host)| host) != header("host"),
        (None, None) => false,
    };
    if is_foreign {
        return Err(Code::ForbiddenOrigin.because("A web page from another origin may not use this service."));
    }
    Ok(())
}
