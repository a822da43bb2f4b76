//! Where files live: a local folder or an S3 bucket, both through `object_store`.

use std::sync::Arc;

use datafusion::{
    common::{self, exec_err},
    execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry, ObjectStoreUrl},
};
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectStore, aws::AmazonS3Builder, path::Path};
use serde::{Deserialize, Serialize};
use unskew_core::error::{Code, Result};
use url::Url;

const LOCAL: &str = "file://";

/// A folder or file in a store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Location {
    /// `file://` or `s3://bucket`.
    pub store: String,
    /// Without a leading slash.
    pub path: String,
}

impl Location {
    /// From an absolute path with no `.` or `..` in it.
    pub fn local(path: &std::path::Path) -> Result<Self> {
        let path = Path::from_absolute_path(path).map_err(|error| Code::InvalidParameter.because(error.to_string()))?;
        Ok(Self { store: LOCAL.into(), path: path.to_string() })
    }

    /// From `s3://bucket/prefix`, or a local path that exists. Links are resolved.
    pub fn parse(text: &str) -> Result<Self> {
        let invalid =
            |cause: String| Code::InvalidParameter.because(format!("`{text}` is not a usable location: {cause}."));
        match text.strip_prefix("s3://") {
            Some(rest) => {
                let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
                let path = Path::parse(path).map_err(|error| invalid(error.to_string()))?;
                Ok(Self { store: format!("s3://{bucket}"), path: path.to_string() })
            }
            None => {
                let path = std::fs::canonicalize(text.strip_prefix(LOCAL).unwrap_or(text));
                Self::local(&path.map_err(|error| invalid(error.to_string()))?)
            }
        }
    }

    pub fn join(&self, name: &str) -> Self {
        let path = format!("{}/{name}", self.path).trim_matches('/').to_owned();
        Self { store: self.store.clone(), path }
    }

    /// The path of `self` below `root`, if it is there.
    pub fn below(&self, root: &Self) -> Option<&str> {
        let rest = self.path.strip_prefix(&root.path).filter(|_| self.store == root.store)?;
        if root.path.is_empty() || rest.is_empty() { Some(rest) } else { rest.strip_prefix('/') }
    }

    pub fn local_path(&self) -> Option<std::path::PathBuf> {
        (self.store == LOCAL).then(|| std::path::Path::new("/").join(&self.path))
    }

    pub fn url(&self) -> common::Result<ObjectStoreUrl> {
        ObjectStoreUrl::parse(&self.store)
    }

    pub fn object_path(&self) -> common::Result<Path> {
        Ok(Path::parse(&self.path).map_err(object_store::Error::from)?)
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}/{}", self.store.trim_start_matches(LOCAL), self.path)
    }
}

/// The local file system, and any S3 bucket, configured by the usual `AWS_*` variables.
#[derive(Debug, Default)]
pub struct Stores(DefaultObjectStoreRegistry);

impl Stores {
    pub fn of(&self, location: &Location) -> Result<Arc<dyn ObjectStore>> {
        Ok(self.get_store(location.url()?.as_ref())?)
    }

    /// Removes a folder and all in it. A missing folder is no error.
    pub async fn remove(&self, folder: &Location) -> Result<()> {
        if let Some(path) = folder.local_path() {
            return match tokio::fs::remove_dir_all(path).await {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
                _ => Ok(()),
            };
        }
        let store = self.of(folder)?;
        let files = store.list(Some(&folder.object_path()?)).map_ok(|file| file.location).boxed();
        store.delete_stream(files).try_collect::<Vec<_>>().await?;
        Ok(())
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> common::Result<Arc<dyn ObjectStore>> {
        if let Ok(store) = self.0.get_store(url) {
            return Ok(store);
        }
        let ("s3", Some(bucket)) = (url.scheme(), url.host_str()) else {
            return exec_err!("{url} is neither a local path nor an S3 bucket");
        };
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        let endpoint = builder.get_config_value(&object_store::aws::AmazonS3ConfigKey::Endpoint);
        if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
            builder = builder.with_allow_http(true);
        }
        let store: Arc<dyn ObjectStore> = Arc::new(builder.build()?);
        self.0.register_store(url, store.clone());
        Ok(store)
    }
}
