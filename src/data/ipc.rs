//! Arrow values inside JSON, as base64 of the IPC stream format, which Arrow keeps stable.

use base64::{Engine, prelude::BASE64_STANDARD};
use datafusion::arrow::{
    array::RecordBatch,
    compute::concat_batches,
    ipc::{reader::StreamReader, writer::StreamWriter},
};
use serde::{Deserialize, Deserializer, Serializer, de, ser};

pub fn serialize<S: Serializer>(batch: &RecordBatch, serializer: S) -> Result<S::Ok, S::Error> {
    let bytes = StreamWriter::try_new(Vec::new(), &batch.schema()).and_then(|mut writer| {
        if batch.num_rows() > 0 {
            writer.write(batch)?;
        }
        writer.into_inner()
    });
    serializer.serialize_str(&BASE64_STANDARD.encode(bytes.map_err(ser::Error::custom)?))
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<RecordBatch, D::Error> {
    let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)?;
    let batch = StreamReader::try_new(bytes.as_slice(), None)
        .and_then(|reader| concat_batches(&reader.schema(), &reader.collect::<Result<Vec<_>, _>>()?));
    batch.map_err(de::Error::custom)
}

pub mod schema {
    use datafusion::arrow::{array::RecordBatch, datatypes::SchemaRef};
    use serde::{Deserializer, Serializer};

    pub fn serialize<S: Serializer>(schema: &SchemaRef, serializer: S) -> Result<S::Ok, S::Error> {
        super::serialize(&RecordBatch::new_empty(schema.clone()), serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SchemaRef, D::Error> {
        Ok(super::deserialize(deserializer)?.schema())
    }
}
