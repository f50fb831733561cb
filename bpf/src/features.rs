//! What a driver says that it can do with XDP.

use libbpf_rs::libbpf_sys::{bpf_xdp_query, bpf_xdp_query_opts};

/// `NETDEV_XDP_ACT_XSK_ZEROCOPY`.
const ZERO_COPY: u64 = 1 << 3;

/// Whether an interface's driver has AF_XDP zero-copy. `None` before Linux 6.3, which does not say.
#[allow(unsafe_code)]
pub fn offers_zero_copy(interface: u32) -> Option<bool> {
    let mut answer = bpf_xdp_query_opts {
        sz: size_of::<bpf_xdp_query_opts>() as _,
        ..Default::default()
    };
    // SAFETY: the answer has the size that it states.
    let status = unsafe { bpf_xdp_query(interface as i32, 0, &mut answer) };

    if status != 0 || answer.feature_flags == 0 {
        return None;
    }
    Some(answer.feature_flags & ZERO_COPY != 0)
}
