//! An experiment repeated with several seeds, and its tables merged into one of means and ranges.

use serde_json::Value;

use super::progress::cores;
use super::{Experiment, Kind, Progress};
use crate::lab::report::mean;
use crate::lab::{Scenario, Table};
use crate::protocol::error::Result;

pub(super) type Part = fn(&Experiment, &Progress) -> Result<Vec<Table>>;

pub(super) fn run(part: Part, experiment: &Experiment, progress: &Progress) -> Result<Vec<Table>> {
    let first = experiment.scenario.seed;
    let scenarios: Vec<_> = (0..experiment.seeds.into())
        .map(|step| Scenario { seed: first.wrapping_add(step), ..experiment.scenario.clone() })
        .collect();
    let shares = progress.divide(scenarios.len());
    let run_seed = |scenario: &Scenario| {
        let share = &shares[scenario.seed.wrapping_sub(first) as usize];
        part(&Experiment { scenario: scenario.clone(), ..experiment.clone() }, share)
    };
    let tables = run_seed(&scenarios[0])?;
    // The first seed shows how many cores one keeps busy. Real processes need them all.
    let busy = if experiment.kind == Kind::Testbed { cores() } else { shares[0].runs().max(1) };
    let mut others = Vec::new();
    // In batches, so that an error ends the experiment.
    for batch in scenarios[1..].chunks((cores() / busy).max(1)) {
        others.extend(progress.run_all(batch, |scenario, _| run_seed(scenario))?);
    }
    let merged = |(index, table)| merge(table, others.iter().filter_map(|seed| seed.get(index)));
    Ok(tables.into_iter().enumerate().map(merged).collect())
}

/// Rows align by position. A column of numbers that differ between seeds holds their mean, and
/// gains columns for the least and the greatest. Empty cells are skipped.
fn merge<'a>(mut table: Table, others: impl Iterator<Item = &'a Table>) -> Table {
    let first = std::mem::take(&mut table.rows);
    let seeds: Vec<_> = others.map(|other| &other.rows).collect();
    let seeds = [&[&first], &seeds[..]].concat();
    let cells = |row: usize, column: usize| -> Vec<&Value> {
        let cells = seeds.iter().filter_map(|rows| rows.get(row)).map(|row| &row[column]);
        cells.filter(|cell| !cell.is_null()).collect()
    };
    let differ = |cells: &[&Value]| cells.iter().any(|cell| cell.as_f64() != cells[0].as_f64());
    let (rows, columns) =
        (0..seeds.iter().map(|rows| rows.len()).max().unwrap_or(0), 0..table.columns.len());
    let varies = |column: &usize| {
        let by_row = || rows.clone().map(|row| cells(row, *column));
        by_row().flatten().all(Value::is_number) && by_row().any(|cells| differ(&cells))
    };
    let varying: Vec<_> = columns.clone().filter(varies).collect();
    for column in &varying {
        let names = ["min", "max"].map(|end| format!("{}_{end}", table.columns[*column]));
        table.columns.extend(names);
    }
    for row in rows {
        let middle = |column| match cells(row, column) {
            cells if varying.contains(&column) && differ(&cells) => {
                mean(cells.into_iter().filter_map(Value::as_f64)).into()
            }
            cells => cells.first().copied().cloned().unwrap_or_default(),
        };
        let ends = |column: &usize| {
            let mut cells = cells(row, *column);
            let number = |cell: &Value| cell.as_f64().unwrap_or(f64::NAN);
            cells.sort_by(|one, other| number(one).total_cmp(&number(other)));
            [cells.first(), cells.last()].map(|end| end.copied().cloned().unwrap_or_default())
        };
        table.push(columns.clone().map(middle).chain(varying.iter().flat_map(ends)).collect());
    }
    table
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_numbers_that_differ_become_a_mean_and_a_range() {
        let [first, second, third] = [
            json!([["a", 0.1, 1, null, null], ["b", 0.01, 7, 0.5, null]]),
            json!([["a", 0.1, 5, null, 3], ["b", 0.01, 7, null, null]]),
            json!([["a", 0.1, 2, null, 3], ["c", 0.01, 7, 0.25, null]]),
        ]
        .map(|rows| {
            let mut table = Table::new("test", "", "mode theta size share rare");
            rows.as_array().unwrap().iter().for_each(|row| table.push(row.clone()));
            table
        });
        let merged = merge(first, [&second, &third].into_iter());
        let columns = "mode theta size share rare size_min size_max share_min share_max";
        assert_eq!(merged.columns.join(" "), columns);
        let rows = json!([
            ["a", 0.1, 2.667, null, 3, 1, 5, null, null],
            ["b", 0.01, 7, 0.375, null, 7, 7, 0.25, 0.5]
        ]);
        assert_eq!(json!(merged.rows), rows);
    }
}
