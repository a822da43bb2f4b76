//! What every request passes through.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::{Body, BodyDataStream},
    extract::{DefaultBodyLimit, MatchedPath, Request},
    http::{HeaderValue, Method, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use futures::StreamExt;
use tower::ServiceBuilder;
use tower_http::{
    CompressionLevel,
    catch_panic::CatchPanicLayer,
    compression::{CompressionLayer, DefaultPredicate, Predicate, predicate::NotForContentType},
    limit::RequestBodyLimitLayer,
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
    timeout::RequestBodyTimeoutLayer,
    trace::TraceLayer,
};
use unskew_core::error::Code;

use super::{access, problem};
use crate::service::Service;

const LINGER: Duration = Duration::from_secs(3);

pub fn around(router: Router, service: &Arc<Service>) -> Router {
    let limits = &service.config.limits;
    let compressible = DefaultPredicate::new().and(NotForContentType::const_new("application/vnd.apache.parquet"));
    let on_panic =
        |_| Code::Internal.because("This is a bug in unskew. The log has it under this request's id.").into_response();
    let inner = ServiceBuilder::new()
        .layer(DefaultBodyLimit::disable())
        .layer(RequestBodyLimitLayer::new(limits.max_upload_size as usize))
        .layer(RequestBodyTimeoutLayer::new(limits.upload_timeout));
    let outer = ServiceBuilder::new()
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .layer(TraceLayer::new_for_http().make_span_with(span).on_failure(()))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest).compress_when(compressible));
    router
        .layer(inner)
        .layer(CatchPanicLayer::custom(on_panic))
        .layer(middleware::from_fn_with_state(service.clone(), problem::for_bare_errors))
        .layer(middleware::from_fn_with_state(service.clone(), access::guard))
        .layer(middleware::from_fn(problem::as_page_for_browsers))
        .layer(middleware::map_request(linger))
        .layer(middleware::from_fn(observe))
        .layer(outer)
}

/// A body that is read to its end, for a while, if a refusal leaves it unread. Closing on a client
/// that is still sending resets the connection, and most clients then never see the refusal.
struct Lingering {
    chunks: Option<BodyDataStream>,
    /// A client that waits for `100 Continue` sends nothing until it is read from.
    is_sending: bool,
}

impl Drop for Lingering {
    fn drop(&mut self) {
        if let Some(mut chunks) = self.chunks.take().filter(|_| self.is_sending) {
            tokio::spawn(tokio::time::timeout(LINGER, async move { while let Some(Ok(_)) = chunks.next().await {} }));
        }
    }
}

async fn linger(request: Request) -> Request {
    if request.method() != Method::POST {
        return request;
    }
    let is_sending = !request.headers().contains_key(header::EXPECT);
    request.map(|body| {
        let lingering = Lingering { chunks: Some(body.into_data_stream()), is_sending };
        let chunks = futures::stream::unfold(lingering, |mut lingering| async move {
            lingering.is_sending = true;
            Some((lingering.chunks.as_mut()?.next().await?, lingering))
        });
        Body::from_stream(chunks.fuse())
    })
}

/// Holds neither headers nor the query, where secrets may be.
fn span(request: &Request) -> tracing::Span {
    let id = request.headers().get("x-request-id").and_then(|id| id.to_str().ok());
    tracing::info_span!("request", request_id = id, method = %request.method(), path = request.uri().path())
}

async fn observe(request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("unknown", MatchedPath::as_str).to_owned();
    let (is_read, start) = (request.method().is_safe(), Instant::now());
    let mut response = next.run(request).await;
    let (status, milliseconds) = (response.status(), start.elapsed().as_millis() as u64);
    // Polling would drown the log.
    if is_read && status.is_success() {
        tracing::debug!(status = status.as_u16(), milliseconds, "answered");
    } else {
        tracing::info!(status = status.as_u16(), milliseconds, "answered");
    }
    metrics::counter!("unskew_http_requests_total", "route" => route.clone(), "status" => status.as_str().to_owned())
        .increment(1);
    metrics::histogram!("unskew_http_request_duration_seconds", "route" => route).record(start.elapsed());
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
