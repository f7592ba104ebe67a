//! The steps of one job, and steps that cover those of many.

use std::time::Duration;

use super::moment::Name;

/// With a run and a sleep for each, so many locks and unlocks fit in a task of a set.
const MAX_CHANGES: usize = 300;

/// The time between one lock or unlock and the next.
#[derive(Clone, Default)]
pub struct Span {
    pub run: Duration,
    pub sleep: Duration,
    pub joins: Vec<Join>,
}

/// A wait for another task.
#[derive(Clone)]
pub struct Join {
    pub task: Name,
    /// The parts of its span's run that came before it, and of the sleep that it took.
    pub after: Duration,
    pub waited: Duration,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Change {
    Lock(Name),
    Unlock(Name),
}

/// From taking a lock until none is held. Each change comes with the time that leads up to it.
pub type Section = Vec<(Span, Change)>;

#[derive(Clone, Default)]
pub struct Pass {
    pub sections: Vec<Section>,
    /// After the last change.
    pub rest: Span,
    /// Some locks found no room, and their time counts as if none was taken.
    pub overflowed: bool,
    /// A lock is here twice if it has two guards, or stands for two locks of one name.
    held: Vec<Name>,
    changes: usize,
}

impl Span {
    pub fn length(&self) -> Duration {
        self.run + self.sleep
    }

    pub fn add(&mut self, other: &Self) {
        (self.run, self.sleep) = (self.run + other.run, self.sleep + other.sleep);
    }

    fn cover(&mut self, other: &Self) {
        (self.run, self.sleep) = (self.run.max(other.run), self.sleep.max(other.sleep));
        if self.joins.is_empty() {
            self.joins.clone_from(&other.joins);
        }
    }
}

impl Pass {
    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn lock(&mut self, lock: &Name) {
        if self.changes >= MAX_CHANGES || self.held.len() >= MAX_CHANGES {
            self.overflowed = true;
            return;
        }
        if self.held.is_empty() {
            self.sections.push(Section::new());
        }
        if !self.held.contains(lock) {
            self.changes += 2;
            self.change(Change::Lock(lock.clone()));
        }
        self.held.push(lock.clone());
    }

    /// Does nothing if the lock was taken before this pass.
    pub fn unlock(&mut self, lock: &Name) {
        if let Some(at) = self.held.iter().rposition(|held| held == lock) {
            self.held.remove(at);
            if !self.held.contains(lock) {
                self.change(Change::Unlock(lock.clone()));
            }
        }
    }

    pub fn unlock_all(&mut self) {
        while let Some(lock) = self.held.last().cloned() {
            self.unlock(&lock);
        }
    }

    fn change(&mut self, change: Change) {
        let section: &mut Section = self.sections.last_mut().expect("a lock begins one");
        section.push((std::mem::take(&mut self.rest), change));
    }

    /// In the order in which they are taken.
    pub fn locks(&self) -> impl Iterator<Item = &Name> {
        self.sections.iter().flatten().filter_map(|(_, change)| match change {
            Change::Lock(lock) => Some(lock),
            Change::Unlock(_) => None,
        })
    }

    pub fn total(&self) -> Span {
        let mut total: Span = self.rest.clone();
        self.sections.iter().flatten().for_each(|(span, _)| total.add(span));
        total
    }

    /// Grows until `other` is these steps with some shortened or left out.
    pub fn cover(&mut self, other: &Self) {
        let (mut next, mut rest): (usize, Span) = (0, other.rest.clone());
        self.overflowed |= other.overflowed;
        for section in &other.sections {
            let is_like =
                |ours: &Section| ours.iter().map(|it| &it.1).eq(section.iter().map(|it| &it.1));
            if let Some(ahead) = self.sections[next..].iter().position(is_like) {
                let ours = self.sections[next + ahead].iter_mut();
                ours.zip(section).for_each(|(ours, theirs)| ours.0.cover(&theirs.0));
                next += ahead + 1;
            } else if self.changes + section.len() <= MAX_CHANGES {
                self.sections.insert(next, section.clone());
                (self.changes, next) = (self.changes + section.len(), next + 1);
            } else {
                section.iter().for_each(|(span, _)| rest.add(span));
                self.overflowed = true;
            }
        }
        self.rest.cover(&rest);
    }
}
