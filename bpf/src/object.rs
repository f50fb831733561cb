//! The compiled program, and loading it into the kernel.

use libbpf_rs::{MapCore, MapHandle, Object, ObjectBuilder, ProgramMut, libbpf_sys};
use std::io;

/// The form that runs on any interface, and reads the kernel's clock.
const FOR_ANY_INTERFACE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
/// The form that is bound to one interface, and reads its NIC's timestamps.
const FOR_ONE_INTERFACE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer_bound.bpf.o"));

/// One of libbpf's errors, with its code if it is the one that callers explain: no permission.
pub fn os_error(error: libbpf_rs::Error) -> io::Error {
    match error.kind() {
        libbpf_rs::ErrorKind::PermissionDenied => io::Error::from_raw_os_error(libc::EPERM),
        _ => io::Error::other(error),
    }
}

/// Loads the program and makes its maps. With an interface, the program is bound to it.
pub fn load(interface: Option<u32>) -> io::Result<Object> {
    // libbpf would print its own account of a failure beside ours.
    libbpf_rs::set_print(None);

    let bytes = match interface {
        None => FOR_ANY_INTERFACE,
        Some(_) => FOR_ONE_INTERFACE,
    };
    let mut object = ObjectBuilder::default()
        .open_memory(bytes)
        .map_err(os_error)?;
    if let Some(interface) = interface {
        for mut program in object.progs_mut() {
            program.set_ifindex(interface);
            program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY);
        }
    }
    object.load().map_err(os_error)
}

/// The object's one program.
pub fn program(object: &Object) -> io::Result<ProgramMut<'_>> {
    let program = object.progs_mut().next();
    program.ok_or_else(|| io::Error::other("the object has no program"))
}

/// A handle to one of the object's maps, which outlives the object.
pub fn map(object: &Object, name: &str) -> io::Result<MapHandle> {
    match object.maps().find(|map| map.name() == name) {
        Some(map) => MapHandle::try_from(&map).map_err(os_error),
        None => Err(io::Error::other("a map is missing")),
    }
}
