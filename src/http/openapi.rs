//! The OpenAPI document: the handlers' own descriptions, and what all routes share.

use unskew_core::error::Error;
use utoipa::{
    OpenApi,
    openapi::{
        self, Content, Ref, ResponseBuilder,
        security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme},
    },
};

use super::access;

const DESCRIPTION: &str = "\
Finds the hot keys in a join or aggregate, runs the fix, and shows the partitions before and after.

1. Upload a file with **POST /v1/datasets**.
2. Submit a job with **POST /v1/jobs**. Its `summary` has the diagnosis.
3. Use its `id` for the result and the reports, or open it from the [overview page](/).

To find the skewed stage of a Spark job that has run, send its log to **POST /v1/event-logs**.
**GET /v1/applications** ranks the recurring jobs of all logs, including those that the service watches for.

If the service has a token, give it under **Authorize**.";

#[derive(OpenApi)]
#[openapi(
    info(title = "unskew", description = DESCRIPTION),
    components(schemas(Error)),
    tags((name = "datasets"), (name = "event logs"), (name = "applications"), (name = "jobs"), (name = "results"), (name = "reports"), (name = "operations")),
)]
struct Frame;

pub fn document() -> openapi::OpenApi {
    let mut document = Frame::openapi().merge_from(super::routes().into_openapi());
    document.info.license = None;
    let bearer = SecurityScheme::Http(HttpBuilder::new().scheme(HttpAuthScheme::Bearer).build());
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    // The empty requirement stands for a service that has no token.
    let security = vec![SecurityRequirement::default(), SecurityRequirement::new("token", [""; 0])];
    let failure = |description: &str| {
        let body = Content::new(Some(Ref::from_schema_name("Problem")));
        ResponseBuilder::new().description(description).content(Error::MEDIA_TYPE, body).build().into()
    };
    for (path, item) in &mut document.paths.paths {
        for operation in [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten() {
            operation.security = (!access::is_open(path)).then(|| security.clone());
            operation
                .responses
                .responses
                .insert("4XX".into(), failure("The request cannot be met; `detail` names the cause and the cure."));
            operation
                .responses
                .responses
                .insert("5XX".into(), failure("The service, its disk or its cluster is in trouble."));
        }
    }
    document
}
