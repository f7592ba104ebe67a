#![allow(missing_docs, dead_code)]
#[path = "../support/mod.rs"]
mod support;
use presync::Preemption;
use std::time::Duration;
use support::runtimes::*;
use support::workloads::*;
fn main() {
    let args: Vec<String> = std::env::args().skip(1).filter(|a| a != "--bench").collect();
    let (tokio, presync, off) =
        (Tokio::start(), start_presync(Preemption::Auto), start_presync(Preemption::Off));
    let rounds: usize = args.get(2).map_or(7, |r| r.parse().unwrap());
    for (name, workload) in ALL {
        if args.first().is_some_and(|f| !name.contains(f.as_str())) {
            continue;
        }
        let c: [(&str, &dyn Fn() -> Duration); 6] = [
            ("tokio", &|| tokio.block_on(workload.run::<Tokio>())),
            ("dl", &|| presync.block_on(workload.run::<Presync<true>>())),
            ("bg", &|| presync.block_on(workload.run::<Presync<false>>())),
            ("offdl", &|| off.block_on(workload.run::<Presync<true>>())),
            ("offbg", &|| off.block_on(workload.run::<Presync<false>>())),
            ("smol", &|| futures::executor::block_on(workload.run::<Smol>())),
        ];
        let c: Vec<_> = c
            .iter()
            .filter(|c| args.get(1).is_none_or(|f| f.is_empty() || f.split(',').any(|f| f == c.0)))
            .collect();
        let mut t = vec![vec![]; c.len()];
        for _ in 0..rounds {
            for (i, c) in c.iter().enumerate() {
                t[i].push((c.1)());
            }
        }
        print!("{name:38}");
        for (i, c) in c.iter().enumerate() {
            t[i].sort();
            print!(
                " {} {:7.1}",
                c.0,
                t[i][rounds / 2].as_nanos() as f64 / workload.operations() as f64
            );
        }
        println!();
    }
}
