use chrono::DateTime;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{
    alert::{self, Change, Kind as Alert},
    trend::{
        self,
        Trend::{self, *},
    },
    *,
};
use crate::{
    report::{Figures, Kind, Overview, PartitionRange, Stage},
    signature::Signature,
};

/// A run of 1,000 seconds with one join.
#[derive(Clone, Copy)]
struct Night {
    lost: f64,
    imbalance: f64,
    partition: u32,
    table: &'static str,
    rows: f64,
    finished: bool,
}

const EVEN: Night = Night { lost: 0.0, imbalance: 1.1, partition: 7, table: "orders", rows: 1e6, finished: true };
const SKEWED: Night = Night { lost: 200.0, imbalance: 30.0, ..EVEN };

fn summary(day: usize, night: &Night) -> RunSummary {
    let stage = Stage {
        // Its number differs from run to run.
        stage: day as u32 % 3,
        tasks: 200,
        kind: if night.lost > 0.0 { Kind::Keys } else { Kind::None },
        seconds: 500.0,
        seconds_lost: night.lost,
        keys: vec!["customer".into()],
        median: Figures { records: night.rows, ..Figures::default() },
        max: Figures { records: night.rows * night.imbalance, ..Figures::default() },
        signature: Some(Signature::new(["customer"].into_iter(), &[night.table.into()])),
        imbalance: Some(night.imbalance),
        hot_partitions: vec![PartitionRange { first: night.partition, last: night.partition }],
        cores: Some(18),
        ..Stage::default()
    };
    let overview = Overview {
        application: format!("revenue-2024-03-{day:02}"),
        started_at: DateTime::from_timestamp(day as i64 * 86_400, 0),
        seconds: 1000.0,
        finished: night.finished,
        ..Overview::default()
    };
    RunSummary::of(&format!("log {day}"), &overview, [stage].iter())
}

fn summaries(nights: &[Night]) -> Vec<RunSummary> {
    nights.iter().enumerate().map(|(day, night)| summary(day, night)).collect()
}

fn trends(nights: &[Night]) -> Vec<Trend> {
    trend::judge(&summaries(nights)).iter().map(|judgement| judgement.trend).collect()
}

/// The alerts, if the nights' logs come one by one in this order.
fn alerts_in_order(nights: &[Night], order: impl Iterator<Item = usize>) -> Vec<Alert> {
    let mut runs = Vec::new();
    let mut told: Vec<Change> = Vec::new();
    for day in order {
        runs.push(summary(day, &nights[day]));
        runs.sort_by_key(|summary| summary.run.started_at);
        told.extend(alert::untold("revenue", &runs, &trend::judge(&runs), told.last()));
    }
    told.iter().map(|change| change.kind).collect()
}

fn alerts(nights: &[Night]) -> Vec<Alert> {
    alerts_in_order(nights, 0..nights.len())
}

#[test]
fn each_change_is_told_once() {
    let grown = Night { lost: 400.0, imbalance: 60.0, ..SKEWED };
    let moved = Night { partition: 90, ..grown };
    let eased = Night { lost: 100.0, imbalance: 15.0, ..moved };
    let nights = [EVEN, EVEN, SKEWED, SKEWED, grown, grown, moved, moved, eased, EVEN, EVEN, SKEWED];
    assert_eq!(trends(&nights), [Even, Even, New, Steady, Worse, Steady, Steady, Steady, Better, Fixed, Even, New]);
    assert_eq!(alerts(&nights), [Alert::New, Alert::Worse, Alert::Moved, Alert::Fixed, Alert::New]);
}

#[test]
fn noise_in_the_times_is_no_change() {
    let mut random = SmallRng::seed_from_u64(1);
    // The first is around the least share that counts, and in the last the task is barely heavy.
    for (lost, imbalance) in [(15.0, 30.0), (200.0, 30.0), (40.0, 2.5)] {
        for _ in 0..30 {
            let night = |_| {
                let imbalance = imbalance * random.random_range(0.93..1.07);
                let lost = if imbalance < 2.5 { 0.0 } else { lost * random.random_range(0.4..2.0) };
                Night { lost, imbalance, ..SKEWED }
            };
            assert_eq!(alerts(&(0..20).map(night).collect_vec()), [], "{lost} s at {imbalance}");
        }
    }
}

#[test]
fn a_run_that_did_not_do_the_work_shows_no_fix() {
    for night in [Night { finished: false, ..EVEN }, Night { rows: 10.0, ..EVEN }, Night { table: "returns", ..EVEN }] {
        assert_eq!(alerts(&[EVEN, SKEWED, night, SKEWED, night]), [Alert::New]);
    }
}

#[test]
fn a_key_that_moves_every_night_is_told_once() {
    let nights = (0..10).map(|partition| Night { partition, ..SKEWED }).collect_vec();
    assert_eq!(alerts(&nights), [Alert::Moved]);
}

#[test]
fn slow_growth_is_noticed() {
    let night = |day: i32| Night { lost: 100.0 * 1.05_f64.powi(day), imbalance: 10.0 * 1.05_f64.powi(day), ..SKEWED };
    assert_eq!(alerts(&(0..14).map(night).collect_vec()), [Alert::Worse]);
}

#[test]
fn logs_that_come_late_give_the_same_alerts() {
    let nights = [EVEN, EVEN, SKEWED, SKEWED, EVEN, EVEN];
    for order in [[0, 1, 3, 2, 4, 5], [2, 0, 1, 3, 5, 4], [0, 1, 4, 5, 2, 3], [5, 4, 3, 2, 1, 0]] {
        let told = alerts_in_order(&nights, order.into_iter());
        // Read from the newest back, the fix is known before the skew's start is, which is then no news.
        assert_eq!(told, if order[0] == 5 { vec![Alert::Fixed] } else { vec![Alert::New, Alert::Fixed] }, "{order:?}");
    }
}

#[test]
fn applications_are_ranked_by_the_time_that_they_lost() {
    let mut runs = summaries(&[SKEWED, SKEWED, EVEN]);
    runs.push(runs[0].clone());
    runs.push(summary(9, &Night { lost: 450.0, ..SKEWED }));
    runs[4].run.name = "sessions".into();
    let figures = |own: &Application| (own.name.clone(), own.runs, own.seconds_lost, own.idle_core_hours, own.trend);
    let ranking = rank(runs);
    let expected = [("sessions".into(), 1, 450.0, 2.25, New), ("revenue".into(), 3, 400.0, 2.0, Fixed)];
    assert_eq!(ranking.iter().map(figures).collect_vec(), expected);
    assert_eq!(ranking[1].worst.as_ref().unwrap().event_log, "log 1");
}
