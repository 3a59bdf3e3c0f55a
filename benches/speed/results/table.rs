//! A scenario's figures as Markdown.

use super::{Figure, Outcome, Series, Target, Unit, thousands};

/// In per cent. Less than this is within the spread of the rounds.
const NOTABLE_THEFT: f64 = 3.0;

pub fn section(outcome: &Outcome) -> String {
    let heading = format!("### `{}`: {}\n\n", outcome.name, outcome.title);
    match &outcome.figures {
        Err(reason) => format!("{heading}Not measured: {reason}\n"),
        Ok(figures) => {
            let head = "| Figure | notifd | Beside | Ratio | Target |\n|---|---|---|---|---|\n";
            let rows: String = figures.iter().map(row).collect();
            let remark = match outcome.stolen * 100.0 {
                share @ NOTABLE_THEFT.. => {
                    format!("\nThe host took {share:.0} % of the cores' time meanwhile.\n")
                }
                _ => String::new(),
            };
            heading + head + &rows + &remark
        }
    }
}

fn row(figure: &Figure) -> String {
    let reference = figure.reference.as_ref();
    let cells = [
        Some(figure.label.clone()),
        Some(spread(&figure.ours, figure.unit)),
        reference.map(|(name, series)| format!("{name}: {}", spread(series, figure.unit))),
        figure.ratio().map(|ratio| format!("{ratio:.2}")),
        verdict(figure),
    ];
    format!("| {} |\n", cells.map(Option::unwrap_or_default).join(" | "))
}

/// The median, then the least and the greatest.
fn spread(series: &Series, unit: Unit) -> String {
    let median = unit.show(series.median());
    let [least, greatest] = [0.0, 1.0].map(|share| unit.digits(series.quantile(share)));
    if least == greatest {
        return median;
    }
    format!("{median} ({least}–{greatest})")
}

fn verdict(figure: &Figure) -> Option<String> {
    let amount = |amount: f64| match amount {
        1000.0.. => thousands(amount as u64) + figure.unit.symbol,
        _ => format!("{amount}{}", figure.unit.symbol),
    };
    let target = match figure.target? {
        Target::AtLeast(least) => format!("≥ {}", amount(least)),
        Target::AtMost(most) => format!("≤ {}", amount(most)),
        Target::RatioAtLeast(ratio) => format!("ratio ≥ {ratio}"),
        Target::RatioAtMost(ratio) => format!("ratio ≤ {ratio}"),
        Target::WithinOf(margin) => format!("≤ that + {}", amount(margin)),
    };
    let result = if figure.is_met()? {
        "met"
    } else {
        "**missed**"
    };
    Some(format!("{target}: {result}"))
}
