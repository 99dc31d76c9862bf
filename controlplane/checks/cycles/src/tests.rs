use crate::{graph, modules::Modules};
use std::{io, path::Path};

/// The members of each cycle in a crate with these files.
fn cycles(files: &[(&str, &str)]) -> Vec<String> {
    let read = |wanted: &Path| {
        let file = files.iter().find(|(path, _)| Path::new(path) == wanted);
        file.map(|(_, text)| text.to_string()).ok_or(io::ErrorKind::NotFound.into())
    };
    let found = graph::cycles(&Modules::load(Path::new("lib.rs"), &read).unwrap().imports());
    found.iter().map(|text| text.lines().next().unwrap().replace("an import cycle among ", "")).collect()
}

/// A crate in which `a` uses `b`.
fn with_b(b: &str) -> Vec<String> {
    let root = "mod a; mod b; pub use a::{A, a, Hidden as Renamed}; pub use b::*;";
    let a = "pub struct A(crate::B); pub fn a() {} pub trait Hidden {} pub const LIMIT: u8 = 1;";
    cycles(&[("lib.rs", root), ("a.rs", a), ("b.rs", &format!("pub struct B; {b}"))])
}

#[test]
fn a_planted_cycle_is_found_however_the_item_is_named() {
    for back in [
        "use crate::a::A;",
        "use crate::{A, B as _};",
        "use super::Renamed as _;",
        "use crate::a::{self}; fn f(_: a::A) {}",
        "use crate::a::*; fn f(_: A) {}",
        "pub use crate::A; fn f(_: A) {}",
        "fn f() { crate::a() }",
        "fn f() { use crate::A; }",
        "fn f() { let _ = 0..crate::a::LIMIT; }",
        "fn f() { println!(\"{}\", super::a::LIMIT) }",
        "mod inline { impl crate::A {} }",
        "#[cfg(test)] mod tests {} impl crate::A {}",
    ] {
        assert_eq!(with_b(back), ["a, b"], "{back}");
    }
}

#[test]
fn re_exports_tests_and_documentation_make_no_cycle() {
    for harmless in [
        "",
        "pub use crate::A;",
        "pub(crate) use crate::a::A;",
        "#[cfg(test)] mod tests { use crate::A; }",
        "#[cfg(test)] use crate::A;",
        "/// See [`crate::A`].\nfn f() {}",
        "use other::A; fn f(a: A) { a.a() }",
    ] {
        assert_eq!(with_b(harmless), [""; 0], "{harmless}");
    }
}

#[test]
fn a_parent_and_its_child_can_form_a_cycle() {
    let files = [("lib.rs", "mod a; struct Root(a::A);"), ("a.rs", "pub struct A(Box<super::Root>);")];
    assert_eq!(cycles(&files), ["crate, a"]);
}

#[test]
fn folders_can_form_a_cycle_though_their_files_do_not() {
    let files = [
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "pub mod high; pub mod low;"),
        ("a/high.rs", "use crate::b::B;"),
        ("a/low.rs", "pub struct Low;"),
        ("b.rs", "pub struct B(crate::a::low::Low);"),
    ];
    assert_eq!(cycles(&files), ["a, b"]);
}
