//! Line plots of a table's columns, as SVG.

use plotters::prelude::*;
use serde_json::Value;

const SIZE: (u32, u32) = (820, 420);
const LEGEND_WIDTH: u32 = 240;
/// Okabe and Ito's palette, which people who are colour-blind can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];

#[derive(Clone, Default)]
pub(super) struct Plot {
    pub x: &'static str,
    pub is_x_logarithmic: bool,
    /// A line for each of these columns...
    pub y: &'static [&'static str],
    /// ...and for each combination of values in these.
    pub by: &'static [&'static str],
    pub label: &'static str,
    /// The columns that hold the two ends of each point's error bar.
    pub bars: Option<[&'static str; 2]>,
}

/// `x`, `y`, and the ends of its bar.
type Point = [f64; 4];

impl Plot {
    pub fn draw(&self, columns: &[String], rows: &[Vec<Value>]) -> Result<String, String> {
        let mut svg = String::new();
        self.draw_lines(&self.lines(columns, rows), &mut svg).map_err(|error| error.to_string())?;
        Ok(svg)
    }

    fn lines(&self, columns: &[String], rows: &[Vec<Value>]) -> Vec<(String, Vec<Point>)> {
        let column = |name: &str| {
            columns
                .iter()
                .position(|known| *known == name)
                .expect("a plot names columns of its table")
        };
        let mut lines: Vec<(String, Vec<Point>)> = Vec::new();
        for (row, y) in rows.iter().flat_map(|row| self.y.iter().map(move |y| (row, y))) {
            let number = |name: &str| row[column(name)].as_f64();
            let Some((x, value)) = number(self.x).zip(number(y)) else { continue };
            let [low, high] =
                self.bars.map_or([value; 2], |ends| ends.map(|end| number(end).unwrap_or(value)));
            let part = |name: &&str| match &row[column(name)] {
                word if word.is_string() => text(word),
                other => format!("{name} {}", text(other)),
            };
            let own = (self.y.len() > 1 || self.by.is_empty()).then(|| y.replace('_', " "));
            let name = self.by.iter().map(part).chain(own).collect::<Vec<_>>().join(", ");
            let point = [if self.is_x_logarithmic { x.log10() } else { x }, value, low, high];
            match lines.iter_mut().find(|(known, _)| *known == name) {
                Some((_, points)) => points.push(point),
                None => lines.push((name, vec![point])),
            }
        }
        lines
    }

    fn draw_lines(
        &self,
        lines: &[(String, Vec<Point>)],
        svg: &mut String,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let points = || lines.iter().flat_map(|(_, points)| points);
        let span = |values: Vec<f64>| {
            let (low, high) =
                (values.iter().copied().reduce(f64::min), values.into_iter().reduce(f64::max));
            let (low, high) = (low.unwrap_or(0.0), high.unwrap_or(1.0));
            let margin = if high > low { (high - low) / 30.0 } else { 0.5 };
            low - margin..high + margin
        };
        let across = span(points().map(|point| point[0]).collect());
        let upwards = span(points().flat_map(|point| [0.0, point[2], point[3]]).collect());
        let canvas = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (left, legend) = canvas.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&left);
        let mut chart = chart
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(64)
            .build_cartesian_2d(across, upwards)?;
        let short = |value: &f64| {
            format!("{}", format!("{value:.2e}").parse::<f64>().unwrap_or(*value) + 0.0)
        };
        let tick = |x: &f64| short(&if self.is_x_logarithmic { 10_f64.powf(*x) } else { *x });
        (chart.configure_mesh().x_labels(7).max_light_lines(0).label_style(("sans-serif", 15)))
            .x_label_formatter(&tick)
            .y_label_formatter(&short)
            .x_desc(self.x.replace('_', " "))
            .y_desc(self.label)
            .draw()?;
        for (index, (name, points)) in lines.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            // Once the colours repeat, hollow marks tell the lines apart.
            let mark = if index < COLOURS.len() { colour.filled() } else { colour.stroke_width(1) };
            chart.draw_series(LineSeries::new(
                points.iter().map(|p| (p[0], p[1])),
                colour.stroke_width(2),
            ))?;
            chart.draw_series(points.iter().map(|p| Circle::new((p[0], p[1]), 4, mark)))?;
            let bars = points.iter().filter(|_| self.bars.is_some());
            chart.draw_series(
                bars.map(|p| PathElement::new([(p[0], p[2]), (p[0], p[3])], colour)),
            )?;
            let height = 24 + 20 * index as i32;
            legend.draw(&Circle::new((8, height + 6), 4, mark))?;
            legend.draw(&Text::new(name.clone(), (20, height), ("sans-serif", 15)))?;
        }
        Ok(canvas.present()?)
    }
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.as_f64().map_or_else(|| other.to_string(), |number| number.to_string()),
    }
}
