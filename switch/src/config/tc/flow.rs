//! Follows a script's conditions, loops and functions, only to tell which commands run together.
//!
//! No condition is evaluated. A command that sets something up is taken to succeed.

/// Commands with the same branch all run, or none does.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) struct Branch {
    /// The line of its condition, loop or function. At the top level it is zero.
    pub(super) line: usize,
    block: usize,
    /// The `exit`s and the like that have come before.
    exits: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    If,
    Case,
    /// A loop or a function.
    Repeated,
    /// In braces.
    Group,
    Subshell,
    /// What follows `&&` or `||`.
    AfterAnd,
    AfterOr,
    /// A here-document, or a string of several lines.
    Text,
}

#[derive(Debug, Clone, Copy)]
struct Block {
    kind: Kind,
    number: usize,
    line: usize,
    /// Whether it runs only if a command has failed.
    is_error_path: bool,
}

/// What ends a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Separator {
    /// `;` or a line end.
    End,
    And,
    Or,
    Pipe,
    /// `&`
    Background,
    /// `;;`
    ArmEnd,
}

const EXITS: &[&str] = &["exit", "return", "break", "continue"];
const SETTING_UP: &[&str] =
    &["tc", "${tc}", "ip", "modprobe", "ethtool", "sysctl", "cd", "sleep", "echo", "true"];
const ASKING: &[&str] = &["show", "list", "ls"];

#[derive(Default)]
pub(super) struct Flow {
    /// The innermost is last.
    blocks: Vec<Block>,
    last_number: usize,
    exits: usize,
    /// Whether the words that come are the patterns of a `case`, or its own first words.
    is_before_arm: bool,
    /// Whether the next `{` opens a function.
    has_function_name: bool,
    has_succeeded: bool,
}

impl Flow {
    pub(super) fn branch(&self) -> Branch {
        let (line, block) = self.blocks.last().map_or((0, 0), |block| (block.line, block.number));
        Branch { line, block, exits: self.exits }
    }

    /// The number of the innermost block.
    pub(super) fn block(&self) -> usize {
        self.branch().block
    }

    pub(super) fn is_within(&self, block: usize) -> bool {
        block == 0 || self.blocks.iter().any(|open| open.number == block)
    }

    /// Whether what is read now may run later, or more than once.
    pub(super) fn is_repeated(&self) -> bool {
        self.blocks.iter().any(|block| block.kind == Kind::Repeated)
    }

    pub(super) fn depth(&self) -> usize {
        self.blocks.len()
    }

    fn innermost(&self) -> Option<Kind> {
        self.blocks.last().map(|block| block.kind)
    }

    fn open(&mut self, kind: Kind, line: usize, is_error_path: bool) {
        self.last_number += 1;
        self.blocks.push(Block { kind, number: self.last_number, line, is_error_path });
    }

    /// What it starts with runs whenever the block around it does.
    fn open_certain(&mut self, kind: Kind) {
        let Branch { line, block: number, .. } = self.branch();
        self.blocks.push(Block { kind, number, line, is_error_path: false });
    }

    /// Closes the innermost block of one of these `kinds`, and all within it.
    fn close(&mut self, kinds: &[Kind]) {
        if let Some(at) = self.blocks.iter().rposition(|block| kinds.contains(&block.kind)) {
            self.blocks.truncate(at);
        }
    }

    /// Starts the next branch of an `if` or a `case`.
    fn reopen(&mut self, kind: Kind, line: usize, is_error_path: bool) {
        self.close(&[kind]);
        self.open(kind, line, is_error_path);
    }

    /// Returns whether the first `word` of a command belongs to the shell's grammar, and so is no part of the command.
    pub(super) fn take_first_word(&mut self, word: &str, line: usize) -> bool {
        if self.is_before_arm && word != "esac" {
            self.is_before_arm = !word.ends_with(')') || word.starts_with("$(");
            self.reopen(Kind::Case, line, false);
            return true;
        }
        match word {
            "if" => self.open_certain(Kind::If),
            "then" => self.reopen(Kind::If, line, self.has_succeeded),
            "elif" | "else" => self.reopen(Kind::If, line, false),
            "fi" => self.close(&[Kind::If]),
            "case" | "esac" => {
                self.is_before_arm = word == "case";
                if word == "case" {
                    self.open_certain(Kind::Case)
                } else {
                    self.close(&[Kind::Case])
                }
            }
            "while" | "until" => self.open(Kind::Repeated, line, false),
            // The rest of the command names a variable.
            "for" | "select" => {
                self.open(Kind::Repeated, line, false);
                return false;
            }
            "done" => self.close(&[Kind::Repeated]),
            "function" => self.has_function_name = true,
            "{" | "(" if self.has_function_name => {
                self.has_function_name = false;
                self.open(Kind::Repeated, line, false);
            }
            "{" => self.open_certain(Kind::Group),
            "}" => self.close(&[Kind::Group, Kind::Repeated]),
            "(" => self.open(Kind::Subshell, line, false),
            "do" | "!" => {}
            _ if word.ends_with("(){") => {
                self.has_function_name = false;
                self.open(Kind::Repeated, line, false);
            }
            _ if word.ends_with("()") && !word.contains('=') => self.has_function_name = true,
            _ => return self.has_function_name,
        }
        true
    }

    pub(super) fn is_in_subshell(&self) -> bool {
        self.blocks.iter().any(|block| block.kind == Kind::Subshell)
    }

    pub(super) fn close_subshell(&mut self) {
        self.close(&[Kind::Subshell]);
    }

    /// Starts a text of several lines, or ends the one that is open.
    pub(super) fn toggle_text(&mut self, line: usize) {
        if self.blocks.iter().any(|block| block.kind == Kind::Text) {
            self.close(&[Kind::Text]);
        } else {
            self.open(Kind::Text, line, false);
        }
    }

    /// `words` are the command's, without its assignments.
    pub(super) fn end_command(&mut self, words: &[String], separator: Separator, line: usize) {
        let has_any = |names: &[&str], words: &[String]| {
            words
                .iter()
                .any(|word| word.rsplit('/').next().is_some_and(|name| names.contains(&name)))
        };
        let first = words.get(..1).unwrap_or_default();
        if has_any(EXITS, first) && !self.blocks.iter().any(|block| block.is_error_path) {
            self.exits += 1;
        }
        self.has_succeeded = (has_any(SETTING_UP, first) || has_any(&["qdisc", "class"], words))
            && !has_any(ASKING, words)
            && !has_any(&["grep"], words);

        let innermost = self.innermost();
        let goes_on = match separator {
            Separator::And => self.has_succeeded && innermost != Some(Kind::AfterOr),
            Separator::Pipe => true,
            _ => false,
        };
        if goes_on || self.is_before_arm {
            return;
        }
        if matches!(innermost, Some(Kind::AfterAnd | Kind::AfterOr)) {
            self.blocks.pop();
        }
        match separator {
            Separator::And => self.open(Kind::AfterAnd, line, false),
            Separator::Or => self.open(Kind::AfterOr, line, self.has_succeeded),
            Separator::ArmEnd => {
                self.is_before_arm = self.blocks.iter().any(|block| block.kind == Kind::Case)
            }
            Separator::End | Separator::Pipe | Separator::Background => {}
        }
    }
}
