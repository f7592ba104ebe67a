//! Each runtime with two workers, behind one trait.

use std::future::pending;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::ops::DerefMut;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use futures::FutureExt;
use presync::Deadline;

pub const WORKERS: usize = 2;

/// What the workloads need of a runtime, from inside one of its tasks.
pub trait Api: 'static {
    type Mutex: Default + Send + Sync;
    type Socket: Send;

    fn spawn<T: Send + 'static>(
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send + 'static;
    fn yield_now() -> impl Future<Output = ()> + Send;
    fn lock(mutex: &Self::Mutex)
    -> impl Future<Output = impl DerefMut<Target = u64> + Send> + Send;
    fn socket(connected: std::net::TcpStream) -> Self::Socket;
    fn send(socket: &mut Self::Socket, bytes: &[u8]) -> impl Future<Output = ()> + Send;
    fn receive(socket: &mut Self::Socket, bytes: &mut [u8]) -> impl Future<Output = ()> + Send;
}

/// Both ends of a new loopback connection.
pub fn connection() -> [std::net::TcpStream; 2] {
    let listener = std::net::TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    [client, listener.accept().unwrap().0].map(|end| {
        end.set_nodelay(true).unwrap();
        end.set_nonblocking(true).unwrap();
        end
    })
}

macro_rules! tokio_sockets {
    () => {
        type Socket = tokio::net::TcpStream;

        fn socket(connected: std::net::TcpStream) -> Self::Socket {
            tokio::net::TcpStream::from_std(connected).unwrap()
        }
        async fn send(socket: &mut Self::Socket, bytes: &[u8]) {
            tokio::io::AsyncWriteExt::write_all(socket, bytes).await.unwrap();
        }
        async fn receive(socket: &mut Self::Socket, bytes: &mut [u8]) {
            tokio::io::AsyncReadExt::read_exact(socket, bytes).await.unwrap();
        }
    };
}

pub struct Tokio;

impl Tokio {
    pub fn start() -> tokio::runtime::Runtime {
        tokio::runtime::Builder::new_multi_thread()
            .worker_threads(WORKERS)
            .enable_all()
            .build()
            .unwrap()
    }
}

impl Api for Tokio {
    type Mutex = tokio::sync::Mutex<u64>;
    tokio_sockets!();

    fn spawn<T: Send + 'static>(
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send + 'static {
        tokio::spawn(task).map(Result::unwrap)
    }
    fn yield_now() -> impl Future<Output = ()> + Send {
        tokio::task::yield_now()
    }
    fn lock(
        mutex: &Self::Mutex,
    ) -> impl Future<Output = impl DerefMut<Target = u64> + Send> + Send {
        mutex.lock()
    }
}

pub struct Presync<D>(PhantomData<D>);

/// When a task that is spawned now is due.
pub trait Due: 'static {
    fn deadline() -> Deadline;
}

/// Far off and in random order. Deadlines that rise with each spawn are the queue's best case.
pub struct OwnDeadline;
pub struct NoDeadline;

impl Due for OwnDeadline {
    fn deadline() -> Deadline {
        static FAR: LazyLock<Instant> =
            LazyLock::new(|| Instant::now() + Duration::from_secs(3600));
        (*FAR + Duration::from_micros(fastrand::u64(..10_000_000))).into()
    }
}

impl Due for NoDeadline {
    fn deadline() -> Deadline {
        Deadline::NEVER
    }
}

pub fn start_presync(preemption: presync::Preemption) -> presync::Runtime {
    presync::Builder::new().worker_threads(WORKERS).preemption(preemption).build().unwrap()
}

impl<D: Due> Api for Presync<D> {
    type Mutex = presync::sync::Mutex<u64>;
    tokio_sockets!();

    fn spawn<T: Send + 'static>(
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send + 'static {
        presync::spawn_with_deadline(D::deadline(), task).map(Result::unwrap)
    }
    fn yield_now() -> impl Future<Output = ()> + Send {
        presync::yield_now()
    }
    fn lock(
        mutex: &Self::Mutex,
    ) -> impl Future<Output = impl DerefMut<Target = u64> + Send> + Send {
        mutex.lock()
    }
}

/// smol's executor, with `async-lock` and `async-net`.
pub struct Smol;

static SMOL: LazyLock<&async_executor::Executor<'static>> = LazyLock::new(|| {
    let executor = &*Box::leak(Box::new(async_executor::Executor::new()));
    for _ in 0..WORKERS {
        std::thread::spawn(|| async_io::block_on(executor.run(pending::<()>())));
    }
    executor
});

impl Api for Smol {
    type Mutex = async_lock::Mutex<u64>;
    type Socket = async_io::Async<std::net::TcpStream>;

    fn spawn<T: Send + 'static>(
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send + 'static {
        SMOL.spawn(task)
    }
    fn yield_now() -> impl Future<Output = ()> + Send {
        // Only wakes itself, as smol's own does.
        presync::yield_now()
    }
    fn lock(
        mutex: &Self::Mutex,
    ) -> impl Future<Output = impl DerefMut<Target = u64> + Send> + Send {
        mutex.lock()
    }
    fn socket(connected: std::net::TcpStream) -> Self::Socket {
        async_io::Async::new(connected).unwrap()
    }
    async fn send(socket: &mut Self::Socket, bytes: &[u8]) {
        futures::AsyncWriteExt::write_all(socket, bytes).await.unwrap();
    }
    async fn receive(socket: &mut Self::Socket, bytes: &mut [u8]) {
        futures::AsyncReadExt::read_exact(socket, bytes).await.unwrap();
    }
}
