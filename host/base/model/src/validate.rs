//! The rules that every model must keep.

use crate::model::Model;
use crate::path::FieldPath;
use crate::violation::Violation;

impl Model {
    /// Returns every rule that the model breaks.
    pub fn validate(&self) -> Vec<Violation> {
        let mut violations = Vec::new();
        for (position, service) in self.services.iter().enumerate() {
            if self.services.position(&service.name) != Some(position) {
                violations.push(Violation::new(
                    FieldPath::service(&service.name),
                    format!("service {} is given twice", service.name),
                    "join their endpoints",
                ));
            }
        }
        violations
    }
}
