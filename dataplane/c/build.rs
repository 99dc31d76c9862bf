//! Names the shared library for the version of its ABI, and keeps it loaded while its thread runs.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libtailcast.so.1,-z,nodelete");
}
