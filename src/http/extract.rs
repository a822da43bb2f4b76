//! Parameters that several routes share.

use std::time::Duration;

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use serde::{Serialize, de::DeserializeOwned};
use unskew_core::{
    error::{Code, Error, Result},
    words,
};
use utoipa::ToSchema;

use crate::service::store::Page;

const LONGEST_WAIT_SECONDS: u64 = 60;
pub const MAX_LISTED: usize = 1000;

/// A query string in which a name may repeat. Its errors name the parameter.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        serde_path_to_error::deserialize(serde_html_form::Deserializer::new(pairs)).map(Self).map_err(|error| {
            let cause = error.inner().to_string().replace("unknown field", "unknown parameter");
            Code::InvalidParameter.because(format!(
                "In the query, at {}: {}.",
                words::quoted(&error.path().to_string()),
                words::shorten(&cause, 400)
            ))
        })
    }
}

/// How long `Prefer: wait=N` asks for. As with any preference, one that makes no sense is ignored.
pub fn preferred_wait(headers: &HeaderMap) -> Duration {
    let preferences = headers
        .get_all("prefer")
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ';']));
    let mut waits = preferences
        .filter_map(|preference| preference.split_once('='))
        .filter(|(name, _)| name.trim().eq_ignore_ascii_case("wait"));
    let seconds = waits.next().and_then(|(_, seconds)| seconds.trim().trim_matches('"').parse::<u64>().ok());
    Duration::from_secs(seconds.unwrap_or(0).min(LONGEST_WAIT_SECONDS))
}

/// A page of a list, newest first.
#[derive(Serialize, ToSchema)]
pub struct List<T> {
    items: Vec<T>,
    /// Give it as `cursor` for the next page. Null on the last.
    #[schema(required)]
    next_cursor: Option<String>,
}

/// Asks for one row more than `limit`, which tells whether there is a next page.
pub fn page(limit: Option<usize>, cursor: Option<&str>) -> Result<Page> {
    let limit = limit.unwrap_or(50);
    if !(1..=MAX_LISTED).contains(&limit) {
        return Err(Code::InvalidParameter.because(format!("`limit` must be from 1 to {MAX_LISTED}.")));
    }
    let before = cursor
        .map_or(Ok(i64::MAX), str::parse)
        .map_err(|_| Code::InvalidParameter.because("`cursor` must be the `next_cursor` of an earlier page."))?;
    Ok(Page { before, limit: limit as i64 + 1 })
}

impl<T> List<T> {
    pub fn new<R>(mut records: Vec<R>, page: Page, seq: fn(&R) -> i64, view: impl Fn(R) -> T) -> Self {
        let has_more = records.len() as i64 == page.limit;
        records.truncate(page.limit as usize - 1);
        let next_cursor = records.last().filter(|_| has_more).map(|last| seq(last).to_string());
        Self { items: records.into_iter().map(view).collect(), next_cursor }
    }
}
