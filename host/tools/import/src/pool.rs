//! A gdnsd resource, flattened into the endpoints of one service.

#[derive(Default)]
pub(crate) struct Pool {
    pub(crate) endpoints: Vec<Endpoint>,
    /// The most addresses of one family in a reply.
    pub(crate) answers: usize,
    /// The TOML lines that set the selection policy, unless that is `weighted`.
    pub(crate) select: Option<String>,
}

pub(crate) struct Endpoint {
    /// An IP address or a host name.
    pub(crate) address: String,
    pub(crate) weight: u32,
    pub(crate) tier: u32,
    pub(crate) site: Option<String>,
    pub(crate) checks: Vec<String>,
}

impl Pool {
    /// Creates a pool of one unchecked endpoint.
    pub(crate) fn single(address: &str) -> Self {
        let endpoint = Endpoint {
            address: address.into(),
            weight: 1,
            tier: 0,
            site: None,
            checks: Vec::new(),
        };
        Self { endpoints: vec![endpoint], answers: 1, select: None }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.endpoints.extend(other.endpoints);
        self.answers = self.answers.max(other.answers);
        self.select = self.select.take().or(other.select);
    }

    /// Merges in a pool that is used only when all of this one's endpoints are down.
    pub(crate) fn add_backup(&mut self, mut backup: Self) {
        let next_tier = self.endpoints.iter().map(|endpoint| endpoint.tier + 1).max().unwrap_or(0);
        for endpoint in &mut backup.endpoints {
            endpoint.tier += next_tier;
        }
        self.merge(backup);
    }

    /// Returns whether raising the limit to `answers` would put more addresses in any reply.
    pub(crate) fn replies_would_grow(&self, answers: usize) -> bool {
        let reply_group = |endpoint: &Endpoint| {
            let is_ipv6 = endpoint.address.contains(':');
            (endpoint.tier, endpoint.site.clone(), is_ipv6)
        };
        let group_size = |endpoint: &Endpoint| {
            self.endpoints
                .iter()
                .filter(|other| reply_group(other) == reply_group(endpoint))
                .count()
        };
        answers > self.answers
            && self.endpoints.iter().any(|endpoint| group_size(endpoint) > self.answers)
    }
}
