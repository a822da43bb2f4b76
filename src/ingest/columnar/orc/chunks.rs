//! ORC's compression. The reader lets a chunk grow to any size, so each is tried here first.

use std::io::{self, Read};

use orc_rust::proto::{CompressionKind, PostScript};
use unskew_core::snappy;

use crate::ingest::columnar::{runs::take, thrift::malformed};

const USUAL_BLOCK_BYTES: u64 = 256 << 10;
/// A chunk's header has 23 bits for its length.
const MAX_BLOCK_BYTES: u64 = 1 << 23;
/// LZO's decoder takes no limit, but cannot grow a chunk more than 255 times.
const MAX_LZO_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Chunks {
    kind: CompressionKind,
    pub block_bytes: u64,
}

impl Chunks {
    pub fn of(postscript: &PostScript) -> io::Result<Self> {
        let kind = CompressionKind::try_from(postscript.compression.unwrap_or(0))
            .map_err(|_| malformed("its codec is none of zlib, snappy, lzo, lz4 and zstd"))?;
        match postscript.compression_block_size.unwrap_or(USUAL_BLOCK_BYTES) {
            _ if kind == CompressionKind::None => Ok(Self { kind, block_bytes: 0 }),
            block_bytes @ ..=MAX_BLOCK_BYTES => Ok(Self { kind, block_bytes }),
            _ => Err(malformed("its blocks are too large")),
        }
    }

    fn decoded(self, stored: &[u8]) -> io::Result<Vec<u8>> {
        let (most, mut block) = (self.block_bytes, Vec::new());
        match self.kind {
            CompressionKind::Zlib => {
                flate2::bufread::DeflateDecoder::new(stored).take(most + 1).read_to_end(&mut block)?;
            }
            CompressionKind::Zstd => block = zstd::bulk::decompress(stored, most as usize)?,
            CompressionKind::Snappy => block = snappy::decode_block(stored, most as usize)?,
            CompressionKind::Lz4 => {
                block = lz4_flex::block::decompress(stored, most as usize).map_err(io::Error::other)?
            }
            _ if stored.len() > MAX_LZO_BYTES => return Err(malformed("an LZO chunk is over 256 KiB")),
            _ => block = lzokay_native::decompress_all(stored, None).map_err(io::Error::other)?,
        }
        if block.len() as u64 > most { Err(malformed("a chunk is larger than its block")) } else { Ok(block) }
    }

    /// Gives `visit` each chunk's bytes, and whether they are compressed, while it asks for more.
    fn walk(self, mut stream: &[u8], mut visit: impl FnMut(&[u8], bool) -> io::Result<bool>) -> io::Result<()> {
        if self.kind == CompressionKind::None {
            return visit(stream, false).map(drop);
        }
        while !stream.is_empty() {
            let header = take(&mut stream, 3)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte));
            if !visit(take(&mut stream, header >> 1)?, header & 1 == 0)? {
                break;
            }
        }
        Ok(())
    }

    /// Stops once it has more than `most` bytes.
    pub fn read(self, stream: &[u8], most: u64) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        self.walk(stream, |chunk, is_compressed| {
            if is_compressed {
                all.extend(self.decoded(chunk)?)
            } else {
                all.extend(chunk)
            }
            Ok(all.len() as u64 <= most)
        })?;
        Ok(all)
    }

    /// The largest that a chunk of the stream gets.
    pub fn largest(self, stream: &[u8]) -> io::Result<u64> {
        let mut largest = 0;
        self.walk(stream, |chunk, is_compressed| {
            largest = largest.max(match self.kind {
                _ if !is_compressed => 0,
                CompressionKind::Snappy => snap::raw::decompress_len(chunk)? as u64,
                CompressionKind::Lz4 => self.block_bytes,
                _ => self.decoded(chunk)?.len() as u64,
            });
            Ok(true)
        })?;
        Ok(largest)
    }

    /// A stream of these bytes as they are.
    pub fn framed(self, bytes: Vec<u8>) -> Vec<u8> {
        if self.kind == CompressionKind::None {
            return bytes;
        }
        let chunk = |chunk: &[u8]| [&(chunk.len() as u32 * 2 + 1).to_le_bytes()[..3], chunk].concat();
        bytes.chunks(USUAL_BLOCK_BYTES as usize).flat_map(chunk).collect()
    }
}
