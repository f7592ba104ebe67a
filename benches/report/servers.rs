//! What a trivial request costs a server that 32 connections keep busy. Each server is a process of
//! its own, so that its processor time is not the client's.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use presync::Preemption;
use presync::tower::DeadlineLayer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::runtimes::{Tokio, start_presync};
use crate::{markdown, percentile, process_time};

const KINDS: [&str; 3] = [
    "A task for each connection",
    "axum, with only the import changed",
    "axum with `DeadlineLayer`",
];
const ROUNDS: usize = 21;
const CONNECTIONS: u32 = 32;
const REQUESTS: u32 = 600;

async fn answer(mut stream: TcpStream) {
    let mut request = [0; 256];
    while let Ok(1..) = stream.read(&mut request).await {
        stream.write_all(b"hello").await.unwrap();
    }
}

async fn serve(kind: usize, on_presync: bool) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    let mut app = Router::new().route("/", get(async || "hello"));
    if kind == 2 && on_presync {
        app = app.layer(DeadlineLayer::new(Duration::from_secs(10)));
    }
    if kind > 0 {
        return axum::serve(listener, app).await.unwrap();
    }
    loop {
        let connection = answer(listener.accept().await.unwrap().0);
        if on_presync { drop(presync::spawn(connection)) } else { drop(tokio::spawn(connection)) }
    }
}

/// Serves until its input ends, and answers each line of that with its processor time in seconds.
pub fn child(kind: &str, runtime: &str) {
    let (kind, on_presync) = (kind.parse().unwrap(), runtime == "presync");
    let presync = on_presync.then(|| start_presync(Preemption::Auto));
    let tokio = (!on_presync).then(Tokio::start);
    presync.as_ref().map(|runtime| runtime.spawn(serve(kind, true)));
    tokio.as_ref().map(|runtime| runtime.spawn(serve(kind, false)));
    std::io::stdin().lines().for_each(|_| println!("{}", process_time().as_secs_f64()));
}

/// The server's processor time for one request, in microseconds.
fn cost(kind: usize, runtime: &str) -> f64 {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let command = command.args(["--serve", &kind.to_string(), runtime]);
    let mut server = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines().map(Result::unwrap);
    let (address, mut input) = (lines.next().unwrap(), server.stdin.take().unwrap());
    let mut used = || -> f64 {
        writeln!(input).unwrap();
        lines.next().unwrap().parse().unwrap()
    };
    let connection = async |_| {
        let (mut stream, mut response) = (TcpStream::connect(&address).await.unwrap(), [0; 512]);
        for _ in 0..REQUESTS {
            stream.write_all(b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n").await.unwrap();
            let length = stream.read(&mut response).await.unwrap();
            assert!(response[..length].ends_with(b"hello"));
        }
    };
    let client = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let before = used();
    client.block_on(futures::future::join_all((0..CONNECTIONS).map(&connection)));
    let spent = used() - before;
    drop(input);
    server.wait().unwrap();
    spent * 1e6 / f64::from(CONNECTIONS * REQUESTS)
}

pub fn table() -> String {
    let rows = KINDS.iter().enumerate().map(|(kind, name)| {
        let rounds = (0..ROUNDS).map(|_| (cost(kind, "tokio"), cost(kind, "presync")));
        let (theirs, ratios): (Vec<f64>, Vec<f64>) = rounds.map(|it| (it.0, it.0 / it.1)).unzip();
        format!("{name} | {:.0} | {:.2}", percentile(&theirs, 50), percentile(&ratios, 50))
    });
    markdown("Server | tokio, us | tokio over presync", rows)
}
