//! Opens an Arrow IPC file or stream once its messages are known to fit in memory.
//!
//! Arrow reads a message whole, and allocates whatever the message says that it needs.

use std::io::{self, Read, Seek, SeekFrom};

use datafusion::arrow::{
    array::RecordBatchReader,
    datatypes::SchemaRef,
    ipc::{
        self, CompressionType,
        reader::{FileReader, StreamReader, read_footer_length},
    },
};
use unskew_core::error::{Code, Error, Result};

use super::{
    file::{Batches, Opening, Reader, Share},
    thrift::malformed,
};
use crate::ingest::{Blob, blob::Blocks, options::Format, too_deep};

const CONTINUATION: [u8; 4] = [0xff; 4];
const TRAILER_BYTES: usize = 10;
const MAX_METADATA_BYTES: u64 = 32 << 20;

pub struct IpcFile {
    reader: Box<dyn RecordBatchReader>,
    title: String,
}

impl IpcFile {
    pub fn open(blob: Blob, Opening { title, limits, .. }: Opening) -> Result<Self> {
        let fail = |cause: &dyn std::fmt::Display| -> Error {
            let cause = cause.to_string();
            if cause.contains("depth limit") { too_deep(&title) } else { super::damaged(&title, Format::Arrow, cause) }
        };
        let is_file = blob.head(6)? == b"ARROW1"[..];
        let mut messages = Messages {
            input: blob.stream(0),
            size: blob.bytes,
            most_bytes: limits.held_bytes,
            dictionaries: 0,
            largest: 0,
        };
        if is_file { messages.weigh_file() } else { messages.weigh_stream() }.map_err(|cause| fail(&cause))?;
        let cure = "Write it in smaller record batches, or as Parquet.";
        limits.check_held(messages.held_bytes(), || format!("{title} has a record batch that"), cure)?;

        let reader: Box<dyn RecordBatchReader> = match is_file {
            true => Box::new(FileReader::try_new(blob.stream(0), None).map_err(|cause| fail(&cause))?),
            false => Box::new(StreamReader::try_new(blob.stream(0), None).map_err(|cause| fail(&cause))?),
        };
        Ok(Self { reader, title })
    }
}

/// Arrow is only ever uploaded, and so read whole.
impl Reader for IpcFile {
    fn schema(&self) -> SchemaRef {
        self.reader.schema()
    }

    fn rows(&self) -> Result<u64> {
        Err(Code::Internal.because("Arrow IPC does not say how many rows it has."))
    }

    fn batches(self: Box<Self>, columns: Vec<usize>, _: Share) -> Batches {
        let Self { reader, title } = *self;
        let batches = reader.map(move |batch| batch?.project(&columns));
        Box::new(batches.map(move |batch| batch.map_err(|cause| super::damaged(&title, Format::Arrow, cause))))
    }
}

struct Messages {
    input: Blocks,
    size: u64,
    most_bytes: u64,
    /// They are all kept to the end.
    dictionaries: u64,
    largest: u64,
}

impl Messages {
    fn held_bytes(&self) -> u64 {
        self.dictionaries.saturating_add(self.largest)
    }

    fn array<const LENGTH: usize>(&mut self) -> io::Result<[u8; LENGTH]> {
        let mut bytes = [0; LENGTH];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn metadata(&mut self, length: u64) -> io::Result<Vec<u8>> {
        if length > MAX_METADATA_BYTES.min(self.size) {
            return Err(malformed("its metadata is too long"));
        }
        let mut bytes = vec![0; length as usize];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// A length or an offset, which cannot be more than the file's size.
    fn within(&self, number: i64) -> io::Result<u64> {
        u64::try_from(number)
            .ok()
            .filter(|&number| number <= self.size)
            .ok_or_else(|| malformed("a part lies outside it"))
    }

    fn weigh_stream(&mut self) -> io::Result<()> {
        let mut position = 0;
        while position < self.size
            && let Some(end) = self.weigh_message(position, None)?
        {
            position = end;
        }
        Ok(())
    }

    fn weigh_file(&mut self) -> io::Result<()> {
        self.input.seek(SeekFrom::End(-(TRAILER_BYTES as i64)))?;
        let length = read_footer_length(self.array()?).map_err(io::Error::other)?;
        self.input.seek(SeekFrom::End(-((TRAILER_BYTES + length) as i64)))?;
        let footer = self.metadata(length as u64)?;
        let footer = ipc::root_as_footer(&footer).map_err(|cause| malformed(cause.to_string().trim()))?;
        for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
            let (start, metadata) = (self.within(block.offset())?, self.within(block.metaDataLength().into())?);
            self.largest = self.largest.max(metadata + self.within(block.bodyLength())?);
            self.weigh_message(start, Some(start + metadata))?;
        }
        Ok(())
    }

    /// Gives where the message ends, or `None` for the mark that ends a stream.
    fn weigh_message(&mut self, start: u64, known_body: Option<u64>) -> io::Result<Option<u64>> {
        self.input.seek(SeekFrom::Start(start))?;
        let length = match self.array()? {
            CONTINUATION => self.array()?,
            length => length,
        };
        let metadata = self.metadata(u32::from_le_bytes(length).into())?;
        if metadata.is_empty() {
            return Ok(None);
        }
        let message = ipc::root_as_message(&metadata).map_err(|cause| malformed(cause.to_string().trim()))?;
        let (body, stored) = (known_body.unwrap_or(self.input.stream_position()?), self.within(message.bodyLength())?);
        let dictionary = message.header_as_dictionary_batch().and_then(|dictionary| dictionary.data());
        let batch = dictionary.or(message.header_as_record_batch());
        let mut bytes = stored;
        if let Some((buffers, compression)) = batch.and_then(|batch| batch.buffers().zip(batch.compression())) {
            for buffer in buffers.iter().filter(|buffer| buffer.length() > 0) {
                self.input.seek(SeekFrom::Start(body + self.within(buffer.offset())?))?;
                let claimed = i64::from_le_bytes(self.array()?).max(0) as u64;
                bytes = bytes.saturating_add(claimed);
                // Arrow lets LZ4 run to its end, whatever size the buffer claims.
                if compression.codec() == CompressionType::LZ4_FRAME && claimed > 0 && bytes <= self.most_bytes {
                    let stream = (&mut self.input).take((buffer.length() as u64).saturating_sub(8));
                    let mut decoded = lz4_flex::frame::FrameDecoder::new(stream).take(claimed + 1);
                    if io::copy(&mut decoded, &mut io::sink())? > claimed {
                        return Err(malformed("a buffer is larger than it says"));
                    }
                }
            }
        }
        match dictionary {
            Some(_) => self.dictionaries = self.dictionaries.saturating_add(bytes),
            None => self.largest = self.largest.max(bytes),
        }
        Ok(Some(body + stored))
    }
}
