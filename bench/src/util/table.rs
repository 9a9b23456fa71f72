//! Tables of text.

/// A table, with its header first.
pub(crate) type Rows = Vec<Vec<String>>;

/// A table's header, from titles with commas between them.
pub(crate) fn titles(titles: &str) -> Vec<String> {
    titles.split(',').map(String::from).collect()
}
