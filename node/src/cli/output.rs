//! Data goes to standard output, and messages to standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::{
    error::{Error, Result},
    report::Block,
};

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// Like `eprintln!`, but does not panic if standard error is closed. The exit code still tells the outcome.
macro_rules! note {
    ($($message:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stderr(), "{}", format_args!($($message)*)).ok();
    }};
}
pub(super) use note;

/// Prints a line of data.
pub fn line(data: impl Display) -> Result {
    writeln!(io::stdout(), "{data}").map_err(Error::output)
}

pub fn json(data: &impl Serialize) -> Result {
    line(serde_json::to_string_pretty(data).map_err(Error::failed)?)
}

/// Prints a JSON array as its elements come.
#[derive(Default)]
pub struct JsonArray {
    begun: bool,
}

impl JsonArray {
    pub fn push(&mut self, element: &impl Serialize) -> Result {
        let before = if std::mem::replace(&mut self.begun, true) { ',' } else { '[' };
        let element = serde_json::to_string(element).map_err(Error::failed)?;
        write!(io::stdout(), "{before}\n  {element}").map_err(Error::output)
    }

    pub fn end(self) -> Result {
        line(if self.begun { "\n]" } else { "[]" })
    }
}

/// Prints `rows` in columns under `header`, or nothing if there are none.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result {
    block(Block::table(header, rows))
}

pub fn block(block: Block) -> Result {
    let rows = match block {
        Block::Heading(text) | Block::Line(text) | Block::Alarm(text) => return line(text),
        Block::Gap => return line(""),
        Block::Table(rows) => rows,
    };
    let [header, _, ..] = &rows[..] else { return Ok(()) };
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..header.len()).map(width));
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  "));
        line(String::from_iter(cells).trim_end())
    })
}

/// Returns a progress bar for bytes, which shows only on a terminal.
pub fn progress(total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => {
            styled(ProgressBar::new(total), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")
        }
        None => styled(ProgressBar::no_length(), "{spinner} {bytes} {bytes_per_sec}"),
    }
}

#[expect(clippy::expect_used, reason = "the templates are constants")]
fn styled(bar: ProgressBar, template: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("a valid template");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Shows on a terminal that work goes on, until it is dropped.
pub fn spinner(what: &'static str) -> ProgressBar {
    let bar = styled(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}").with_message(what);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
