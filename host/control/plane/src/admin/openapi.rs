//! Describes the API in OpenAPI 3.1, from the table that also serves it.

use schemars::generate::SchemaSettings;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::api_routes::ROUTES;
use super::table::{Input, PREFIX, Route};
use crate::api::Failure;

const ABOUT: &str = "Each operation names the least role that its token must have. On loopback, those for \
    viewers need no token. Off loopback, all under /api need TLS.";

pub(super) fn describe() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    // A field that may be left out of a request is still always there in a response.
    let (mut requests, mut responses) =
        (settings.clone().into_generator(), settings.for_serialize().into_generator());
    let mut paths = json!({});
    let open = [
        ("/healthz", "200 while the process runs"),
        ("/readyz", "200 once queries are answered and there are zones, 503 before"),
        ("/metrics", "Metrics for Prometheus"),
    ];
    for (path, summary) in open {
        let text = json!({ "description": summary, "content": { "text/plain": { "schema": { "type": "string" } } } });
        paths[path]["get"] =
            json!({ "summary": summary, "security": [], "responses": { "default": text } });
    }
    for route in &*ROUTES {
        paths[format!("{PREFIX}{}", route.path)][route.method().as_str().to_lowercase()] =
            operation(route, &mut requests, &mut responses);
    }
    let schemas: Map<_, _> = requests
        .take_definitions(true)
        .into_iter()
        .chain(responses.take_definitions(true))
        .collect();
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Windrose", "version": "1", "description": ABOUT },
        "paths": paths,
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } }, "schemas": schemas },
    })
}

fn operation(
    route: &Route,
    requests: &mut SchemaGenerator,
    responses: &mut SchemaGenerator,
) -> Value {
    let json = |schema: Schema| json!({ "application/json": { "schema": schema } });
    let content =
        route.output.map_or(json!({ "text/csv": { "schema": { "type": "string" } } }), |it| {
            json(it(responses))
        });
    let mut operation = json!({
        "summary": route.summary,
        "security": [{ "token": [route.role] }],
        "responses": {
            "200": { "description": "Done", "content": content },
            "default": { "description": "Refused", "content": json(responses.subschema_for::<Failure>()) },
        },
    });
    match route.input {
        Input::Query(describe) => {
            operation["parameters"] = parameters(describe(requests).as_value())
        }
        Input::Json(describe) => {
            operation["requestBody"] =
                json!({ "required": true, "content": json(describe(requests)) })
        }
        Input::File => {
            operation["requestBody"] =
                json!({ "required": true, "content": { "application/octet-stream": {} } })
        }
    }
    operation
}

fn parameters(query: &Value) -> Value {
    let parameter = |(name, schema): (&String, &Value)| {
        let is_required = query["required"].as_array().is_some_and(|it| it.contains(&json!(name)));
        json!({ "name": name, "in": "query", "required": is_required, "schema": schema })
    };
    query["properties"].as_object().into_iter().flatten().map(parameter).collect()
}
