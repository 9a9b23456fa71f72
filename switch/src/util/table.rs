//! Tables for a terminal.

use super::text::printable;

/// Lays out rows as a table, with the first `labels` columns flush left and the rest flush right.
pub fn columns(rows: &[Vec<String>], labels: usize) -> String {
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }

    let mut table = String::new();
    for row in &rows {
        let mut line = String::new();
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            if column < labels {
                line += &format!("{cell:<width$}  ");
            } else {
                line += &format!("{cell:>width$}  ");
            }
        }
        table += line.trim_end();
        table.push('\n');
    }
    table
}

/// A table with a header, which is left out if it gets no rows.
pub(crate) struct Section {
    rows: Vec<Vec<String>>,
    labels: usize,
}

impl Section {
    /// The columns of `labels` come first and are flush left. Those of `figures` are flush right.
    pub(crate) fn new(labels: &[&str], figures: &[&str]) -> Self {
        let header = labels.iter().chain(figures).map(|&title| title.to_owned()).collect();
        Self { rows: vec![header], labels: labels.len() }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }

    /// The table, or if it has no rows, a line that says `nothing`.
    pub(crate) fn or(self, nothing: &str) -> String {
        if self.is_empty() { format!("{nothing}\n") } else { columns(&self.rows, self.labels) }
    }

    /// The tables that have rows, with an empty line between each two.
    pub(crate) fn join(sections: impl IntoIterator<Item = Self>) -> String {
        let filled = sections.into_iter().filter(|section| !section.is_empty());
        let tables: Vec<String> =
            filled.map(|section| columns(&section.rows, section.labels)).collect();
        tables.join("\n")
    }
}
