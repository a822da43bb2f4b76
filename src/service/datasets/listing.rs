//! Lists the files at a location that someone else may change, and notices when they have.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use object_store::ObjectStoreExt;
use unskew_core::{
    error::{Code, Result},
    files::is_marker_file,
    words::{self, counted, quoted},
};

use crate::{
    data::storage::Location,
    ingest::folder,
    native::engine::table::File,
    service::{Service, store::DatasetRecord},
};

pub const MAX_FILES: usize = 100_000;
/// Records of commits, and a Delta table's old files, can outnumber the data files many times over.
const MAX_LISTED: usize = 10 * MAX_FILES;

impl Service {
    /// Resolves links, so that neither they nor `..` lead out of the allowed roots. A path that
    /// does not exist gets the same answer as one that is not allowed.
    pub(super) fn allowed(&self, text: &str) -> Result<Location> {
        let is_allowed = |location: &Location| {
            self.allowed_roots.iter().any(|root| location.below(root).is_some()) && !self.files.overlaps(location)
        };
        Location::parse(text).ok().filter(is_allowed).ok_or_else(|| {
            let roots =
                if self.allowed_roots.is_empty() { "none".into() } else { self.allowed_roots.iter().join(", ") };
            Code::LocationNotAllowed.because(format!(
                "{} does not exist under a root that --allow-root names ({roots}), or is in the service's own storage.",
                quoted(text)
            ))
        })
    }

    /// The files at a location but for markers, in order, and the folder that their names are relative to.
    pub(super) async fn list(&self, text: &str) -> Result<(Location, Vec<File>)> {
        let location = self.allowed(text)?;
        let (store, path) = (self.files.stores.of(&location)?, location.object_path()?);
        let (root, mut found) = match store.head(&path).await {
            Ok(only) if only.size > 0 => {
                let parent = location.path.rsplit_once('/').unwrap_or_default().0.into();
                (Location { path: parent, ..location }, futures::stream::iter([Ok(only)]).boxed())
            }
            _ => (location, store.list(Some(&path))),
        };
        let mut files = Vec::new();
        while let Some(object) = found.try_next().await? {
            let place = Location { store: root.store.clone(), path: object.location.to_string() };
            let name = place.below(&root).unwrap_or_default().to_owned();
            if (object.size > 0 || folder::is_record(&name)) && !is_marker_file(&name) {
                if !folder::is_hidden(&name) {
                    self.allowed(&place.to_string())?;
                }
                files.push(File { name, bytes: object.size, version: object.e_tag, ..File::default() });
            }
            if files.len() > MAX_LISTED {
                let most = words::count(MAX_LISTED as u64);
                return Err(Code::LimitExceeded.because(format!("A registered folder may hold {most} files in all.")));
            }
        }
        files.sort_by(|a, b| a.name.cmp(&b.name));
        Ok((root, files))
    }

    /// Fails if the record is unreadable, or a registered dataset's files are no longer the same.
    /// A Delta table may have gone on to later versions.
    pub async fn check_usable(&self, dataset: &DatasetRecord) -> Result<()> {
        dataset.check_readable()?;
        let Some(location) = &dataset.source.location else { return Ok(()) };
        let changed = |how: String| {
            Err(Code::DatasetChanged.because(format!(
                "The files of {} have changed: {how}. Delete the dataset and register it again.",
                quoted(&dataset.name)
            )))
        };
        let now = match self.list(location).await {
            Err(error) if error.code == Code::LocationNotAllowed => {
                return changed("they are gone, or no longer under an allowed root".into());
            }
            listing => listing?.1,
        };
        let then = &dataset.table.files;
        if dataset.source.version.is_none() {
            let visible = |files: &[File]| files.iter().filter(|file| !folder::is_hidden(&file.name)).count();
            let before = visible(then) + dataset.source.uncommitted_files.unwrap_or(0);
            if now.iter().any(|file| folder::is_in_delta_log(&file.name) || folder::is_in_hudi_log(&file.name)) {
                return changed("they have become a Delta or Hudi table".into());
            } else if visible(&now) != before {
                return changed(format!(
                    "there were {}, and now there are {}",
                    counted(before as u64, "file"),
                    visible(&now)
                ));
            }
        }
        let now: HashMap<&str, _> = now.iter().map(|file| (file.name.as_str(), (file.bytes, &file.version))).collect();
        match then.iter().find(|file| now.get(file.name.as_str()) != Some(&(file.bytes, &file.version))) {
            Some(file) => changed(format!("{} is not as it was", quoted(&file.name))),
            None => Ok(()),
        }
    }
}
