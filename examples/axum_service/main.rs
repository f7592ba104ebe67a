//! An axum server whose quotes stay fast while `/report` keeps every worker busy, and while
//! `/audit` fills its SQLite pool.
//!
//! ```text
//! cargo run --release --features tower --example axum_service
//! curl localhost:3000/quote
//! curl -H 'x-timeout: 500' localhost:3000/report
//! curl localhost:3000/users/1/quote
//! curl localhost:3000/audit
//! curl localhost:3000/metrics
//! ```

mod app;
mod database;

use database::{Database, Failure};

#[presync::main]
async fn main() -> Result<(), Failure> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);

    // Of three connections, one is kept for quick queries.
    let queries = database::routes(Database::open(3, 1).await?);
    let metrics = axum::routing::get(async || presync::Handle::current().metrics().to_string());
    let routes = app::routes().merge(queries).route("/metrics", metrics);
    // axum reads and writes sockets on tokio's threads. The layer makes each request a job.
    Ok(axum::serve(listener, routes.layer(app::deadlines())).await?)
}
