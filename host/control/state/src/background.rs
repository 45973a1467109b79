//! Reads the large tables behind the first answers.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::sync::Arc;

use crate::{ReadError, StateDir};

impl StateDir {
    /// Reads a table as [`Self::read_with`] does, but on a thread of its own, so that its size does
    /// not delay the first answer. The file is not replaced until that has ended.
    pub fn read_in_background(
        self: &Arc<Self>,
        name: &'static str,
        contents: &'static str,
        read: impl FnOnce(File) -> Result<(), ReadError> + Send + 'static,
    ) -> io::Result<()> {
        self.being_read.send_modify(|names| _ = names.insert(name));
        let state_dir = Arc::clone(self);
        let thread = std::thread::Builder::new().name("read-table".into()).spawn(move || {
            // An error is among the faults, and a table is not worth failing an upgrade for.
            let _ = state_dir.read_with(name, contents, read);
            state_dir.being_read.send_modify(|names| _ = names.remove(name));
        });
        if thread.is_err() {
            self.being_read.send_modify(|names| _ = names.remove(name));
        }
        thread.map(drop)
    }

    /// Waits until no table is being read in the background.
    pub async fn tables_read(&self) {
        let _ = self.being_read.subscribe().wait_for(BTreeSet::is_empty).await;
    }

    /// Waits until one table is not being read in the background.
    pub async fn table_read(&self, name: &str) {
        let _ = self.being_read.subscribe().wait_for(|names| !names.contains(name)).await;
    }

    /// Returns whether a table may be saved now: it has been read, and no upgrade is under way.
    pub fn can_save(&self, name: &str) -> bool {
        !self.is_frozen()
            && !self.being_read.borrow().contains(name)
            && self.read_error(name).is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[tokio::test]
    async fn a_table_is_not_saved_until_it_has_been_read() {
        let directory = tempfile::tempdir().unwrap();
        let state_dir = Arc::new(StateDir::open(directory.path(), None).unwrap());
        fs::write(directory.path().join("table"), "rows").unwrap();

        let (finish, may_finish) = std::sync::mpsc::channel();
        let read = move |_| may_finish.recv().map_err(|_| ReadError::Damaged(String::new()));
        state_dir.read_in_background("table", "rows", read).unwrap();
        assert!(!state_dir.can_save("table"));

        finish.send(()).unwrap();
        state_dir.tables_read().await;
        assert!(state_dir.can_save("table"));
    }
}
