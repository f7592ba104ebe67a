//! An axum server whose `/quote` stays fast while `/report` keeps every worker busy.
//!
//! ```text
//! cargo run --release --features tower --example axum_service
//! curl localhost:3000/quote
//! curl -H 'x-timeout: 500' localhost:3000/report
//! curl localhost:3000/metrics
//! ```

mod app;

#[presync::main]
async fn main() -> std::io::Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);

    let metrics = axum::routing::get(async || presync::Handle::current().metrics().to_string());
    // axum reads and writes sockets on the IO thread. The layer makes each request a job.
    axum::serve(listener, app::routes().route("/metrics", metrics).layer(app::deadlines())).await
}
