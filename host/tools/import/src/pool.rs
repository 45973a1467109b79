//! A resource, flattened to what a service can hold.

#[derive(Default)]
pub(crate) struct Pool {
    pub(crate) members: Vec<Member>,
    /// The most addresses of one family in a reply.
    pub(crate) answers: usize,
    /// The lines that name its selection policy, unless that is `weighted`.
    pub(crate) select: Option<String>,
}

pub(crate) struct Member {
    /// An address, or a host name.
    pub(crate) address: String,
    pub(crate) weight: u32,
    pub(crate) tier: u32,
    pub(crate) site: Option<String>,
    pub(crate) checks: Vec<String>,
}

impl Pool {
    pub(crate) fn join(&mut self, other: Self) {
        self.members.extend(other.members);
        (self.answers, self.select) =
            (self.answers.max(other.answers), self.select.take().or(other.select));
    }

    /// Joins one that is used only when all of this one is down.
    pub(crate) fn back_with(&mut self, mut other: Self) {
        let next = self.members.iter().map(|it| it.tier + 1).max().unwrap_or(0);
        other.members.iter_mut().for_each(|it| it.tier += next);
        self.join(other);
    }

    /// Whether it would give more addresses than it does now if it had so many `answers`.
    pub(crate) fn would_widen(&self, answers: usize) -> bool {
        let peers = |one: &Member| {
            let kind = |it: &Member| (it.tier, it.site.clone(), it.address.contains(':'));
            self.members.iter().filter(|it| kind(it) == kind(one)).count()
        };
        answers > self.answers && self.members.iter().any(|it| peers(it) > self.answers)
    }
}
