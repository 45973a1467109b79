//! The API's routes, roles and JSON fields, from its OpenAPI document. The `openapi` test holds the
//! server to that document.

use serde_json::Value;

use super::fixture::{Lines, assert_kept};
use crate::rig::TestServer;

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Adds a line for each type, constant and field that a schema allows at `path`.
fn describe_schema(path: &str, schema: &Value, lines: &mut Lines) {
    let types = items(&schema["type"]).chain([&schema["type"], &schema["$ref"]]);
    for name in types.filter_map(Value::as_str) {
        lines.insert(format!("{path}: {}", name.trim_start_matches("#/components/schemas/")));
    }
    for constant in items(&schema["enum"]).chain(schema.get("const")) {
        lines.insert(format!("{path} = {constant}"));
    }

    for (name, field) in entries(&schema["properties"]) {
        let is_required = items(&schema["required"]).any(|required| required == name);
        lines.insert(format!("{path}.{name} is {}", presence(is_required)));
        describe_schema(&format!("{path}.{name}"), field, lines);
    }
    for (keyword, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
        if let Some(inner) = schema.get(keyword) {
            describe_schema(&format!("{path}{suffix}"), inner, lines);
        }
    }
    for (index, element) in items(&schema["prefixItems"]).enumerate() {
        describe_schema(&format!("{path}[{index}]"), element, lines);
    }
    for keyword in ["allOf", "anyOf", "oneOf"] {
        for alternative in items(&schema[keyword]) {
            describe_schema(path, alternative, lines);
        }
    }
}

fn presence(is_required: bool) -> &'static str {
    if is_required { "required" } else { "optional" }
}

fn describe_body(path: &str, body: &Value, lines: &mut Lines) {
    for (media_type, content) in entries(&body["content"]) {
        lines.insert(format!("{path} is {media_type}"));
        describe_schema(path, &content["schema"], lines);
    }
}

fn describe_operation(route: &str, operation: &Value, lines: &mut Lines) {
    let role = operation["security"][0]["token"][0].as_str();
    lines.insert(format!("{route} is for {}", role.unwrap_or("anyone")));

    for parameter in items(&operation["parameters"]) {
        let path = format!("{route} ?{}", parameter["name"].as_str().unwrap());
        lines.insert(format!("{path} is {}", presence(parameter["required"] == true)));
        describe_schema(&path, &parameter["schema"], lines);
    }

    describe_body(&format!("{route} request"), &operation["requestBody"], lines);
    for (status, response) in entries(&operation["responses"]) {
        describe_body(&format!("{route} response {status}"), response, lines);
    }
}

#[test]
fn routes_and_their_fields_are_kept() {
    let document = TestServer::serve("", "").api_get("openapi.json");
    let mut lines = Lines::new();

    for (path, operations) in entries(&document["paths"]) {
        for (method, operation) in entries(operations) {
            describe_operation(&format!("{} {path}", method.to_uppercase()), operation, &mut lines);
        }
    }
    for (name, schema) in entries(&document["components"]["schemas"]) {
        describe_schema(&format!("schema {name}"), schema, &mut lines);
    }

    assert_kept("api", &lines);
}
