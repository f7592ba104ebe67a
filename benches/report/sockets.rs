//! An echo server with one client: what a request costs, and how long it takes beside long polls.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use presync::Preemption;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::runtimes::{
    Api, NoDeadline, OwnDeadline, Presync, Tokio, connection, start_presync,
};
use crate::{compute, markdown, percentile, process_time, thread_time};

const ROUNDS: usize = 7;
const REQUEST_DEADLINE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
enum Job {
    Connection,
    Request,
}

#[derive(Clone, Copy)]
enum Rival {
    Polls,
    Library,
}

/// Starts a server, and returns its client.
async fn serve<A: Api>(job: Job) -> TcpStream {
    let [client, server] = connection();
    let mut server = tokio::net::TcpStream::from_std(server).unwrap();
    drop(A::spawn(async move {
        while let Ok(request) = server.read_u64().await {
            let answer = server.write_u64(request);
            match job {
                Job::Connection => answer.await.unwrap(),
                Job::Request => presync::with_deadline(REQUEST_DEADLINE, answer).await.unwrap(),
            }
        }
    }));
    client.set_nonblocking(false).unwrap();
    client
}

/// Sends a request every `gap`, and returns their round trips.
fn ask(mut client: &TcpStream, gap: Duration, requests: u32) -> Vec<Duration> {
    let began = Instant::now();
    let one = |request: u32| {
        std::thread::sleep((began + gap * request).saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        client.write_all(&[0; 8]).unwrap();
        client.read_exact(&mut [0; 8]).unwrap();
        sent.elapsed()
    };
    (1..=requests).map(one).collect()
}

pub fn cost() -> String {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let clients = [
        tokio.block_on(serve::<Tokio>(Job::Connection)),
        presync.block_on(serve::<Presync<OwnDeadline>>(Job::Connection)),
        presync.block_on(serve::<Presync<NoDeadline>>(Job::Request)),
    ];
    let rows = [1_000, 5_000, 15_000].map(|rate: u32| {
        let spent = |client: &TcpStream| {
            let (before, requests) = (process_time() - thread_time(), rate / 4);
            ask(client, Duration::from_secs(1) / rate, requests);
            (process_time() - thread_time() - before).as_secs_f64() * 1e6 / f64::from(requests)
        };
        let rounds = [(); ROUNDS].map(|()| clients.each_ref().map(spent));
        let ratio = |ours: usize| percentile(&rounds.map(|round| round[0] / round[ours]), 50);
        let tokio = percentile(&rounds.map(|round| round[0]), 50);
        format!("{rate} | {tokio:.0} | {:.2} | {:.2}", ratio(1), ratio(2))
    });
    markdown("Requests a second | tokio, us | presync | Each request due in 20 ms", rows)
}

/// The median and the 90th percentile, on a runtime that is kept busy from now on.
async fn beside<A: Api, Background: Api>(rival: Rival) -> String {
    let client = serve::<A>(Job::Connection).await;
    let polls = || async {
        loop {
            compute(Duration::from_millis(5));
            Background::yield_now().await;
        }
    };
    let library = async {
        while tokio::spawn(async { compute(Duration::from_millis(100)) }).await.is_ok() {}
    };
    match rival {
        Rival::Polls => (0..4).for_each(|_| drop(Background::spawn(polls()))),
        Rival::Library => drop(Background::spawn(library)),
    }
    // One at a time, so that none is sent early to catch up, and for a few seconds at most.
    let (began, mut times) = (Instant::now(), Vec::new());
    while began.elapsed() < Duration::from_secs(3) {
        times.extend(ask(&client, Duration::from_micros(7300), 1));
    }
    [50, 90].map(|percent| percentile(&times, percent).as_micros().to_string()).join(" | ")
}

pub fn round_trips() -> String {
    let rivals = [
        ("four tasks with 5 ms polls", Rival::Polls),
        ("a library's 100 ms polls", Rival::Library),
    ];
    let rows = rivals.map(|(name, rival)| {
        let tokio = Tokio::start().block_on(beside::<Tokio, Tokio>(rival));
        let ours = beside::<Presync<OwnDeadline>, Presync<NoDeadline>>(rival);
        format!("{name} | {tokio} | {}", start_presync(Preemption::Auto).block_on(ours))
    });
    markdown("Round trip beside | tokio: p50, us | p90, us | presync: p50, us | p90, us", rows)
}
