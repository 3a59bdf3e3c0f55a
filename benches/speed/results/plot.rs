//! The figures that have both a reference and a target, as pairs of bars in SVG.

use super::{Figure, Outcome, Series};

const WIDTH: usize = 800;
const BAR_START: f64 = 220.0;
const BAR_LENGTH: f64 = 470.0;
const TOP: usize = 34;
const ROW_HEIGHT: usize = 68;

pub fn svg(outcomes: &[Outcome]) -> String {
    let mut rows = Vec::new();
    for outcome in outcomes {
        for figure in outcome.figures.iter().flatten() {
            rows.extend(row(&outcome.name, figure, TOP + rows.len() * ROW_HEIGHT));
        }
    }
    let (height, rows) = (TOP + rows.len() * ROW_HEIGHT, rows.concat());
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" font-family="sans-serif" font-size="12">
<rect width="{WIDTH}" height="{height}" fill="#fff"/>
<text x="10" y="20" fill="#555">Bars are medians, black lines span the rounds, and the dashed line is the target. Each pair has its own scale, from zero.</text>
{rows}</svg>
"##
    )
}

fn row(scenario: &str, figure: &Figure, top: usize) -> Option<String> {
    let ((name, reference), bound) = (figure.reference.as_ref()?, figure.bound()?);
    let greatest = bound.max(figure.ours.quantile(1.0).max(reference.quantile(1.0)));
    let x = |value: f64| BAR_START + BAR_LENGTH * value.max(0.0) / greatest;
    let bar = |name: &str, series: &Series, y: usize, colour: &str| {
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| x(series.quantile(share)));
        format!(
            r##"<text x="{:.0}" y="{y}" dy="12" text-anchor="end">{name}</text>
<rect x="{BAR_START}" y="{y}" width="{:.1}" height="16" fill="{colour}"/>
<path d="M{least:.1} {}H{most:.1}" stroke="#000"/>
<text x="{:.0}" y="{y}" dy="12">{}</text>
"##,
            BAR_START - 8.0,
            median - BAR_START,
            y + 8,
            BAR_START + BAR_LENGTH + 10.0,
            figure.unit.show(series.median()),
        )
    };
    let colour = if figure.is_met()? {
        "#2b7bba"
    } else {
        "#d9822b"
    };
    Some(format!(
        r##"<text x="10" y="{top}" dy="14" font-weight="bold">{scenario}: {}</text>
{}{}<path d="M{:.1} {}v42" stroke="#b00" stroke-dasharray="3 2"/>
"##,
        figure.label,
        bar("notifd", &figure.ours, top + 22, colour),
        bar(name, reference, top + 41, "#b5b5b5"),
        x(bound),
        top + 19,
    ))
}
