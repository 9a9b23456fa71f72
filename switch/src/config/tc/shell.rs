//! Splits a script into commands and words, as far as a shell would without running anything.
//!
//! It knows comments, continued lines, quotes, `;`, `&&`, pipes and redirections. It fills in the `variables` whose
//! values are certain, and any other `$` stays in its word. The `flow` tells which commands run together.

use std::iter::Peekable;
use std::str::Chars;

use super::flow::{Branch, Flow, Separator};
use super::variables::{Lookup, Variables, Writes, is_in_name};

const MAX_DEPTH: usize = 100;
const MAX_WORD: usize = 4096;
/// With its variables filled in, too.
const MAX_SCRIPT: usize = 1 << 20;

pub(super) struct Command {
    /// Where it starts, from 1.
    pub(super) line: usize,
    /// In lower case. There is at least one.
    pub(super) words: Vec<String>,
    pub(super) branch: Branch,
}

#[derive(Default)]
pub(super) struct Script {
    pub(super) commands: Vec<Command>,
    /// The first line whose comment speaks of a queue.
    pub(super) commented_qdisc: Option<usize>,
    /// The first line that may run a `tc` command which is not among its commands.
    pub(super) hidden_command: Option<usize>,
}

struct Reader<'a> {
    rest: Peekable<Chars<'a>>,
    line: usize,
    variables: Variables,
    flow: Flow,
    /// The command so far, and the line that it starts in.
    words: Vec<String>,
    word: String,
    start: usize,
    /// Whether it has had any word, even one of the shell's own.
    has_begun: bool,
    /// The word that ends the here-document which is being read, or which starts in the next line.
    text_end: Option<String>,
    starts_text: bool,
    /// Whether it reads another's output, as `grep` does.
    is_piped: bool,
    /// The `${NAME:-` whose defaults are being read.
    open_defaults: usize,
    size: usize,
    script: Script,
}

pub(super) fn read(text: &str) -> Result<Script, String> {
    let (_, writes) = read_once(text, Writes::default())?;
    Ok(read_once(text, writes)?.0)
}

fn read_once(text: &str, writes: Writes) -> Result<(Script, Writes), String> {
    let mut reader = Reader {
        rest: text.chars().peekable(),
        line: 1,
        variables: Variables::new(writes),
        flow: Flow::default(),
        has_begun: false,
        text_end: None,
        starts_text: false,
        words: Vec::new(),
        word: String::new(),
        start: 1,
        is_piped: false,
        open_defaults: 0,
        size: 0,
        script: Script::default(),
    };
    let mut quote = None;
    while let Some(character) = reader.rest.next() {
        quote = reader.take(character, quote);
        if reader.word.len() > MAX_WORD || reader.size > MAX_SCRIPT {
            return Err(format!(
                "line {}: a script may have {MAX_SCRIPT} bytes, and a word {MAX_WORD}; keep one device's lines",
                reader.line
            ));
        }
        if reader.flow.depth() > MAX_DEPTH {
            return Err(format!(
                "line {}: blocks may be {MAX_DEPTH} deep; close those before it",
                reader.line
            ));
        }
    }
    reader.end_command(Separator::End);
    Ok((reader.script, reader.variables.writes))
}

impl Reader<'_> {
    /// Returns the quote that is open after `character`. None goes beyond its line.
    fn take(&mut self, character: char, quote: Option<char>) -> Option<char> {
        match (character, quote) {
            ('\n', _) => {
                self.line += 1;
                self.end_command(Separator::End);
                if quote.is_some() || std::mem::take(&mut self.starts_text) {
                    self.flow.toggle_text(self.line - 1);
                }
                return None;
            }
            ('\\', _) => self.continue_line(),
            (_, Some(open)) if character == open => return None,
            ('$', None | Some('"')) => self.expand(),
            ('}', _) if self.open_defaults > 0 => self.open_defaults -= 1,
            (_, Some(_)) => self.word.push(character),
            ('"' | '\'', None) => return Some(character),
            ('#', None) if self.word.is_empty() => self.skip_comment(),
            ('&', None) if self.word.ends_with(['>', '<']) || self.rest.peek() == Some(&'>') => {
                self.word.push('&')
            }
            (';' | '&' | '|', None) => {
                let separator = match (character, self.rest.next_if_eq(&character).is_some()) {
                    (';', false) => Separator::End,
                    (';', true) => Separator::ArmEnd,
                    ('&', false) => Separator::Background,
                    ('&', true) => Separator::And,
                    (_, false) => Separator::Pipe,
                    (_, true) => Separator::Or,
                };
                self.end_command(separator);
            }
            ('(', None)
                if self.word.is_empty()
                    && self.words.is_empty()
                    && !matches!(self.rest.peek(), Some('(' | ')')) =>
            {
                self.has_begun = true;
                self.flow.take_first_word("(", self.line);
            }
            (')', None) if self.flow.is_in_subshell() && !self.word.contains('(') => {
                self.end_command(Separator::End);
                self.flow.close_subshell();
                self.has_begun = true;
            }
            _ if character.is_whitespace() => self.end_word(),
            _ => self.word.push(character),
        }
        quote
    }

    /// A pasted line may have spaces after its backslash, or have lost its line end.
    fn continue_line(&mut self) {
        self.end_word();
        while self.rest.next_if(|&next| next != '\n' && next.is_whitespace()).is_some() {}
        if self.rest.next_if_eq(&'\n').is_some() {
            self.line += 1;
        }
    }

    fn take_while(&mut self, mut wanted: impl FnMut(char) -> bool) -> String {
        std::iter::from_fn(|| self.rest.next_if(|&next| next != '\n' && wanted(next))).collect()
    }

    fn skip_comment(&mut self) {
        let comment = self.take_while(|_| true).to_lowercase();
        if ["dualpi2", "fq_codel", "cake"].iter().any(|kind| comment.contains(kind)) {
            self.script.commented_qdisc.get_or_insert(self.line);
        }
    }

    /// What follows a `$`: `NAME`, `{NAME}`, `{NAME:-default}`, or something in parentheses.
    fn expand(&mut self) {
        if self.rest.peek() == Some(&'(') {
            let inside = self.take_up_to('(', ')', 0);
            if has_command(&inside) {
                self.script.hidden_command.get_or_insert(self.line);
            }
            if ["++", "--", "="]
                .iter()
                .any(|operator| inside.starts_with("((") && inside.contains(operator))
            {
                self.variables.distrust(&inside);
            }
            self.word.push('$');
            self.word.extend(inside.split_whitespace());
            return;
        }
        let has_braces = self.rest.next_if_eq(&'{').is_some();
        let mut name = self.take_while(is_in_name);
        // An assignment earlier in this command has not been made yet.
        if self.words.iter().any(|word| assignment(word).is_some_and(|(other, _)| other == name)) {
            self.variables.distrust(&name);
        }
        if has_braces {
            let has_default = self.rest.clone().take(2).eq(":-".chars());
            let lookup = self.variables.look_up(&name, &self.flow);
            if has_default && matches!(lookup, Lookup::Unset | Lookup::Value("")) {
                self.rest.nth(1);
                self.open_defaults += 1;
                return;
            }
            let operator = self.take_up_to('{', '}', 1);
            if operator.trim_start_matches(':').starts_with('=') {
                self.variables.distrust(&name);
            }
            if !has_default {
                name += operator.trim_end_matches('}');
            }
        }
        match self.variables.look_up(&name, &self.flow) {
            Lookup::Value(value) => self.word += value,
            _ if name.is_empty() => self.word.push('$'),
            _ => {
                if self.variables.last_value(&name).is_some_and(has_command) {
                    self.script.hidden_command.get_or_insert(self.line);
                }
                self.word += &format!("${{{name}}}");
            }
        }
    }

    /// The text up to and with the bracket that closes the `depth` that are open, and any that it opens itself.
    fn take_up_to(&mut self, opening: char, closing: char, mut depth: i32) -> String {
        let mut is_closed = false;
        self.take_while(|next| {
            let was_closed = is_closed;
            depth += i32::from(next == opening) - i32::from(next == closing);
            is_closed = depth == 0;
            !was_closed
        })
    }

    fn end_word(&mut self) {
        let word = std::mem::take(&mut self.word);
        if word.is_empty() {
            return;
        }
        self.size += word.len() + 1;
        self.has_begun = true;
        // `name ()` is the same as `name()`.
        if self.words.len() == 1 && ["()", "(){"].contains(&word.as_str()) {
            self.words.clear();
        }
        if !self.words.is_empty() || !self.flow.take_first_word(&word, self.start) {
            self.words.push(word);
        }
    }

    fn end_command(&mut self, separator: Separator) {
        self.end_word();
        let words = std::mem::take(&mut self.words);
        let line = std::mem::replace(&mut self.start, self.line);
        self.open_defaults = 0;
        // A line may end in `&&` or `|`.
        if !std::mem::take(&mut self.has_begun) && separator != Separator::ArmEnd {
            return;
        }
        if self.text_end.take_if(|end| words == [end.as_str()]).is_some() {
            return self.flow.toggle_text(line);
        }
        if let Some(end) = text_end(&words).filter(|_| self.text_end.is_none()) {
            self.text_end = Some(end);
            self.starts_text = true;
        }

        let is_piped = std::mem::replace(&mut self.is_piped, separator == Separator::Pipe);
        let has_own_shell =
            is_piped || matches!(separator, Separator::Pipe | Separator::Background);
        let words = self.take_assignments(&words, has_own_shell);
        let is_tc = words.iter().any(|word| word.rsplit('/').next() == Some("tc"));
        let is_batch = words.iter().any(|word| ["-b", "-batch"].contains(&word.as_str()));
        if is_tc && is_batch && !self.starts_text && self.text_end.is_none() {
            self.script.hidden_command.get_or_insert(line);
        }
        let branch = self.flow.branch();
        self.flow.end_command(&words, separator, line);
        if !words.is_empty() && (is_tc || !is_piped) {
            self.script.commands.push(Command { line, words, branch });
        }
    }

    /// Makes the assignments that `words` start with, and returns the command's own words.
    fn take_assignments(&mut self, words: &[String], has_own_shell: bool) -> Vec<String> {
        let mut words = words.iter().map(String::as_str).peekable();
        let is_declared =
            words.next_if(|word| ["export", "local", "readonly"].contains(word)).is_some();
        let assignments: Vec<_> =
            std::iter::from_fn(|| assignment(words.next_if(|word| assignment(word).is_some())?))
                .collect();
        let rest: Vec<&str> = words.collect();
        for (name, value) in assignments {
            self.variables.assign(name, value, &self.flow);
            if has_own_shell || !(rest.is_empty() || is_declared) {
                self.variables.distrust(name);
            }
        }
        self.variables.note_command(&rest);
        without_redirections(rest.into_iter().flat_map(str::split_whitespace))
    }
}

/// Whether `text` holds a `tc` command that changes something.
fn has_command(text: &str) -> bool {
    let words: Vec<&str> = text.split_whitespace().collect();
    let changes = |verb: &str| ["add", "change", "replace", "del", "delete"].contains(&verb);
    words.windows(2).any(|pair| ["qdisc", "class"].contains(&pair[0]) && changes(pair[1]))
}

/// The word after a command's `<<`.
fn text_end(words: &[String]) -> Option<String> {
    let at = words.iter().position(|word| word.starts_with("<<") && !word.starts_with("<<<"))?;
    let attached = words[at].trim_start_matches(['<', '-']);
    Some(if attached.is_empty() { words.get(at + 1)?.clone() } else { attached.to_owned() })
}

fn assignment(word: &str) -> Option<(&str, &str)> {
    word.split_once('=').filter(|(name, _)| !name.is_empty() && name.chars().all(is_in_name))
}

fn without_redirections<'a>(mut words: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut kept = Vec::new();
    while let Some(word) = words.next() {
        let is_placeholder = word.starts_with('<') && word.ends_with('>');
        let is_redirection =
            !is_placeholder && word.trim_start_matches(['1', '2', '&']).starts_with(['>', '<']);
        // At the start, it is a shell's prompt for a continued line.
        if is_redirection && word.ends_with(['>', '<']) && !kept.is_empty() {
            let _its_file = words.next();
        }
        if !is_redirection {
            kept.push(word.to_lowercase());
        }
    }
    kept
}
