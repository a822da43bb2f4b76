//! `unskew demo`: a first look, made through the HTTP API as any client would.

use std::fmt::Write;

use anyhow::{Context, bail};
use comfy_table::{CellAlignment, Table, presets};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reqwest::{Client, Method, RequestBuilder};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use unskew_core::{
    skew::report::{
        partitions::{PartitionsReport, sum_stages},
        summary::Summary,
    },
    words,
};

use crate::{config::Config, http::Server};

const ORDERS: u32 = 400_000;
const CUSTOMERS: u32 = 50_000;
const HOT_CUSTOMER: u32 = 1042;

pub async fn run(mut config: Config, exit: bool, work: &Handle) -> anyhow::Result<()> {
    let temporary = tempfile::Builder::new().prefix("unskew-demo-").tempdir()?;
    config.data_dir.get_or_insert_with(|| temporary.path().into());
    let token = config.token.clone();
    let server = Server::start(config, work).await?;
    let mut address = server.address;
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    let api = Api { client: Client::builder().no_proxy().build()?, base: format!("http://{address}"), token };
    server
        .run(async {
            api.show().await?;
            if !exit {
                println!("\nStill serving. Ctrl-C stops.");
                std::future::pending::<()>().await;
            }
            Ok(())
        })
        .await
}

fn tables() -> Result<[(&'static str, String); 2], std::fmt::Error> {
    let mut random = SmallRng::seed_from_u64(1);
    let (mut orders, mut customers) = (String::from("order,customer,amount\n"), String::from("customer,region\n"));
    for order in 0..ORDERS {
        let customer = if random.random_bool(0.5) { HOT_CUSTOMER } else { random.random_range(0..CUSTOMERS) };
        writeln!(orders, "{order},{customer},{}", random.random_range(1..500))?;
    }
    for customer in 0..CUSTOMERS {
        writeln!(customers, "{customer},{}", ["north", "south", "east", "west"][random.random_range(0..4)])?;
    }
    Ok([("demo_orders", orders), ("demo_customers", customers)])
}

struct Api {
    client: Client,
    base: String,
    token: Option<String>,
}

async fn answer<T: DeserializeOwned>(request: RequestBuilder) -> anyhow::Result<T> {
    let response = request.send().await?;
    if !response.status().is_success() {
        bail!("{} answered {}", response.url().path().to_owned(), response.text().await?);
    }
    Ok(response.json().await?)
}

impl Api {
    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.base)).header("Prefer", "wait=60");
        self.token.iter().fold(request, RequestBuilder::bearer_auth)
    }

    async fn show(&self) -> anyhow::Result<()> {
        println!(
            "\nJoining {} orders to {} customers, over 64 partitions.",
            words::count(ORDERS.into()),
            words::count(CUSTOMERS.into())
        );
        for (name, csv) in tables()? {
            // An earlier demo in the same data directory has left the same table.
            if !self.request(Method::GET, &format!("/v1/datasets/{name}")).send().await?.status().is_success() {
                answer::<Value>(self.request(Method::POST, &format!("/v1/datasets?name={name}")).body(csv)).await?;
            }
        }
        let spec = json!({
            "name": "demo", "from": "demo_orders", "join": {"with": "demo_customers", "on": ["customer"]},
            // As if the customers were too large to broadcast, which is when skew bites.
            "broadcast_limit": 0,
            "compare": ["none", "repartition", "salt_replicate", "split_union"],
        });
        let mut job: Value = answer(self.request(Method::POST, "/v1/jobs").json(&spec)).await?;
        let path = job["links"]["self"].as_str().context("the job has no link")?.to_owned();
        while job["finished_at"].is_null() {
            job = answer(self.request(Method::GET, &path)).await?;
        }
        let summary: Summary = serde_json::from_value(job["summary"].take())
            .with_context(|| format!("the job did not succeed: {}", job["error"]["detail"]))?;
        let report: PartitionsReport = answer(self.request(Method::GET, &format!("{path}/partitions"))).await?;

        println!("\n{}\n\n{}\n", summary.diagnosis, table(&report));
        println!(
            "A cluster waits for the slowest partition. Wall time is this machine's, where partitions share a few cores."
        );
        summary.note.inspect(|note| println!("{note}"));
        let base = &self.base;
        println!(
            "\nReport      {base}{path}/report\nSpark code  {base}{path}/export?format=pyspark\nAPI         {base}/docs\nOverview    {base}/"
        );
        Ok(())
    }
}

fn table(report: &PartitionsReport) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header([
        "strategy",
        "imbalance",
        "busiest rows",
        "copied rows",
        "slowest partition",
        "wall time",
        "same rows",
    ]);
    // The job's own run comes last, as the end of the story.
    for run in report.runs.iter().skip(1).chain(report.runs.first()) {
        let Some(step) = run.steps.first() else { continue };
        table.add_row([
            if run.run == "main" { format!("auto: {}", step.strategy) } else { run.run.clone() },
            words::times(step.imbalance),
            words::count(sum_stages(&run.stages).iter().map(|partition| partition.load()).max().unwrap_or(0)),
            words::count(step.copied_rows),
            format!("{:.1} ms", step.time_ms.max),
            format!("{:.0} ms", run.wall_ms),
            if run.same_result { "yes" } else { "NO" }.into(),
        ]);
    }
    table.column_iter_mut().skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}
