//! Code generated from the WIT package. The two worlds share one set of types and imports.

wit_bindgen::generate!({ path: "wit", world: "host", generate_unused_types: true });

pub mod selection {
    wit_bindgen::generate!({
        path: "wit",
        world: "stateful-selection-policy",
        pub_export_macro: true,
        export_macro_name: "export_selection",
        with: {
            "windrose:policy/types@1.0.0": crate::bindings::windrose::policy::types,
            "windrose:policy/client@1.0.0": crate::bindings::windrose::policy::client,
            "windrose:policy/reply@1.0.0": crate::bindings::windrose::policy::reply,
            "windrose:policy/log@1.0.0": crate::bindings::windrose::policy::log,
        },
    });
}

pub mod ttl {
    wit_bindgen::generate!({
        path: "wit",
        world: "stateful-ttl-policy",
        pub_export_macro: true,
        export_macro_name: "export_ttl",
        with: {
            "windrose:policy/types@1.0.0": crate::bindings::windrose::policy::types,
            "windrose:policy/client@1.0.0": crate::bindings::windrose::policy::client,
            "windrose:policy/reply@1.0.0": crate::bindings::windrose::policy::reply,
            "windrose:policy/log@1.0.0": crate::bindings::windrose::policy::log,
        },
    });
}
