//! Gives free memory back to the system.

/// Reading a large configuration takes several times the memory that serving it does, and glibc
/// would keep that much for every thread that has ever done a reload.
pub(crate) fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}
