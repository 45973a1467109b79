//! Describes the API in OpenAPI 3.1, from the table that also serves it.

use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};
use windrose_api::Failure;

use crate::route::{API_PREFIX, Input, Route};

const DESCRIPTION: &str = "Each operation names the lowest role that its token must have. On \
    loopback, operations for viewers need no token. Off loopback, everything under /api needs TLS.";

/// The routes outside the table, which need no token and return text.
const OPEN_ROUTES: [(&str, &str); 3] = [
    ("/healthz", "200 while every control task runs, 503 with the errors of those that do not"),
    ("/readyz", "200 once queries are answered and there are zones, 503 before"),
    ("/metrics", "Metrics for Prometheus"),
];

/// Returns the OpenAPI document.
pub(crate) fn describe(routes: &[Route]) -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    // There are two generators, because a field that a request may leave out is always present in
    // a response.
    let mut requests = settings.clone().into_generator();
    let mut responses = settings.for_serialize().into_generator();

    let mut paths = json!({});
    for (path, summary) in OPEN_ROUTES {
        let response = json!({ "description": summary, "content": text_content("text/plain") });
        paths[path]["get"] =
            json!({ "summary": summary, "security": [], "responses": { "default": response } });
    }
    for route in routes {
        let path = format!("{API_PREFIX}{}", route.path);
        let method = route.method().as_str().to_lowercase();
        paths[path][method] = operation(route, &mut requests, &mut responses);
    }

    let mut schemas: Map<String, Value> = requests.take_definitions(true);
    schemas.extend(responses.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Windrose", "version": "1", "description": DESCRIPTION },
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "schemas": schemas,
        },
    })
}

fn operation(
    route: &Route,
    requests: &mut SchemaGenerator,
    responses: &mut SchemaGenerator,
) -> Value {
    let success = match route.output {
        Some(schema) => json_content(schema(responses)),
        None => text_content("text/csv"),
    };
    let failure = json_content(responses.subschema_for::<Failure>());
    let mut operation = json!({
        "summary": route.summary,
        "security": [{ "token": [route.role] }],
        "responses": {
            "200": { "description": "Done", "content": success },
            "default": { "description": "Refused", "content": failure },
        },
    });

    let body = |content: Value| json!({ "required": true, "content": content });
    match route.input {
        Input::Query(schema) => operation["parameters"] = parameters(schema(requests).as_value()),
        Input::Json(schema) => operation["requestBody"] = body(json_content(schema(requests))),
        Input::File => operation["requestBody"] = body(json!({ "application/octet-stream": {} })),
    }
    operation
}

/// Turns the properties of a query's schema into OpenAPI parameters.
fn parameters(query: &Value) -> Value {
    let required = query["required"].as_array();
    let parameter = |(name, schema): (&String, &Value)| {
        let is_required = required.is_some_and(|names| names.contains(&json!(name)));
        json!({ "name": name, "in": "query", "required": is_required, "schema": schema })
    };
    query["properties"].as_object().into_iter().flatten().map(parameter).collect()
}

fn json_content(schema: Schema) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn text_content(media_type: &str) -> Value {
    json!({ media_type: { "schema": { "type": "string" } } })
}
