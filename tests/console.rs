//! What the real console-subscriber serves to tokio-console, read through its gRPC API.
#![cfg(any(tokio_unstable, console_without_tokio_unstable))]

mod support;

use std::collections::HashMap;

use console_api::instrument::InstrumentRequest;
use console_api::instrument::instrument_client::InstrumentClient;
use console_api::{Field, field};
use presync::sync::Mutex;
use presync::task::Builder;
use support::*;
use tracing_subscriber::prelude::*;

fn texts<'a>(fields: impl Iterator<Item = &'a Field>) -> HashMap<String, String> {
    let text = |field: &Field| match (field.name.clone()?, field.value.clone()?) {
        (field::Name::StrName(name), field::Value::StrVal(value)) => Some((name, value)),
        (field::Name::StrName(name), field::Value::U64Val(value)) => {
            Some((name, value.to_string()))
        }
        _ => None,
    };
    fields.filter_map(text).collect()
}

#[test]
fn tasks_show_deadlines_and_locks_show_who_holds_and_waits() {
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let console = console_subscriber::ConsoleLayer::builder()
        .server_addr(address)
        .publish_interval(ms(20))
        .spawn();
    tracing_subscriber::registry().with(console).init();

    let (runtime, map) =
        (runtime(1, presync::Preemption::Auto), shared(Mutex::new(()).with_name("map")));
    let (gate, opened) = tokio::sync::oneshot::channel::<()>();
    Builder::new()
        .name("saver")
        .spawn_on(async { (map.lock().await, opened.await).1 }, runtime.handle());
    eventually(|| map.try_lock().is_err());
    Builder::new().name("steer").deadline(LONG).spawn_on(
        async { (map.lock().await, presync::time::sleep(LONG).await).1 },
        runtime.handle(),
    );

    runtime.block_on(async {
        let mut client = loop {
            match InstrumentClient::connect(format!("http://{address}")).await {
                Ok(client) => break client,
                Err(_) => tokio::time::sleep(ms(10)).await,
            }
        };
        let mut updates = client.watch_updates(InstrumentRequest {}).await.unwrap().into_inner();
        let (mut tasks, mut stats, mut lock) = (HashMap::new(), HashMap::new(), HashMap::new());
        let mut gate = Some(gate);
        for expected in [["saver", "1", "steer"], ["steer", "0", "none"]] {
            while ["holder", "waiters", "waiting"].map(|name| lock.get(name).map(String::as_str))
                != expected.map(Some)
            {
                let update = updates.message().await.unwrap().unwrap();
                let task_update = update.task_update.unwrap();
                tasks.extend(
                    task_update
                        .new_tasks
                        .iter()
                        .map(|task| (task.id.unwrap().id, texts(task.fields.iter()))),
                );
                stats.extend(task_update.stats_update);
                for resource in update.resource_update.unwrap().stats_update.values() {
                    lock = texts(
                        resource.attributes.iter().filter_map(|attribute| attribute.field.as_ref()),
                    );
                }
            }
            gate.take();
        }
        assert_eq!(lock["name"], "map");
        let (id, steer) = tasks.iter().find(|(_, fields)| fields["task.name"] == "steer").unwrap();
        assert_eq!(steer["deadline"], "1000.0s");
        // The console warns of a lost waker when a waiting task has no more clones than drops.
        assert!(
            stats[id].waker_clones > stats[id].waker_drops
                && stats[id].poll_stats.unwrap().polls > 0
        );
    });
}
