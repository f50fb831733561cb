//! Wording the kernel's refusals so that the user can act on them.

use crate::host::setcap_command;
use grainline_proto::Error;
use std::io;

/// The error for a step of setting AF_XDP up. `doing` completes "cannot …".
pub fn explain(doing: &str, error: &io::Error) -> Error {
    Error::failed(match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => format!("it needs root, or `{}`", setcap_command()),
        Some(libc::ENOBUFS) => "its buffers are over the limit on locked memory; raise \
                                `ulimit -l`, or grant CAP_IPC_LOCK"
            .to_owned(),
        Some(libc::EAFNOSUPPORT) => "this kernel was built without CONFIG_XDP_SOCKETS".to_owned(),
        _ => format!("cannot {doing}: {error}"),
    })
}
