//! The manual against the code.

use std::path::{Path, PathBuf};

use crate::support::*;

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
    let page = read("docs/reference/conformance.md");
    let names: Vec<&str> =
        page.split('`').skip(1).step_by(2).filter(|word| word.matches('_').count() > 3).collect();
    assert!(names.len() > 30);
    for name in names.iter() {
        assert!(code.contains(&format!("fn {name}(")), "{name}");
    }
}

/// Each page's path and text.
fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folders = ["docs/how-to", "docs/reference"].map(|folder| root.join(folder));
    let docs = folders.into_iter().flat_map(|folder| std::fs::read_dir(folder).unwrap());
    let paths = docs.map(|entry| entry.unwrap().path()).chain([root.join("README.md")]);
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    title.replace(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter), "")
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let mut links = 0;
    for (path, text) in pages() {
        let targets = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for target in targets.filter(|target| !target.starts_with("https://")) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let bytes = std::fs::read(file).unwrap_or_else(|_| panic!("{path:?}: {target}"));
            let page = String::from_utf8_lossy(&bytes);
            let mut headings = page.lines().filter(|line| line.starts_with('#'));
            assert!(
                wanted.is_empty() || headings.any(|line| anchor(line) == wanted),
                "{path:?}: {target}"
            );
            links += 1;
        }
    }
    assert!(links > 100);
}

#[test]
fn every_file_that_a_page_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folders = ["pipelines/", "switch/", "bench/", "docs/", "examples/"];
    let mut files = 0;
    for (path, text) in pages() {
        for word in text.split(['`', ' ', '\n']) {
            if folders.iter().any(|folder| word.starts_with(folder)) {
                assert!(root.join(word).exists(), "{path:?}: {word}");
                files += 1;
            }
        }
    }
    assert!(files > 40);
}

#[test]
fn the_readme_leads_to_every_page() {
    let readme = read("README.md");
    for (path, _) in pages().iter().filter(|(path, _)| !path.ends_with("README.md")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(readme.contains(&format!("/{name})")), "{path:?}");
    }
}

#[test]
fn every_config_in_a_page_passes_check() {
    let wire = read("examples/wire.toml");
    let mut configs = 0;
    for (_, text) in pages() {
        for rest in text.split("```toml\n").skip(1) {
            let block = rest.split_once("```").unwrap().0;
            // A block that is only a part goes on from the example's last port.
            let start = if block.contains("[[port]]") { "" } else { &wire };
            let dir = Dir::new(format!("{start}\n{block}"));
            for name in ["ShapedDevices.csv", "network.json"] {
                dir.write(name, read(&format!("examples/{name}")));
            }
            let ran = dir.run("check c.toml");
            assert_eq!(ran.code, Some(0), "{block}\n{}", ran.stderr);
            configs += 1;
        }
    }
    assert!(configs > 10);
}
