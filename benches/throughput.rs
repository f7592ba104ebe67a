//! The throughput and timer benchmarks under criterion, each beside tokio and smol.
#![allow(missing_docs)]

mod support;

use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use presync::Preemption;
use support::runtimes::{NoDeadline, OwnDeadline, Presync, Smol, Tokio, start_presync};
use support::workloads::{ALL, timer_lateness};

fn throughput(criterion: &mut Criterion) {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    for (name, workload) in ALL {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(workload.operations().into()));
        let contenders: [(&str, &dyn Fn() -> Duration); 4] = [
            ("tokio", &|| tokio.block_on(workload.run::<Tokio>())),
            ("presync", &|| presync.block_on(workload.run::<Presync<OwnDeadline>>())),
            ("presync, no deadlines", &|| presync.block_on(workload.run::<Presync<NoDeadline>>())),
            ("smol", &|| futures::executor::block_on(workload.run::<Smol>())),
        ];
        for (runtime, run) in contenders {
            group.bench_function(runtime, |bencher| {
                bencher.iter_custom(|runs| (0..runs).map(|_| run()).sum())
            });
        }
    }
}

fn timers(criterion: &mut Criterion) {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let mut group = criterion.benchmark_group("timer lateness");
    group.bench_function("tokio", |bencher| {
        bencher.iter_custom(|runs| {
            let task =
                tokio.spawn(timer_lateness(runs as u32, |at| tokio::time::sleep_until(at.into())));
            tokio.block_on(task).unwrap().iter().sum()
        });
    });
    group.bench_function("presync", |bencher| {
        bencher.iter_custom(|runs| {
            let task = presync.spawn(timer_lateness(runs as u32, presync::time::sleep_until));
            presync.block_on(task).unwrap().iter().sum()
        });
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = throughput, timers
}
criterion_main!(benches);
