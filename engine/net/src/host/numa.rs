//! Having a thread's new memory come from one NUMA node.
#![allow(unsafe_code)]

use super::link::Link;
use super::topology::Topology;
use std::marker::PhantomData;
use std::ptr;

/// A set of nodes, with room for as many as a kernel can be built for.
type NodeMask = [libc::c_ulong; 16];
const MASK_BITS: usize = 8 * size_of::<NodeMask>();
const WORD_BITS: usize = libc::c_ulong::BITS as usize;

/// While this lives, pages that the calling thread is first to touch come from one node, and so do
/// those of the threads that it starts. Another node serves when that one is full.
///
/// A policy that the thread has already, as from `numactl`, is left alone.
#[must_use]
pub struct NodePreference {
    is_set: bool,
    /// A policy belongs to a thread, so the same thread must drop this.
    _thread: PhantomData<*const ()>,
}

impl NodePreference {
    /// Prefers `node`. With none it does nothing.
    pub fn of(node: Option<usize>) -> Self {
        Self {
            is_set: node.is_some_and(prefer),
            _thread: PhantomData,
        }
    }

    /// Prefers the node of the NIC under an interface, on a machine that has several.
    pub fn near(link: &Link) -> Self {
        Self::of(Topology::this().node_of_link(link))
    }
}

impl Drop for NodePreference {
    fn drop(&mut self) {
        if self.is_set {
            set_policy(libc::MPOL_DEFAULT, &NodeMask::default());
        }
    }
}

/// Has the calling thread prefer a node from now on. Returns whether that changed its policy.
pub(super) fn prefer(node: usize) -> bool {
    if node >= MASK_BITS || policy() != Some(libc::MPOL_DEFAULT) {
        return false;
    }
    let mut mask = NodeMask::default();
    mask[node / WORD_BITS] = 1 << (node % WORD_BITS);
    set_policy(libc::MPOL_PREFERRED, &mask)
}

fn policy() -> Option<libc::c_int> {
    let mut mode: libc::c_int = 0;
    let none = ptr::null_mut::<libc::c_void>();
    // SAFETY: the kernel writes one integer to `mode`, and nothing through a null pointer.
    let outcome = unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            &raw mut mode,
            none,
            0_usize,
            none,
            0_usize,
        )
    };
    (outcome == 0).then_some(mode)
}

fn set_policy(mode: libc::c_int, nodes: &NodeMask) -> bool {
    // SAFETY: the kernel reads one bit fewer than it is told of, which is the whole mask.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, nodes.as_ptr(), MASK_BITS + 1) == 0 }
}
