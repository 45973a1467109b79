//! Serialises a pool's references to sites and checks as their names.
//!
//! Deserialising gives placeholders that hold only the name. `Model::apply` replaces them with the
//! model's own sites and checks.

pub(crate) mod site {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::site::Site;

    pub(crate) fn serialize<S: Serializer>(
        site: &Option<Arc<Site>>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        site.as_ref().map(|site| &site.name).serialize(serializer)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Arc<Site>>, D::Error> {
        let name = Option::<String>::deserialize(deserializer)?;
        Ok(name.map(|name| Arc::new(Site::reference(&name))))
    }
}

pub(crate) mod checks {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer};

    use crate::check::Check;

    pub(crate) fn serialize<S: Serializer>(
        checks: &[Arc<Check>],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(checks.iter().map(|check| &check.name))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<Arc<Check>>, D::Error> {
        let names = Vec::<String>::deserialize(deserializer)?;
        Ok(names.iter().map(|name| Arc::new(Check::reference(name))).collect())
    }
}
