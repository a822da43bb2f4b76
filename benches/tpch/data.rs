//! TPC-H tables and queries from the `tpchgen` crate, for the tests and the benchmark.

use std::fmt::Display;

use itertools::Itertools;
use tpchgen::{csv::*, generators::*, q_and_a::queries};

pub const TABLES: [&str; 8] = ["nation", "region", "part", "supplier", "partsupp", "customer", "orders", "lineitem"];

/// The specification's validation parameters, for each query.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

/// Query 1 to 22, as one statement.
pub fn query(number: usize) -> String {
    let template = queries::query(number as i32).unwrap().replace("revenue:s", "revenue").replace("day (3)", "day");
    let values = PARAMETERS[number - 1].split('|').enumerate().collect_vec();
    let sql =
        values.into_iter().rev().fold(template, |sql, (index, value)| sql.replace(&format!(":{}", index + 1), value));
    let sql = sql.split_whitespace().join(" ");
    match sql.strip_prefix("create view ").map(|rest| rest.split(';').collect_vec()) {
        Some(statements) => {
            format!("with {}){}", statements[0].replacen(" as select", " as (select", 1), statements[1])
        }
        None => sql,
    }
}

/// A table as CSV. Skewed, one customer has half the orders, and one part and supplier a third of
/// the line items.
pub fn table(name: &str, scale: f64, skewed: bool) -> String {
    fn csv(header: &str, rows: impl Iterator<Item = impl Display>) -> String {
        format!("{header}\n{}\n", rows.format("\n"))
    }
    match name {
        "nation" => csv(NationCsv::header(), NationGenerator::default().iter().map(NationCsv::new)),
        "region" => csv(RegionCsv::header(), RegionGenerator::default().iter().map(RegionCsv::new)),
        "part" => csv(PartCsv::header(), PartGenerator::new(scale, 1, 1).iter().map(PartCsv::new)),
        "supplier" => csv(SupplierCsv::header(), SupplierGenerator::new(scale, 1, 1).iter().map(SupplierCsv::new)),
        "partsupp" => csv(PartSuppCsv::header(), PartSuppGenerator::new(scale, 1, 1).iter().map(PartSuppCsv::new)),
        "customer" => csv(CustomerCsv::header(), CustomerGenerator::new(scale, 1, 1).iter().map(CustomerCsv::new)),
        "orders" => {
            let skew = |order: Order<'static>| {
                if skewed && order.o_orderkey % 2 == 0 { Order { o_custkey: 1, ..order } } else { order }
            };
            csv(OrderCsv::header(), OrderGenerator::new(scale, 1, 1).iter().map(skew).map(OrderCsv::new))
        }
        _ => {
            let lines = LineItemGenerator::new(scale, 1, 1);
            let LineItem { l_partkey, l_suppkey, .. } = lines.iter().next().unwrap();
            let skew = |line: LineItem<'static>| {
                if skewed && line.l_orderkey % 3 == 0 { LineItem { l_partkey, l_suppkey, ..line } } else { line }
            };
            csv(LineItemCsv::header(), lines.iter().map(skew).map(LineItemCsv::new))
        }
    }
}

/// Upload options for a table. Query 15 compares sums for equality, which needs exact numbers.
pub fn options(table: &str) -> &'static str {
    if table == "lineitem" { "&type=l_extendedprice:decimal(15,2)&type=l_discount:decimal(15,2)" } else { "" }
}
