//! The folders that are embedded in the program. Cargo sees changes of their files, but not new ones.

fn main() {
    println!("cargo::rerun-if-changed=console");
    println!("cargo::rerun-if-changed=queries");
}
