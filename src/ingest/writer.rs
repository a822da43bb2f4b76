//! Encodes batches to Parquet on a second thread while the first goes on parsing.

use std::{fs::File, path::Path, sync::mpsc, thread};

use datafusion::arrow::{array::RecordBatch, datatypes::SchemaRef};
use unskew_core::error::Result;

use crate::{
    data::{
        encoding,
        row_groups::{ROW_GROUP_BYTES, RowGroups},
        written_file::WrittenFile,
    },
    process::STACK_BYTES,
};

/// Writes what `batches` yields to files in `folder`, and syncs them.
pub fn write(
    folder: &Path,
    schema: &SchemaRef,
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> Result<Vec<WrittenFile>> {
    let (sender, receiver) = mpsc::sync_channel(2);
    thread::scope(|scope| {
        let encoder =
            thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || encode(folder, schema, receiver))?;
        let mut outcome = Ok(());
        for batch in batches {
            match batch.map(|batch| sender.send(batch)) {
                Ok(Ok(())) => {}
                // The encoder has failed, and has the reason.
                Ok(Err(_)) => break,
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
        }
        drop(sender);
        let written = encoder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let files = outcome.and(written)?;
        files.into_iter().map(|(file, written)| Ok(file.sync_all().map(|()| written)?)).collect()
    })
}

/// There is always one file, and more only for a long table of many columns.
fn encode(folder: &Path, schema: &SchemaRef, batches: mpsc::Receiver<RecordBatch>) -> Result<Vec<(File, WrittenFile)>> {
    let (mut batches, mut files) = (batches.into_iter().peekable(), Vec::new());
    let empty = RecordBatch::new_empty(schema.clone());
    while files.is_empty() || batches.peek().is_some() {
        let name = if files.is_empty() { "data.parquet".into() } else { format!("data-{}.parquet", files.len()) };
        let settings = encoding::for_dataset(batches.peek().unwrap_or(&empty));
        let mut groups = RowGroups::new(File::create(folder.join(&name))?, schema, settings, ROW_GROUP_BYTES)?;
        let mut written = WrittenFile::new(name, schema);
        while !groups.has_full_footer()
            && let Some(batch) = batches.next()
        {
            written.count(&batch);
            groups.write(&batch)?;
        }
        let file = groups.writer.into_inner()?;
        written.bytes = file.metadata()?.len();
        files.push((file, written));
    }
    Ok(files)
}
