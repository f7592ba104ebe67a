//! The throughput workloads, written once for every runtime that they compare.

pub mod runtimes;
pub mod workloads;
