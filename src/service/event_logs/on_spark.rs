//! Counts a stage's keys on the user's Spark, in the tables that the log names.

use itertools::Itertools;
use unskew_core::error::{Code, Result};
use unskew_eventlog::probe;
use unskew_spark::{
    declined::catch_declined,
    probes::{Meter, Probes, Reading},
    session::SqlSession,
    stats::InputSql,
};
use uuid::Uuid;

use super::keys::{Counted, Wanted, not_traced};
use crate::{service::Service, spark_client::connect::Session};

/// Stops the session's queries when the request ends, however it does.
struct Ending(Session);

impl Drop for Ending {
    fn drop(&mut self) {
        let session = self.0.clone();
        tokio::spawn(async move { session.end().await });
    }
}

async fn count(session: &Session, wanted: &Wanted<'_>) -> Result<Counted> {
    let (source, partitions) = (wanted.source(), wanted.key_lookup.partitions);
    let rows = InputSql {
        from: probe::rows(source, false).unwrap_or_default(),
        keys: probe::key_names(source),
        ..InputSql::default()
    };
    let keys = rows.keys.join(", ");
    let types = session.columns(&rows.select(&keys, None)).await?.into_iter().map(|column| column.kind).collect_vec();
    let profile = async |rows: InputSql| {
        let probes = Probes {
            meter: &Meter::new(session),
            sides: &[Reading::whole(&rows)],
            types: &types,
            join: None,
            can_be_salted: false,
            standalone: &|sql| sql,
            partitions,
            seed: 0,
        };
        probes.gather().await.map(|stats| stats.profile)
    };
    let whole = profile(rows.clone()).await?;
    let close = match wanted.closer_look(&whole) {
        Some((own, _)) => Some(
            profile(InputSql { filters: vec![format!("pmod(hash({keys}), {partitions}) = {own}")], ..rows }).await?,
        ),
        None => None,
    };
    let gaps = source.branches.iter().flat_map(|branch| branch.gaps.clone()).unique().collect();
    Ok(Counted { name: source.tables.join(", "), whole, close, gaps })
}

impl Service {
    pub(super) async fn count_on_spark(&self, wanted: &Wanted<'_>) -> Result<Counted> {
        let cure =
            "This service has no Spark. Start it with --spark sc://HOST:PORT, or run the stage's `probe_sql` yourself.";
        let server = self.spark.as_ref().ok_or_else(|| Code::InvalidParameter.because(cure))?;
        let session = Ending(server.open_session(Uuid::now_v7()));
        // Counting changes neither settings nor views.
        session.0.mark_unchanged();
        let counted = tokio::time::timeout(self.config.limits.job_timeout, count(&session.0, wanted)).await;
        let counted =
            counted.map_err(|_| Code::TimedOut.because("Counting the keys took longer than --job-timeout."))?;
        catch_declined(counted)?.map_err(|why| not_traced(format!("The keys cannot be counted on this Spark. {why}")))
    }
}
