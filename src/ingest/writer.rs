//! Encodes batches to Parquet on a second thread while the first goes on parsing.

use std::{fs::File, path::Path, sync::mpsc};

use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    parquet::arrow::ArrowWriter,
};

use crate::{
    engine::{encoding, operators::write::WrittenFile, table::ROW_GROUP_BYTES},
    error::Result,
};

/// Writes what `batches` yields to `target`, and syncs it.
pub fn write(
    target: &Path,
    schema: &SchemaRef,
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> Result<WrittenFile> {
    let (sender, receiver) = mpsc::sync_channel(2);
    std::thread::scope(|scope| {
        let encoder = scope.spawn(|| encode(target, schema, receiver));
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
        let (file, written) = outcome.and(written)?;
        file.sync_all()?;
        Ok(written)
    })
}

fn encode(target: &Path, schema: &SchemaRef, batches: mpsc::Receiver<RecordBatch>) -> Result<(File, WrittenFile)> {
    let mut batches = batches.into_iter().peekable();
    let empty = RecordBatch::new_empty(schema.clone());
    let settings =
        encoding::for_dataset(batches.peek().unwrap_or(&empty)).set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
    let mut writer = ArrowWriter::try_new(File::create(target)?, schema.clone(), Some(settings.build()))?;
    let mut written = WrittenFile::new(target.file_name().unwrap_or_default().to_string_lossy().into(), schema);
    for batch in batches {
        written.count(&batch);
        writer.write(&batch)?;
    }
    let file = writer.into_inner()?;
    written.bytes = file.metadata()?.len();
    Ok((file, written))
}
