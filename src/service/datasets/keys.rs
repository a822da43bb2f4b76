//! A dataset's key distribution, without a job.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, FieldRef},
    common::{Column, TableReference},
    logical_expr::{Expr, LogicalPlanBuilder},
};
use itertools::Itertools;
use serde::Deserialize;
use unskew_core::{
    error::{Code, Error, Result},
    skew::{Side, report::keys::KeyDistribution},
    words::{self, quoted},
};
use unskew_spark::types::Type;
use utoipa::{IntoParams, ToSchema};

use crate::{
    data::hash::spark_type_of,
    native::{
        engine::{Engine, operators::sketch::Partitioner},
        profile::{Profiler, Source},
        query::nested,
    },
    service::{Service, store::DatasetRecord},
    spec::default_partitions,
};

pub const MAX_TOP: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PartitionerName {
    #[default]
    Engine,
    Spark,
}

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct KeysRequest {
    /// A key column, or a field in one such as `device.os`. Repeat it for a composite key.
    #[serde(default)]
    #[param(required = true, example = json!(["customer"]))]
    column: Vec<String>,
    /// The partitions of the shuffle to describe.
    #[param(minimum = 1, default = 64)]
    partitions: Option<usize>,
    /// How many hot keys to list.
    #[param(maximum = 1000, default = 20)]
    top: Option<usize>,
    /// `spark` places keys exactly as Spark SQL does.
    #[param(inline)]
    partitioner: Option<PartitionerName>,
    /// Each key column's type in Spark, in order, if it is not the one that Spark gives this data
    /// as Parquet. `int` and `bigint` hash apart.
    #[serde(default)]
    spark_type: Vec<String>,
    /// Lists the heaviest keys of this partition as `hot_keys`.
    partition: Option<usize>,
}

fn invalid(detail: impl Into<String>) -> Error {
    Code::InvalidParameter.because(detail)
}

impl KeysRequest {
    /// With the defaults for all else.
    pub fn of_columns(column: Vec<String>) -> Self {
        Self { column, partitions: None, top: None, partitioner: None, spark_type: Vec::new(), partition: None }
    }

    /// Each key column's value and type.
    fn keys(&self, dataset: &DatasetRecord) -> Result<Vec<(Expr, DataType)>> {
        if self.column.is_empty() || !self.column.iter().all_unique() {
            return Err(invalid("Name each key column once, as in ?column=a&column=b."));
        }
        let fields = dataset.table.schema.fields();
        let key = |name: &String| {
            let inside = |field: &FieldRef| {
                let column = Column::new(Some(TableReference::bare(dataset.name.as_str())), field.name());
                nested::field_at(name, field.name(), &Expr::Column(column), field.data_type())
            };
            match fields.find(name).map(|(_, whole)| whole).into_iter().chain(fields).find_map(inside) {
                Some((_, data_type)) if data_type.is_nested() => Err(invalid(nested::not_a_key(name, &data_type))),
                Some(key) => Ok(key),
                None => {
                    let paths =
                        fields.iter().flat_map(|field| nested::paths(field.name(), field.data_type())).collect_vec();
                    let nearest = words::nearest(name, paths.iter().map(String::as_str));
                    Err(invalid(format!("There is no column {} in {}. {nearest}", quoted(name), dataset.name)))
                }
            }
        };
        self.column.iter().map(key).collect()
    }

    fn partitioner(&self, types: &[DataType]) -> Result<Partitioner> {
        let own_types = types.iter().zip(&self.column).map(|(data_type, name)| {
            spark_type_of(data_type)
                .ok_or_else(|| invalid(format!("Spark has no type for {}; give one as `spark_type`.", quoted(name))))
        });
        let parse = |name: &String| {
            let known = "boolean, tinyint, smallint, int, bigint, float, double, decimal(P,S), string, binary, date or timestamp";
            Type::parse(name).ok_or_else(|| invalid(format!("`spark_type` is {}, but must be {known}.", quoted(name))))
        };
        match (self.partitioner.unwrap_or_default(), self.spark_type.len()) {
            (PartitionerName::Engine, 0) => Ok(Partitioner::Engine),
            (PartitionerName::Spark, 0) => Ok(Partitioner::Spark(own_types.try_collect()?)),
            (PartitionerName::Spark, given) if given == self.column.len() => {
                Ok(Partitioner::Spark(self.spark_type.iter().map(parse).try_collect()?))
            }
            _ => Err(invalid("`spark_type` goes with `partitioner=spark`, once for each `column`.")),
        }
    }
}

impl Service {
    pub async fn key_distribution(
        self: Arc<Self>,
        dataset: DatasetRecord,
        request: KeysRequest,
    ) -> Result<KeyDistribution> {
        let (partitions, top) = (request.partitions.unwrap_or_else(default_partitions), request.top.unwrap_or(20));
        let most = self.config.limits.max_partitions;
        if !(1..=most).contains(&partitions) || top > MAX_TOP {
            return Err(invalid(format!("`partitions` must be from 1 to {most}, and `top` at most {MAX_TOP}.")));
        }
        if request.partition.is_some_and(|partition| partition >= partitions) {
            return Err(invalid(format!(
                "`partition` must be below `partitions`, which is {partitions}. Spark's default is 200."
            )));
        }
        dataset.check_readable()?;
        let (values, types): (Vec<_>, Vec<_>) = request.keys(&dataset)?.into_iter().unzip();
        let partitioner = request.partitioner(&types)?;
        let service = self.clone();
        self.compute(async move {
            let _turn = service.profiles.acquire().await;
            service.check_usable(&dataset).await?;
            let (scratch, input) = (service.files.scratch()?, dataset.input());
            let engine = Engine::new(service.side_resources(&scratch), 1, input.table.row_width())?;
            let named = values.into_iter().zip(&request.column).map(|(value, name)| match value {
                Expr::Column(_) => value,
                field => field.alias_qualified(Some(TableReference::bare(input.name.as_str())), name),
            });
            let scan = LogicalPlanBuilder::from(input.table.logical_scan(&input.name)?).project(named)?.build()?;
            let keys = scan.schema().columns().into_iter().map(Expr::Column).collect_vec();
            let source = Source::open(&engine, &scan, input.name, "c", &keys).await?;
            let profiler =
                Profiler { engine: &engine, cache: &service.cache, partitions, partitioner, may_stop_early: false };
            let mut distribution =
                profiler.profile(&[&source]).await?.distribution(Side::Left, source.titles(), top, &|_| None);
            if let Some(partition) = request.partition {
                let focused =
                    profiler.profile_partition(&source, partition, distribution.partition_rows[partition]).await?;
                distribution.hot_keys = focused.hot_keys(Side::Left, top, 1, &|_| None);
                distribution.hot_keys_complete_above = focused.complete_above(Side::Left);
            }
            Ok(distribution)
        })
        .await
    }
}
