//! A quick query beside slow ones that fill a SQLite pool.

#[path = "../../examples/axum_service/database.rs"]
#[allow(dead_code, reason = "the routes are not measured")]
mod database;

use std::time::{Duration, Instant};

use database::{AUDIT, Database, PRICE, Query};
use presync::Preemption;

use crate::support::runtimes::start_presync;
use crate::{markdown, percentile};

const CONNECTIONS: usize = 2;
const SLOW_CLIENTS: usize = 8;
const QUICK_QUERIES: usize = 200;

/// How many connections are reserved, or `None` to go straight to the pool.
type Recipe = Option<usize>;

/// Returns how long the query itself took, and how long with the wait for a connection.
async fn ask(database: Database, recipe: Recipe, query: Query) -> (Duration, Duration) {
    let (sql, asked) = (if query == Query::Slow { AUDIT } else { PRICE }, Instant::now());
    let work = move |connection: &deadpool_sqlite::rusqlite::Connection| {
        let began = Instant::now();
        connection.query_row(sql, [1], |row| row.get::<_, i64>(0)).map(|_| began.elapsed())
    };
    let took = if recipe.is_some() {
        database.run(query, work).await.unwrap()
    } else {
        let connection = database.pool.get().await.unwrap();
        connection.interact(move |connection| work(connection)).await.unwrap().unwrap()
    };
    (took, asked.elapsed())
}

async fn measure(recipe: Recipe) -> String {
    let database = Database::open(CONNECTIONS, recipe.unwrap_or(0)).await.unwrap();
    let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
    let clients = [(); SLOW_CLIENTS].map(|()| {
        let (database, report) = (database.clone(), report.clone());
        presync::spawn(async move {
            let slow = || ask(database.clone(), recipe, Query::Slow);
            let request = || presync::spawn_with_deadline(Duration::from_secs(10), slow());
            while request().await.is_ok_and(|times| report.send(times.0).is_ok()) {}
        })
    });
    let (mut quick, began) = (Vec::new(), Instant::now());
    for _ in 0..QUICK_QUERIES {
        presync::time::sleep(Duration::from_micros(17_300)).await;
        let query = ask(database.clone(), recipe, Query::Quick);
        quick.push(presync::spawn_with_deadline(Duration::from_millis(20), query));
    }
    let (slow, lasted) =
        (Vec::from_iter(std::iter::from_fn(|| reports.try_recv().ok())), began.elapsed());
    let quick = futures::future::try_join_all(quick).await.unwrap();
    drop(reports);
    futures::future::try_join_all(clients).await.unwrap();
    let quick = Vec::from_iter(quick.into_iter().map(|times| times.1));
    let millis = |times: &[Duration], percent| percentile(times, percent).as_secs_f64() * 1e3;
    format!(
        "{:.1} | {:.1} | {:.1} | {:.0}",
        millis(&quick, 50),
        millis(&quick, 99),
        millis(&slow, 50),
        slow.len() as f64 / lasted.as_secs_f64()
    )
}

pub fn table() -> String {
    let recipes = [
        ("The pool alone", None),
        ("With a `Semaphore`", Some(0)),
        ("And one in reserve", Some(1)),
    ];
    let rows = recipes.map(|(name, recipe)| {
        format!("{name} | {}", start_presync(Preemption::Auto).block_on(measure(recipe)))
    });
    markdown(
        "Connections | Quick: p50, ms | p99, ms | One slow query, ms | Slow queries a second",
        rows,
    )
}
