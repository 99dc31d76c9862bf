//! A figure as a panel of an SVG: its seconds if it has any, and else a bar for each contender.

use super::figure::{Figure, digits};
use anyhow::Result;
use plotters::{coord::Shift, prelude::*};
use std::path::Path;

const PANEL: (u32, u32) = (440, 210);
const COLOURS: [RGBColor; 5] = [
    RGBColor(34, 100, 199),
    RGBColor(194, 87, 26),
    RGBColor(110, 120, 132),
    RGBColor(21, 121, 74),
    RGBColor(128, 70, 160),
];
const FONT: (&str, u32) = ("sans-serif", 15);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn draw(path: &Path, figures: &[&Figure]) -> Result<()> {
    let rows = figures.len().div_ceil(2);
    let page = SVGBackend::new(path, (2 * PANEL.0, rows as u32 * PANEL.1)).into_drawing_area();
    page.fill(&WHITE)?;
    for (panel, figure) in page.split_evenly((rows, 2)).iter().zip(figures) {
        let panel = panel.margin(6, 6, 8, 14).titled(&format!("{} ({})", figure.title, figure.unit), FONT)?;
        if figure.timelines.is_empty() { bars(&panel, figure)? } else { lines(&panel, figure)? }
    }
    Ok(page.present()?)
}

/// A bar is the median, and its line the range.
fn bars(panel: &Area<'_>, figure: &Figure) -> Result<()> {
    let ((width, height), left) = (panel.dim_in_pixel(), 150);
    let most = figure.contenders.iter().map(|series| series.range().1).fold(f64::MIN_POSITIVE, f64::max);
    let x = |value: f64| left + (value / most * f64::from(width - 200)) as i32;
    let step = (height as i32 / figure.contenders.len().max(1) as i32).min(44);
    let half = (step / 2 - 2).min(11);
    for ((at, series), colour) in (0..).zip(&figure.contenders).zip(COLOURS.iter().cycle()) {
        let (y, (low, high)) = (at * step + step / 2 + 4, series.range());
        panel.draw(&Text::new(series.name.clone(), (0, y - 6), FONT))?;
        panel.draw(&Rectangle::new(
            [(left, y - half), (x(series.median()).max(left + 1), y + half)],
            colour.filled(),
        ))?;
        panel.draw(&PathElement::new([(x(low), y), (x(high), y)], BLACK))?;
        panel.draw(&Text::new(digits(series.median()), (x(high) + 6, y - 6), FONT))?;
    }
    Ok(())
}

fn lines(panel: &Area<'_>, figure: &Figure) -> Result<()> {
    let seconds = figure.timelines.iter().map(|series| series.values.len()).max().unwrap_or(1);
    let mut chart = ChartBuilder::on(panel)
        .x_label_area_size(30)
        .y_label_area_size(44)
        .build_cartesian_2d(0..seconds, (1.0..100_000.0).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(1)
        .light_line_style(WHITE)
        .x_labels(6)
        .y_label_formatter(&|ms| format!("{ms}"))
        .x_desc("second in which a record was due")
        .draw()?;
    for (series, colour) in figure.timelines.iter().zip(COLOURS) {
        let points = series
            .values
            .iter()
            .copied()
            .enumerate()
            .filter(|(_, ms)| *ms > 0.0)
            .map(|(at, ms)| (at, ms.max(1.0)));
        let line = chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
        line.label(&series.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], colour.stroke_width(2)));
    }
    Ok(chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .background_style(WHITE.mix(0.7))
        .draw()?)
}
