//! Samples, and how they are shown.

use std::fmt;

use serde_json::{Value, json};

/// Samples by row and column, each in the order of their first appearance.
pub struct Table {
    title: &'static str,
    columns: Vec<String>,
    rows: Vec<(String, Vec<Vec<f64>>)>,
}

fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

/// Half the range, as a fraction of the median.
fn spread(samples: &[f64]) -> f64 {
    let [least, most] =
        [f64::min, f64::max].map(|pick| samples.iter().copied().reduce(pick).unwrap());
    if most == least { 0.0 } else { (most - least) / 2.0 / median(samples) }
}

/// To three significant digits, or as a whole number.
fn serve_excerpt(value: f64) -> String {
    let decimals = (2.0 - value.max(0.001).log10().floor()).max(0.0);
    format!("{value:.*}", decimals as usize)
}

impl Table {
    pub(super) fn new(title: &'static str) -> Self {
        Self { title, columns: Vec::new(), rows: Vec::new() }
    }

    /// Adds a sample. The row's name ends with its unit.
    pub(super) fn add(&mut self, row: &str, column: &str, sample: f64) {
        if !self.columns.iter().any(|known| known == column) {
            self.columns.push(column.to_owned());
        }
        if !self.rows.iter().any(|(known, _)| known == row) {
            self.rows.push((row.to_owned(), Vec::new()));
        }
        let (_, cells) = self.rows.iter_mut().find(|(known, _)| known == row).unwrap();
        cells.resize(self.columns.len(), Vec::new());
        cells[self.columns.iter().position(|known| known == column).unwrap()].push(sample);
    }

    /// Adds the median of `samples` as one sample.
    pub(super) fn add_median(
        &mut self,
        row: &str,
        column: &str,
        samples: impl Iterator<Item = f64>,
    ) {
        self.add(row, column, median(&Vec::from_iter(samples)));
    }

    /// Every sample, with the figures that are shown.
    pub fn to_json(&self) -> Value {
        let rows = self.rows.iter().map(|(name, cells)| {
            let filled = self.columns.iter().zip(cells).filter(|(_, samples)| !samples.is_empty());
            let cells = filled.map(|(column, samples)| {
                let (median, spread, ratio) = (median(samples), spread(samples), ratio(cells, samples));
                json!({ "column": column, "samples": samples, "median": median, "spread": spread, "ratio": ratio })
            });
            json!({ "row": name, "cells": Vec::from_iter(cells) })
        });
        json!({ "title": self.title, "rows": Vec::from_iter(rows) })
    }
}

/// The median of `samples` over that of the first column.
fn ratio(cells: &[Vec<f64>], samples: &[f64]) -> Option<f64> {
    cells.first().filter(|first| !first.is_empty()).map(|first| median(samples) / median(first))
}

/// As Markdown: the median, the spread, and the ratio to the first column.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| {} | {} |", self.title, self.columns.join(" | "))?;
        writeln!(f, "|---{}|", "|--:".repeat(self.columns.len()))?;
        for (name, cells) in &self.rows {
            write!(f, "| {name} |")?;
            for column in 0..self.columns.len() {
                if let Some(samples) = cells.get(column).filter(|samples| !samples.is_empty()) {
                    write!(f, " {}", serve_excerpt(median(samples)))?;
                    if samples.len() > 1 {
                        write!(f, " ±{:.0}%", 100.0 * spread(samples))?;
                    }
                    if let Some(ratio) = ratio(cells, samples).filter(|_| column > 0) {
                        write!(f, " (×{ratio:.2})")?;
                    }
                }
                write!(f, " |")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[test]
fn a_table_shows_medians_spreads_and_ratios() {
    let mut table = Table::new("Work");
    [1.0, 2.0, 4.0].into_iter().for_each(|sample| table.add("copy, s", "ours", sample));
    table.add("copy, s", "theirs", 1234.0);
    table.add("read, s", "theirs", 0.05);
    let expected = "| Work | ours | theirs |\n|---|--:|--:|\n\
                    | copy, s | 2.00 ±75% | 1234 (×617.00) |\n| read, s | | 0.0500 |\n";
    assert_eq!(table.to_string(), expected);
    assert_eq!(table.to_json()["rows"][0]["cells"][1]["ratio"], 617.0);
}
