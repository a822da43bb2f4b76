//! From files to events, which are folded into an application as they come.

mod archives;
mod codecs;
pub mod events;
pub mod files;
mod lines;

use std::{
    fs::File,
    io::{self, BufRead, BufReader, ErrorKind, Read},
};

use unskew_core::{
    error::{Code, Error, Result},
    files::{InputFile, cannot_read, title, total_bytes},
    limits::{Budget, Limits},
    words::{self, counted},
};

use self::{
    codecs::{BUFFER_BYTES, Stream},
    lines::Line,
};
use super::{application::Application, report::Diagnosis};

/// A file that starts with this many lines and no event is not a log, however it goes on.
const MAX_LEADING_LINES: u64 = 100;
/// Reading a line costs about as much as this many of its bytes, so that empty lines have a limit too.
const LINE_COST: usize = 32;

/// It is told how many stored bytes each read took. An error from it stops the reading.
pub type Progress<'a> = &'a dyn Fn(u64) -> Result<()>;

struct Watched<'a> {
    file: File,
    progress: Progress<'a>,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        (self.progress)(bytes as u64).map_err(io::Error::other)?;
        Ok(bytes)
    }
}

impl io::Seek for Watched<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

/// What was wrong with the files of one application.
#[derive(Default)]
struct Flaws {
    unreadable: u64,
    too_long: u64,
    is_compacted: bool,
    warnings: Vec<String>,
}

pub struct Reader<'a> {
    application: Application,
    flaws: Flaws,
    /// The flaws of the file being read, which belong to the application that its next event belongs to.
    flaws_of_file: Option<(Vec<String>, bool)>,
    /// Why there are no events, if that is not that the files are of another kind.
    fault: Option<String>,
    limits: Limits,
    budget: Budget,
    events: u64,
    /// Gets each application but the last.
    take_earlier: &'a mut dyn FnMut(Diagnosis),
}

/// Reads one log. If the files hold several applications or attempts, this is the last.
pub fn read(parts: &[InputFile], limits: Limits, progress: Progress) -> Result<Diagnosis> {
    let mut runs = 1;
    let mut last = read_all(parts, limits, progress, &mut |_| runs += 1)?;
    last.overview.warnings.extend((runs > 1).then(|| only_the_last_of(runs)));
    Ok(last)
}

pub fn only_the_last_of(runs: usize) -> String {
    format!("This holds {runs} applications or attempts. Only the last is shown.")
}

/// Gives the last application in the files, and hands any before it to `take_earlier`.
pub fn read_all(
    parts: &[InputFile],
    limits: Limits,
    progress: Progress,
    take_earlier: &mut dyn FnMut(Diagnosis),
) -> Result<Diagnosis> {
    let mut reader = Reader::new(limits, total_bytes(parts)?, take_earlier);
    for file in files::in_order(parts.iter().map(|part| (part.name.clone().unwrap_or_default(), part))) {
        let InputFile { path, name } = file.content;
        let open = || File::open(path).map_err(|cause| cannot_read(path, &cause));
        let watched = || Ok::<_, Error>(BufReader::with_capacity(BUFFER_BYTES, Watched { file: open()?, progress }));
        let mut start = BufReader::new(open()?);
        if start.fill_buf()?.starts_with(b"PK\x03\x04") {
            archives::read_zip(&mut reader, &title(name.as_deref()), watched()?)?;
        } else if archives::is_tar(Box::new(start)) {
            archives::read_tar(&mut reader, &title(name.as_deref()), || Ok(Box::new(watched()?)))?;
        } else {
            reader.flaws.is_compacted |= name.is_none() && files::is_compacted(&path.to_string_lossy());
            reader.read_file(name.as_deref(), file.warnings, Box::new(watched()?))?;
        }
    }
    reader.finish()
}

/// Whether a file starts with an event, but not with one that starts a log.
pub fn continues_a_log(file: &InputFile) -> bool {
    let stream = File::open(&file.path).and_then(|file| codecs::decoded(Box::new(BufReader::new(file))));
    let mut start = Vec::new();
    let _ = stream.and_then(|stream| stream.take(200).read_to_end(&mut start));
    let first_events = ["SparkListenerLogStart", "SparkListenerApplicationStart", "DBCEventLoggingListenerMetadata"];
    events::name_of(&start).is_some_and(|name| !first_events.contains(&&*name))
}

pub fn no_event_log() -> Error {
    Code::UnreadableFile.because(
        "This is no Spark event log. An event log is not the driver's log: each of its lines is JSON, and starts with {\"Event\":\"SparkListener…. \
         To get one, run with spark.eventLog.enabled=true and take it from spark.eventLog.dir, or press Download in the History Server.",
    )
}

impl<'a> Reader<'a> {
    pub fn new(limits: Limits, sent_bytes: u64, take_earlier: &'a mut dyn FnMut(Diagnosis)) -> Self {
        Self {
            application: Application::new(limits),
            flaws: Flaws::default(),
            flaws_of_file: None,
            fault: None,
            limits,
            budget: Budget::new(limits, sent_bytes),
            events: 0,
            take_earlier,
        }
    }

    fn note_fault(&mut self, fault: String) {
        self.fault.get_or_insert_with(|| fault.clone());
        self.flaws.warnings.push(fault);
    }

    /// Takes in one line, and returns whether it was an event.
    fn take(&mut self, line: &[u8]) -> Result<bool> {
        let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii();
        let Some(name) = events::name_of(line) else { return Ok(false) };
        // The History Server zips all attempts of an application together.
        if name == "SparkListenerLogStart" && self.application.has_started() {
            let earlier = self.end_application()?;
            (self.take_earlier)(earlier);
        }
        if let Some((warnings, is_compacted)) = self.flaws_of_file.take() {
            self.flaws.warnings.extend(warnings);
            self.flaws.is_compacted |= is_compacted;
        }
        let is_valid = line.ends_with(b"}") && self.application.take(&name, line)?;
        self.events += u64::from(is_valid && name.starts_with("SparkListener"));
        Ok(is_valid)
    }

    pub fn read_file(&mut self, name: Option<&str>, warnings: Vec<String>, stream: Stream) -> Result<()> {
        let title = title(name);
        self.flaws_of_file = Some((warnings, name.is_some_and(files::is_compacted)));
        let budget = self.budget.clone();
        let most_bytes = self.limits.row_bytes();
        let events = self.events;
        let mut lines = 0;
        let mut unreadable = 0;
        let mut is_cut = false;
        let spend = |bytes: usize| budget.spend(bytes.max(LINE_COST) as u64).map_err(io::Error::other);
        let outcome = codecs::decoded(stream).and_then(|mut stream| {
            lines::each(&mut stream, most_bytes, spend, |line| {
                match line {
                    Line::Whole(text) | Line::Last(text) if text.trim_ascii().is_empty() => return Ok(()),
                    Line::Whole(text) => unreadable += u64::from(!self.take(text).map_err(io::Error::other)?),
                    Line::Last(text) => is_cut = !self.take(text).map_err(io::Error::other)?,
                    Line::TooLong => self.flaws.too_long += 1,
                }
                lines += 1;
                if lines > MAX_LEADING_LINES && self.events == events {
                    Err(ErrorKind::InvalidData.into())
                } else {
                    Ok(())
                }
            })
        });
        let fault = match outcome.map_err(io::Error::downcast::<Error>) {
            Err(Ok(ours)) => return Err(ours),
            Err(Err(fault)) if fault.raw_os_error().is_some() => return Err(fault.into()),
            Err(Err(fault)) => Some(fault),
            Ok(()) => None,
        };
        let after = counted(lines, "line");
        self.flaws.unreadable += if self.events > events { unreadable } else { 0 };
        self.flaws.warnings.extend(self.flaws_of_file.take().into_iter().flat_map(|(warnings, _)| warnings));
        match fault {
            None if lines == 0 => {}
            Some(fault) if lines == 0 && fault.kind() != ErrorKind::UnexpectedEof => {
                self.note_fault(format!("{title} is compressed, and is damaged before its first line ends ({fault})."))
            }
            Some(_) if lines == 0 => self.note_fault(format!(
                "{title} is compressed, and is cut off within its first block. If its application is running, wait for more."
            )),
            _ if self.events == events => self.flaws.warnings.push(format!("{title} holds no events, and is left out.")),
            Some(fault) if fault.kind() != ErrorKind::UnexpectedEof => {
                self.flaws.warnings.push(format!("{title} is damaged after {after} ({fault}). The rest of it is left out."))
            }
            fault => self.flaws.warnings.extend((is_cut || fault.is_some()).then(|| format!("{title} is cut off after {after}."))),
        }
        Ok(())
    }

    fn end_application(&mut self) -> Result<Diagnosis> {
        let Flaws { unreadable, too_long, is_compacted, mut warnings } = std::mem::take(&mut self.flaws);
        if unreadable > 0 {
            warnings.push(format!("Left out as unreadable: {}.", counted(unreadable, "line")));
        }
        if too_long > 0 {
            let lines = counted(too_long, "line");
            let limit = words::size(self.limits.row_bytes() as u64);
            warnings.push(format!(
                "Left out as longer than {limit}, which is four times --max-field-size: {lines}. If such a line held a query's plan, that query's stages name no keys. Raise the flag to read it."
            ));
        }
        std::mem::replace(&mut self.application, Application::new(self.limits)).finish(warnings, is_compacted)
    }

    pub fn finish(mut self) -> Result<Diagnosis> {
        if self.events > 0 {
            return self.end_application();
        }
        Err(self.fault.map_or_else(no_event_log, |fault| Code::UnreadableFile.because(fault)))
    }
}
