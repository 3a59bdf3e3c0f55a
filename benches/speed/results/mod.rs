//! Measured figures, and their forms for a reader.

pub mod page;
mod plot;
pub mod table;

use std::time::Duration;

pub struct Outcome {
    pub name: String,
    pub title: String,
    pub figures: Result<Vec<Figure>, String>,
    /// The share of the cores' time that a hypervisor gave to others meanwhile.
    pub stolen: f64,
}

/// One value for each round.
#[derive(Clone, Default)]
pub struct Series(Vec<f64>);

impl Series {
    pub fn push(&mut self, value: f64) {
        self.0.push(value);
    }

    /// From 0 for the least to 1 for the greatest.
    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        let place = share * (sorted.len() - 1) as f64;
        f64::midpoint(
            sorted[place.floor() as usize],
            sorted[place.ceil() as usize],
        )
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

impl From<f64> for Series {
    fn from(value: f64) -> Self {
        Self(vec![value])
    }
}

/// In seconds.
impl From<Vec<Duration>> for Series {
    fn from(times: Vec<Duration>) -> Self {
        Self(times.iter().map(Duration::as_secs_f64).collect())
    }
}

/// Values are in seconds, bytes or plain numbers; this is how they are shown.
#[derive(Clone, Copy)]
pub struct Unit {
    symbol: &'static str,
    size: f64,
}

impl Unit {
    pub const PER_SECOND: Self = Self::new("/s", 1.0);
    pub const MICROSECONDS: Self = Self::new(" µs", 1e-6);
    pub const MILLISECONDS: Self = Self::new(" ms", 1e-3);
    pub const SECONDS: Self = Self::new(" s", 1.0);
    pub const BYTES: Self = Self::new(" B", 1.0);
    pub const KIBIBYTES: Self = Self::new(" KiB", 1024.0);
    pub const MEBIBYTES: Self = Self::new(" MiB", 1024.0 * 1024.0);
    pub const PERCENT: Self = Self::new(" %", 0.01);

    const fn new(symbol: &'static str, size: f64) -> Self {
        Self { symbol, size }
    }

    /// To three significant digits.
    fn digits(self, value: f64) -> String {
        let value = value / self.size;
        let magnitude = value.abs().max(0.1).log10().floor() as i32;
        if magnitude < 3 {
            return format!("{value:.*}", (2 - magnitude).min(2) as usize);
        }
        let step = 10_f64.powi(magnitude - 2);
        thousands(((value / step).round() * step) as u64)
    }

    fn show(self, value: f64) -> String {
        self.digits(value) + self.symbol
    }
}

pub fn thousands(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// Amounts are in the figure's unit as shown.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// The reference plus this much.
    WithinOf(f64),
}

pub struct Figure {
    label: String,
    unit: Unit,
    ours: Series,
    reference: Option<(String, Series)>,
    target: Option<Target>,
}

impl Figure {
    pub fn new(label: impl Into<String>, unit: Unit, ours: impl Into<Series>) -> Self {
        Self {
            label: label.into(),
            unit,
            ours: ours.into(),
            reference: None,
            target: None,
        }
    }

    pub fn beside(mut self, name: impl Into<String>, reference: impl Into<Series>) -> Self {
        self.reference = Some((name.into(), reference.into()));
        self
    }

    pub fn target(mut self, target: Target) -> Self {
        self.target = Some(target);
        self
    }

    fn ratio(&self) -> Option<f64> {
        Some(self.ours.median() / self.reference.as_ref()?.1.median())
    }

    /// The value at which the target is just met.
    fn bound(&self) -> Option<f64> {
        let reference = || Some(self.reference.as_ref()?.1.median());
        Some(match self.target? {
            Target::AtLeast(amount) | Target::AtMost(amount) => amount * self.unit.size,
            Target::RatioAtLeast(ratio) | Target::RatioAtMost(ratio) => ratio * reference()?,
            Target::WithinOf(amount) => reference()? + amount * self.unit.size,
        })
    }

    fn is_met(&self) -> Option<bool> {
        Some(match self.target? {
            Target::AtLeast(_) | Target::RatioAtLeast(_) => self.ours.median() >= self.bound()?,
            _ => self.ours.median() <= self.bound()?,
        })
    }
}
