//! State that one policy hands to the next.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::State;

impl State {
    /// Encodes `value` as JSON, or returns `None` if that fails. Choose a `format` that
    /// names the policy and the layout, such as `"sticky/1"`, and change it with the layout.
    pub fn new(format: &str, value: &impl Serialize) -> Option<Self> {
        Some(Self { format: format.into(), data: serde_json::to_vec(value).ok()? })
    }

    /// Decodes the value. Returns `None` if the state has another format or cannot be decoded.
    pub fn read<T: DeserializeOwned>(&self, format: &str) -> Option<T> {
        if self.format != format {
            return None;
        }
        serde_json::from_slice(&self.data).ok()
    }
}
