//! A SQLite pool that serves urgent requests first.
//!
//! The pool itself goes by order of arrival. So requests wait at a presync `Semaphore` with a permit
//! for each connection, which goes by deadline, and the pool always has one for whoever comes through.

use std::error::Error;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use deadpool_sqlite::rusqlite::{self, Connection};
use deadpool_sqlite::{Config, Pool, Runtime};
use presync::sync::Semaphore;

pub type Failure = Box<dyn Error + Send + Sync>;

/// Takes about 20 ms.
pub const AUDIT: &str = "WITH RECURSIVE n(i) AS (SELECT ?1 UNION ALL SELECT i + 1 FROM n WHERE i < 80000) \
                         SELECT sum(i * (SELECT count(*) FROM prices)) FROM n";
pub const PRICE: &str = "SELECT price FROM prices WHERE user = ?1";

/// Slow queries may not use the connections that are kept in reserve.
#[derive(Clone, Copy, PartialEq)]
pub enum Query {
    Quick,
    Slow,
}

#[derive(Clone)]
pub struct Database {
    pub pool: Pool,
    connections: Arc<Semaphore>,
    unreserved: Arc<Semaphore>,
}

impl Database {
    /// A database in memory.
    pub async fn open(connections: usize, reserved: usize) -> Result<Self, Failure> {
        let config = Config::new("file:/prices?vfs=memdb");
        let database = Self {
            pool: config.builder(Runtime::Tokio1)?.max_size(connections).build()?,
            connections: Arc::new(Semaphore::new(connections)),
            unreserved: Arc::new(Semaphore::new(connections - reserved)),
        };
        let fill = "CREATE TABLE IF NOT EXISTS prices AS SELECT 1 AS user, 42 AS price";
        database.run(Query::Quick, |connection| connection.execute(fill, [])).await?;
        Ok(database)
    }

    pub async fn run<T: Send + 'static>(
        &self,
        query: Query,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let unreserved = match query {
            Query::Slow => Some(Arc::clone(&self.unreserved).acquire_owned().await?),
            Query::Quick => None,
        };
        let permit = Arc::clone(&self.connections).acquire_owned().await?;
        let connection = self.pool.get().await?;
        // The call has the request's deadline. It keeps the permits even if the request is dropped.
        let call = presync::task::spawn_blocking(move || {
            let result = work(&connection.lock().expect("the pool discards poisoned connections"));
            drop((connection, permit, unreserved));
            result
        });
        Ok(call.await??)
    }

    /// The one number that `sql` gives for `parameter`.
    pub async fn ask(
        &self,
        query: Query,
        sql: &'static str,
        parameter: i64,
    ) -> Result<i64, Failure> {
        self.run(query, move |connection| connection.query_row(sql, [parameter], |row| row.get(0)))
            .await
    }
}

pub fn routes(database: Database) -> Router {
    let quote = async |State(database): State<Database>, Path(user): Path<i64>| {
        answer(database.ask(Query::Quick, PRICE, user).await)
    };
    let audit =
        async |State(database): State<Database>| answer(database.ask(Query::Slow, AUDIT, 1).await);
    Router::new()
        .route("/users/{id}/quote", get(quote))
        .route("/audit", get(audit))
        .with_state(database)
}

fn answer(result: Result<i64, Failure>) -> (StatusCode, String) {
    match result {
        Ok(number) => (StatusCode::OK, format!("{number}\n")),
        Err(error) if error.downcast_ref() == Some(&rusqlite::Error::QueryReturnedNoRows) => {
            (StatusCode::NOT_FOUND, "no such user\n".into())
        }
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
    }
}
