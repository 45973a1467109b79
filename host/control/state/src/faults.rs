//! What is wrong with the state directory now.

use std::collections::BTreeMap;
use std::path::PathBuf;

/// The faults that the server goes on in spite of. Each has the line that `status` shows.
#[derive(Default)]
pub(crate) struct Faults {
    /// Why the last trial write has failed.
    pub(crate) unwritable: Option<String>,
    /// The files that could not be read, by name. They are never replaced, because they may hold
    /// what was acknowledged.
    pub(crate) unreadable: BTreeMap<String, String>,
    /// The files that are saved in the background, and whose last save has failed, by name.
    pub(crate) unsaved: BTreeMap<String, String>,
    /// Where damaged files have been moved to. Each counts until the operator deletes it.
    pub(crate) set_aside: BTreeMap<PathBuf, String>,
}

impl Faults {
    pub(crate) fn lines(&self) -> Vec<String> {
        // While nothing can be written, it says nothing more that a table cannot.
        let unsaved = self.unsaved.values().filter(|_| self.unwritable.is_none());
        let lines = self.unwritable.iter().chain(unsaved);
        lines.chain(self.unreadable.values()).chain(self.set_aside.values()).cloned().collect()
    }
}
