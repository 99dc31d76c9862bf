//! Writing to standard output.

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use std::io::{self, Write};
use tailcast_records::stdout::failed;

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// Prints `value` as JSON, or as the text that `describe` makes of it.
pub fn print<T: Serialize>(format: Format, value: &T, describe: impl FnOnce(&T) -> String) -> Result<()> {
    let text = if format.json { serde_json::to_string_pretty(value)? + "\n" } else { describe(value) };
    io::stdout().write_all(text.as_bytes()).map_err(failed)
}

/// Aligns rows in columns. Control characters in a cell are shown escaped.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let escape = |cell: String| {
        cell.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
    };
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(escape)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(|column| if column + 1 < N { width(column) } else { 0 });
    let line = |row: &[String; N]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

/// A table under a row of headings.
pub fn headed<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    table(std::iter::once(header.map(String::from)).chain(rows))
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".into() } else { items.join(",") }
}
