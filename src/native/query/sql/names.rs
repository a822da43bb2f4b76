//! Resolves names without regard to case, as Spark does.
//!
//! DataFusion lowers only unquoted names, and so cannot find a column `Def`. Here the query and
//! the datasets are both lowered, except for names that only their case tells apart.

use std::collections::{HashMap, HashSet};

use datafusion::{arrow::datatypes::DataType, sql::sqlparser::keywords::Keyword};
use itertools::Itertools;

use super::parse::Text;
use crate::native::query::Input;

#[derive(Default)]
pub struct Names {
    /// Names that must be written as they are.
    exact: HashSet<String>,
    /// The datasets' own spelling of each lowered column name.
    spellings: HashMap<String, String>,
}

impl Names {
    pub fn of(inputs: &[Input]) -> Self {
        let datasets: Vec<&String> = inputs.iter().map(|input| &input.name).collect();
        let columns = inputs.iter().map(|input| input.table.schema.fields().iter().map(|field| field.name()).collect());
        let scopes: Vec<Vec<&String>> = columns.chain([datasets]).collect();
        let mut kept: HashSet<String> =
            scopes.iter().flat_map(|names| names.iter().map(|name| name.to_lowercase()).duplicates()).collect();

        // Fields inside a struct cannot be renamed on the way in.
        let mut nested: Vec<&DataType> =
            inputs.iter().flat_map(|input| input.table.schema.fields().iter().map(|field| field.data_type())).collect();
        let mut exact = HashSet::new();
        while let Some(data_type) = nested.pop() {
            match data_type {
                DataType::List(item) | DataType::LargeList(item) => nested.push(item.data_type()),
                DataType::Struct(fields) => {
                    nested.extend(fields.iter().map(|field| field.data_type()));
                    exact.extend(fields.iter().map(|field| field.name().clone()));
                }
                _ => {}
            }
        }
        kept.retain(|name| !name.is_empty());
        exact.extend(
            scopes.iter().flatten().filter(|name| kept.contains(&name.to_lowercase())).map(|&name| name.clone()),
        );
        let spellings =
            scopes[..inputs.len()].iter().flatten().rev().map(|&name| (name.to_lowercase(), name.clone())).collect();
        Self { exact, spellings }
    }

    /// Whether a dataset has a column of this folded name.
    pub fn is_column(&self, folded: &str) -> bool {
        self.spellings.contains_key(&folded.to_lowercase())
    }

    pub fn fold(&self, name: &str) -> String {
        if self.exact.contains(name) { name.to_owned() } else { name.to_lowercase() }
    }

    /// Gives an output column's name as the query's alias or the dataset spells it.
    pub fn speller<'a>(&'a self, text: &'a Text) -> impl Fn(&str) -> String + 'a {
        let pairs = text.words().tuple_windows();
        let aliases = pairs.filter(|(before, _)| before.keyword == Keyword::AS).map(|(_, alias)| &alias.value);
        let mut first_spellings: HashMap<String, &String> = HashMap::new();
        for name in aliases.chain(self.spellings.values()).chain(text.words().map(|word| &word.value)) {
            first_spellings.entry(name.to_lowercase()).or_insert(name);
        }
        move |folded| {
            let spelled = first_spellings.get(folded).filter(|_| !self.exact.contains(folded));
            spelled.map_or(folded, |name| name.as_str()).to_owned()
        }
    }
}
