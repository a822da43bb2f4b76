//! Spark's connection string, `sc://HOST:PORT/;token=…;use_ssl=true`. No message repeats it, for its token's sake.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;
use tonic::{
    metadata::{AsciiMetadataKey, AsciiMetadataValue, MetadataMap},
    transport::{ClientTlsConfig, Endpoint},
};
use url::{Host, Url};

const DEFAULT_PORT: u16 = 15002;
/// An error's message comes in a header, twice, and takes nine bytes for each CJK character.
const MAX_HEADER_BYTES: u32 = 4 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Address {
    /// `HOST:PORT`, for messages.
    pub name: String,
    pub endpoint: Endpoint,
    pub headers: MetadataMap,
    pub user: String,
    pub client: String,
}

impl Address {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        const FORM: &str = "--spark must be sc://HOST:PORT, or sc://HOST:PORT/;token=…;use_ssl=true";
        let (server, parameters) = text.split_once(';').unwrap_or((text, ""));
        let url = Url::parse(server).ok().filter(|url| url.scheme() == "sc" && url.path().len() <= 1).context(FORM)?;
        let host = Host::parse(url.host_str().context(FORM)?).ok().context(FORM)?;
        let mut headers = MetadataMap::new();
        let mut is_secure = None;
        let mut user = "unskew".to_owned();
        let mut client = concat!("unskew/", env!("CARGO_PKG_VERSION")).to_owned();
        for parameter in parameters.split(';').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').context(FORM)?;
            let value = percent_decode_str(value).decode_utf8_lossy().into_owned();
            let (name, value) = match name {
                "token" => ("authorization", format!("Bearer {value}")),
                "session_id" => bail!("--spark cannot name a session_id: each job has a session of its own"),
                "use_ssl" => {
                    is_secure =
                        Some(value.to_lowercase().parse().ok().context("use_ssl in --spark must be true or false")?);
                    continue;
                }
                "user_id" | "user_agent" => {
                    *(if name == "user_id" { &mut user } else { &mut client }) = value;
                    continue;
                }
                _ if name.starts_with("grpc_") => continue,
                // As in Spark's own clients. Databricks names its cluster so.
                header => (header, value),
            };
            let pair = name.parse::<AsciiMetadataKey>().ok().zip(value.parse::<AsciiMetadataValue>().ok());
            let (name, mut value) = pair.context("a parameter of --spark cannot be sent as a header")?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let is_local = match &host {
            Host::Domain(name) => name == "localhost",
            Host::Ipv4(address) => address.is_loopback(),
            Host::Ipv6(address) => address.is_loopback(),
        };
        // Spark's own clients also send a token over TLS alone, unless told otherwise.
        let is_secure = is_secure.unwrap_or(headers.contains_key("authorization") && !is_local);
        ensure!(url.password().is_none(), FORM);
        let name = format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT));
        let mut endpoint = Endpoint::from_shared(format!("{}://{name}", if is_secure { "https" } else { "http" }))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_max_header_list_size(MAX_HEADER_BYTES)
            .tcp_keepalive(Some(3 * CONNECT_TIMEOUT));
        if is_secure {
            endpoint = endpoint
                .tls_config(ClientTlsConfig::new().with_native_roots())
                .context("cannot set up TLS for --spark")?;
        }
        Ok(Self { name, endpoint, headers, user, client })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_become_headers() {
        let address = Address::parse("sc://localhost/;token=a%3Db;user_id=ann;x-cluster=7").unwrap();
        assert_eq!((&*address.name, &*address.user), ("localhost:15002", "ann"));
        assert_eq!(["authorization", "x-cluster"].map(|name| address.headers.get(name).unwrap()), ["Bearer a=b", "7"]);
    }

    #[test]
    fn a_mistake_is_told_without_the_token() {
        for text in ["http://h/;token=secret", "sc://h/;secret", "sc://h/;token=secret%0A", "sc://h/;use_ssl=secret"] {
            let message = format!("{:#}", Address::parse(text).err().unwrap());
            assert!(message.contains("--spark") && !message.contains("secret"), "{message}");
        }
    }
}
