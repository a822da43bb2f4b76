//! Tells a file's compression from its first bytes, and undoes it.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, ErrorKind, Read},
};

use unskew_core::{error::Result, limits::Budget, snappy};

use super::{Part, sniff::head, unreadable};

/// Hadoop's blocks are 256 KiB unless it is told otherwise.
const MAX_BLOCK_BYTES: usize = 16 << 20;
/// What `xz -9` needs.
const MAX_XZ_BYTES: u64 = 66 << 20;
const TRIAL_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Codec {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
    /// zlib's framing, which Hadoop calls deflate.
    Deflate,
    Lz4Frame,
    HadoopSnappy,
    HadoopLz4,
}

impl Codec {
    pub fn of(part: &Part) -> Result<Option<Self>> {
        // These have no magic number, or one that text can start with.
        let on_trial: &[Self] = match head(File::open(&part.path)?, 10)?.as_slice() {
            [0x1f, 0x8b, ..] => return Ok(Some(Self::Gzip)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => return Ok(Some(Self::Zstd)),
            [b'B', b'Z', b'h', _, block @ ..] if block == b"1AY&SY" || block == b"\x17rE8P\x90" => {
                return Ok(Some(Self::Bzip2));
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => return Ok(Some(Self::Xz)),
            [0x04, 0x22, 0x4d, 0x18, ..] => return Ok(Some(Self::Lz4Frame)),
            [0x78, 0x9c | 0xda, ..] => return Ok(Some(Self::Deflate)),
            [0x78, 0x01 | 0x5e, ..] => &[Self::Deflate],
            [0, _, _, _, 0, ..] | [0, 0, 0, 0] => &[Self::HadoopSnappy, Self::HadoopLz4],
            _ => &[],
        };
        for &codec in on_trial {
            if head(codec.decoder(BufReader::new(File::open(&part.path)?))?, TRIAL_BYTES).is_ok() {
                return Ok(Some(codec));
            }
        }
        Ok(None)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
            Self::Deflate => "deflate",
            Self::Lz4Frame | Self::HadoopLz4 => "lz4",
            Self::HadoopSnappy => "snappy",
        }
    }

    pub fn decoder<'a>(self, input: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(input)?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
            Self::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(MAX_XZ_BYTES, liblzma::stream::CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            Self::Deflate => Box::new(ZlibStreams(Some(flate2::bufread::ZlibDecoder::new(input)))),
            Self::Lz4Frame => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(input))),
            Self::HadoopSnappy | Self::HadoopLz4 => {
                Box::new(HadoopBlocks { input, codec: self, left: 0, chunk: Cursor::default() })
            }
        })
    }
}

/// `hadoop fs -getmerge` joins streams end to end, and the decoder would stop after the first.
struct ZlibStreams<R>(Option<flate2::bufread::ZlibDecoder<R>>);

impl<R: BufRead> Read for ZlibStreams<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.0 {
            let bytes = decoder.read(buffer)?;
            if bytes > 0 || buffer.is_empty() || decoder.get_mut().fill_buf()?.is_empty() {
                return Ok(bytes);
            }
            self.0 = self.0.take().map(|ended| flate2::bufread::ZlibDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

/// The decoder reports an end after each frame.
struct Lz4Frames<R: Read>(lz4_flex::frame::FrameDecoder<R>);

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let bytes = self.0.read(buffer)?;
            if bytes > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(bytes);
            }
        }
    }
}

/// Each block gives its decoded length, and then chunks that each give their stored length.
struct HadoopBlocks<R> {
    input: R,
    codec: Codec,
    /// Decoded bytes that the open block still lacks.
    left: usize,
    chunk: Cursor<Vec<u8>>,
}

fn bad_block() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a block does not decode")
}

impl<R: BufRead> HadoopBlocks<R> {
    fn length(&mut self) -> io::Result<usize> {
        let mut bytes = [0; 4];
        self.input.read_exact(&mut bytes)?;
        Some(u32::from_be_bytes(bytes) as usize).filter(|&length| length <= MAX_BLOCK_BYTES).ok_or_else(bad_block)
    }

    fn next_chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut stored = vec![0; self.length()?];
        self.input.read_exact(&mut stored)?;
        match self.codec {
            Codec::HadoopSnappy => snappy::decode_block(&stored, self.left),
            _ => lz4_flex::block::decompress(&stored, self.left).map_err(|_| bad_block()),
        }
    }
}

impl<R: BufRead> Read for HadoopBlocks<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.fill_buf()?.is_empty() {
            if self.left > 0 {
                self.chunk = Cursor::new(self.next_chunk()?);
                self.left -= self.chunk.get_ref().len();
            } else if self.input.fill_buf()?.is_empty() {
                break;
            } else {
                self.left = self.length()?;
            }
        }
        self.chunk.read(buffer)
    }
}

/// The part's bytes, decompressed.
pub fn open(part: &Part, budget: &Budget) -> Result<Box<dyn Read>> {
    let file = File::open(&part.path)?;
    let Some(codec) = Codec::of(part)? else { return Ok(Box::new(file)) };
    let inner = codec.decoder(BufReader::with_capacity(1 << 16, file))?;
    Ok(Box::new(Decompressed { inner, codec, title: part.title(), budget: budget.clone() }))
}

struct Decompressed {
    inner: Box<dyn Read>,
    codec: Codec,
    title: String,
    budget: Budget,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error: io::Error| {
            let (title, name) = (&self.title, self.codec.name());
            unreadable(format!("{title} is cut off or damaged: its {name} stream does not decompress ({error})."))
        };
        let read =
            self.inner.read(buffer).map_err(damaged).and_then(|count| self.budget.spend(count as u64).map(|()| count));
        read.map_err(io::Error::other)
    }
}
