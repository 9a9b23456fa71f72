//! The commands in the docs' shell blocks, against the programs' own parsers and the Makefile.

use std::path::Path;
use std::process::Command;

use twolane_bench::util::process;

/// The commands of each `sh` block, without comments, redirections and `sudo`.
fn commands(page: &str) -> Vec<Vec<String>> {
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let text =
        blocks.collect::<String>().replace("\\\n", " ").replace(" && ", "\n").replace(" | ", "\n");
    let words = |line: &str| {
        let mut is_quoted = false;
        let words = line.split(|character| {
            is_quoted ^= character == '"' || character == '\'';
            character == ' ' && !is_quoted
        });
        let words = words.filter(|word| !word.is_empty()).skip_while(|&word| word == "sudo");
        let words = words.take_while(|word| !word.starts_with(['#', '>', '<', '&']));
        words.map(|word| word.replace(['"', '\''], "")).collect::<Vec<_>>()
    };
    text.lines().map(words).filter(|words| !words.is_empty()).collect()
}

#[test]
fn each_command_in_the_docs_has_only_subcommands_flags_and_targets_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let makefile = std::fs::read_to_string(root.join("Makefile")).unwrap();
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|page| page.extension().is_some_and(|end| end == "md"));
    let mut checked = 0;
    for page in pages.chain([root.join("README.md")]) {
        for words in commands(&std::fs::read_to_string(&page).unwrap()) {
            let is_sound = match words[0].as_str() {
                "make" => words.len() == 1 || makefile.contains(&format!("\n{}:", words[1])),
                // The parser comes to `--help` only past all that is before it, and then nothing runs.
                "twolane" | "twolane-bench" => {
                    assert!(!words.contains(&"--".to_owned()), "{page:?}: {words:?} would run");
                    let mut program = Command::new(process::find(&words[0]).unwrap());
                    program.args(&words[1..]).arg("--help").output().unwrap().status.success()
                }
                _ => continue,
            };
            assert!(is_sound, "{page:?}: {}", words.join(" "));
            checked += 1;
        }
    }
    assert!(checked > 50, "{checked}");
}
