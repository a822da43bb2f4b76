//! Undoes a file's compression, which is told from its first bytes.
//!
//! Spark writes lz4, snappy and lzf in the framings of their Java libraries, which no crate reads.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use unskew_core::snappy;

pub const BUFFER_BYTES: usize = 256 << 10;
/// The most that lz4-java allows. Spark's blocks are 32 KiB.
const MAX_BLOCK_BYTES: usize = 32 << 20;
const LZ4_MAGIC: &[u8] = b"LZ4Block";
const LZ4_SEED: u32 = 0x9747_b28c;
const SNAPPY_MAGIC: &[u8] = b"\x82SNAPPY\0";
/// People compress a compressed log again to send it.
const MAX_LAYERS: usize = 2;

pub type Stream<'a> = Box<dyn BufRead + 'a>;
type Framing = fn(&mut dyn Read) -> io::Result<Vec<u8>>;

pub fn decoded(mut stream: Stream<'_>) -> io::Result<Stream<'_>> {
    for _ in 0..MAX_LAYERS {
        let mut start = Vec::new();
        stream.by_ref().take(8).read_to_end(&mut start)?;
        let whole: Stream = Box::new(Cursor::new(start.clone()).chain(stream));
        let blocks = |source, framing: Framing| Box::new(Blocks { source, framing, block: Cursor::default() });
        let plain: Box<dyn Read> = match start.as_slice() {
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(whole)?),
            [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(whole)),
            LZ4_MAGIC => blocks(whole, lz4_block),
            SNAPPY_MAGIC => blocks(whole, snappy_block),
            [b'Z', b'V', 0 | 1, ..] => blocks(whole, lzf_block),
            _ => return Ok(whole),
        };
        stream = Box::new(BufReader::with_capacity(BUFFER_BYTES, plain));
    }
    Ok(stream)
}

struct Blocks<'a> {
    source: Stream<'a>,
    framing: Framing,
    block: Cursor<Vec<u8>>,
}

impl Read for Blocks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.block.fill_buf()?.is_empty() && !self.source.fill_buf()?.is_empty() {
            self.block = Cursor::new((self.framing)(&mut self.source)?);
        }
        self.block.read(buffer)
    }
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a compressed block does not decode")
}

fn array<const N: usize>(source: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    source.read_exact(&mut bytes).map(|()| bytes)
}

fn body(source: &mut dyn Read, length: usize) -> io::Result<Vec<u8>> {
    if length > MAX_BLOCK_BYTES {
        return Err(damaged());
    }
    let mut bytes = vec![0; length];
    source.read_exact(&mut bytes).map(|()| bytes)
}

fn lz4_block(source: &mut dyn Read) -> io::Result<Vec<u8>> {
    let magic = array::<8>(source)?;
    let [token] = array(source)?;
    let mut number = || array(source).map(u32::from_le_bytes);
    let stored = number()? as usize;
    let length = number()? as usize;
    let checksum = number()?;
    if magic != LZ4_MAGIC || length > MAX_BLOCK_BYTES {
        return Err(damaged());
    }
    let block = match (token >> 4, body(source, stored)?) {
        (1, bytes) => bytes,
        (2, bytes) => lz4_flex::block::decompress(&bytes, length).map_err(|_| damaged())?,
        _ => return Err(damaged()),
    };
    // The empty block that ends a stream has no checksum, and the others keep 28 bits of theirs.
    let is_valid = length == 0 || twox_hash::XxHash32::oneshot(LZ4_SEED, &block) & 0x0fff_ffff == checksum;
    if is_valid && block.len() == length { Ok(block) } else { Err(damaged()) }
}

fn snappy_block(source: &mut dyn Read) -> io::Result<Vec<u8>> {
    let length = array(source)?;
    // The header comes again wherever two streams were joined.
    if SNAPPY_MAGIC.starts_with(&length) {
        return array::<12>(source).map(|_| Vec::new());
    }
    let bytes = body(source, u32::from_be_bytes(length) as usize)?;
    snappy::decode_block(&bytes, MAX_BLOCK_BYTES).map_err(|_| damaged())
}

fn lzf_block(source: &mut dyn Read) -> io::Result<Vec<u8>> {
    let header = array(source)?;
    let stored = usize::from(u16::from_be_bytes(array(source)?));
    match &header {
        b"ZV\0" => body(source, stored),
        b"ZV\x01" => {
            let length = usize::from(u16::from_be_bytes(array(source)?));
            let mut input = Vec::new();
            source.take(stored as u64).read_to_end(&mut input)?;
            let mut output = Vec::with_capacity(length);
            match lzf(&input, length, &mut output) {
                Some(()) => Ok(output),
                // A block holds 64 KiB, which can be all of a short log, so the start of one that is cut off counts.
                None if input.len() < stored && !output.is_empty() => Ok(output),
                None if input.len() < stored => Err(ErrorKind::UnexpectedEof.into()),
                None => Err(damaged()),
            }
        }
        _ => Err(damaged()),
    }
}

/// Runs of literals, and references to earlier output. The one crate for it is deprecated.
fn lzf(mut input: &[u8], length: usize, output: &mut Vec<u8>) -> Option<()> {
    while output.len() < length {
        let control = usize::from(*input.split_off_first()?);
        if control < 32 {
            output.extend_from_slice(input.split_off(..=control)?);
            continue;
        }
        let more = if control >> 5 == 7 { usize::from(*input.split_off_first()?) } else { 0 };
        let distance = ((control & 31) << 8 | usize::from(*input.split_off_first()?)) + 1;
        let start = output.len().checked_sub(distance)?;
        let mut left = (control >> 5) + more + 2;
        // A reference may reach into what it writes.
        while left > 0 {
            let run = left.min(output.len() - start);
            output.extend_from_within(start..start + run);
            left -= run;
        }
    }
    (output.len() == length && input.is_empty()).then_some(())
}
