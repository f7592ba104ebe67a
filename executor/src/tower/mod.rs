//! Layers that run each HTTP or gRPC request as a job, and carry its deadline to the next service.
//!
//! Clocks differ between machines, so what travels is the time left, in `grpc-timeout` or a header
//! of your choice. `docs/services.md` shows them with axum, hyper and tonic.

mod client;
mod header;
mod pace;
mod routes;
mod server;

pub use client::{ForwardDeadline, ForwardDeadlineLayer};
pub use server::{DeadlineLayer, DeadlineService, ResponseFuture};
