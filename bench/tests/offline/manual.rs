//! The commands in the docs, against the programs' own parsers and the Makefile.

use std::path::Path;
use std::process::Command;

use twolane_bench::util::process;

const PROGRAMS: &[&str] = &["make", "twolane", "twolane-bench"];

/// The commands of each `sh` block and each span of code, from their program on, without comments and redirections.
fn commands(page: &str) -> Vec<Vec<String>> {
    let mut text = String::new();
    for (index, part) in page.split("```").enumerate() {
        if index % 2 == 0 {
            text.extend(part.split('`').skip(1).step_by(2).flat_map(|span| [span, "\n"]));
        } else if let Some(block) = part.strip_prefix("sh\n") {
            text += block;
        }
    }
    let text = text.replace("\\\n", " ").replace(" && ", "\n").replace(" | ", "\n");
    let words = |line: &str| {
        let mut is_quoted = false;
        let words = line.split(|character| {
            is_quoted ^= character == '"' || character == '\'';
            character == ' ' && !is_quoted
        });
        let words =
            words.filter(|word| !word.is_empty()).skip_while(|word| !PROGRAMS.contains(word));
        let words = words.take_while(|word| !word.starts_with(['#', '>', '<', '&', '[']));
        words.map(|word| word.replace(['"', '\''], "")).collect::<Vec<_>>()
    };
    // These name our programs as a package or an image.
    let runs_ours = |line: &&str| !line.starts_with("cargo ") && !line.starts_with("docker build ");
    text.lines().filter(runs_ours).map(words).filter(|words| !words.is_empty()).collect()
}

#[test]
fn each_command_in_the_docs_has_only_subcommands_flags_and_targets_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let makefile = std::fs::read_to_string(root.join("Makefile")).unwrap();
    let folders = ["docs/how-to", "docs/reference"].map(|folder| root.join(folder));
    let pages = folders.into_iter().flat_map(|folder| std::fs::read_dir(folder).unwrap());
    let pages = pages.map(|entry| entry.unwrap().path());
    let mut checked = 0;
    let mut faults = String::new();
    for page in pages.chain([root.join("README.md")]) {
        for words in commands(&std::fs::read_to_string(&page).unwrap()) {
            let is_sound = if words[0] == "make" {
                words.len() == 1 || makefile.contains(&format!("\n{}:", words[1]))
            } else {
                // The parser comes to `--help` only past all that is before it, and then nothing runs.
                assert!(!words.contains(&"--".to_owned()), "{page:?}: {words:?} would run");
                let mut program = Command::new(process::find(&words[0]).unwrap());
                program.args(&words[1..]).arg("--help").output().unwrap().status.success()
            };
            if !is_sound {
                faults += &format!("{page:?}: {}\n", words.join(" "));
            }
            checked += 1;
        }
    }
    assert!(faults.is_empty(), "{faults}");
    assert!(checked > 120, "{checked}");
}
