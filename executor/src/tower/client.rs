//! The client side: passes on the time that the calling job has left.

use std::task::{Context, Poll};

use http::{HeaderName, Request};
use presync_sync::Deadline;
use tower_layer::Layer;
use tower_service::Service;

use super::header::{self, GRPC_TIMEOUT};

/// Writes the time left until [`Deadline::own`] into each request's `grpc-timeout`.
///
/// A shorter time that the request already has is kept, and background work adds nothing. The
/// deadline is that of the job that calls the service, so put this outside any `Buffer`. An
/// inherited deadline is never sent: it makes work urgent, and must not make it fail.
#[derive(Clone, Debug, Default)]
pub struct ForwardDeadlineLayer {
    header: Option<HeaderName>,
}

impl ForwardDeadlineLayer {
    /// Writes only `grpc-timeout`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also writes this header, in whole milliseconds.
    #[must_use]
    pub fn header(self, name: HeaderName) -> Self {
        Self { header: Some(name) }
    }
}

impl<S> Layer<S> for ForwardDeadlineLayer {
    type Service = ForwardDeadline<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ForwardDeadline { inner, header: self.header.clone() }
    }
}

/// The service of [`ForwardDeadlineLayer`].
#[derive(Clone, Debug)]
pub struct ForwardDeadline<S> {
    inner: S,
    header: Option<HeaderName>,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for ForwardDeadline<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        if let Some(left) = Deadline::own().map(Deadline::remaining) {
            let headers = request.headers_mut();
            let left =
                header::read(headers, self.header.as_ref()).map_or(left, |own| own.min(left));
            if let Some(name) = &self.header {
                headers.insert(name, header::plain_value(left));
            }
            headers.insert(GRPC_TIMEOUT, header::grpc_value(left));
        }
        self.inner.call(request)
    }
}
