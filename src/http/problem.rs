//! Every error leaves as `application/problem+json`.

use axum::{
    extract::Request,
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use unskew_core::{
    error::{Code, Error},
    words::{self, quoted},
};

use super::App;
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
