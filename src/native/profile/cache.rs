//! Recent profiles of datasets. A dataset never changes, so they never go stale.

use std::{
    num::NonZeroUsize,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use datafusion::arrow::array::RecordBatch;
use lru::LruCache;
use unskew_core::{error::Result, skew::profile::Survey};

#[derive(Clone)]
pub struct Cache {
    pub(super) surveys: Arc<Recent<Survey>>,
    pub(super) counts: Arc<Recent<Vec<RecordBatch>>>,
}

impl Cache {
    pub fn new(entries: usize) -> Self {
        Self { surveys: Recent::new(entries).into(), counts: Recent::new(entries).into() }
    }
}

pub(super) struct Recent<T>(Option<Mutex<LruCache<String, Arc<T>>>>);

impl<T> Recent<T> {
    fn new(entries: usize) -> Self {
        Self(NonZeroUsize::new(entries).map(|entries| Mutex::new(LruCache::sparse(entries))))
    }

    fn entries(&self) -> Option<MutexGuard<'_, LruCache<String, Arc<T>>>> {
        Some(self.0.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn has(&self, name: Option<String>) -> bool {
        name.zip(self.entries()).is_some_and(|(name, entries)| entries.contains(&name))
    }

    /// What has no name is computed every time.
    pub async fn get_or(&self, name: Option<String>, compute: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        if let Some(found) = name.as_ref().and_then(|name| self.entries()?.get(name).cloned()) {
            return Ok(found);
        }
        let computed = Arc::new(compute.await?);
        if let Some((name, mut entries)) = name.zip(self.entries()) {
            entries.put(name, computed.clone());
        }
        Ok(computed)
    }
}
