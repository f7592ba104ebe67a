//! The server side: each request is a job.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, Version};
use presync_sync::__host::{Site, Subject};
use presync_sync::{Deadline, with_deadline};
use tower_layer::Layer;
use tower_service::Service;
use tracing::{Instrument, Span};

use super::header;
use super::pace::Paces;
use super::routes::Pattern;
use crate::cell::{self, JoinHandle, Options};
use crate::host::{Backend, MissPolicy, Shared};
use crate::runtime::Handle;
use crate::scheduler::{Runnable, io};
use crate::trace;

/// Runs each request as a task with a deadline.
///
/// The time allowed is the request's `grpc-timeout` or [custom header](Self::header), but no less
/// than the [floor](Self::floor). Without a well-formed one, it is the [route's](Self::route) or the
/// default. The handler also finds the [`Deadline`] in the request's extensions.
///
/// A request with no time left, or whose deadline passes before it starts, gets 504 or gRPC's
/// `DEADLINE_EXCEEDED` without reaching the handler. If the connection is dropped, its job is
/// aborted. The job ends with the response's head: a streamed body is not part of it.
///
/// The handler runs in the tracing span that the response is first polled in. It is a task of its
/// own, so do not count on task-locals from outside this layer: use the request's extensions.
///
/// ```
/// # use presync_executor::tower::DeadlineLayer;
/// # use std::time::Duration;
/// let layer = DeadlineLayer::new(Duration::from_secs(1))
///     .route("/quote", Duration::from_millis(5))
///     .floor(Duration::from_millis(2));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct DeadlineLayer {
    default: Terms,
    routes: Vec<(Pattern, Terms)>,
    paces: Arc<Paces>,
    header: Option<HeaderName>,
    floor: Duration,
    policy: MissPolicy,
    always_on_workers: bool,
    /// As set by [`Self::runtime`].
    chosen: Option<Handle>,
    built_in: Option<Handle>,
}

/// What the requests of one route get.
#[derive(Clone, Debug)]
struct Terms {
    name: Arc<str>,
    allowed: Duration,
    /// Where the program has said so.
    site: Site,
}

impl DeadlineLayer {
    /// Allows `default` for a request that states no time; `Duration::MAX` makes those background.
    ///
    /// The jobs run on the runtime that this is called in while that lasts, or else on the one that the request comes in on.
    /// With no presync runtime at all, each runs in place under `with_deadline`.
    #[track_caller]
    pub fn new(default: Duration) -> Self {
        let (floor, policy) = (Duration::from_millis(1), MissPolicy::Continue);
        Self {
            default: Terms { name: "request".into(), allowed: default, site: Location::caller() },
            routes: Vec::new(),
            paces: Paces::new(),
            header: None,
            floor,
            policy,
            always_on_workers: false,
            chosen: None,
            built_in: Handle::try_current(),
        }
    }

    /// A default for this path and those below it. Its jobs have the path as their name, and all
    /// others are named `request`.
    ///
    /// As in axum, `{id}` matches one segment and `{*rest}` all that follow. Of the routes that match
    /// a whole path, axum's choice applies. If none does, the longest of those above the path applies.
    #[track_caller]
    pub fn route(mut self, path: impl Into<String>, default: Duration) -> Self {
        let path: String = path.into();
        let terms =
            Terms { name: path.as_str().into(), allowed: default, site: Location::caller() };
        self.routes.push((Pattern::new(&path), terms));
        self
    }

    /// Also reads the time from this header: whole milliseconds, or a whole number and `ns`, `us`,
    /// `ms` or `s`. If `grpc-timeout` is there too, the shorter counts.
    pub fn header(mut self, name: HeaderName) -> Self {
        self.header = Some(name);
        self
    }

    /// The least time that a client can ask for (1 ms by default), so that none can make itself the
    /// most urgent. Routes' defaults may be lower.
    pub fn floor(mut self, floor: Duration) -> Self {
        self.floor = floor;
        self
    }

    /// What happens to a handler that is still going at its deadline. By default it goes on; with
    /// [`MissPolicy::Cancel`] the request is answered as too late.
    pub fn on_miss(mut self, policy: MissPolicy) -> Self {
        self.policy = policy;
        self
    }

    /// Has a worker make every poll. Otherwise a handler that has proved quick is first polled by the
    /// thread of tokio's that read the request, which halves the cost of a trivial request.
    ///
    /// Use it if a handler sometimes blocks on a tokio task without `block_in_place`. On that thread
    /// it could wait for ever, as it could on tokio.
    pub fn always_on_workers(mut self) -> Self {
        self.always_on_workers = true;
        self
    }

    /// Runs the jobs on this runtime.
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.chosen = Some(runtime);
        self
    }

    /// Where the calling thread's request is to run. One that has shut down answers 503.
    fn runtime_for_request(&self) -> Option<Handle> {
        let live = || self.built_in.clone().filter(|runtime| !runtime.is_shut_down());
        self.chosen
            .clone()
            .or_else(live)
            .or_else(Handle::try_current)
            .or_else(|| self.built_in.clone())
    }

    /// The request's route, and the time allowed; `None` if the client has none left.
    fn terms<B>(&self, request: &Request<B>) -> (&Terms, Option<Duration>) {
        let terms = Pattern::choose(&self.routes, request.uri().path()).unwrap_or(&self.default);
        let allowed = match header::read(request.headers(), self.header.as_ref()) {
            Some(Duration::ZERO) => None,
            Some(asked) => Some(asked.max(self.floor)),
            None => Some(terms.allowed),
        };
        (terms, allowed)
    }
}

impl<S> Layer<S> for DeadlineLayer {
    type Service = DeadlineService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        DeadlineService { inner, settings: Arc::new(self.clone()) }
    }
}

/// The service of [`DeadlineLayer`].
#[derive(Clone, Debug)]
pub struct DeadlineService<S> {
    inner: S,
    settings: Arc<DeadlineLayer>,
}

impl<S, In, Out> Service<Request<In>> for DeadlineService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send, Error: Send + 'static>,
    S: Clone + Send + 'static,
    In: Send + 'static,
    Out: Default + Send + 'static,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = ResponseFuture<Out, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let content = request.headers().get(CONTENT_TYPE);
        let grpc =
            content.filter(|content| content.as_bytes().starts_with(b"application/grpc")).cloned();
        // The one that was found ready goes with the request.
        let spare = self.inner.clone();
        let mut ready = std::mem::replace(&mut self.inner, spare);
        let (terms, Some(allowed)) = self.settings.terms(&request) else {
            return ResponseFuture { handling: Handling::TooLate, grpc };
        };
        let deadline = Deadline::from(allowed);
        request.extensions_mut().insert(deadline);
        let pace = self.settings.paces.of(&request);
        // On an HTTP/2 connection, a handler that turned out slow could hold up other requests.
        let quick = !self.settings.always_on_workers
            && pace.is_quick()
            && request.version() < Version::HTTP_2;
        let line =
            trace::reports_late().then(|| format!("{} {}", request.method(), request.uri().path()));
        let handle = async move { ready.call(request).await };
        let handling = match self.settings.runtime_for_request() {
            Some(runtime) => {
                let (name, site) = (Some(Arc::clone(&terms.name)), Some(terms.site));
                let (policy, cost) = (self.settings.policy, Some(Duration::ZERO));
                let options = Options { name, deadline, policy, cost, site, handler: None };
                Handling::Unstarted(Box::new(move || {
                    let span = Span::current();
                    let subject = line.map(|request| Subject { span: span.clone(), request });
                    let handle = pace.time(handle.instrument(span));
                    let queue = |shared: &Shared, task| queue(shared, task, quick, subject);
                    let host = Arc::clone(runtime.shared());
                    cell::boxed_if_large!(handle: (S::Future, S, Request<In>) => cell::start_with(host, options, handle, queue))
                }))
            }
            None => Handling::InPlace(Box::pin(with_deadline(deadline, handle))),
        };
        ResponseFuture { handling, grpc }
    }
}

/// Sees to the first poll of a request's task.
fn queue(shared: &Shared, task: Runnable, quick: bool, subject: Option<Subject>) {
    subject.into_iter().for_each(|subject| task.metadata().set_subject(subject));
    let left = match &shared.backend {
        Backend::Threads(pool) if quick => io::poll_in_place(pool, task).err(),
        _ => Some(task),
    };
    left.into_iter().for_each(|task| shared.push(task));
}

/// The response of a [`DeadlineService`]. Dropping it aborts the request's job.
#[must_use = "futures do nothing unless awaited"]
pub struct ResponseFuture<B, E> {
    handling: Handling<Result<Response<B>, E>>,
    /// The content type, if the request is gRPC.
    grpc: Option<HeaderValue>,
}

enum Handling<T> {
    /// Middleware may enter its span only to poll, so the job is spawned at the first poll.
    Unstarted(Box<dyn FnOnce() -> JoinHandle<T> + Send>),
    Job(JoinHandle<T>),
    InPlace(Pin<Box<dyn Future<Output = T> + Send>>),
    TooLate,
}

/// An HTTP status, and gRPC's code and message.
type Failure = (StatusCode, &'static str, &'static str);
const TOO_LATE: Failure = (StatusCode::GATEWAY_TIMEOUT, "4", "deadline%20exceeded");
const SHUT_DOWN: Failure = (StatusCode::SERVICE_UNAVAILABLE, "14", "shutting%20down");

impl<B: Default, E> Future for ResponseFuture<B, E> {
    type Output = Result<Response<B>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (status, code, message) = match &mut self.handling {
            Handling::InPlace(handle) => return handle.as_mut().poll(cx),
            Handling::TooLate => TOO_LATE,
            Handling::Unstarted(_) => {
                if let Handling::Unstarted(spawn) =
                    std::mem::replace(&mut self.handling, Handling::TooLate)
                {
                    self.handling = Handling::Job(spawn());
                }
                return self.poll(cx);
            }
            // The connection may be more urgent than this request, and must not make it so.
            Handling::Job(job) => match ready!(job.poll_without_lending(cx)) {
                Ok(response) => return Poll::Ready(response),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(error) if error.is_shutdown() => SHUT_DOWN,
                Err(_) => TOO_LATE,
            },
        };
        let mut response = Response::new(B::default());
        match self.grpc.take() {
            Some(content) => response.headers_mut().extend([
                (CONTENT_TYPE, content),
                (HeaderName::from_static("grpc-status"), HeaderValue::from_static(code)),
                (HeaderName::from_static("grpc-message"), HeaderValue::from_static(message)),
            ]),
            None => *response.status_mut() = status,
        }
        Poll::Ready(Ok(response))
    }
}

impl<B, E> Drop for ResponseFuture<B, E> {
    fn drop(&mut self) {
        if let Handling::Job(job) = &self.handling {
            job.abort();
        }
    }
}

impl<B, E> fmt::Debug for ResponseFuture<B, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
