//! Writes TPC-H for the benchmark: `tpch FOLDER SCALE even|skewed`.

mod data;

use std::{fs, path::Path};

fn main() -> anyhow::Result<()> {
    let [_, folder, scale, shape] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: tpch FOLDER SCALE even|skewed")
    };
    let folder = Path::new(folder);
    for table in data::TABLES {
        fs::write(folder.join(format!("{table}.csv")), data::table(table, scale.parse()?, shape == "skewed"))?;
    }
    let manifest = serde_json::json!({
        "tables": data::TABLES.map(|table| [table, data::options(table)]),
        "queries": (1..=22).map(data::query).collect::<Vec<_>>(),
    });
    Ok(fs::write(folder.join("manifest.json"), manifest.to_string())?)
}
