//! Every error leaves as `application/problem+json`, or as a page if a browser has gone to the address.

use axum::{
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use unskew_core::{
    error::{Code, Error},
    words::{self, quoted},
};

use super::{App, pages};
use crate::service::Service;

fn body_too_large(service: &Service) -> Error {
    Code::LimitExceeded.because(format!(
        "The body is larger than {}, which is the limit (--max-upload-size).",
        words::size(service.config.limits.max_upload_size)
    ))
}

/// Why a request's body could not be read to its end.
pub fn of_body(service: &Service, error: &(dyn std::error::Error + 'static)) -> Error {
    let causes: Vec<_> = std::iter::successors(Some(error), |cause| cause.source()).collect();
    if causes.iter().any(|cause| cause.is::<http_body_util::LengthLimitError>()) {
        body_too_large(service)
    } else if causes.iter().any(|cause| cause.is::<tower_http::timeout::TimeoutError>()) {
        let limit = humantime::format_duration(service.config.limits.upload_timeout);
        Code::UploadStalled
            .because(format!("No bytes came for {limit}, which is the limit (--upload-timeout). Nothing was stored."))
    } else {
        Code::MalformedRequest.because(format!("The body cannot be read: {}.", causes[causes.len() - 1]))
    }
}

/// Gives a problem body to the errors that the router and its layers make without one.
pub async fn for_bare_errors(service: App, request: Request, next: Next) -> Response {
    let (method, path) = (request.method().clone(), quoted(request.uri().path()));
    let response = next.run(request).await;
    let is_problem = response.headers().get(header::CONTENT_TYPE) == Some(&HeaderValue::from_static(Error::MEDIA_TYPE));
    let problem = match response.status() {
        status if is_problem || status.as_u16() < 400 => return response,
        StatusCode::NOT_FOUND => Code::RouteNotFound.because(format!("There is no route {path}. /docs lists them.")),
        StatusCode::METHOD_NOT_ALLOWED => Code::MethodNotAllowed
            .because(format!("{path} does not take {method}. The Allow header lists what it takes.")),
        StatusCode::PAYLOAD_TOO_LARGE => body_too_large(&service),
        status => {
            let text = axum::body::to_bytes(response.into_body(), 4096).await.unwrap_or_default();
            let code = if status.is_server_error() { Code::Internal } else { Code::MalformedRequest };
            code.because(String::from_utf8_lossy(&text))
        }
    };
    problem.into_response()
}

/// Java's own HTTP client also puts HTML first, together with GIF, and must go on getting JSON.
fn wants_a_page(request: &Request) -> bool {
    let accepted = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    request.method() == Method::GET && accepted.starts_with("text/html") && !accepted.contains("image/gif")
}

/// Turns a problem into a page for a browser. The status and the other headers stay.
pub async fn as_page_for_browsers(request: Request, next: Next) -> Response {
    let (wants_a_page, path) = (wants_a_page(&request), request.uri().path().to_owned());
    let mut response = next.run(request).await;
    if response.headers().get(header::CONTENT_TYPE) != Some(&HeaderValue::from_static(Error::MEDIA_TYPE)) {
        return response;
    }
    response.headers_mut().append(header::VARY, HeaderValue::from_static("accept"));
    if !wants_a_page {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let json = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let page = serde_json::from_slice(&json).map_err(Error::from).and_then(|error| pages::error_page(error, &path));
    let Ok(page) = page else { return Response::from_parts(head, json.into()) };
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    head.headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(pages::POLICY));
    Response::from_parts(head, page.into())
}
