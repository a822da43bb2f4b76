//! Carries unskew's operators and functions in the plans that Ballista sends around.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::{
    common::{DataFusionError, Result, plan_datafusion_err},
    execution::TaskContext,
    logical_expr::{AggregateUDF, ScalarUDF, WindowUDF},
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use crate::native::engine::{
    functions::{self, spark::Kernel},
    operators::{
        Operator, OperatorExec,
        overlap::{Overlap, OverlapExec},
    },
    plan::Plan,
};

const OWN: &[u8] = b"unskew ";
/// Operators change between versions, so all processes of a cluster must run the same one.
const VERSION: &[u8] = concat!(env!("CARGO_PKG_VERSION"), " ").as_bytes();

#[derive(Debug, Default)]
pub struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let Some(own) = bytes.strip_prefix(OWN) else {
            return self.0.try_decode(bytes, inputs, context, converter);
        };
        let json = own
            .strip_prefix(VERSION)
            .ok_or_else(|| plan_datafusion_err!("the service and the cluster run different versions of unskew"))?;
        let unreadable = |error: serde_json::Error| DataFusionError::External(error.into());
        match inputs {
            [input] => serde_json::from_slice::<Operator>(json).map_err(unreadable)?.over(input.clone()),
            [first, second] => {
                Ok(serde_json::from_slice::<Overlap>(json).map_err(unreadable)?.over([first.clone(), second.clone()]))
            }
            _ => Err(plan_datafusion_err!("an operator has lost its input")),
        }
    }

    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let json = match (node.downcast_ref::<OperatorExec>(), node.downcast_ref::<OverlapExec>()) {
            (Some(own), _) => serde_json::to_vec(&own.operator),
            (_, Some(own)) => serde_json::to_vec(&own.overlap),
            _ => return self.0.try_encode(node, bytes, converter),
        };
        bytes.extend([OWN, VERSION, &json.map_err(|error| DataFusionError::External(error.into()))?].concat());
        Ok(())
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.extend(Kernel::of(function).map(Kernel::encode).transpose()?.unwrap_or_default());
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        Kernel::decode(name, bytes).or_else(|| functions::scalar_named(name)).ok_or_else(|| unknown(name))
    }

    fn try_decode_udaf(&self, name: &str, _: &[u8]) -> Result<Arc<AggregateUDF>> {
        functions::aggregate_named(name).ok_or_else(|| unknown(name))
    }

    fn try_decode_udwf(&self, name: &str, _: &[u8]) -> Result<Arc<WindowUDF>> {
        functions::SkippingNulls::named(name).ok_or_else(|| unknown(name))
    }
}

fn unknown(function: &str) -> DataFusionError {
    plan_datafusion_err!("the cluster has no function {function}")
}
