//! The table that a leaf of a plan reads.

use itertools::Itertools;
use unskew_core::words;

use super::{
    Node,
    expr::Kind,
    render::spark_name,
    text::{attribute, is_ellipsis, list},
};
use crate::private::without_login;

pub struct Table {
    /// Its name for people to read: the one in the catalog, or that of its folder.
    pub name: String,
    /// How Spark SQL reads it, if the log tells enough.
    pub address: Option<String>,
    pub types: Vec<(String, Kind)>,
    /// Whether the plan leaves some of its attributes unlisted.
    pub is_open: bool,
}

/// The fields of `struct<a:int,b:array<string>>`.
fn fields(schema: &str) -> Vec<(String, Kind)> {
    let mut depth = 0;
    let is_between_fields = |letter: char| {
        depth += i32::from("<(".contains(letter)) - i32::from(">)".contains(letter));
        letter == ',' && depth == 0
    };
    let body = schema.strip_prefix("struct<").and_then(|rest| rest.strip_suffix('>')).unwrap_or_default();
    let fields = body.split(is_between_fields).filter_map(|field| field.split_once(':'));
    fields.map(|(name, kind)| (name.into(), Some(kind.into()))).collect()
}

/// The first path in a location such as `InMemoryFileIndex(1 paths)[s3a://…]`, and whether it is the whole location.
fn path(location: &str) -> Option<(String, bool)> {
    let (index, paths) = location.strip_suffix(']')?.split_once('[')?;
    let written = paths.split(", ").next()?;
    let first = without_login(written).unwrap_or_else(|| written.into());
    let is_all = written == paths && !first.ends_with("...") && (index.ends_with("(1 paths)") || !index.contains('('));
    // A query string can hold a signature.
    Some(first.split_once('?').map_or((first.clone(), is_all), |(path, _)| (path.into(), false)))
}

fn in_catalog(node: &Node) -> Option<&str> {
    let name = match node.name.split(' ').collect_vec().as_slice() {
        ["Scan", _, name] | ["BatchScan", name] => *name,
        _ => return None,
    };
    let is_part = |letter: char| letter.is_alphanumeric() || "_.`-".contains(letter);
    (name.contains('.') && name.chars().all(is_part)).then_some(name)
}

fn range(node: &Node) -> Option<String> {
    let numbers = node.text.strip_prefix("Range (")?.replace("step=", "");
    let numbers: Vec<i64> = numbers.split(", ").take(3).map(|number| number.parse().ok()).collect::<Option<_>>()?;
    Some(format!("range({})", numbers.iter().format(", ")))
}

impl Table {
    /// The table that a leaf reads, and the name, id and type of each of its attributes.
    pub fn of(node: &Node) -> (Self, Vec<(&str, u64, Kind)>) {
        let items = list(&node.text, ",");
        let mut table = Self {
            name: "input".into(),
            address: None,
            types: fields(&node.metadata.read_schema),
            is_open: items.iter().any(|item| is_ellipsis(item)),
        };
        if let Some(range) = range(node) {
            table.types = vec![("id".into(), Some("bigint".into()))];
            table.is_open = true;
            table.name = "range".into();
            table.address = Some(range);
        } else if let Some(name) = in_catalog(node) {
            let parts = name.trim_start_matches("spark_catalog.").split('.').map(|part| part.trim_matches('`'));
            table.address = parts.clone().map(spark_name).collect::<Option<Vec<_>>>().map(|parts| parts.join("."));
            table.name = parts.collect_vec().join(".");
        } else if let Some((path, is_all)) = path(&node.metadata.location) {
            let is_delta = ["Tahoe", "Delta"]
                .iter()
                .any(|index| node.metadata.location.split('[').take(1).any(|sign| sign.contains(index)));
            // CSV and JSON need options and a schema, which the log lacks.
            let format =
                ["parquet", "orc"].into_iter().find(|format| node.metadata.format.eq_ignore_ascii_case(format));
            let format = format.map(|format| if is_delta { "delta" } else { format }).filter(|_| is_all);
            table.address = format.zip(spark_name(&path)).map(|(format, path)| format!("{format}.{path}"));
            let folder =
                path.rsplit('/').find(|part| !part.is_empty() && !part.contains('=') && !part.starts_with("part-"));
            table.name = folder.and_then(|folder| folder.split('.').next()).unwrap_or("input").into();
        }
        table.name = words::shorten(&table.name, 200);
        let typed = |item: &&'_ str| item.ends_with('L').then(|| "bigint".into());
        let attributes = items.iter().filter_map(|item| {
            let (name, id) = attribute(item.trim_start())?;
            Some((name, id, table.type_of(name).flatten().or_else(|| typed(item))))
        });
        let attributes = attributes.collect();
        (table, attributes)
    }

    pub fn type_of(&self, column: &str) -> Option<Kind> {
        self.types.iter().find(|(name, _)| name.eq_ignore_ascii_case(column)).map(|(_, kind)| kind.clone())
    }

    /// The view that stands in for a table with no address.
    pub fn view(&self) -> String {
        let plain = self.name.chars().map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' });
        format!("`{}`", plain.collect::<String>())
    }
}
