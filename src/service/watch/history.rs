//! A Spark History Server, through its REST API.

use std::{collections::BTreeMap, env, time::Duration};

use anyhow::ensure;
use async_trait::async_trait;
use chrono::DateTime;
use futures::TryStreamExt;
use reqwest::{Client, Response, StatusCode};
use serde::Deserialize;
use unskew_core::words;
use url::Url;

use super::{
    Fault, Fetched, Listed, LogSource,
    client::{cause_of, client_for, parse_url},
    download::Download,
};
use crate::{config::Watching, service::Service};

const PAGE: usize = 1000;
const MAX_LIST_BYTES: usize = 64 << 20;
/// For a server that keeps sending, but too slowly.
const LONGEST_REQUEST: Duration = Duration::from_secs(3600);

enum Credentials {
    None,
    Bearer(String),
    Basic(String, Option<String>),
}

impl Credentials {
    /// The variables of the second server end in `_2`, and so on. Those without a number are for all the others.
    fn of_server(position: usize) -> Self {
        let with_suffix = |suffix: &str| {
            let variable = |name: &str| env::var(format!("UNSKEW_HISTORY_{name}{suffix}")).ok();
            let basic = || variable("USER").map(|user| Self::Basic(user, variable("PASSWORD")));
            let bearer =
                |token: String| if token.trim().is_empty() { Self::None } else { Self::Bearer(token.trim().into()) };
            variable("TOKEN").map(bearer).or_else(basic)
        };
        with_suffix(&format!("_{}", position + 1)).or_else(|| with_suffix("")).unwrap_or(Self::None)
    }
}

#[derive(Deserialize)]
struct ApplicationInfo {
    id: String,
    /// The latest comes first.
    attempts: Vec<Attempt>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Attempt {
    attempt_id: Option<String>,
    completed: bool,
    end_time_epoch: i64,
    last_updated_epoch: i64,
}

impl ApplicationInfo {
    fn logs(&self) -> impl Iterator<Item = Listed> {
        self.attempts.iter().map(|attempt| {
            let parts = Vec::from_iter([&self.id].into_iter().chain(&attempt.attempt_id).cloned());
            let changed_ms = if attempt.completed { attempt.end_time_epoch } else { attempt.last_updated_epoch };
            Listed {
                name: parts.join("/"),
                version: format!("{} {changed_ms}", if attempt.completed { "ended" } else { "updated" }),
                is_complete: attempt.completed,
                changed_at: DateTime::from_timestamp_millis(changed_ms).unwrap_or_default(),
                parts,
            }
        })
    }
}

pub struct HistoryServer {
    base: Url,
    credentials: Credentials,
    client: Client,
}

fn refusal(status: StatusCode) -> String {
    let cure = match status.as_u16() {
        401 | 403 => {
            "Check UNSKEW_HISTORY_TOKEN, or UNSKEW_HISTORY_USER and UNSKEW_HISTORY_PASSWORD, and what that user may see."
        }
        300..=399 => "unskew follows no redirect to another server. Give --history the address that it leads to.",
        404 => "Either the log is gone, or --history is not the address of the server's home page.",
        _ => "It is asked again later.",
    };
    format!("The History Server answered {status}. {cure}")
}

fn no_answer(error: reqwest::Error) -> String {
    format!("The History Server cannot be reached: {}. It is asked again later.", cause_of(error))
}

impl HistoryServer {
    pub fn new(url: &str, position: usize, config: &Watching) -> anyhow::Result<Self> {
        let mut base = parse_url(url, "--history", "http://history:18080")?;
        ensure!(
            base.username().is_empty() && base.password().is_none() && base.query().is_none(),
            "--history must have no credentials or query in it; set UNSKEW_HISTORY_TOKEN, or UNSKEW_HISTORY_USER and UNSKEW_HISTORY_PASSWORD"
        );
        let path =
            base.path().trim_end_matches('/').trim_end_matches("/applications").trim_end_matches("/api/v1").to_owned();
        base.set_path(&path);
        base.set_fragment(None);
        Ok(Self { client: client_for(&base, config)?, credentials: Credentials::of_server(position), base })
    }

    async fn get(&self, path: &[&str], query: &[(&str, String)]) -> reqwest::Result<Response> {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(["api", "v1", "applications"]).extend(path);
        }
        let request = self.client.get(url).query(query).timeout(LONGEST_REQUEST);
        let request = match &self.credentials {
            Credentials::None => request,
            Credentials::Bearer(token) => request.bearer_auth(token),
            Credentials::Basic(user, password) => request.basic_auth(user, password.as_ref()),
        };
        request.send().await
    }

    async fn applications(&self, query: &[(&str, String)]) -> Result<Vec<ApplicationInfo>, String> {
        let mut response = self.get(&[], query).await.map_err(no_answer)?;
        if !response.status().is_success() {
            return Err(refusal(response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(no_answer)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_LIST_BYTES {
                return Err(format!(
                    "The History Server's list of applications is over {}.",
                    words::size(MAX_LIST_BYTES as u64)
                ));
            }
        }
        serde_json::from_slice(&body).map_err(|_| {
            "The answer is not a History Server's list of applications. It may be a login page: check --history and its credentials.".into()
        })
    }
}

#[async_trait]
impl LogSource for HistoryServer {
    fn kind(&self) -> &'static str {
        "history"
    }

    fn location(&self) -> String {
        self.base.as_str().trim_end_matches('/').into()
    }

    async fn list(
        &self,
        _: &Service,
        is_known: &(dyn for<'a> Fn(&'a Listed) -> bool + Sync),
    ) -> Result<Vec<Listed>, String> {
        // A killed driver's log stays "running" for good.
        let running = self.applications(&[("status", "running".into())]).await?;
        let by_name = |log: Listed| (log.name.clone(), log);
        let mut logs: BTreeMap<String, Listed> = running.iter().flat_map(ApplicationInfo::logs).map(by_name).collect();
        let mut limit = PAGE;
        let mut ended_by = None;
        loop {
            // The latest end comes first, and the bound is inclusive. With `Z` for `GMT`, the time would be ignored.
            let bound = ended_by.and_then(DateTime::from_timestamp_millis);
            let bound = bound.map(|time| ("maxEndDate", time.format("%Y-%m-%dT%H:%M:%S%.3fGMT").to_string()));
            let query =
                Vec::from_iter([("status", "completed".into()), ("limit", limit.to_string())].into_iter().chain(bound));
            let page = self.applications(&query).await?;
            let is_all_known = page.iter().flat_map(ApplicationInfo::logs).all(|log| is_known(&log));
            logs.extend(page.iter().flat_map(ApplicationInfo::logs).map(by_name));
            if page.len() != limit || is_all_known {
                return Ok(logs.into_values().collect());
            }
            let oldest = page.iter().filter_map(|application| Some(application.attempts.first()?.end_time_epoch)).min();
            match ended_by.is_none() && oldest.is_some() || oldest < ended_by {
                true => ended_by = oldest,
                // A whole page ended in one millisecond.
                false => limit *= 2,
            }
        }
    }

    async fn fetch(&self, service: &Service, log: &Listed) -> Result<Fetched, Fault> {
        let path = Vec::from_iter(log.parts.iter().map(String::as_str).chain(["logs"]));
        let fault = |error: reqwest::Error| match error.is_connect() {
            true => Fault::OfSource(no_answer(error)),
            false => Fault::OfLog(format!("The download broke off: {}. It is tried again later.", cause_of(error))),
        };
        let response = self.get(&path, &[]).await.map_err(fault)?;
        if !response.status().is_success() {
            return Err(Fault::OfLog(refusal(response.status())));
        }
        let mut download = Download::new(service)?;
        download.add(None, response.bytes_stream().map_err(fault)).await?;
        Ok(download.finish())
    }

    /// The server sends no length, and ends its zip early if it fails to read the log itself.
    fn can_send_damaged_copies(&self) -> bool {
        true
    }
}
