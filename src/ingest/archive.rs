//! Unpacks zip and tar archives into parts. An entry's name is only ever a label: each goes to a
//! numbered file.

use std::{
    cell::Cell,
    collections::HashMap,
    fmt::Display,
    fs::File,
    io::{self, BufReader, Read, Seek, Write},
};

use unskew_core::{
    error::{Code, Error, Result},
    files::is_marker_file,
    limits::Budget,
    words::{self, quoted},
};

use super::{MAX_PARTS, Part, Upload, codecs, options::Format, sniff, unreadable};

/// The readers hold a zip's whole directory, and a tar entry's whole header.
const MAX_DIRECTORY_BYTES: u64 = 16 << 20;
const MAX_NAME_BYTES: usize = 4096;
const TAR_MAGIC_AT: usize = 257;

/// Gives no more bytes than are `left`.
struct Rationed<'a, R> {
    inner: R,
    left: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.inner.read(buffer)?;
        let left = self.left.get().checked_sub(bytes as u64).ok_or_else(|| {
            let most = words::size(MAX_DIRECTORY_BYTES);
            io::Error::other(Code::LimitExceeded.because(format!("An archive's list of files may take {most}.")))
        })?;
        self.left.set(left);
        Ok(bytes)
    }
}

impl<R: Seek> Seek for Rationed<'_, R> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.inner.seek(to)
    }
}

struct Unpacker<'a> {
    upload: &'a Upload<'a>,
    budget: Budget,
    parts: Vec<Part>,
    /// Where each name of the open archive is in `parts`.
    places: HashMap<String, usize>,
}

fn damaged(archive: &Part, cause: impl Display) -> Error {
    unreadable(format!("{} is an archive that cannot be read ({cause}).", archive.title()))
}

/// A limit that was met while reading stays what it is.
fn failed(archive: &Part, cause: io::Error) -> Error {
    cause.downcast::<Error>().unwrap_or_else(|cause| damaged(archive, cause))
}

/// The upload's parts, with each archive's files in its place.
pub fn unpack(upload: &Upload) -> Result<Vec<Part>> {
    let mut unpacker = Unpacker { upload, budget: upload.budget(), parts: Vec::new(), places: HashMap::new() };
    for part in &upload.parts {
        let start = sniff::head(codecs::open(part, &upload.budget())?, 512)?;
        let first = unpacker.parts.len();
        unpacker.places.clear();
        if matches!(start.get(TAR_MAGIC_AT..TAR_MAGIC_AT + 7), Some(b"ustar\x000" | b"ustar  ")) {
            unpacker.tar(part)?;
        } else if !start.starts_with(b"PK\x03\x04") || !unpacker.zip(part)? {
            unpacker.parts.push(part.clone());
        }
        unpacker.parts[first..].sort_by(|a, b| a.name.cmp(&b.name));
    }
    Ok(unpacker.parts)
}

impl Unpacker<'_> {
    /// False for a workbook, which is a zip too.
    fn zip(&mut self, part: &Part) -> Result<bool> {
        if self.upload.options.format == Some(Format::Xlsx) || codecs::Codec::of(part)?.is_some() {
            return Ok(false);
        }
        let left = Cell::new(MAX_DIRECTORY_BYTES);
        let file = Rationed { inner: BufReader::new(File::open(&part.path)?), left: &left };
        let mut archive = zip::ZipArchive::new(file).map_err(|cause| match cause {
            zip::result::ZipError::Io(cause) => failed(part, cause),
            cause => unreadable(format!("{} is not a whole zip or xlsx file ({cause}).", part.title())),
        })?;
        if ["[Content_Types].xml", "xl/workbook.xml", "mimetype"]
            .iter()
            .any(|own| archive.index_for_name(own).is_some())
        {
            return Ok(false);
        }
        left.set(u64::MAX);
        for index in 0..archive.len() {
            let mut entry = archive.by_index(index).map_err(|cause| damaged(part, cause))?;
            if !entry.is_dir() {
                let name = entry.name().map_err(|cause| damaged(part, cause))?.into_owned();
                self.add(part, name, !entry.is_symlink(), &mut entry)?;
            }
        }
        Ok(true)
    }

    fn tar(&mut self, part: &Part) -> Result<()> {
        let left = Cell::new(MAX_DIRECTORY_BYTES);
        let mut archive =
            tar::Archive::new(Rationed { inner: codecs::open(part, &self.upload.budget())?, left: &left });
        // Archives that were joined end to end have zeros between them.
        archive.set_ignore_zeros(true);
        for entry in archive.entries().map_err(|cause| failed(part, cause))? {
            let mut entry = entry.map_err(|cause| failed(part, cause))?;
            let (kind, name) = (entry.header().entry_type(), String::from_utf8_lossy(&entry.path_bytes()).into_owned());
            left.set(u64::MAX);
            if !kind.is_dir() && !kind.is_pax_global_extensions() {
                let size = entry.size();
                if self.add(part, name, kind.is_file(), &mut entry)? != size {
                    return Err(damaged(part, "it is cut off"));
                }
            }
            left.set(MAX_DIRECTORY_BYTES);
        }
        Ok(())
    }

    /// Gives the entry's size.
    fn add(&mut self, archive: &Part, name: String, is_file: bool, entry: &mut dyn Read) -> Result<u64> {
        if is_marker_file(&name) {
            return self.copy(archive, entry, &mut io::sink());
        }
        if !is_file {
            let (title, name) = (archive.title(), quoted(&name));
            return Err(unreadable(format!("{title} holds {name} as a link or a special file. Pack the file itself.")));
        }
        if self.parts.len() >= MAX_PARTS || name.len() > MAX_NAME_BYTES {
            return Err(Code::LimitExceeded
                .because(format!("An upload may have {MAX_PARTS} files, with names of {MAX_NAME_BYTES} bytes.")));
        }
        // A file that was appended to a tar replaces its earlier self.
        let place = *self.places.entry(name.clone()).or_insert(self.parts.len());
        if place == self.parts.len() {
            self.parts.push(Part::new(self.upload.folder.join(format!("entry-{place}")), Some(name)));
        }
        self.copy(archive, entry, &mut File::create(&self.parts[place].path)?)
    }

    fn copy(&self, archive: &Part, entry: &mut dyn Read, file: &mut dyn Write) -> Result<u64> {
        let (mut block, mut size) = (vec![0; 1 << 16], 0);
        while let length @ 1.. = entry.read(&mut block).map_err(|cause| failed(archive, cause))? {
            self.budget.spend(length as u64)?;
            file.write_all(&block[..length])?;
            size += length as u64;
        }
        Ok(size)
    }
}
