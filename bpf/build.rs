//! Compiles the steering program with clang.

use std::{env, path::PathBuf};

const SOURCE: &str = "src/steer.bpf.c";

fn main() {
    let folder = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // Debian keeps asm/types.h in a folder of the host's architecture, where clang's BPF target does not look.
    let headers = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    // The form that reads a card's timestamps needs the kernel's BTF, and cannot run in generic mode.
    for (object, flag) in [
        ("steer.bpf.o", "-UHARDWARE_TIME"),
        ("steer_bound.bpf.o", "-DHARDWARE_TIME"),
    ] {
        let flags = [&headers, flag, "-Wall", "-Wextra", "-Werror"];
        if let Err(error) = libbpf_cargo::SkeletonBuilder::new()
            .source(SOURCE)
            .obj(folder.join(object))
            .clang_args(flags)
            .build()
        {
            panic!(
                "cannot compile {SOURCE}: {error:#}\nIt needs clang and the kernel's headers: apt-get install clang linux-libc-dev"
            );
        }
    }
    println!("cargo::rerun-if-changed={SOURCE}");
}
