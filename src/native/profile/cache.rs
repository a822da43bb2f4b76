//! Recent profiles of datasets. A dataset never changes, so they never go stale.

use std::{
    num::NonZeroUsize,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use datafusion::arrow::array::RecordBatch;
use lru::LruCache;

use crate::{error::Result, skew::profile::Survey};

/// An entry is about a megabyte.
const ENTRIES: NonZeroUsize = NonZeroUsize::new(24).unwrap();

#[derive(Default)]
pub struct Cache {
    pub(super) surveys: Recent<Survey>,
    pub(super) counts: Recent<Vec<RecordBatch>>,
}

pub(super) struct Recent<T>(Mutex<LruCache<String, Arc<T>>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(ENTRIES)))
    }
}

impl<T> Recent<T> {
    fn entries(&self) -> MutexGuard<'_, LruCache<String, Arc<T>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has(&self, name: Option<String>) -> bool {
        name.is_some_and(|name| self.entries().contains(&name))
    }

    /// What has no name is computed every time.
    pub async fn get_or(&self, name: Option<String>, compute: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        if let Some(found) = name.as_ref().and_then(|name| self.entries().get(name).cloned()) {
            return Ok(found);
        }
        let computed = Arc::new(compute.await?);
        if let Some(name) = name {
            self.entries().put(name, computed.clone());
        }
        Ok(computed)
    }
}
