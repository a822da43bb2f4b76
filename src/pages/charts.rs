//! Chart geometry. Horizontal positions are percentages, so a chart fills any width and its text
//! keeps its size.

use itertools::Itertools;
use unskew_core::{
    skew::report::{Basis, keys::Rank},
    words,
};

/// Beyond this, neighbouring partitions share a bar that shows the largest of them.
const MAX_BARS: usize = 128;
const BARS_TOP: f64 = 24.0;
const BARS_BOTTOM: f64 = 134.0;
const PLOT_TOP: f64 = 10.0;
const PLOT_BOTTOM: f64 = 130.0;
const PLOT_LEFT: f64 = 13.0;
const PLOT_RIGHT: f64 = 96.0;

pub struct Bar {
    pub x: f64,
    pub width: f64,
    pub y: f64,
    pub height: f64,
    pub title: String,
    pub is_hot: bool,
}

pub struct Label {
    pub x: f64,
    pub y: f64,
    pub anchor: &'static str,
    pub text: String,
}

/// One value for each partition or task.
pub struct Bars {
    pub noun: &'static str,
    pub heading: String,
    pub caption: String,
    pub basis: Basis,
    pub bars: Vec<Bar>,
    pub label: Option<Label>,
    /// The height of the mean.
    pub mean_y: f64,
    pub last_partition: usize,
    pub partitions_per_bar: usize,
}

pub struct Series {
    /// What a bar stands for.
    pub noun: &'static str,
    pub heading: String,
    pub values: Vec<f64>,
    pub basis: Basis,
    /// The heavy bar, and its label.
    pub hot: Option<(usize, String)>,
}

fn hundredth(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}

/// Draws all the series on one scale. `unit` writes a value.
pub fn on_one_scale(series: Vec<Series>, unit: fn(f64) -> String) -> Vec<Bars> {
    let top = series.iter().flat_map(|series| &series.values).copied().fold(f64::MIN_POSITIVE, f64::max);
    series.into_iter().map(|series| bars(series, top, unit)).collect()
}

fn bars(Series { noun, heading, values, basis, hot }: Series, top: f64, unit: fn(f64) -> String) -> Bars {
    let per_bar = values.len().div_ceil(MAX_BARS).max(1);
    let slot = 100.0 / values.len().div_ceil(per_bar).max(1) as f64;
    // Anything above zero stays visible.
    let height = |value: f64| if value > 0.0 { (value / top * (BARS_BOTTOM - BARS_TOP)).max(1.0) } else { 0.0 };
    let bar = |(index, group): (usize, &[f64])| {
        let offset = group.iter().position_max_by(|a, b| a.total_cmp(b)).unwrap_or(0);
        Bar {
            x: hundredth((index as f64 + 0.08) * slot),
            width: hundredth(slot * 0.84),
            y: hundredth(BARS_BOTTOM - height(group[offset])),
            height: hundredth(height(group[offset])),
            title: format!("{noun} {}: {}", index * per_bar + offset, unit(group[offset])),
            is_hot: hot.as_ref().is_some_and(|(partition, _)| partition / per_bar == index),
        }
    };
    let bars = values.chunks(per_bar).enumerate().map(bar).collect_vec();
    let label = hot.zip(bars.iter().find(|bar| bar.is_hot)).map(|((_, text), bar)| {
        let (x, anchor) = if bar.x < 50.0 { (bar.x, "start") } else { (bar.x + bar.width, "end") };
        Label { x: hundredth(x), y: bar.y - 7.0, anchor, text: words::shorten(&text, 26) }
    });
    let (largest, mean) =
        (values.iter().copied().fold(0.0, f64::max), values.iter().sum::<f64>() / values.len().max(1) as f64);
    Bars {
        noun,
        heading,
        caption: format!("largest {}, mean {}", unit(largest), unit(mean)),
        basis,
        bars,
        label,
        mean_y: hundredth(BARS_BOTTOM - height(mean)),
        last_partition: values.len().saturating_sub(1),
        partitions_per_bar: per_bar,
    }
}

pub struct Point {
    pub x: f64,
    pub y: f64,
    pub title: String,
}

/// Keys' rows against their rank, both on log scales.
pub struct RankPlot {
    pub points: Vec<Point>,
    pub ranks: Vec<Label>,
    pub rows: Vec<Label>,
    pub even_share_y: Option<f64>,
}

fn power_of_ten(power: u32) -> String {
    format!("{}{}", 10_u32.pow(power % 3), ["", "k", "M", "G", "T", "P", "E"][power as usize / 3])
}

pub fn rank_plot(ranks: &[Rank], even_share: f64) -> Option<RankPlot> {
    let powers = |largest: f64| largest.log10().ceil().max(1.0);
    let (rank_powers, row_powers) = (powers(ranks.last()?.rank as f64), powers(even_share.max(ranks[0].rows as f64)));
    let x = |rank: f64| hundredth(PLOT_LEFT + rank.log10() / rank_powers * (PLOT_RIGHT - PLOT_LEFT));
    let y = |rows: f64| hundredth(PLOT_BOTTOM - rows.log10() / row_powers * (PLOT_BOTTOM - PLOT_TOP));
    let point = |rank: &Rank| Point {
        x: x(rank.rank as f64),
        y: y(rank.rows as f64),
        title: format!("rank {}: {}", rank.rank, words::counted(rank.rows, "row")),
    };
    let ticks = |powers: f64| (0..=powers as u32).map(|power| (10_f64.powi(power as i32), power_of_ten(power)));
    Some(RankPlot {
        points: ranks.iter().map(point).collect(),
        ranks: ticks(rank_powers)
            .map(|(rank, text)| Label { x: x(rank), y: PLOT_BOTTOM + 18.0, anchor: "middle", text })
            .collect(),
        rows: ticks(row_powers)
            .map(|(rows, text)| Label { x: PLOT_LEFT - 2.0, y: y(rows), anchor: "end", text })
            .collect(),
        even_share_y: (even_share >= 1.0).then(|| y(even_share)),
    })
}
