//! Finds what one column of one row group will cost to read, before it is read.

use std::{
    io::{self, Read},
    sync::Arc,
};

use datafusion::parquet::{
    basic::{Compression, Encoding, Type},
    column::page::Page,
    errors::Result,
    file::{metadata::ColumnChunkMetaData, reader::ChunkReader, serialized_reader::SerializedPageReader},
};

use super::{
    VALUE_OVERHEAD,
    runs::{LongestRow, longest_delta, take},
    thrift::{self, Event, malformed},
};

const DICTIONARY_PAGE: u64 = 2;
const DELTA_ENCODINGS: [u64; 2] = [6, 7];

/// The fields of a page header that sizes depend on.
#[derive(Default)]
struct Header {
    kind: u64,
    decompressed_bytes: u64,
    stored_bytes: u64,
    values: u64,
    encoding: u64,
    /// Version 2 never compresses its levels, and may leave its values as they are too.
    level_bytes: u64,
    is_stored_plainly: bool,
}

impl Header {
    fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = Self::default();
        thrift::walk(input, &mut |path, event| {
            let Event::Number(number) = event else { return };
            let number = u64::from(number as u32);
            match path {
                [1] => header.kind = number,
                [2] => header.decompressed_bytes = number,
                [3] => header.stored_bytes = number,
                [5 | 7 | 8, 1] => header.values = number,
                [5, 2] | [8, 4] => header.encoding = number,
                [8, 5 | 6] => header.level_bytes += number,
                [8, 7] => header.is_stored_plainly = number == 0,
                _ => {}
            }
        })?;
        Ok(header)
    }

    /// The reader lets these codecs' streams run to their end, whatever size the header gives.
    fn check_size(&self, codec: Compression, page: &mut impl Read) -> io::Result<()> {
        let mut values = page.take(self.stored_bytes);
        if self.is_stored_plainly || self.stored_bytes <= self.level_bytes {
            return Ok(());
        }
        let skip_levels = |values: &mut dyn Read| io::copy(&mut values.take(self.level_bytes), &mut io::sink());
        let decoder: Box<dyn Read + '_> = match codec {
            Compression::GZIP(_) => {
                skip_levels(&mut values)?;
                Box::new(flate2::read::MultiGzDecoder::new(values))
            }
            Compression::BROTLI(_) => {
                skip_levels(&mut values)?;
                Box::new(brotli::Decompressor::new(values, 1 << 16))
            }
            Compression::LZ4 => {
                skip_levels(&mut values)?;
                Box::new(lz4_flex::frame::FrameDecoder::new(values))
            }
            _ => return Ok(()),
        };
        // A stream that does not decompress is for the reader to report, and LZ4 has other framings.
        match io::copy(&mut decoder.take(self.decompressed_bytes + 1), &mut io::sink()) {
            Ok(bytes) if bytes > self.decompressed_bytes => Err(malformed("a page is larger than its header says")),
            _ => Ok(()),
        }
    }
}

/// What the page headers tell.
#[derive(Default)]
pub struct Outline {
    dictionary_bytes: u64,
    largest_page_bytes: u64,
    /// In the page where that is most.
    mean_value_bytes: u64,
    has_deltas: bool,
}

impl Outline {
    /// Stops at a page of more than `most_bytes`.
    pub fn read(file: &impl ChunkReader, chunk: &ColumnChunkMetaData, most_bytes: u64) -> Result<Self> {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        let (Ok(mut position), Ok(length)) = (u64::try_from(start), u64::try_from(chunk.compressed_size())) else {
            return Err(malformed("a column lies outside the file").into());
        };
        let (mut outline, end) = (Self::default(), position + length);
        while position < end && outline.held_bytes() <= most_bytes {
            let mut rest = file.get_read(position)?.take(end - position);
            let header = Header::read(&mut rest)?;
            position = end - rest.limit() + header.stored_bytes;
            let is_delta = DELTA_ENCODINGS.contains(&header.encoding);
            // These decode the lengths of all their values at once.
            let listed = if is_delta || header.kind == DICTIONARY_PAGE { header.values * 8 } else { 0 };
            let bytes = header.decompressed_bytes.max(header.stored_bytes).max(listed);
            if header.kind == DICTIONARY_PAGE {
                outline.dictionary_bytes += bytes;
            } else {
                outline.largest_page_bytes = outline.largest_page_bytes.max(bytes);
                outline.mean_value_bytes = outline.mean_value_bytes.max(bytes / header.values.max(1));
                outline.has_deltas |= is_delta;
            }
            if bytes <= most_bytes {
                header.check_size(chunk.compression(), &mut rest)?;
            }
        }
        Ok(outline)
    }

    /// The reader holds the dictionary and one page.
    pub fn held_bytes(&self) -> u64 {
        self.dictionary_bytes + self.largest_page_bytes
    }

    /// At most this many decoded bytes for each row, beside those of the page that is held.
    pub fn row_bytes(&self, file: &Arc<impl ChunkReader>, chunk: &ColumnChunkMetaData, rows: usize) -> Result<u64> {
        let column = chunk.column_descr();
        let (varies, repeats) = (column.physical_type() == Type::BYTE_ARRAY, column.max_rep_level() > 0);
        // A null takes the full width of a fixed type.
        let mut value_bytes = if varies { self.mean_value_bytes } else { column.type_length().max(0) as u64 };
        let mut longest_row = LongestRow::default();
        let needed_pages =
            if repeats || self.has_deltas { usize::MAX } else { usize::from(varies && self.dictionary_bytes > 0) };
        for page in SerializedPageReader::new(file.clone(), chunk, rows, None)?.take(needed_pages) {
            let page = page?;
            let (mut bytes, count) = (&page.buffer()[..], u64::from(page.num_values()));
            let levels = match page {
                Page::DictionaryPage { .. } => {
                    while varies && !bytes.is_empty() {
                        value_bytes = value_bytes.max(prefixed(&mut bytes)?.len() as u64);
                    }
                    continue;
                }
                Page::DataPage { def_level_encoding, rep_level_encoding, .. } => {
                    let levels = version_1_levels(&mut bytes, rep_level_encoding, column.max_rep_level(), count)?;
                    version_1_levels(&mut bytes, def_level_encoding, column.max_def_level(), count)?;
                    levels
                }
                Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, .. } => {
                    let levels = take(&mut bytes, rep_levels_byte_len.into())?;
                    take(&mut bytes, def_levels_byte_len.into())?;
                    Some(levels)
                }
            };
            match levels {
                Some(levels) if repeats => longest_row.read(levels, bit_width(column.max_rep_level()), count)?,
                None if repeats => longest_row.items += count,
                _ => {}
            }
            // Each value may repeat a prefix of the one before, and so be as long as the page.
            let has_prefixes = page.encoding() == Encoding::DELTA_BYTE_ARRAY;
            if has_prefixes && !bytes.is_empty() {
                value_bytes = value_bytes.max(longest_delta(&mut bytes, count)? + self.mean_value_bytes);
            }
            if (has_prefixes || page.encoding() == Encoding::DELTA_LENGTH_BYTE_ARRAY) && !bytes.is_empty() {
                longest_delta(&mut bytes, count)?;
            }
        }
        Ok(longest_row.items.max(1).saturating_mul(value_bytes + VALUE_OVERHEAD))
    }
}

fn bit_width(highest_level: i16) -> u8 {
    (i16::BITS - highest_level.leading_zeros()) as u8
}

/// The bytes that follow their own length.
fn prefixed<'a>(bytes: &mut &'a [u8]) -> io::Result<&'a [u8]> {
    let mut length = [0; 4];
    bytes.read_exact(&mut length)?;
    take(bytes, u32::from_le_bytes(length).into())
}

/// Steps over a page's levels, and gives them if they are in runs. The older encoding takes a bit
/// or more for every item, so its page's size bounds its rows.
fn version_1_levels<'a>(
    bytes: &mut &'a [u8],
    encoding: Encoding,
    highest: i16,
    count: u64,
) -> io::Result<Option<&'a [u8]>> {
    match encoding {
        _ if highest == 0 => Ok(None),
        Encoding::RLE => prefixed(bytes).map(Some),
        _ => take(bytes, (count * u64::from(bit_width(highest))).div_ceil(8)).map(|_| None),
    }
}
