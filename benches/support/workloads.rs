//! Each workload runs inside a spawned task, which is where tokio is fastest.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::runtimes::{Api, connection};

#[derive(Clone, Copy, Debug)]
pub enum Workload {
    Spawn,
    Yield,
    PingPong {
        pairs: u32,
    },
    Actors,
    FanOut,
    Uncontended,
    /// With `yields`, each holder yields once inside its section.
    Contended {
        yields: bool,
    },
    Echo {
        connections: u32,
    },
}

pub const ALL: [(&str, Workload); 11] = [
    ("spawn + join, 50,000 tasks", Workload::Spawn),
    ("yield, 200 tasks", Workload::Yield),
    ("channel ping-pong", Workload::PingPong { pairs: 1 }),
    ("channel ping-pong, 32 pairs", Workload::PingPong { pairs: 32 }),
    ("8 actors, 64 clients", Workload::Actors),
    ("fan-out, 16 tasks joining 8 each", Workload::FanOut),
    ("uncontended lock", Workload::Uncontended),
    ("contended lock, 64 tasks", Workload::Contended { yields: false }),
    ("contended lock, held across a yield", Workload::Contended { yields: true }),
    ("TCP echo, 64 connections", Workload::Echo { connections: 64 }),
    ("TCP echo, 1 connection", Workload::Echo { connections: 1 }),
];

impl Workload {
    /// How many spawns, yields, round trips or lock sections one run makes.
    pub fn operations(self) -> u32 {
        match self {
            Self::Spawn => 50_000,
            Self::Yield => 1_000_000,
            Self::PingPong { .. } | Self::Contended { yields: true } => 128_000,
            Self::Actors | Self::FanOut => 64_000,
            Self::Uncontended => 2_000_000,
            Self::Contended { yields: false } => 320_000,
            Self::Echo { connections: 1 } => 2_000,
            Self::Echo { .. } => 6_400,
        }
    }

    /// One run, and how long it took.
    pub async fn run<A: Api>(self) -> Duration {
        A::spawn(async move {
            let operations = self.operations();
            let sockets = if let Self::Echo { connections } = self { connections } else { 0 };
            let sockets: Vec<_> = (0..sockets).map(|_| connection().map(A::socket)).collect();
            let began = Instant::now();
            match self {
                Self::Spawn => {
                    together::<A, _>((0..operations).map(|i| async move { _ = black_box(i) })).await
                }
                Self::Yield => {
                    together::<A, _>((0..200).map(|_| yielder::<A>(operations / 200))).await
                }
                Self::PingPong { pairs } => {
                    together::<A, _>((0..pairs).map(|_| ping::<A>(operations / pairs))).await
                }
                Self::Actors => together::<A, _>((0..8).map(|_| actor::<A>(operations / 64))).await,
                Self::FanOut => {
                    together::<A, _>((0..16).map(|_| fan_out::<A>(operations / 128))).await
                }
                Self::Uncontended => lockers::<A>(1, operations, false).await,
                Self::Contended { yields } => lockers::<A>(64, operations / 64, yields).await,
                Self::Echo { connections } => {
                    together::<A, _>(
                        sockets.into_iter().map(|ends| echo::<A>(ends, operations / connections)),
                    )
                    .await;
                }
            }
            began.elapsed()
        })
        .await
    }
}

fn together<A: Api, F: Future<Output = ()> + Send + 'static>(
    tasks: impl Iterator<Item = F>,
) -> impl Future<Output = ()> + Send + 'static {
    let handles: Vec<_> = tasks.map(A::spawn).collect();
    async {
        for handle in handles {
            handle.await;
        }
    }
}

async fn yielder<A: Api>(times: u32) {
    for _ in 0..times {
        A::yield_now().await;
    }
}

async fn ping<A: Api>(rounds: u32) {
    let ((there, mut inbox), (back, mut replies)) = (mpsc::channel(1), mpsc::channel(1));
    let pong = A::spawn(async move {
        while let Some(ball) = inbox.recv().await {
            back.send(ball).await.unwrap();
        }
    });
    for ball in 0..rounds {
        there.send(ball).await.unwrap();
        assert_eq!(replies.recv().await, Some(ball));
    }
    drop(there);
    pong.await;
}

async fn actor<A: Api>(calls: u32) {
    let (ask, mut asked) = mpsc::channel::<oneshot::Sender<()>>(16);
    let client = move |ask: mpsc::Sender<_>| async move {
        for _ in 0..calls {
            let (reply, answer) = oneshot::channel();
            ask.send(reply).await.unwrap();
            answer.await.unwrap();
        }
    };
    let clients = together::<A, _>(std::iter::repeat_n(ask, 8).map(client));
    while let Some(reply) = asked.recv().await {
        reply.send(()).unwrap();
    }
    clients.await;
}

async fn fan_out<A: Api>(rounds: u32) {
    for _ in 0..rounds {
        together::<A, _>((0..8).map(|_| async {})).await;
    }
}

async fn lockers<A: Api>(tasks: u32, sections: u32, yields: bool) {
    let mutex = Arc::new(A::Mutex::default());
    let locker = |mutex: Arc<A::Mutex>| async move {
        for _ in 0..sections {
            let mut count = A::lock(&mutex).await;
            *count += 1;
            if yields {
                A::yield_now().await;
            }
        }
    };
    together::<A, _>((0..tasks).map(|_| locker(Arc::clone(&mutex)))).await;
    assert_eq!(*A::lock(&mutex).await, u64::from(tasks * sections));
}

async fn echo<A: Api>([mut client, mut server]: [A::Socket; 2], rounds: u32) {
    let server = A::spawn(async move {
        let mut message = [0; 64];
        for _ in 0..rounds {
            A::receive(&mut server, &mut message).await;
            A::send(&mut server, &message).await;
        }
    });
    let mut message = [7; 64];
    for _ in 0..rounds {
        A::send(&mut client, &message).await;
        A::receive(&mut client, &mut message).await;
    }
    server.await;
}

/// How late each of `samples` sleeps of about 300 us ends, on an idle runtime.
pub async fn timer_lateness<F: Future>(
    samples: u32,
    sleep_until: fn(Instant) -> F,
) -> Vec<Duration> {
    let mut lateness = Vec::new();
    for sample in 0..samples {
        let due = Instant::now() + Duration::from_micros(250 + u64::from(sample * 37 % 100));
        sleep_until(due).await;
        lateness.push(due.elapsed());
    }
    lateness
}
