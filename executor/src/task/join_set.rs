//! Many tasks, awaited in the order in which they end.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use presync_sync::__host::{Dependency, Job, Lock};
use presync_sync::Deadline;
use slab::Slab;
use tokio::task::coop;

use super::Builder;
use crate::cell::{AbortHandle, Id, JoinError, JoinHandle, boxed_if_large};
use crate::runtime::Handle;

/// A set of tasks, with the API of tokio's. Dropping it aborts them.
///
/// From when a job first waits on the set until that is empty, or another job waits on it, all of
/// its tasks inherit that job's deadline.
///
/// ```
/// # use presync_executor::{Runtime, task::JoinSet};
/// # use std::time::Duration;
/// # Runtime::new().unwrap().block_on(async {
/// let mut tiles = JoinSet::new();
/// tiles.spawn(async { 1 });
/// tiles.spawn_with_deadline(Duration::from_millis(5), async { 2 });
/// assert_eq!(tiles.join_all().await.iter().sum::<u32>(), 3);
/// # });
/// ```
pub struct JoinSet<T> {
    members: Slab<Member<T>>,
    news: Arc<Lock<News>>,
    /// Borrows from the job that waits and lends to each member, so a wait adds one edge, not many.
    lender: Arc<Job>,
    joiner: Option<Dependency>,
}

struct Member<T> {
    task: JoinHandle<T>,
    /// Set if the task had ended before it could be watched. The lock makes the set `Sync`.
    result: Option<Box<Lock<Result<T, JoinError>>>>,
    waker: Waker,
    _inherits: Dependency,
}

#[derive(Default)]
struct News {
    /// Members that have probably ended.
    keys: VecDeque<usize>,
    waiter: Option<Waker>,
}

struct Messenger(Arc<Lock<News>>, usize);

impl Wake for Messenger {
    fn wake(self: Arc<Self>) {
        let mut news = self.0.lock();
        news.keys.push_back(self.1);
        let waiter = news.waiter.take();
        drop(news);
        waiter.into_iter().for_each(Waker::wake);
    }
}

impl<T> Member<T> {
    fn take_result(&mut self) -> Poll<Result<T, JoinError>> {
        match self.result.take() {
            Some(result) => Poll::Ready(result.into_inner()),
            None => self.task.poll_result(&mut Context::from_waker(&self.waker)),
        }
    }
}

impl<T> JoinSet<T> {
    /// An empty set.
    #[track_caller]
    pub fn new() -> Self {
        let lender = Job::scope(None, Location::caller());
        Self { members: Slab::new(), news: Arc::default(), lender, joiner: None }
    }

    /// How many tasks it has, counting those that have ended and not been joined.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether it has no tasks.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Adds a task that is already running, such as one from a [`Builder`].
    pub fn insert(&mut self, task: JoinHandle<T>) -> AbortHandle {
        let (abort, slot) = (task.abort_handle(), self.members.vacant_entry());
        let waker = Waker::from(Arc::new(Messenger(Arc::clone(&self.news), slot.key())));
        let _inherits = Dependency::gather(&self.lender, task.job());
        let member = slot.insert(Member { task, result: None, waker, _inherits });
        if let Poll::Ready(result) = member.take_result() {
            member.result = Some(Box::new(Lock::new(result)));
            member.waker.wake_by_ref();
        }
        abort
    }

    /// Waits for a task to end, or gives `None` if the set is empty. Dropping the future loses none.
    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        poll_fn(|cx| self.poll_join_next(cx)).await
    }

    /// As [`JoinSet::join_next`], with the task's id.
    pub async fn join_next_with_id(&mut self) -> Option<Result<(Id, T), JoinError>> {
        poll_fn(|cx| self.poll_join_next_with_id(cx)).await
    }

    /// Takes out a task that has ended, if there is one.
    pub fn try_join_next(&mut self) -> Option<Result<T, JoinError>> {
        self.try_join_next_with_id().map(without_id)
    }

    /// As [`JoinSet::try_join_next`], with the task's id.
    pub fn try_join_next_with_id(&mut self) -> Option<Result<(Id, T), JoinError>> {
        loop {
            let key = self.news.lock().keys.pop_front()?;
            if let Some(Poll::Ready(result)) = self.members.get_mut(key).map(Member::take_result) {
                let id = self.members.remove(key).task.id();
                self.joiner.take_if(|_| self.members.is_empty());
                return Some(result.map(|value| (id, value)));
            }
        }
    }

    /// [`JoinSet::join_next`], for code that polls by hand.
    pub fn poll_join_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, JoinError>>> {
        self.poll_join_next_with_id(cx).map(|next| next.map(without_id))
    }

    /// [`JoinSet::join_next_with_id`], for code that polls by hand.
    pub fn poll_join_next_with_id(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<(Id, T), JoinError>>> {
        if self.is_empty() {
            return Poll::Ready(None);
        }
        let budget = ready!(coop::poll_proceed(cx));
        let next = self.try_join_next_with_id().or_else(|| {
            let waiter = cx.waker().clone();
            let old = self.news.lock().waiter.replace(waiter);
            drop(old);
            // One may have ended before the waker was there.
            self.try_join_next_with_id()
        });
        if next.is_none() {
            Dependency::join(&mut self.joiner, &self.lender);
            return Poll::Pending;
        }
        budget.made_progress();
        Poll::Ready(next)
    }

    /// Waits for all the tasks, and gives their values in the order in which they ended.
    ///
    /// # Panics
    ///
    /// If one of them panics or is cancelled. The rest are then aborted.
    pub async fn join_all(mut self) -> Vec<T> {
        let mut values = Vec::with_capacity(self.len());
        while let Some(result) = self.join_next().await {
            match result.map_err(JoinError::try_into_panic) {
                Ok(value) => values.push(value),
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                Err(Err(error)) => panic!("{error}"),
            }
        }
        values
    }

    /// Aborts all the tasks, and waits for them to end.
    pub async fn shutdown(&mut self) {
        self.abort_all();
        while self.join_next().await.is_some() {}
    }

    /// Aborts all the tasks. They stay in the set until they are joined.
    pub fn abort_all(&mut self) {
        self.members.iter().for_each(|(_, member)| member.task.abort());
    }

    /// Empties the set, and lets the tasks run on.
    pub fn detach_all(&mut self) {
        self.joiner = None;
        self.members.clear();
    }
}

fn without_id<T>(result: Result<(Id, T), JoinError>) -> Result<T, JoinError> {
    result.map(|(_, value)| value)
}

impl<T: Send + 'static> JoinSet<T> {
    /// As [`spawn`](super::spawn), into the set.
    #[track_caller]
    pub fn spawn<F: Future<Output = T> + Send + 'static>(&mut self, future: F) -> AbortHandle {
        boxed_if_large!(future: F => self.insert(Builder::new().spawn(future)))
    }

    /// As [`spawn_with_deadline`](super::spawn_with_deadline), into the set.
    #[track_caller]
    pub fn spawn_with_deadline<F: Future<Output = T> + Send + 'static>(
        &mut self,
        when: impl Into<Deadline>,
        future: F,
    ) -> AbortHandle {
        boxed_if_large!(future: F => self.insert(Builder::new().deadline(when).spawn(future)))
    }

    /// As [`Handle::spawn`], into the set.
    #[track_caller]
    pub fn spawn_on<F: Future<Output = T> + Send + 'static>(
        &mut self,
        future: F,
        handle: &Handle,
    ) -> AbortHandle {
        boxed_if_large!(future: F => self.insert(Builder::new().spawn_on(future, handle)))
    }

    /// As [`spawn_blocking`](super::spawn_blocking), into the set.
    #[track_caller]
    pub fn spawn_blocking<F: FnOnce() -> T + Send + 'static>(&mut self, work: F) -> AbortHandle {
        self.insert(super::spawn_blocking(work))
    }

    /// As [`Handle::spawn_blocking`], into the set.
    #[track_caller]
    pub fn spawn_blocking_on<F: FnOnce() -> T + Send + 'static>(
        &mut self,
        work: F,
        handle: &Handle,
    ) -> AbortHandle {
        self.insert(handle.spawn_blocking(work))
    }
}

/// Spawns each future.
impl<T: Send + 'static, F: Future<Output = T> + Send + 'static> Extend<F> for JoinSet<T> {
    fn extend<I: IntoIterator<Item = F>>(&mut self, futures: I) {
        futures.into_iter().for_each(|future| drop(self.spawn(future)));
    }
}

/// Spawns each future.
impl<T: Send + 'static, F: Future<Output = T> + Send + 'static> FromIterator<F> for JoinSet<T> {
    fn from_iter<I: IntoIterator<Item = F>>(futures: I) -> Self {
        let mut set = Self::new();
        set.extend(futures);
        set
    }
}

impl<T> Default for JoinSet<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for JoinSet<T> {
    fn drop(&mut self) {
        self.abort_all();
    }
}

impl<T> fmt::Debug for JoinSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinSet").field("len", &self.len()).finish()
    }
}
