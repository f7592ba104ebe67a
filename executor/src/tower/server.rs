//! The server side: each request is a job.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, Request, Response, StatusCode};
use presync_sync::{Deadline, with_deadline};
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;

use super::header;
use crate::cell::JoinHandle;
use crate::host::MissPolicy;
use crate::runtime::Handle;
use crate::task;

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
/// own, so task-locals set outside this layer do not reach it: use the request's extensions.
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
    default: Duration,
    routes: Vec<(String, Duration)>,
    header: Option<HeaderName>,
    floor: Duration,
    policy: MissPolicy,
    /// As set by [`Self::runtime`].
    chosen: Option<Handle>,
    built_in: Option<Handle>,
}

impl DeadlineLayer {
    /// Allows `default` for a request that states no time; `Duration::MAX` makes those background.
    ///
    /// The jobs run on the runtime that this is called in while that lasts, or else on the one that the request comes in on.
    /// With no presync runtime at all, each runs in place under `with_deadline`.
    pub fn new(default: Duration) -> Self {
        let (floor, policy) = (Duration::from_millis(1), MissPolicy::Continue);
        Self {
            default,
            routes: Vec::new(),
            header: None,
            floor,
            policy,
            chosen: None,
            built_in: Handle::try_current(),
        }
    }

    /// A default for this path and those below it; the longest match wins. Its jobs have the path
    /// as their name, and all others are named `request`.
    pub fn route(mut self, path: impl Into<String>, default: Duration) -> Self {
        self.routes.push((path.into(), default));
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

    /// The job's name, and the time allowed; `None` if the client has none left.
    fn terms<B>(&self, request: &Request<B>) -> (&str, Option<Duration>) {
        let covers = |path: &str| {
            let rest = request.uri().path().strip_prefix(path);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/') || path.ends_with('/'))
        };
        let route =
            self.routes.iter().filter(|route| covers(&route.0)).max_by_key(|route| route.0.len());
        let (name, default) = route.map_or(("request", self.default), |route| (&route.0, route.1));
        let allowed = match header::read(request.headers(), self.header.as_ref()) {
            Some(Duration::ZERO) => None,
            Some(asked) => Some(asked.max(self.floor)),
            None => Some(default),
        };
        (name, allowed)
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
        let (name, Some(allowed)) = self.settings.terms(&request) else {
            return ResponseFuture { handling: Handling::TooLate, grpc };
        };
        let deadline = Deadline::from(allowed);
        request.extensions_mut().insert(deadline);
        let handle = async move { ready.call(request).await };
        let handling = match self.settings.runtime_for_request() {
            Some(runtime) => {
                let job = task::Builder::new()
                    .name(name)
                    .deadline(deadline)
                    .on_miss(self.settings.policy)
                    .shed_unless_fits(Duration::ZERO);
                Handling::Unstarted(Box::new(move || {
                    job.spawn_on(handle.in_current_span(), &runtime)
                }))
            }
            None => Handling::InPlace(Box::pin(with_deadline(deadline, handle))),
        };
        ResponseFuture { handling, grpc }
    }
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
