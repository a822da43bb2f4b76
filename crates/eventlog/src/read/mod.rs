//! From files to events, which are folded into an application as they come.

mod codecs;
pub mod events;
mod files;
mod lines;

use std::io::ErrorKind;

use unskew_core::{
    error::{Code, Error, Result},
    files::{InputFile, total_bytes},
    limits::{Budget, Limits},
    words::{self, counted},
};

use self::{codecs::Stream, lines::Line};
use super::{application::Application, report::Diagnosis};

/// A file that starts with this many lines and no event is not a log, however it goes on.
const MAX_LEADING_LINES: u64 = 100;
/// Reading a line costs about as much as this many of its bytes, so that empty lines have a limit too.
const LINE_COST: usize = 32;

pub struct Reader {
    application: Application,
    limits: Limits,
    budget: Budget,
    events: u64,
    unreadable: u64,
    too_long: u64,
    warnings: Vec<String>,
}

/// `progress` is told how many stored bytes each read took. An error from it stops the reading.
pub fn read(parts: &[InputFile], limits: Limits, progress: &dyn Fn(u64) -> Result<()>) -> Result<Diagnosis> {
    let sent_bytes = total_bytes(parts)?;
    let mut reader = Reader::new(limits, sent_bytes);
    let warnings = files::each(parts, progress, |title, stream| reader.read(title, stream))?;
    reader.warnings.extend(warnings);
    reader.finish()
}

impl Reader {
    pub fn new(limits: Limits, sent_bytes: u64) -> Self {
        let application = Application::new(limits);
        let budget = Budget::new(limits, sent_bytes);
        Self { application, limits, budget, events: 0, unreadable: 0, too_long: 0, warnings: Vec::new() }
    }

    /// Takes in one line, and returns whether it was an event.
    fn take(&mut self, line: &[u8]) -> Result<bool> {
        let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii();
        let Some(name) = events::name_of(line) else { return Ok(false) };
        let is_valid = line.ends_with(b"}") && self.application.take(&name, line)?;
        self.events += u64::from(is_valid && name.starts_with("SparkListener"));
        Ok(is_valid)
    }

    pub fn read(&mut self, title: &str, stream: Stream) -> Result<()> {
        let budget = self.budget.clone();
        let most_bytes = self.limits.row_bytes();
        let events = self.events;
        let mut lines = 0;
        let mut unreadable = 0;
        let mut is_cut = false;
        let spend = |bytes: usize| budget.spend(bytes.max(LINE_COST) as u64).map_err(std::io::Error::other);
        let outcome = codecs::decoded(stream).and_then(|mut stream| {
            lines::each(&mut stream, most_bytes, spend, |line| {
                match line {
                    Line::Whole(text) | Line::Last(text) if text.trim_ascii().is_empty() => return Ok(()),
                    Line::Whole(text) => unreadable += u64::from(!self.take(text).map_err(std::io::Error::other)?),
                    Line::Last(text) => is_cut = !self.take(text).map_err(std::io::Error::other)?,
                    Line::TooLong => self.too_long += 1,
                }
                lines += 1;
                if lines > MAX_LEADING_LINES && self.events == events {
                    Err(ErrorKind::InvalidData.into())
                } else {
                    Ok(())
                }
            })
        });
        let fault = match outcome.map_err(std::io::Error::downcast::<Error>) {
            Err(Ok(ours)) => return Err(ours),
            Err(Err(fault)) if fault.raw_os_error().is_some() => return Err(fault.into()),
            Err(Err(fault)) => Some(fault),
            Ok(()) => None,
        };
        let after = counted(lines, "line");
        self.unreadable += if self.events > events { unreadable } else { 0 };
        self.warnings.extend(match fault {
            None if lines == 0 => None,
            _ if self.events == events => Some(format!("{title} holds no events, and is left out.")),
            Some(fault) if fault.kind() != ErrorKind::UnexpectedEof => {
                Some(format!("{title} is damaged after {after} ({fault}). The rest of it is left out."))
            }
            fault => (is_cut || fault.is_some()).then(|| format!("{title} is cut off after {after}.")),
        });
        Ok(())
    }

    pub fn finish(mut self) -> Result<Diagnosis> {
        if self.events == 0 {
            return Err(Code::UnreadableFile.because(
                "This is no Spark event log, which is JSON lines that start {\"Event\":\"SparkListener…, in files or a zip, and is not the driver's log. \
                 To get one, run with spark.eventLog.enabled=true and take it from spark.eventLog.dir, or press Download in the History Server.",
            ));
        }
        if self.unreadable > 0 {
            self.warnings.push(format!("Left out as unreadable: {}.", counted(self.unreadable, "line")));
        }
        if self.too_long > 0 {
            let lines = counted(self.too_long, "line");
            let limit = words::size(self.limits.row_bytes() as u64);
            self.warnings.push(format!(
                "Left out as longer than {limit}, four times --max-field-size: {lines}. If that was a plan, its stages name no keys."
            ));
        }
        self.application.finish(self.warnings)
    }
}
