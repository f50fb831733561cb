//! Compiles the steering program with clang, in its two forms.

use std::env;
use std::path::PathBuf;

const SOURCE: &str = "src/steer.bpf.c";

fn main() {
    compile("steer.bpf.o", "-UHARDWARE_TIME");
    // The form that reads a NIC's timestamps needs the kernel's BTF, and cannot run in generic
    // mode.
    compile("steer_bound.bpf.o", "-DHARDWARE_TIME");
    println!("cargo::rerun-if-changed={SOURCE}");
}

fn compile(object: &str, definition: &str) {
    let folder = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // Debian keeps asm/types.h in a folder of the host's architecture, where clang's BPF target
    // does not look.
    let headers = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);

    let built = libbpf_cargo::SkeletonBuilder::new()
        .source(SOURCE)
        .obj(folder.join(object))
        .clang_args([&headers, definition, "-Wall", "-Wextra", "-Werror"])
        .build();
    if let Err(error) = built {
        panic!(
            "cannot compile {SOURCE}: {error:#}\nIt needs clang and the kernel's headers: \
             apt-get install clang linux-libc-dev"
        );
    }
}
