//! What an experiment found: a table, and the plots that are drawn from it.

use std::io;
use std::path::Path;

use serde_json::Value;

use super::plot::{Plot, text};
use crate::protocol::error::{Error, ErrorKind};

pub(crate) struct Table {
    /// The stem of its file names.
    pub(super) name: &'static str,
    /// The `event` field of its rows in JSON.
    pub event: &'static str,
    pub title: &'static str,
    pub(super) columns: Vec<String>,
    pub(super) rows: Vec<Vec<Value>>,
    pub(super) plots: Vec<Plot>,
    /// The columns that must have a number in every row. Another may rightly be empty, as is the
    /// median time of transfers of which none ended.
    pub(super) results: Vec<&'static str>,
}

impl Table {
    /// `columns` has spaces between its names, and a `!` after each that must have a number.
    pub(super) fn new(name: &'static str, title: &'static str, columns: &'static str) -> Self {
        let results = columns.split_whitespace().filter_map(|c| c.strip_suffix('!')).collect();
        let columns = columns.split_whitespace().map(|c| c.trim_end_matches('!').into()).collect();
        Self { name, event: "result", title, columns, rows: Vec::new(), plots: Vec::new(), results }
    }

    /// Fails if it has measured nothing, or lacks a number.
    pub(super) fn check(&self) -> crate::protocol::error::Result<()> {
        let lacks = |column: &&&str| self.objects().any(|row| row[**column].is_null());
        let missing =
            self.results.iter().find(lacks).or(self.rows.is_empty().then_some(&"any row"));
        missing.map_or(Ok(()), |column| {
            let message = format!(
                "`{}` has measured nothing for {column}: give it more rounds, users or time online",
                self.name
            );
            Err(Error::new(ErrorKind::Usage, message))
        })
    }

    /// Takes a JSON array with a value for each column.
    pub(super) fn push(&mut self, row: Value) {
        let rounded = |value: &Value| match value.as_f64().filter(|_| value.is_f64()) {
            Some(number) => format!("{number:.3e}").parse::<f64>().map_or(Value::Null, Value::from),
            None => value.clone(),
        };
        let row: Vec<_> = row.as_array().into_iter().flatten().map(rounded).collect();
        assert_eq!(row.len(), self.columns.len(), "a row of {}", self.name);
        self.rows.push(row);
    }

    pub fn objects(&self) -> impl Iterator<Item = Value> {
        self.rows.iter().map(|row| self.columns.iter().cloned().zip(row.clone()).collect())
    }

    /// In Markdown, with its columns lined up.
    pub fn lines(&self) -> Vec<String> {
        let mut rows = self.texts();
        rows.insert(1, vec!["---".into(); self.columns.len()]);
        let width =
            |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let line = |row: &Vec<String>| {
            let cells =
                row.iter().enumerate().map(|(column, text)| format!("| {text:0$} ", width(column)));
            cells.collect::<String>() + "|"
        };
        rows.iter().map(line).collect()
    }

    /// Returns the names of the files. Those of an earlier run are replaced.
    pub fn write(&self, folder: &Path) -> io::Result<Vec<String>> {
        let mut names = vec![format!("{}.csv", self.name)];
        let mut writer = csv::Writer::from_path(folder.join(&names[0]))?;
        self.texts().iter().try_for_each(|row| writer.write_record(row))?;
        writer.flush()?;
        for plot in &self.plots {
            let name = format!("{}-{}.svg", self.name, plot.y[0].replace('_', "-"));
            std::fs::write(
                folder.join(&name),
                plot.draw(&self.columns, &self.rows).map_err(io::Error::other)?,
            )?;
            names.push(name);
        }
        Ok(names)
    }

    fn texts(&self) -> Vec<Vec<String>> {
        [self.columns.clone()]
            .into_iter()
            .chain(self.rows.iter().map(|row| row.iter().map(text).collect()))
            .collect()
    }
}

/// NaN, and so an empty cell, if there are no values.
pub(super) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), v| (sum + v, count + 1.0));
    sum / count
}

pub(super) fn share(flags: impl IntoIterator<Item = bool>) -> f64 {
    mean(flags.into_iter().map(f64::from))
}

/// The lower quartile, the median and the upper quartile.
pub(super) fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [0.25, 0.5, 0.75].map(|share| {
        let place = share * values.len().saturating_sub(1) as f64;
        let at = |place: f64| values.get(place as usize).copied().unwrap_or(f64::NAN);
        at(place.floor()) + place.fract() * (at(place.ceil()) - at(place.floor()))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn quartiles_lie_between_their_neighbours() {
        assert_eq!(super::quartiles(vec![4.0, 1.0, 3.0, 2.0]), [1.75, 2.5, 3.25]);
        assert!(super::quartiles(Vec::new())[1].is_nan());
    }
}
