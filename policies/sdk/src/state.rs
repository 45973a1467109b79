//! State that one policy hands to the next.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::State;

impl State {
    /// Encodes `value` as JSON, or gives `None` if it has no such form. Choose a `format` that
    /// names the policy and the layout, such as `"sticky/1"`, and change it with the layout.
    pub fn new(format: &str, value: &impl Serialize) -> Option<Self> {
        Some(Self { format: format.into(), data: serde_json::to_vec(value).ok()? })
    }

    /// The value, unless the state is of another format or does not decode.
    pub fn read<T: DeserializeOwned>(&self, format: &str) -> Option<T> {
        (self.format == format).then(|| serde_json::from_slice(&self.data).ok())?
    }
}
