//! Inputs that pass by once, and the small side that a join loads for them to pass.

use datafusion::{arrow::array::RecordBatch, datasource::memory::MemorySourceConfig};
use unskew_core::error::Result;

use super::{Known, Source};
use crate::{
    data::size::Extent,
    native::engine::{
        Engine,
        local::{
            begun::Begun,
            census::{Census, Counted},
            lookup::Small,
        },
    },
};

impl Source {
    /// Whether it is a dataset as it is stored.
    pub fn is_stored(&self) -> bool {
        self.stored_keys.is_some()
    }

    pub fn extent(&self) -> Extent {
        Extent { rows: self.rows, bytes: self.bytes, widest: self.widest }
    }

    pub fn set_extent(&mut self, extent: Extent) {
        Extent { rows: self.rows, bytes: self.bytes, widest: self.widest } = extent;
    }

    /// `None` for a dataset and for kept rows, whose size is known. Any other can be read again only after [`Self::resume`].
    pub fn begin(&self, engine: &Engine) -> Result<Option<Begun>> {
        (!self.is_stored() && !self.was_kept_before).then(|| Begun::new(self.plan.clone(), engine)).transpose()
    }

    pub fn resume(&mut self, begun: Begun) {
        self.plan = begun.into_plan();
    }

    /// Kept rows, to be read a last time and let go one by one.
    pub async fn drain(&mut self, engine: &Engine) -> Result<()> {
        if self.scans() > engine.resources.threads {
            // Some are on disk, and better left there.
            return Ok(());
        }
        self._memory = None;
        let mut begun = Begun::new(self.plan.clone(), engine)?;
        begun.read_to(u64::MAX, engine).await?;
        self.resume(begun);
        Ok(())
    }

    pub async fn load(&self, engine: &Engine, nulls_match: bool) -> Result<Small> {
        engine.load(self.read(&self.columns)?, self.keys.len(), nulls_match).await
    }

    /// The same rows, read from the `table` that they were loaded into.
    pub fn loaded(&self, engine: &Engine, table: &Small) -> Result<Self> {
        let (all, batch_rows) = (table.rows.num_rows(), engine.batch_rows());
        let mut scans: Vec<Vec<RecordBatch>> = vec![Vec::new(); engine.resources.threads.min(all / batch_rows + 1)];
        for (start, scan) in (0..all).step_by(batch_rows).zip((0..scans.len()).cycle()) {
            scans[scan].push(table.rows.slice(start, batch_rows.min(all - start)));
        }
        let plan = MemorySourceConfig::try_new_exec(&scans, table.rows.schema(), None)?;
        Ok(Self { plan, _memory: Some(table.memory.clone()), ..self.clone() })
    }

    /// For this one's keys, as they are looked up in `table`.
    pub fn census(&self, engine: &Engine, table: &Small) -> Result<Census> {
        let (tasks, small_keys) =
            (self.scans().min(engine.resources.threads), &table.rows.columns()[..self.keys.len()]);
        Ok(Census::new(engine, &*self.key_schema()?, tasks, small_keys.to_vec(), self.is_stored()))
    }

    /// Only its keys can be read after this.
    pub fn counted(&self, Counted { plan, passed, least_keys }: Counted) -> Self {
        let Extent { rows, bytes, widest } = if self.is_stored() { self.extent() } else { passed };
        Self { plan, rows, bytes, widest, known: Known::LeastKeys(least_keys), stored_keys: None, ..self.clone() }
    }
}
