//! `rebalance` and `grid` for a write. If it is distributed by its partition columns, one task writes all of a large
//! partition. If it is not distributed, every task writes a file into every partition.
//!
//! ```sql
//! -- Before
//! INSERT INTO t PARTITION (day) SELECT … DISTRIBUTE BY day
//! -- After
//! INSERT INTO t PARTITION (day) SELECT /*+ REBALANCE(day) */ …
//! -- or, where Spark could not split the partition:
//! INSERT INTO t PARTITION (day) SELECT … DISTRIBUTE BY day, IF(day = '2024-11-29', pmod(hash(id), 40), 0)
//! ```
//!
//! Both write the same rows, in other files. The salt must not depend on chance, or a retried task could lose or repeat
//! rows.

use itertools::Itertools;
use unskew_core::{
    skew::{
        Baseline, Forecast, Side, Situation,
        cost::spark as cost,
        report::{
            Strategy,
            keys::{MAX_EXPORTED_KEYS, OutputPartition, Written},
        },
        window,
    },
    words::{self, counted},
};

use super::{Counting, Edit, Fix, Offer, Offers, Proposal, Site, plain::coalesced_anyway, site::TextEdit};
use crate::{
    conf::{self, Settings},
    text::{Distribution, Span, Write},
    types,
};

/// So many files, of less than this size and several to a partition, are a trouble of their own.
const MANY_FILES: f64 = 200.0;
const SMALL_FILE_BYTES: f64 = (8 << 20) as f64;

const OWN_SHUFFLE: &str = "a table format such as Iceberg adds its own, by the table's partitions";

impl Site<'_> {
    fn bytes(&self, rows: f64) -> f64 {
        self.stats.sides[Side::Left].shuffled_bytes(rows)
    }

    /// What a rebalance needs, and the size of its pieces. They are no smaller than an even share.
    fn rebalancing(&self) -> (Settings, f64) {
        let conf = self.context.conf;
        let mut settings = Settings::new();
        settings.extend((!conf.is_on(conf::ADAPTIVE)).then(|| (conf::ADAPTIVE.into(), "true".into())));
        let largest = self.hot(1.0).first().map_or(0.0, |&key| self.rows_of(key));
        let share = self.all_rows() / self.partitions() as f64;
        if conf.amount(conf::ADVISORY_BYTES) > self.bytes(largest / 8.0).max(self.bytes(2.0 * share)) && largest > 0.0 {
            settings.insert(conf::ADVISORY_BYTES.into(), conf::size_below(self.bytes(2.0 * share)));
        }
        let piece = conf.with(&settings).amount(conf::ADVISORY_BYTES);
        (settings, piece)
    }

    /// Spark splits only between the tasks that wrote a partition.
    fn pieces(&self, key: usize, piece_bytes: f64) -> f64 {
        (self.bytes(self.rows_of(key)) / piece_bytes)
            .ceil()
            .clamp(1.0, self.stats.sides[Side::Left].key_scans[key].max(1) as f64)
    }

    pub fn written(&self, write: &Write) -> Option<Written> {
        let profile = &self.stats.profile;
        let (_, piece_bytes) = self.rebalancing();
        let partition = |key: usize| OutputPartition {
            key: profile.key(key),
            rows: self.rows_of(key) as u64,
            bytes: self.bytes(self.rows_of(key)) as u64,
            files: if write.distribution.is_some() { 1 } else { self.stats.sides[Side::Left].key_scans[key] as u64 },
            rebalanced_files: self.pieces(key, piece_bytes) as u64,
        };
        let mut partitions = profile.ranked(Side::Left).into_iter().map(partition).collect_vec();
        let unknown = profile.sides[Side::Left].survey.distinct().saturating_sub(partitions.len() as u64);
        let total = |files: fn(&OutputPartition) -> u64| unknown + partitions.iter().map(files).sum::<u64>();
        let files = total(|partition| partition.files);
        let rebalanced_files = total(|partition| partition.rebalanced_files);
        partitions.truncate(MAX_EXPORTED_KEYS);
        write.is_by_partition.then_some(Written { files, rebalanced_files, partitions })
    }

    /// The shuffle's tasks, with each hot key in so many pieces.
    fn split(&self, pieces: impl Fn(usize) -> f64) -> Forecast {
        let mut forecast = window::plain(&self.stats.profile);
        for key in self.hot(1.0) {
            forecast.rows[self.stats.profile.partition(key)] -= 2.0 * self.rows_of(key);
            forecast.rows.extend(std::iter::repeat_n(2.0 * self.rows_of(key) / pieces(key), pieces(key) as usize));
        }
        forecast
    }

    fn rebalanced(&self, write: &Write) -> Offer {
        let names = write.names.as_ref().ok_or("a hint can name only columns of the result")?;
        let mut edit = TextEdit { is_hint: true, ..TextEdit::default() };
        let (settings, piece_bytes) = self.rebalancing();
        edit.hint = Some(format!("REBALANCE({})", names.iter().map(|name| types::name(name)).format(", ")));
        match &write.distribution {
            _ if names.iter().any(|name| name.contains("*/")) => return Err("a hint cannot hold that name".into()),
            Some(Distribution::Hint(word)) => {
                (edit.hint, edit.renamed_hint) = (None, Some((word.clone(), "REBALANCE")))
            }
            Some(Distribution::Clause { keys, sorts }) => {
                let sort = if *sorts { format!("SORT BY {}", self.editor.draft.render(*keys)) } else { String::new() };
                edit.replaced.push((Span::new(keys.start - 2, keys.end), sort));
            }
            None => {}
        }
        let files =
            self.written(write).map(|written| format!(", into about {}", counted(written.rebalanced_files, "file")));
        let method =
            format!("has Spark split the large partitions and merge the small ones{}", files.unwrap_or_default());
        let fix = Fix { settings, edit: Some(Edit::Text(edit)), ..Fix::default() };
        Ok(self.propose(self.split(|key| self.pieces(key, piece_bytes)), method, fix))
    }

    fn salted(&self, write: &Write) -> Offer {
        let Some(Distribution::Clause { keys, sorts }) = write.distribution else {
            return Err("there is no DISTRIBUTE BY to salt".into());
        };
        let hot = self.hot(2.0);
        let largest = self.rows_of(
            *hot.first()
                .filter(|_| !self.rows.deterministic_columns.is_empty())
                .ok_or("no key is hot, or the query reads no column that a salt could be made of")?,
        );
        let salts = (largest / self.all_rows() * self.partitions() as f64).ceil();
        let salt = self.for_hot_keys(&hot, self.rows.salt(salts as usize), "0")?;
        let written = self.editor.draft.render(keys);
        let sort = if sorts { format!(" SORT BY {written}") } else { String::new() };
        let replaced = vec![(Span::new(keys.start - 2, keys.end), format!("DISTRIBUTE BY {written}, {salt}{sort}"))];
        let method = format!("writes {} from up to {salts} tasks each", counted(hot.len() as u64, "hot key"));
        let fix = Fix {
            lists_keys: self.lists_keys(),
            edit: Some(Edit::Text(TextEdit { replaced, ..TextEdit::default() })),
            ..Fix::default()
        };
        // Salts are hashed to tasks, and about three meet in the busiest.
        Ok(self.propose(self.split(|key| if hot.contains(&key) { (salts / 3.0).ceil() } else { 1.0 }), method, fix))
    }

    /// Why a write without a shuffle in its text may be skewed all the same, if it has a hot partition.
    pub fn unseen_write_shuffle(&self, write: &Write) -> Option<String> {
        let hottest = *self.hot(2.0).first().filter(|_| write.distribution.is_none() && !write.is_to_plain_files)?;
        let share = words::percent(self.rows_of(hottest) / self.all_rows());
        let key = self.stats.profile.key(hottest);
        Some(format!(
            "partition {key} gets {share} of the rows. The text has no shuffle here, but {OWN_SHUFFLE}. Run `unskew log` on the job's event log to see it."
        ))
    }

    pub fn write_offers(&self, write: &Write) -> (Offers, Situation) {
        let profile = &self.stats.profile;
        let written = self.written(write);
        let method = "leaves the text as it is".to_owned();
        let mut situation = Situation { baseline: Baseline::SPARK, ..Situation::default() };
        let mut plain = if write.distribution.is_some() {
            let forecast = window::plain(profile);
            situation.heaviest = window::heaviest(profile, &self.rows.title);
            situation.leave_alone =
                coalesced_anyway(self.context.conf, self.bytes(forecast.longest(self.partitions()) / 2.0));
            self.propose(forecast, method, Fix { counting: Counting::Profiled, ..Fix::default() })
        } else {
            situation.leave_alone = Some(match write.is_to_plain_files {
                true => "The write has no shuffle, as each task writes the rows that it has (Iceberg would add a shuffle of its own)".into(),
                false => format!("The text asks for no shuffle before the write, but {OWN_SHUFFLE}"),
            });
            let rows = vec![2.0 * self.all_rows() / self.partitions() as f64; self.partitions()];
            let mut plain = self.propose(Forecast { rows, ..Forecast::default() }, method, Fix::default());
            plain.build.shuffled_rows = None;
            plain
        };
        let mut rebalanced = self.rebalanced(write);
        if let Some(Written { files, rebalanced_files, .. }) = written {
            let each = self.bytes(self.all_rows()) / files.max(1) as f64;
            let add_files = |proposal: &mut Proposal, files: u64| {
                proposal.cost += files as f64 * cost::FILE / self.partitions() as f64
            };
            if files as f64 > MANY_FILES.max(4.0 * rebalanced_files as f64) && each < SMALL_FILE_BYTES {
                situation.waste = Some(format!(
                    "Every task writes into each partition that it has rows of, which makes about {} of {}",
                    counted(files, "file"),
                    words::size(each as u64)
                ));
                add_files(&mut plain, files);
                rebalanced.iter_mut().for_each(|proposal| add_files(proposal, rebalanced_files));
            }
        }
        (
            vec![(Strategy::None, Ok(plain)), (Strategy::Rebalance, rebalanced), (Strategy::Grid, self.salted(write))],
            situation,
        )
    }
}
