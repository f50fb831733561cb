//! Compiles the steering program with clang.

use std::{env, path::PathBuf};

const SOURCE: &str = "src/steer.bpf.c";

fn main() {
    let object = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("steer.bpf.o");
    // Debian keeps asm/types.h in a folder of the host's architecture, where clang's BPF target does not look.
    let headers = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    let built = libbpf_cargo::SkeletonBuilder::new()
        .source(SOURCE)
        .obj(&object)
        .clang_args([&headers, "-Wall", "-Wextra", "-Werror"])
        .build();
    if let Err(error) = built {
        panic!(
            "cannot compile {SOURCE}: {error:#}\nIt needs clang and the kernel's headers: apt-get install clang linux-libc-dev"
        );
    }
    println!("cargo::rerun-if-changed={SOURCE}");
}
