//! The file that a `sql` command is given, and what the command prints for it.

use std::path::{Path, PathBuf};

use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    files::cannot_read,
    skew::report::{advice::Advice, verdict::Verdict},
    words,
};

use crate::{
    code,
    conf::Settings,
    declined::Declinable,
    diff,
    jinja::{self, Template},
    planned::CUT_VARIABLE,
    terminal,
};

const BYTE_ORDER_MARK: &str = "\u{feff}";
/// Far more than a script may have. It keeps a data file that is named by mistake from being read whole.
const MAX_FILE_BYTES: u64 = 16 << 20;

pub struct QueryFile {
    path: PathBuf,
    content: String,
    /// If the file is a Jinja source: its SQL, with the values that it was compiled to.
    template: Option<Template>,
}

pub struct Output {
    pub stdout: String,
    pub stderr: String,
}

impl QueryFile {
    fn read(path: &Path) -> Result<Self> {
        let unreadable = |fault: &str| Code::UnreadableFile.because(format!("{} {fault}", path.display()));
        if path.metadata().map_err(|cause| cannot_read(path, &cause))?.len() > MAX_FILE_BYTES {
            return Err(unreadable("is too large to be a query. Name the file that holds the SQL."));
        }
        let bytes = std::fs::read(path).map_err(|cause| cannot_read(path, &cause))?;
        let content = String::from_utf8(bytes).map_err(|error| {
            let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            let line = 1 + memchr::memchr_iter(b'\n', valid).count();
            unreadable(&format!("is not UTF-8 text, at line {line}. Save it as UTF-8."))
        })?;
        Ok(Self { path: path.into(), content, template: None })
    }

    /// Reads a query, and the Jinja source that it was compiled from if there is one. The diff is then of that source.
    pub fn read_with_source(path: &Path, source: Option<&Path>) -> Result<Self> {
        let compiled = Self::read(path)?;
        let Some(source) = source.map(Self::read).transpose()? else { return Ok(compiled) };
        let template = Template::align(source.text(), compiled.text()).map_err(|fault| {
            Code::InvalidSpec.because(format!(
                "{} is not the source of {}: {fault}.",
                source.path.display(),
                path.display()
            ))
        })?;
        Ok(Self { template: Some(template), ..source })
    }

    /// The values that [`Self::sql`] needs besides the user's own variables.
    pub fn variables(&self) -> Settings {
        self.template.as_ref().map(|template| template.variables.clone()).unwrap_or_default()
    }

    pub fn sql(&self) -> &str {
        self.template.as_ref().map_or(self.text(), |template| &template.sql)
    }

    /// The file's text with the fix, or why a source cannot take it.
    fn fixed_text(&self, advice: &Advice) -> Declinable<String> {
        let Some(template) = &self.template else { return Ok(code::fixed_text(advice)) };
        if advice.warnings.iter().any(|warning| warning == CUT_VARIABLE) {
            let changed = self.sql().lines().zip(advice.sql.lines()).take_while(|(old, new)| old == new).count() + 1;
            return Err(format!(
                "The change from line {changed} on reaches into SQL that Jinja writes. Write that SQL out in the model, or change the macro"
            ));
        }
        template.obstacle(&advice.sql).map_or(Ok(()), Err)?;
        let is_dbt = ["ref(", "source(", "config("].iter().any(|call| self.content.contains(call));
        Ok(match is_dbt && advice.has_fix() && !advice.settings.is_empty() {
            true => jinja::pre_hook(&advice.settings) + &template.restored(&advice.sql),
            false => template.restored(&code::fixed_text(advice)),
        })
    }

    fn text(&self) -> &str {
        self.content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.content)
    }

    /// The folder in which to run `git apply`, unless that is the current one, and the file's path from there.
    /// Git takes neither an absolute path nor one that goes up, and it does not follow links.
    fn place(&self) -> (Option<PathBuf>, PathBuf) {
        let file = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let current = std::env::current_dir().and_then(|folder| folder.canonicalize()).unwrap_or_default();
        if let Ok(relative) = file.strip_prefix(&current) {
            return (None, relative.into());
        }
        let repository = file.ancestors().skip(1).find(|folder| folder.join(".git").exists());
        let folder = repository.or(file.parent()).unwrap_or(Path::new(""));
        (Some(folder.into()), file.strip_prefix(folder).unwrap_or(&file).into())
    }

    /// The diff or the JSON for standard output, and the report for standard error.
    pub fn output(&self, advice: &Advice, as_json: bool, is_terminal: bool) -> Result<Output> {
        let (folder, relative) = self.place();
        let mark = &self.content[..self.content.len() - self.text().len()];
        let fixed = self.fixed_text(advice);
        let diff_to = |text: &String| diff::of_file(&relative, &self.content, &format!("{mark}{text}"));
        let diff = fixed.as_ref().map(diff_to).unwrap_or_default();
        let restored = |sql: &str| self.template.as_ref().map_or(sql.into(), |template| template.restored(sql));
        let next_step = match folder {
            _ if let Err(obstacle) = fixed => format!(
                "The fix cannot be carried over to {}, so there is no diff. {obstacle}. For this run's SQL, it would be:\n{}",
                self.path.display(),
                diff_to(&restored(&advice.sql)).lines().skip(2).join("\n")
            ),
            _ if diff.is_empty() => format!("There is nothing to change in {}.", self.path.display()),
            _ if as_json => "Without --json, this prints a diff for `git apply`.".into(),
            Some(folder) => format!("To apply the diff, save it, and run `git apply` on it in {}.", folder.display()),
            None => "To apply the diff, pipe it to `git apply`.".into(),
        };
        let report = terminal::with_flag_names(&terminal::report(advice));
        let is_disproved = advice.proof.is_some() && advice.verdict == Some(Verdict::NotFixed) && !diff.is_empty();
        let caution = if is_disproved {
            "The fix was no quicker here, so measure it at full size before you merge it. "
        } else {
            ""
        };
        let stdout = if as_json {
            serde_json::to_string_pretty(&Advice { diff, sql: restored(&advice.sql), ..advice.clone() })? + "\n"
        } else {
            diff
        };
        Ok(Output {
            stdout: if is_terminal {
                words::for_terminal(&stdout.replace("\r\n", "\n").replace('\t', "    "))
            } else {
                stdout
            },
            stderr: format!("{report}\n\n{caution}{}", words::for_terminal(&next_step)),
        })
    }
}
