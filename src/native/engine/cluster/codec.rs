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
    functions,
    operators::{Operator, OperatorExec},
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
        let (Some(own), [input]) = (bytes.strip_prefix(OWN), inputs) else {
            return self.0.try_decode(bytes, inputs, context, converter);
        };
        let json = own
            .strip_prefix(VERSION)
            .ok_or_else(|| plan_datafusion_err!("the service and the cluster run different versions of unskew"))?;
        serde_json::from_slice::<Operator>(json)
            .map_err(|error| DataFusionError::External(error.into()))?
            .over(input.clone())
    }

    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(own) = node.downcast_ref::<OperatorExec>() else { return self.0.try_encode(node, bytes, converter) };
        bytes.extend([OWN, VERSION].concat());
        serde_json::to_writer(bytes, &own.operator).map_err(|error| DataFusionError::External(error.into()))
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Result<Arc<ScalarUDF>> {
        functions::scalar_named(name).ok_or_else(|| unknown(name))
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
