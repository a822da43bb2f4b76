//! Decides which rows the probes read for each input of a step.
//!
//! A small input is simply counted. A large one is first screened: its keys are counted in the table that they come
//! from, without the joins, windows and dedups between. Only a step that is skewed there has its own input computed,
//! and that only once.

use unskew_core::{error::Result, skew::report::StepKind, words};

use super::Meter;
use crate::{
    session::Row,
    stats::{InputSql, Shortcut},
    text::Step,
};

/// Below this, the time that it takes to start a query outweighs what screening would save.
const MIN_ROWS_SCREENED: u64 = 250_000;
/// Where the keys cannot be followed to their table, the step's own input is computed from this share of that table.
const SCREENED_SHARE: f64 = 0.02;
const MIN_ROWS_SAMPLED: f64 = 20_000.0;
/// A sample by hash is trusted if its size is within this share of the expected one. Rows that are alike in the hashed
/// columns are all in it or all out, and so show here if there are many.
const SAMPLE_TOLERANCE: f64 = 0.1;

/// What the probes read of one input.
#[derive(Clone)]
pub struct Reading {
    pub input: InputSql,
    pub counted: InputSql,
    /// The share of the rows that `counted` has, if it is a sample.
    pub share: Option<f64>,
    /// Where to look for frequent keys. Without it, that is done only if the count shows that there are some.
    pub nominated_from: Option<InputSql>,
    /// Where to look at a hot key's rows.
    pub inspected: InputSql,
    /// Whether `nominated_from` has the very rows of `counted`.
    pub nominates_from_counted: bool,
    /// A guess at its rows, for when nothing is nominated first.
    pub expected_rows: u64,
    pub may_have_wide_rows: bool,
    /// Whether the tasks that the probes see are not those that would feed the step.
    pub hides_tasks: bool,
    pub estimated_from: Option<String>,
}

impl Reading {
    /// All rows of the input itself.
    pub fn whole(input: &InputSql) -> Self {
        let rows = input.probed();
        Self {
            input: rows.clone(),
            counted: rows.clone(),
            share: None,
            nominated_from: Some(rows.clone()),
            inspected: rows,
            nominates_from_counted: true,
            expected_rows: 0,
            may_have_wide_rows: true,
            hides_tasks: false,
            estimated_from: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Screening,
    Counting,
}

pub struct Reader {
    /// The job's `sample`.
    pub sample: Option<f64>,
    pub seed: u64,
    /// The rows of the largest table so far.
    pub largest_table: u64,
}

fn filtered(mut rows: InputSql, filter: String) -> InputSql {
    rows.filters.push(filter);
    rows
}

impl Reader {
    /// One reading for each side. For screening there are none unless some side is large and can be screened.
    pub async fn readings(
        &mut self,
        meter: &Meter<'_>,
        sides: &[InputSql],
        purpose: Purpose,
        step: &Step,
    ) -> Result<Option<Vec<Reading>>> {
        let mut sizes = Vec::new();
        for rows in sides {
            sizes.push(match &rows.shortcut {
                Some(shortcut) => first_number(meter, shortcut.size_query.clone(), None).await?,
                None => 0,
            });
        }
        let largest = sizes.iter().copied().max().unwrap_or(0);
        self.largest_table = self.largest_table.max(largest);
        let mut readings = Vec::new();
        let mut is_screened = false;
        for (position, (rows, &size)) in sides.iter().zip(&sizes).enumerate() {
            // Samples of both sides would lose most matches, so only the larger side is sampled.
            let sample = self.sample.filter(|_| sizes.iter().position(|&own| own == largest) == Some(position));
            let large = match rows.shortcut.as_ref().filter(|_| size >= MIN_ROWS_SCREENED) {
                Some(shortcut) => self.of_large(meter, (rows, shortcut, size), sample, purpose, step).await?,
                None => None,
            };
            is_screened |= large.is_some();
            let mut reading = large.unwrap_or_else(|| self.without_shortcut(rows, size));
            // The smaller side of a join mostly has unique keys, and its count shows if that is not so.
            if self.is_sampling() && sample.is_none() && size as f64 > MIN_ROWS_SAMPLED {
                reading = Reading { nominated_from: None, expected_rows: size, ..reading };
            }
            readings.push(reading);
        }
        Ok((is_screened || purpose == Purpose::Counting).then_some(readings))
    }

    /// Whether the job asks for a sample, and has shown a table that is large enough for one.
    pub fn is_sampling(&self) -> bool {
        self.sample.is_some() && self.largest_table >= MIN_ROWS_SCREENED
    }

    /// Whether an input takes shuffles, perhaps of a large table, and has no shortcut around them.
    pub fn is_costly(&self, rows: &InputSql) -> bool {
        self.largest_table >= MIN_ROWS_SCREENED && rows.has_shuffle && rows.shortcut.is_none()
    }

    /// An input that takes shuffles of a large table is counted first, since that may be the only pass that it needs.
    fn without_shortcut(&self, rows: &InputSql, size: u64) -> Reading {
        if !self.is_costly(rows) && size < MIN_ROWS_SCREENED {
            return Reading::whole(rows);
        }
        Reading {
            nominated_from: None,
            expected_rows: self.largest_table,
            hides_tasks: rows.has_shuffle,
            ..Reading::whole(rows)
        }
    }

    async fn of_large(
        &self,
        meter: &Meter<'_>,
        (rows, shortcut, size): (&InputSql, &Shortcut, u64),
        sample: Option<f64>,
        purpose: Purpose,
        step: &Step,
    ) -> Result<Option<Reading>> {
        let whole = Reading::whole(rows);
        let sample = sample.map(|share| share.max(MIN_ROWS_SAMPLED / size as f64)).filter(|&share| share < 1.0);
        sample.iter().for_each(|_| meter.note_sampling());
        let of_table = |share: f64| format!("{} of the rows of {}", words::percent(share), shortcut.title);
        let at_random = |rows: InputSql| match sample {
            Some(share) => filtered(rows, format!("rand({}) < {share}", self.seed % (1 << 31) + 1)),
            None => rows,
        };
        // Looking for wide rows reads the wide columns whole, which a sample is meant to spare.
        let may_have_wide_rows =
            match shortcut.width_query.as_ref().filter(|_| step.kind() == StepKind::Join && sample.is_none()) {
                Some(query) => {
                    first_number(meter, query.clone(), Some(size)).await? as f64 >= super::weights::WIDE_BYTES
                }
                None => false,
            };
        let expected_rows = (size as f64 * sample.unwrap_or(1.0)) as u64;
        let base =
            Reading { may_have_wide_rows, expected_rows, hides_tasks: shortcut.skips_a_shuffle, ..whole.clone() };

        let screening = match rows.over_shortcut() {
            Some(in_table) => {
                let before_work = format!(
                    "{}, before the joins and filters that follow",
                    sample.map_or(shortcut.title.clone(), of_table)
                );
                Reading {
                    counted: at_random(in_table.clone()),
                    share: sample,
                    // The keys of a dedup are nearly unique, so the count is likely to show that none is worth naming.
                    nominated_from: (!step.is_dedup()).then(|| at_random(in_table.clone())),
                    inspected: in_table,
                    estimated_from: if shortcut.skips_anything { Some(before_work) } else { sample.map(of_table) },
                    ..base
                }
            }
            None => {
                let share = sample.unwrap_or(SCREENED_SHARE.max(MIN_ROWS_SAMPLED / size as f64));
                let Some((sampled, share)) = sampled_by_hash(meter, &whole.input, (shortcut, size), share).await?
                else {
                    return Ok(None);
                };
                Reading {
                    counted: sampled.clone(),
                    share: Some(share),
                    nominated_from: Some(sampled.clone()),
                    inspected: sampled,
                    estimated_from: Some(of_table(share)),
                    ..base
                }
            }
        };
        if purpose == Purpose::Screening || shortcut.has_keys && !shortcut.skips_anything {
            return Ok(Some(screening));
        }
        let (counted, share) = match sample {
            Some(share) => match sampled_by_hash(meter, &whole.input, (shortcut, size), share).await? {
                Some((sampled, share)) => (sampled, Some(share)),
                None => (at_random(whole.input), sample),
            },
            None => (whole.input, None),
        };
        Ok(Some(Reading {
            counted,
            share,
            nominates_from_counted: false,
            estimated_from: share.map(of_table),
            ..screening
        }))
    }
}

/// `scanned` is the rows that the query goes through, unless that is its result.
pub(super) async fn first_number(meter: &Meter<'_>, query: String, scanned: Option<u64>) -> Result<u64> {
    let first = |rows: &[Row]| rows.first().map_or(0, |row| row.integer(0) as u64);
    Ok(first(&meter.run(query, |rows| scanned.unwrap_or(first(rows))).await?))
}

/// The input under a filter that Spark applies as it reads the table, and the share that passes. `rand()` would stay
/// above the joins and windows.
async fn sampled_by_hash(
    meter: &Meter<'_>,
    rows: &InputSql,
    (shortcut, size): (&Shortcut, u64),
    share: f64,
) -> Result<Option<(InputSql, f64)>> {
    const PARTS: f64 = 100_000.0;
    if shortcut.sampled_by.is_empty() {
        return Ok(None);
    }
    let filter = format!("pmod(xxhash64({}), {PARTS}) < {}", shortcut.sampled_by.join(", "), (share * PARTS).ceil());
    let query = format!("SELECT count(*) FROM {} WHERE {filter}", shortcut.from);
    let drawn = first_number(meter, query, Some(size)).await? as f64 / size as f64;
    Ok(((drawn / share - 1.0).abs() <= SAMPLE_TOLERANCE).then(|| (filtered(rows.clone(), filter), drawn)))
}
