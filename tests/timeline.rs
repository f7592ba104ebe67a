//! The trace files. One test, since each part installs a subscriber.

mod support;

use std::path::Path;

use presync::sync::Mutex;
use presync::sync::topic::{Chain, Topic, fuse};
use presync::timeline::{Builder, Summary};
use presync::{Periodic, task};
use serde_json::Value;
use support::*;
use tracing_subscriber::prelude::*;

/// Ten periods of a control loop, in which a hold from 58 to 66 ms makes one job miss.
fn record(builder: Builder, inverted: bool) -> Summary {
    let (layer, guard) = builder.layer().unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        simulation(2).run(async move {
            let map = shared(Mutex::new(()).with_name("map"));
            task::Builder::new().name("sa\"ve").spawn(async move {
                (until(if inverted { 58 } else { 999 }).await, map.lock().await, work(8).await)
            });
            let steer = task::Builder::new().name("steer").spawn(async {
                let mut cycle = Periodic::new(ms(10)).deadline(ms(3));
                for _ in 0..8 {
                    drop((cycle.next().await, map.lock().await, work(1).await));
                }
            });
            steer.await.unwrap();
        });
    });
    guard.finish().unwrap()
}

/// Each slice or mark as `track/name@start+length`, in milliseconds.
fn read(path: &Path) -> Vec<String> {
    let events: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let track = |event: &Value| {
        events.iter().find(|meta| meta["name"] == "thread_name" && meta["tid"] == event["tid"])
    };
    let describe = |event: &Value| {
        let track = track(event)
            .map_or("", |meta| meta["args"]["name"].as_str().unwrap())
            .split(" (")
            .next()
            .unwrap()
            .to_owned();
        let [start, length] =
            ["ts", "dur"].map(|field| event[field].as_f64().unwrap_or(0.0) / 1000.0);
        format!("{track}/{}@{start}+{length}", event["name"].as_str().unwrap())
    };
    events.iter().filter(|event| event["ph"] != "M").map(describe).collect()
}

fn far_deadlines_and_crowds_keep_their_shape(path: &Path) {
    let (layer, guard) = Builder::new(path).layer().unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        simulation(1).run(async {
            let map = shared(Mutex::new(()));
            let section = async || (map.lock().await, until(now_ms() + 1).await).1;
            presync::spawn_with_deadline(at(0) - ms(5000), async {});
            let jobs = (0..200).map(|_| job(60_000, section()));
            futures::future::try_join_all(jobs).await.unwrap();
        });
    });
    guard.finish().unwrap();
    let events: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let mut slices = Vec::new();
    for event in events.iter().filter(|event| event["ph"] != "M") {
        let [tid, from, length] =
            ["tid", "ts", "dur"].map(|field| event[field].as_f64().unwrap_or(0.0) as i64);
        assert!(from >= 0 && length >= 0 && from + length <= 200_000, "{event}");
        slices.extend((length > 0).then_some((tid, from, from + length)));
    }
    slices.sort_unstable();
    assert!(slices.len() >= 399);
    assert!(slices.windows(2).all(|pair| pair[0].0 != pair[1].0 || pair[0].2 <= pair[1].1));
}

fn arrows_follow_a_message_through_a_fork_and_a_fusion(path: &Path) {
    let (layer, guard) = Builder::new(path).layer().unwrap();
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        simulation(1).run(async {
            let (scans, points) = (Topic::new("scans"), Topic::new("points"));
            let [mut scan, mut raw, mut point] =
                [&scans, &scans, &points].map(|topic| topic.subscribe(1));
            task::Builder::new().name("filter").spawn(async move {
                drop((scan.recv().await, work(2).await, points.publish(())));
            });
            let last = task::Builder::new().name("merge").spawn(async move {
                drop((fuse((&mut raw, &mut point)).await, work(3).await));
            });
            until(1).await;
            task::Builder::new()
                .name("lidar")
                .spawn(async move { scans.start(&Chain::new("pose", ms(5)), at(0), ()) });
            last.await.unwrap();
        });
    });
    guard.finish().unwrap();
    let events: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let drawn = Vec::from_iter(events.iter().filter(|event| event["ph"] != "M").zip(read(path)));
    let mut arrows = Vec::new();
    for (from, tail) in drawn.iter().filter(|(from, _)| from["flow_out"] == true) {
        let heads = drawn
            .iter()
            .filter(|(to, _)| to["flow_in"] == true && to["bind_id"] == from["bind_id"]);
        arrows.extend(heads.map(|(_, head)| format!("{tail} > {head}")));
    }
    let expected = [
        "lidar/publish scans@1+0 > filter/scans@1+2",
        "lidar/publish scans@1+0 > merge/scans@3+3",
        "filter/publish points@3+0 > merge 2/points@3+3",
    ];
    assert_eq!(arrows, expected);
    assert!(read(path).contains(&"merge/miss@6+0".into()));
}

#[test]
fn files_flight_recordings_and_drops() {
    let folder = scratch("timeline");
    let summary = record(Builder::new(folder.join("all.json")), true);
    let all = read(&summary.files[0]);
    for expected in [
        "worker 0/sa\"ve@58+8",
        "worker 0/steer@66+1",
        "map: holder/sa\"ve@58+8",
        "map: waiter/steer@60+6",
        "steer/release@0+0",
        "steer/deadline@63+0",
        "steer/miss@67+0",
    ] {
        assert!(all.iter().any(|event| event == expected), "{expected} in {all:#?}");
    }
    assert_eq!(summary.dropped, 0);

    let flight = || Builder::new(folder.join("miss.json")).flight_recorder(ms(20));
    assert!(record(flight(), false).files.is_empty());
    assert_eq!(record(flight(), true).files, [folder.join("miss-1.json")]);
    let recent = read(&folder.join("miss-1.json"));
    assert!(
        recent.contains(&"steer/miss@67+0".into()) && recent.contains(&"steer/release@50+0".into())
    );
    assert!(!recent.contains(&"steer/release@0+0".into()));

    let cramped = record(Builder::new(folder.join("cramped.json")).capacity(0), true);
    assert!(
        cramped.dropped > 50
            && read(&cramped.files[0]).iter().any(|event| event.contains("dropped"))
    );

    far_deadlines_and_crowds_keep_their_shape(&folder.join("crowd.json"));

    arrows_follow_a_message_through_a_fork_and_a_fusion(&folder.join("chain.json"));

    let error = presync::timeline::init(folder.join("absent/x.json")).unwrap_err();
    assert!(error.to_string().contains("absent"), "{error}");
}
