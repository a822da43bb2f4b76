//! Reads a row's JSON columns so that one that is unreadable spoils only its own record.

use serde::de::DeserializeOwned;
use sqlx::{Row, sqlite::SqliteRow};
use unskew_core::words;

pub struct Lenient<'a> {
    row: &'a SqliteRow,
    /// What was wrong with the first column that could not be read.
    pub fault: Option<String>,
}

impl<'a> Lenient<'a> {
    pub fn new(row: &'a SqliteRow) -> Self {
        Self { row, fault: None }
    }

    /// `None` if the column is null or unreadable.
    pub fn json<T: DeserializeOwned>(&mut self, column: &str) -> Option<T> {
        let text = self.row.try_get::<Option<&[u8]>, _>(column).map_err(|error| error.to_string());
        let value =
            text.and_then(|text| text.map(serde_json::from_slice).transpose().map_err(|error| error.to_string()));
        value.unwrap_or_else(|cause| {
            let (part, cause) = (column.trim_end_matches("_json"), cause.lines().next().unwrap_or_default());
            let cause = if cause.contains("DepthLimit") {
                "a column nests too deep".into()
            } else {
                words::shorten(cause, 200)
            };
            self.fault.get_or_insert(format!("its stored {part} cannot be read ({cause})"));
            None
        })
    }
}
