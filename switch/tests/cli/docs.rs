//! The manual against the code.

use std::path::Path;

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

fn sources(directory: &Path) -> String {
    let text = |path: &Path| {
        if path.is_dir() { sources(path) } else { std::fs::read_to_string(path).unwrap() }
    };
    std::fs::read_dir(directory).unwrap().map(|entry| text(&entry.unwrap().path())).collect()
}

#[test]
fn every_test_that_the_conformance_tables_name_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let code = ["pipelines/tests", "switch/tests", "switch/src", "bench/tests"]
        .map(|path| sources(&root.join(path)))
        .concat();
    let page = read("docs/conformance.md");
    let names: Vec<&str> =
        page.split('`').skip(1).step_by(2).filter(|word| word.matches('_').count() > 3).collect();
    assert!(names.len() > 30);
    names.iter().for_each(|name| assert!(code.contains(&format!("fn {name}(")), "{name}"));
}
