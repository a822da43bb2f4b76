//! On a cluster each task of a scan sends a block to each partition, or a sketch to the service, and
//! Ballista sets 8 MiB aside to serve each. So a small scan is quicker in few tasks.

use datafusion::{
    common::tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    datasource::{
        physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder},
        source::DataSourceExec,
    },
    physical_plan::repartition::RepartitionExec,
};
use unskew_core::error::Result;

use super::{Engine, plan::Plan};

const TASK_BYTES: u64 = 32 << 20;
const MIN_TASKS: usize = 4;

impl Engine {
    /// Joins neighbouring tasks of the scans under `plan`. It is only for rows whose places in their scans
    /// need not be those of another read.
    pub fn in_few_tasks(&self, plan: Plan) -> Result<Plan> {
        if self.resources.is_local() {
            return Ok(plan);
        }
        let joined = plan.transform_down(|node| {
            // What lies under a shuffle or a join has its partitions for a reason.
            if node.is::<RepartitionExec>() || node.children().len() > 1 {
                return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
            }
            let scan = node
                .downcast_ref::<DataSourceExec>()
                .and_then(|own| own.data_source().downcast_ref::<FileScanConfig>());
            let Some(scan) = scan.filter(|scan| scan.file_groups.len() > MIN_TASKS) else {
                return Ok(Transformed::no(node));
            };
            let bytes: u64 = scan.file_groups.iter().flat_map(FileGroup::iter).map(|file| file.effective_size()).sum();
            let tasks = ((bytes / TASK_BYTES) as usize).max(MIN_TASKS);
            let groups = scan.file_groups.chunks(scan.file_groups.len().div_ceil(tasks));
            let groups = groups.map(|own| own.iter().flat_map(FileGroup::iter).cloned().collect()).collect();
            let scan = FileScanConfigBuilder::from(scan.clone()).with_file_groups(groups).build();
            Ok(Transformed::yes(DataSourceExec::from_data_source(scan) as Plan))
        })?;
        Ok(joined.data)
    }
}
