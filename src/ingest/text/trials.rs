//! Reads delimited text in the likeliest way, and in the next one where the file refutes that.
//! The evidence can be anywhere in it, so no sample settles how it is quoted.

use std::io::{BufRead, BufReader, Read};

use unskew_core::error::{Code, Result};

use super::{
    Sample, Texts, decode,
    delimited::Table,
    dialect::Dialect,
    quoting::{Quoting, Signs},
};
use crate::ingest::{Converted, Provenance, Upload, options::Format, types};

struct Trials<'a, 'b> {
    upload: &'a Upload<'a>,
    texts: &'b dyn Fn() -> Texts<'a>,
    first: &'b Sample,
    second: Option<&'b Sample>,
}

struct Trial {
    dialect: Dialect,
    signs: Signs,
    outcome: Result<Converted>,
}

impl Trial {
    /// Whether the way of reading may be to blame.
    fn is_refuted(&self) -> bool {
        let error = self.outcome.as_ref().err();
        error.is_some_and(|error| {
            matches!(error.code, Code::UnreadableFile | Code::LimitExceeded) && !decode::is_malformed(error)
        })
    }
}

pub(super) fn convert<'a>(
    upload: &'a Upload<'a>,
    texts: &dyn Fn() -> Texts<'a>,
    first: &Sample,
    second: Option<&Sample>,
) -> Result<Converted> {
    let (trials, options) = (Trials { upload, texts, first, second }, upload.options);
    let mut trial = trials.run(match (options.quotes, options.has_backslashes()?) {
        (Some(false), _) => Quoting::None,
        (_, Some(true)) => Quoting::Backslash,
        (_, Some(false)) => Quoting::Doubled,
        (_, None) => Quoting::BackslashOnTrial,
    })?;
    if trial.dialect.quoting == Quoting::BackslashOnTrial && trial.is_refuted() && trial.signs.borrow().has_backslashes
    {
        trial = trials.run(Quoting::Doubled)?;
    }
    let seen = trial.signs.take();
    let may_be_unquoted = trial.dialect.delimiter == b'\t' && options.quotes.is_none() && options.escape.is_none();
    let (mut warning, mut escape) = (None, None);
    if may_be_unquoted
        && (seen.joined_rows_at.is_some() || seen.has_quotes && trial.is_refuted())
        && trials.lines_are_even(trial.dialect)?
    {
        trial = trials.run(Quoting::None)?;
        warning = Some("Every line has the same number of tabs, so each is a row, and quotes were read as text. `quotes=true` overrides that.".into());
    } else if let Some(place) = seen.joined_rows_at.filter(|_| options.quotes.is_none()) {
        warning = Some(format!(
            "A quoted field at {place} spans lines that could each be a row. `quotes=false` reads them so."
        ));
    } else if let Some(place) = seen.escape_at {
        escape = Some("backslash".into());
        warning = options.escape.is_none().then(|| {
            format!("A backslash in quotes was read as an escape, as Spark writes it, first at {place}. `escape=quote` keeps it.")
        });
    }
    let mut converted = trial.outcome?;
    converted.source.escape = escape;
    converted.warnings.extend(warning);
    Ok(converted)
}

impl Trials<'_, '_> {
    fn run(&self, quoting: Quoting) -> Result<Trial> {
        let mut warnings = Vec::new();
        let dialect = Dialect::sniff(self.first, self.second, quoting, self.upload.options, &mut warnings)?;
        let mut trial = self.read(dialect);
        if trial.signs.borrow().uses_last_field {
            trial = self.read(Dialect { terminated: false, ..dialect });
        }
        if let Ok(converted) = &mut trial.outcome {
            converted.warnings.splice(0..0, warnings);
        }
        Ok(trial)
    }

    fn read(&self, dialect: Dialect) -> Trial {
        let signs = Signs::default();
        let typed = types::convert(self.upload, Some(dialect.delimiter), &|| {
            Ok(Box::new(Table::open((self.texts)(), dialect, self.upload.limits, signs.clone())?))
        });
        let outcome = typed.map(|typed| Converted {
            source: Provenance {
                format: if dialect.delimiter == b'\t' { Format::Tsv } else { Format::Csv },
                delimiter: Some(char::from(dialect.delimiter).into()),
                header: Some(dialect.header),
                skipped_rows: dialect.skip_lines,
                ..typed.source
            },
            ..typed
        });
        Trial { dialect, signs, outcome }
    }

    /// Whether all lines that are not blank have one number of delimiters.
    fn lines_are_even(&self, dialect: Dialect) -> Result<bool> {
        let (mut texts, mut width, mut line) = ((self.texts)(), None, Vec::new());
        let most = self.upload.limits.row_bytes() as u64;
        while let Some((_, input)) = texts.next()? {
            let (mut input, mut number) = (BufReader::new(input), 0);
            while input.by_ref().take(most).read_until(b'\n', &mut line)? > 0 {
                let own = memchr::memchr_iter(dialect.delimiter, &line).count();
                number += 1;
                if number > dialect.skip_lines && !line.trim_ascii().is_empty() && *width.get_or_insert(own) != own {
                    return Ok(false);
                }
                line.clear();
            }
        }
        Ok(true)
    }
}
