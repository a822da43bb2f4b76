//! Reads an Avro file that nobody has vouched for, in batches of a bounded size.
//!
//! Arrow's reader lets a block grow to any size, and takes a file that is cut off for a shorter
//! one. So blocks are checked and decompressed here, and it gets their records as small plain files.

mod outline;

use std::{
    collections::HashMap,
    fmt::Display,
    io::{self, BufRead, Read},
    sync::Arc,
};

use arrow_avro::reader::ReaderBuilder;
use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch},
    compute::{cast, interleave},
    datatypes::{DataType, SchemaRef},
};
use prost::encoding::encode_varint;
use unskew_core::{
    error::{Error, Result},
    snappy,
    words::quoted,
};

use self::outline::Outline;
use super::{
    BATCH_BYTES, MAX_BATCH_ROWS,
    calendar::Calendars,
    file::{Batches, Opening, Reader, Share},
    leaves,
    merge::plain_type,
    thrift::{malformed, zigzag},
};
use crate::ingest::{Blob, blob::Blocks, codecs::Codec, options::Format, unreadable};

const MAGIC: &[u8] = b"Obj\x01";
const SCHEMA: &str = "avro.schema";
const MAX_HEADER_BYTES: u64 = 4 << 20;
const CODECS: [&str; 6] = ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"];

type Marker = [u8; 16];

pub struct AvroFile {
    blob: Blob,
    opening: Opening,
    outline: Outline,
    codec: String,
    calendars: Calendars,
    sync: Marker,
    first_block_at: u64,
    /// The header of the plain files.
    header: Vec<u8>,
    schema: SchemaRef,
}

fn put_long(number: usize, out: &mut Vec<u8>) {
    encode_varint(number as u64 * 2, out);
}

fn prefixed(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let (length, mut bytes) = (zigzag(input)? as u64, Vec::new());
    input.take(length).read_to_end(&mut bytes)?;
    if bytes.len() as u64 == length { Ok(bytes) } else { Err(malformed("its header has no end")) }
}

fn read_header(input: &mut impl Read) -> io::Result<(HashMap<String, String>, Marker)> {
    let (mut magic, mut metadata, mut sync) = ([0; 4], HashMap::new(), Marker::default());
    input.read_exact(&mut magic)?;
    if magic != MAGIC {
        return Err(malformed("it does not start as Avro does"));
    }
    while let count @ (..=-1 | 1..) = zigzag(input)? {
        if count < 0 {
            zigzag(input)?;
        }
        for _ in 0..count.unsigned_abs() {
            let mut text = || prefixed(input).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
            metadata.insert(text()?, text()?);
        }
    }
    input.read_exact(&mut sync).map(|()| (metadata, sync))
}

fn plain_leaf(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Timestamp(unit, Some(_)) => DataType::Timestamp(*unit, Some("UTC".into())),
        DataType::FixedSizeBinary(_) => DataType::Binary,
        DataType::Union(branches, _) if branches.iter().any(|(_, own)| own.data_type().is_floating()) => {
            DataType::Float64
        }
        DataType::Union(..) => DataType::Int64,
        other => plain_type(other),
    }
}

fn plain_values(values: &ArrayRef) -> Result<ArrayRef> {
    let plain = plain_leaf(values.data_type());
    let Some(union) = values.as_union_opt() else { return Ok(cast(values, &plain)?) };
    // Arrow's own cast of a union keeps one branch, and makes nulls of the others.
    let ids: Vec<i8> = union.fields().iter().map(|(id, _)| id).collect();
    let branches: Vec<ArrayRef> = ids.iter().map(|&id| cast(union.child(id), &plain)).collect::<Result<_, _>>()?;
    let branch_of = |row: usize| ids.iter().position(|&id| id == union.type_id(row)).unwrap_or_default();
    let places: Vec<_> = (0..union.len()).map(|row| (branch_of(row), union.value_offset(row))).collect();
    Ok(interleave(&branches.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &places)?)
}

impl AvroFile {
    pub fn open(blob: Blob, opening: Opening) -> Result<Self> {
        let title = &opening.title;
        let fail = |cause: &dyn Display| super::damaged(title, Format::Avro, cause);
        let mut input = blob.stream(0).take(MAX_HEADER_BYTES);
        let (metadata, sync) = read_header(&mut input).map_err(|cause| fail(&cause))?;
        let codec = metadata.get("avro.codec").map_or("null", String::as_str).to_owned();
        if !CODECS.contains(&codec.as_str()) {
            return Err(unreadable(format!("{title} has the codec {}, which is none of Avro's.", quoted(&codec))));
        }
        let mut schema =
            serde_json::from_str(metadata.get(SCHEMA).map_or("", String::as_str)).map_err(|cause| fail(&cause))?;
        let outline @ Outline::Record(_) = Outline::of(&mut schema, &opening)? else {
            return Err(unreadable(format!("{title} holds single values, and each row must be a record.")));
        };
        let mut header = MAGIC.to_vec();
        put_long(1, &mut header);
        for text in [SCHEMA, &schema.to_string()] {
            put_long(text.len(), &mut header);
            header.extend(text.bytes());
        }
        header.push(0);
        header.extend(sync);
        let schema = ReaderBuilder::new().build(header.as_slice()).map_err(|cause| fail(&cause))?.schema();
        Ok(Self {
            calendars: Calendars::of(|key| metadata.get(key).map(String::as_str), title)?,
            first_block_at: MAX_HEADER_BYTES - input.limit(),
            schema: Arc::new(leaves::retyped(&schema, plain_leaf)),
            blob,
            opening,
            outline,
            codec,
            sync,
            header,
        })
    }

    fn damaged(&self, cause: impl Display) -> Error {
        super::damaged(&self.opening.title, Format::Avro, cause)
    }

    fn check_held(&self, bytes: u64, what: &str) -> Result<()> {
        let cure = "Write it with a smaller sync interval, and see --max-field-size.";
        self.opening.limits.check_held(bytes, || format!("{} has a {what} that", self.opening.title), cure)
    }

    /// The next block's number of records, and its bytes as stored.
    fn next_block(&self, input: &mut Blocks) -> Result<Option<(u64, Vec<u8>)>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut number = || zigzag(input).map(|number| number as u64).map_err(|cause| self.damaged(cause));
        let (records, length) = (number()?, number()?);
        if length > self.blob.bytes || records > i64::MAX as u64 {
            return Err(self.damaged("a block is longer than the file"));
        }
        self.check_held(length, "block")?;
        let (mut stored, mut sync) = (vec![0; length as usize], Marker::default());
        input
            .read_exact(&mut stored)
            .and_then(|()| input.read_exact(&mut sync))
            .map_err(|cause| self.damaged(cause))?;
        if sync == self.sync { Ok(Some((records, stored))) } else { Err(self.damaged("a block lacks its end marker")) }
    }

    /// Stops once it has more than `most` bytes.
    fn decompressed(&self, stored: Vec<u8>, most: u64) -> io::Result<Vec<u8>> {
        let decoder = match self.codec.as_str() {
            "null" => return Ok(stored),
            "snappy" => {
                let (stored, checksum) =
                    stored.split_last_chunk().ok_or_else(|| malformed("a block has no checksum"))?;
                let (block, mut sum) = (snappy::decode_block(stored, most as usize)?, flate2::Crc::new());
                sum.update(&block);
                return (sum.sum() == u32::from_be_bytes(*checksum))
                    .then_some(block)
                    .ok_or_else(|| malformed("a block's checksum is wrong"));
            }
            "deflate" => Box::new(flate2::bufread::DeflateDecoder::new(stored.as_slice())),
            "zstandard" => Codec::Zstd.decoder(stored.as_slice())?,
            "bzip2" => Codec::Bzip2.decoder(stored.as_slice())?,
            _ => Codec::Xz.decoder(stored.as_slice())?,
        };
        let mut block = Vec::new();
        decoder.take(most + 1).read_to_end(&mut block).map(|_| block)
    }

    fn decode(&self, records: usize, bytes: &[u8], columns: &[usize]) -> Result<RecordBatch> {
        let mut opening = self.header.clone();
        put_long(records, &mut opening);
        put_long(bytes.len(), &mut opening);
        let plain_file = opening.as_slice().chain(bytes).chain(self.sync.as_slice());
        let batch = ReaderBuilder::new()
            .with_batch_size(records)
            .build(plain_file)
            .and_then(|mut reader| reader.next().transpose());
        let batch = batch.map_err(|cause| self.damaged(cause))?.filter(|batch| batch.num_rows() == records);
        leaves::changed(&batch.ok_or_else(|| self.damaged("its records are empty"))?.project(columns)?, |values| {
            let plain = plain_values(&values)?;
            Ok(self.calendars.dates.map_or(plain.clone(), |legacy| legacy.rebase(plain)))
        })
    }
}

struct Records {
    file: AvroFile,
    columns: Vec<usize>,
    input: Blocks,
    block: Vec<u8>,
    /// The bytes of the block that have been taken, and the records that have not.
    taken: usize,
    left: u64,
}

impl Records {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let (file, most) = (&self.file, self.file.opening.limits.held_bytes);
        let (mut bytes, mut records, mut cost) = (Vec::new(), 0, 0);
        while records < MAX_BATCH_ROWS && cost < BATCH_BYTES {
            let mut rest = &self.block[self.taken..];
            if self.left > 0 {
                let stepped = file.outline.step(&mut rest, &mut cost, most);
                file.check_held(cost, "row")?;
                stepped.map_err(|cause| file.damaged(cause))?;
                let end = self.block.len() - rest.len();
                bytes.extend(&self.block[std::mem::replace(&mut self.taken, end)..end]);
                (records, self.left) = (records + 1, self.left - 1);
            } else if !rest.is_empty() {
                return Err(file.damaged("a block holds more than its records"));
            } else {
                let Some((count, stored)) = file.next_block(&mut self.input)? else { break };
                self.block = file.decompressed(stored, most).map_err(|cause| file.damaged(cause))?;
                file.check_held(self.block.len() as u64, "block")?;
                (self.taken, self.left) = (0, count);
            }
        }
        (records > 0).then(|| file.decode(records, &bytes, &self.columns)).transpose()
    }
}

impl Reader for AvroFile {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Avro has no footer, so this reads the whole file.
    fn rows(&self) -> Result<u64> {
        let (mut input, mut rows) = (self.blob.stream(self.first_block_at), 0_u64);
        while let Some((records, _)) = self.next_block(&mut input)? {
            rows = rows.saturating_add(records);
        }
        Ok(rows)
    }

    /// Nor can it be divided without reading it, so the first share is all of it.
    fn batches(self: Box<Self>, columns: Vec<usize>, share: Share) -> Batches {
        let input = self.blob.stream(if share.index == 0 { self.first_block_at } else { self.blob.bytes });
        let mut records = Records { file: *self, columns, input, block: Vec::new(), taken: 0, left: 0 };
        Box::new(std::iter::from_fn(move || records.next_batch().transpose()))
    }
}
