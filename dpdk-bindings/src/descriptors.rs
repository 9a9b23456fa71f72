//! Keeps DPDK's descriptors out of other programs.

/// Has every descriptor but the standard three closed in any program that this one starts. DPDK and its
/// drivers open theirs without that flag, and a child that held them would keep the devices busy.
pub fn close_descriptors_on_exec() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let descriptors = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    for descriptor in descriptors.filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // SAFETY: it sets a flag that only `exec` reads, and fails on a descriptor that has gone.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}
